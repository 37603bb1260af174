"""Fold-free flows in PyTorch: a penalty to train with, the certificate, and the corrector.

A flow is a tensor N,C,X,Y[,Z] in voxels, whose component i lies along its spatial axis i, as in VoxelMorph and MONAI.
"""

import importlib.util

if importlib.util.find_spec("torch") is None:
    raise ModuleNotFoundError("sitktopo.torch needs PyTorch. Install sitktopo with its `torch` extra.", name="torch")

from sitktopo.torch.flows import certify, correct
from sitktopo.torch.penalty import FoldPenalty, fold_penalty

__all__ = ["FoldPenalty", "certify", "correct", "fold_penalty"]
