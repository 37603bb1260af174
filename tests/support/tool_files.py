"""One tiny file of each other tool's format, and of each kind of shape."""

import json
import warnings
from pathlib import Path

import nibabel
import numpy as np
import SimpleITK as sitk

import sitktopo as topo
from fields import image_of

FIXED = sitk.Image((3, 3, 3), sitk.sitkFloat32)
FIXED.SetDirection((-1, 0, 0, 0, 1, 0, 0, 0, 1))
FIXED.SetOrigin((1.25, 2.5, 3.75))
MOVES = np.random.default_rng(0).normal(0, 0.05, (4, 4, 4, 3)).round(3).astype(np.float32)
FIELD = image_of(MOVES[:3, :3, :3], FIXED)
TURN = sitk.Euler3DTransform((1, 2, 3), 0.1, 0.2, 0.3, (1.5, 2.5, 3.5))
CORNERS = np.array([[1.5, 2.25, 3], [4, 2, 3.5], [2, 5.5, 3]])

ELASTIX = """(Transform "EulerTransform")
(NumberOfParameters 6)
(TransformParameters 0.1 0.2 0.3 1.5 2.5 3.5)
(InitialTransformParametersFileName "NoInitialTransform")
(HowToCombineTransforms "Compose")

// Image specific
(FixedImageDimension 3)
(MovingImageDimension 3)
(Size 3 3 3)
(Index 0 0 0)
(Spacing 1 1 1)
(Origin 1.25 2.5 3.75)
(Direction -1 0 0 0 1 0 0 0 1)
(UseDirectionCosines "true")
(CenterOfRotationPoint 1 2 3)
(ComputeZYX "true")
(Resampler "DefaultResampler")
"""
PLASTIMATCH = """MGH_GPUIT_BSP <experimental>
img_origin = 1.25 2.5 3.75
img_spacing = 1 1 1
img_dim = 3 3 3
roi_offset = 0 0 0
roi_dim = 3 3 3
vox_per_rgn = 3 3 3
direction_cosines = -1 0 0 0 1 0 0 0 1
""" + "".join(f"{each:.3f}\n" for each in MOVES.ravel())


def _niftyreg(path):
    places = np.diag([2.0, 2, 2, 1])
    places[:3, 3] = -3.5, -4.75, 1.5
    positions = nibabel.affines.apply_affine(places, np.indices((4, 4, 4)).transpose(1, 2, 3, 0)) + MOVES
    grid = nibabel.Nifti1Image(positions[:, :, :, None].astype(np.float32), places)
    grid.header["intent_code"], grid.header["intent_name"], grid.header["intent_p1"] = 1007, "NREG_TRANS", 2
    nibabel.save(grid, path)


def _fnirt(path):
    grid = nibabel.Nifti1Image(MOVES, None)
    grid.header.set_sform(np.eye(4), 1)
    grid.header.set_qform(nibabel.affines.from_matvec(2 * np.eye(3), FIXED.GetSize()), 1)
    grid.header["intent_code"] = 2007
    grid.header["intent_p1"] = grid.header["intent_p2"] = grid.header["intent_p3"] = 1
    nibabel.save(grid, path)


def _written(transform, convention=None):
    return lambda path: topo.WriteTransform(transform, path, convention, FIXED, FIXED)


def _text(content):
    return lambda path: path.write_text(content)


def _gifti(path):
    arrays = (CORNERS.astype("f4"), "pointset"), (np.array([[0, 1, 2]], "i4"), "triangle")
    nibabel.save(nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(*each) for each in arrays]), path)


_ROWS = ["{} {} {}\n".format(*each) for each in CORNERS]
TRANSFORMS = {
    "euler.txt": _text(ELASTIX),
    "affine.toml": _written(TURN),
    "plastimatch.txt": _text(PLASTIMATCH),
    "cpp.nii": _niftyreg,
    "fnirt.nii": _fnirt,
    "aladin.txt": _written(TURN, "aladin"),
    "flirt.mat": _written(TURN, "flirt"),
    "turn.lta": _written(TURN),
    "turn.dcm": _written(TURN),
    **dict.fromkeys(("warp.dcm", "warp.mif", "warp.mif.gz", "warp.mgh", "warp.mgz"), _written(FIELD)),
}
SHAPES = {
    "text.stl": _text(
        f"solid a\nfacet normal 0 0 1\nouter loop\nvertex {'vertex '.join(_ROWS)}endloop\nendfacet\nendsolid a\n"
    ),
    "binary.stl": lambda path: path.write_bytes(
        bytes(80) + b"\1\0\0\0" + bytes(12) + CORNERS.astype("<f4").tobytes() + bytes(2)
    ),
    "mesh.vtk": _text(
        "# vtk DataFile Version 3.0\nx\nASCII\nDATASET POLYDATA\n"
        f"POINTS 3 float\n{''.join(_ROWS)}POLYGONS 1 4\n3 0 1 2\n"
    ),
    "mesh.gii": _gifti,
    "curve.mrk.json": _text(json.dumps({"markups": [{"controlPoints": [{"position": p} for p in CORNERS.tolist()]}]})),
}


def write_sample(folder, name):
    with warnings.catch_warnings(action="ignore"):
        (TRANSFORMS | SHAPES)[name](path := Path(folder, name))
    return path


def read_sample(path):
    """Where it sends a few points within the fixed image."""
    transform = topo.ReadTransform(path, path.stem if path.stem in ("aladin", "flirt") else None, FIXED, FIXED)
    indices = np.random.default_rng(0).uniform(0, 2, (8, 3)).tolist()
    return np.array([transform.TransformPoint(FIXED.TransformContinuousIndexToPhysicalPoint(i)) for i in indices])
