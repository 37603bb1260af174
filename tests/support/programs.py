"""Other tools' own programs, and a small pair for them to register. Each works in the current folder."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from commands import run
from fields import array_of, image_of
from references import grid_matrix

RAS = np.array([-1, -1, 1])


def call(line):
    words = shlex.split(line)
    if not shutil.which(words[0]):
        assert not os.environ.get("CI"), f"{words[0]} is not installed"
        pytest.skip(f"needs {words[0]}")
    threads = dict.fromkeys(("OMP_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", "MRTRIX_NTHREADS"), "1")
    done = subprocess.run(
        words, capture_output=True, text=True, errors="replace", check=False, env=os.environ | threads
    )
    assert done.returncode == 0, (line, done.stdout[-1500:], done.stderr[-1500:])
    return done.stdout


def ours(line, status=0):
    result = run(line)
    assert result.exit_code == status, (line, result.output)
    return result


def points_of(image):
    return np.indices(image.GetSize()).T @ grid_matrix(image).T + image.GetOrigin()


def oblique(size, spacing, degrees, mirrored=False):
    """An empty image around one point."""
    count, image = len(size), sitk.Image(size, sitk.sitkFloat32)
    axes = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()[:count, :count]
    image.SetSpacing(spacing)
    image.SetDirection((axes * [-1 if mirrored else 1, 1, 1][:count]).ravel())
    image.SetOrigin([11, -23, 7][:count] - grid_matrix(image) @ np.subtract(size, 1) / 2)
    return image


def _anatomy(points):
    centred = points - [11, -23, 7][: points.shape[-1]]
    waves = np.random.default_rng(0).normal(0, 0.25, (points.shape[-1], 12))
    return np.exp(-((np.linalg.norm(centred, axis=-1) / 22) ** 6)) * (100 + 12 * np.sin(centred @ waves).sum(axis=-1))


def write_pair(dimension=3, mirrored=False, tilt=1):
    """fixed.nii.gz and moving.nii.gz, on two oblique grids."""
    tilt = np.multiply(tilt, [dimension == 3, dimension == 3, 1])
    fixed = oblique((26, 24, 22)[:dimension], (2, 2.25, 2.5)[:dimension], np.multiply((9, -7, 12), tilt), mirrored)
    moving = oblique((27, 29, 25)[:dimension], (2.4, 2.1, 2.3)[:dimension], np.multiply((-6, 10, -8), tilt))
    bent = points_of(fixed) * 1.03 + 1.5 * np.sin(np.roll(points_of(fixed), 1, -1) / 9) + 1
    for name, grid, points in (("fixed", fixed, bent), ("moving", moving, points_of(moving))):
        sitk.WriteImage(image_of(_anatomy(points).astype(np.float32), grid, vector=False), f"{name}.nii.gz")


def our_moves(file):
    """At the fixed voxels. `file` may bring options with it."""
    result = run(f"convert {file} --reference fixed.nii.gz --moving moving.nii.gz --to itk -o ours.mha")
    # Lines between the samples of a crushed spline can fold where it doesn't.
    assert result.exit_code in (0, 1), result.output
    return moves_in("ours.mha")


def moves_in(path):
    """A tool may store the fixed voxels in another order."""
    field, fixed = sitk.ReadImage(path), sitk.ReadImage("fixed.nii.gz")
    return array_of(sitk.Resample(field, fixed, interpolator=sitk.sitkNearestNeighbor, defaultPixelValue=np.nan))


def gap(first, second):
    """In millimetres. It is no test if nothing moves."""
    assert np.abs(second).max() > 0.5
    return np.linalg.norm(first - second, axis=-1).max()


def least(path):
    return array_of(sitk.ReadImage(path)).min()


ELASTIX = {
    "Registration": "MultiResolutionRegistration",
    "Metric": "AdvancedMeanSquares",
    "Optimizer": "AdaptiveStochasticGradientDescent",
    "ImageSampler": "Random",
    "NewSamplesEveryIteration": "true",
    "NumberOfSpatialSamples": 500,
    "NumberOfResolutions": 1,
    "MaximumNumberOfIterations": 30,
    "AutomaticScalesEstimation": "true",
    "FinalGridSpacingInPhysicalUnits": 14,
    "UseDirectionCosines": "true",
    "HowToCombineTransforms": "Compose",
    "WriteResultImage": "false",
}


def elastix(*stages):
    """Each stage is a transform's name, or its entries. Returns the last file."""
    for number, stage in enumerate(stages):
        entries = ELASTIX | ({"Transform": stage} if isinstance(stage, str) else stage)
        lines = (f"({key} {value!r})\n".replace("'", '"') for key, value in entries.items())
        Path(f"p{number}.txt").write_text("".join(lines))
    call(
        "elastix -threads 1 -f fixed.nii.gz -m moving.nii.gz -out ."
        + "".join(f" -p p{n}.txt" for n in range(len(stages)))
    )
    return f"TransformParameters.{len(stages) - 1}.txt"


def transformix(file, jacobian=False):
    """Its field, or its least J."""
    call(f"transformix -threads 1 -{'jac' if jacobian else 'def'} all -out . -tp {file}")
    made = max(Path().glob("spatialJacobian.*" if jacobian else "deformationField.*"), key=os.path.getmtime)
    made = made.with_suffix(".mhd") if made.suffix == ".raw" else made
    return least(made) if jacobian else moves_in(made)


def reg_transform(file):
    import nibabel

    call(f"reg_transform -ref fixed.nii.gz -def {file} theirs.nii")
    fixed = sitk.ReadImage("fixed.nii.gz")
    positions = np.moveaxis(nibabel.load("theirs.nii").get_fdata().squeeze().T, 0, -1)
    return positions * RAS[: fixed.GetDimension()] - points_of(fixed)


def plastimatch_warp(file):
    call(
        f"plastimatch warp --input moving.nii.gz --fixed fixed.nii.gz --xf {file} "
        "--output-vf theirs.mha --output-img warped.mha"
    )
    return moves_in("theirs.mha")


def ants_apply(*files):
    call("antsApplyTransforms -d 3 -r fixed.nii.gz -o [theirs.nii,1]" + "".join(f" -t {file}" for file in files))
    return moves_in("theirs.nii")


def mrtransform(file):
    """It warps images of the coordinates, which linear interpolation keeps exact."""
    world, moved = oblique((9, 9, 9), (30, 30, 30), (0, 0, 0)), []
    for axis in range(3):
        sitk.WriteImage(image_of(points_of(world)[..., axis], world, vector=False), "axis.nii")
        call(f"mrtransform axis.nii -warp {file} -interp linear -datatype float64 -force -quiet theirs.nii")
        moved.append(moves_in("theirs.nii"))
    return np.stack(moved, axis=-1) - points_of(sitk.ReadImage("fixed.nii.gz"))
