"""Check, correct and register on 3D Slicer's MRML nodes. Reports are in LPS millimetres, as everywhere in sitktopo."""

from sitktopo.slicer.operations import MODULES_FOLDER, check, correct, fold_map, jacobian_map, register

__all__ = ["MODULES_FOLDER", "check", "correct", "fold_map", "jacobian_map", "register"]
