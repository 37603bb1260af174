"""Fold-free flows in PyTorch: a penalty to train with, the certificate, and the corrector.

A flow is a tensor N,C,X,Y[,Z] in voxels, whose component i lies along its spatial axis i, as in VoxelMorph and MONAI.
"""

try:
    from sitktopo.torch.flows import certify, correct
    from sitktopo.torch.penalty import FoldPenalty, fold_penalty
except ModuleNotFoundError as error:
    if error.name == "torch":
        error.msg = "sitktopo.torch needs PyTorch. Install sitktopo with its `torch` extra."
    raise

__all__ = ["FoldPenalty", "certify", "correct", "fold_penalty"]
