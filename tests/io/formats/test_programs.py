"""Each tool registers a pair, and is the judge of how we read its files and of what we write for it."""

import re
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from fields import array_of
from programs import (
    ants_apply,
    call,
    elastix,
    gap,
    least,
    moves_in,
    mrtransform,
    our_moves,
    ours,
    plastimatch_warp,
    reg_transform,
    transformix,
    write_pair,
)

WITHIN = 0.01
IMAGES = "--reference fixed.nii.gz --moving moving.nii.gz"
F3D = "reg_f3d -ref fixed.nii.gz -flo moving.nii.gz -res res.nii -ln 1 -maxit 8 -sx -4 -voff"
ALADIN = "reg_aladin -ref fixed.nii.gz -flo moving.nii.gz -res res.nii -ln 1 -maxit 2 -voff -aff affine.txt"
ADDED = {"HowToCombineTransforms": "Add"}
SPLINE = {"Transform": "BSplineTransform"}
either_hand = pytest.mark.parametrize("mirrored", [False, True])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_pair()


def push_middle(path, millimetres):
    """Folds a NIfTI of vectors, and keeps its header."""
    old = nibabel.load(path)
    values = np.array(old.dataobj)
    values[tuple(n // 2 for n in values.shape[:3])] += millimetres
    nibabel.save(nibabel.Nifti1Image(values, None, old.header), path)


def push_parameter(path):
    """Folds an elastix spline at its middle control point."""
    text = Path(path).read_text()
    words = re.search(r"\(TransformParameters (.*)\)", text)[1]
    size = np.array(re.search(r"\(GridSize (.*)\)", text)[1].split(), int)
    numbers = words.split()
    numbers[np.ravel_multi_index(size[::-1] // 2, size[::-1])] = "70"
    Path(path).write_text(text.replace(words, " ".join(numbers)))


def advice(line, program):
    """The command that the refusal recommends."""
    return re.search(rf"{program} .*", ours(line, 2).stderr)[0].replace("FIXED", "fixed.nii.gz")


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    "stages",
    [
        ["TranslationTransform"],
        ["TranslationTransform", "EulerTransform", "AffineTransform"],
        [{"Transform": "EulerTransform", "ComputeZYX": "true"}, "RecursiveBSplineTransform"],
        ["AffineTransform", SPLINE | {"BSplineTransformSplineOrder": 1}],
        ["AffineTransform", SPLINE | {"BSplineTransformSplineOrder": 2}, SPLINE],
        ["EulerTransform", {"Transform": "AffineTransform"} | ADDED, SPLINE | ADDED],
        ["AffineTransform", SPLINE, {"Transform": "EulerTransform"} | ADDED],
    ],
)
def test_elastix(stages, dimension):
    write_pair(dimension, mirrored=len(stages) == 2)
    file = elastix(*stages)
    assert gap(our_moves(file), transformix(file)) < WITHIN


def test_elastixs_sum_of_two_splines_is_sampled_and_never_called_proved():
    file = elastix(SPLINE, SPLINE | ADDED)
    assert gap(our_moves(file), transformix(file)) < WITHIN
    ours(advice(f"check {file}", "sitktopo").removeprefix("sitktopo"))
    assert gap(moves_in("field.nii.gz"), transformix(file)) < WITHIN


@pytest.mark.parametrize("how", [{}, ADDED])
def test_elastix_takes_its_mended_spline(how):
    push_parameter(file := elastix("AffineTransform", SPLINE | how))
    assert transformix(file, jacobian=True) < 0
    ours(f"check {file}", 1)
    Path("elsewhere").mkdir()
    ours(f"correct {file} -o elsewhere/mended.txt")
    assert transformix("elsewhere/mended.txt", jacobian=True) > 0
    assert gap(our_moves("elsewhere/mended.txt"), transformix("elsewhere/mended.txt")) < WITHIN
    grids = (re.findall(r"\(GridSize.*", Path(name).read_text()) for name in (file, "elsewhere/mended.txt"))
    assert next(grids) == next(grids)


def test_elastix_takes_our_field_and_our_inverse():
    expected = our_moves(elastix("AffineTransform", SPLINE))
    ours("convert ours.mha --to transformix -o dense.txt")
    assert gap(transformix("dense.txt"), expected) < WITHIN and gap(our_moves("dense.txt"), expected) < WITHIN
    ours("invert TransformParameters.0.txt --reference fixed.nii.gz -o back.txt")
    assert gap(our_moves("back.txt"), transformix("back.txt")) < WITHIN
    assert np.abs(our_moves("TransformParameters.0.txt --then back.txt")).max() < WITHIN


def test_elastixs_other_transforms_are_refused_with_advice_that_works():
    file = elastix(SPLINE | {"UseBinaryFormatForTransformationParameters": "true"})
    call(advice(f"check {file}", "transformix"))
    ours("check deformationField.mhd")


@pytest.mark.parametrize(("dimension", "mirrored"), [(2, False), (3, False), (3, True)])
def test_niftyreg(dimension, mirrored):
    write_pair(dimension, mirrored)
    call(ALADIN)
    assert gap(our_moves("affine.txt --convention aladin"), reg_transform("affine.txt")) < WITHIN
    for options in ("", "-aff affine.txt", "-vel", "-vel -aff affine.txt"):
        call(f"{F3D} {options} -cpp cpp.nii.gz")
        assert gap(our_moves("cpp.nii.gz"), reg_transform("cpp.nii.gz")) < WITHIN, options


@pytest.mark.parametrize("options", ["", "-vel"])
def test_niftyreg_takes_its_mended_grid(options):
    call(f"{F3D} {options} -cpp cpp.nii.gz")
    push_middle("cpp.nii.gz", 150 if options else 40)
    ours(f"check cpp.nii.gz {IMAGES}", 1)
    said = ours(f"correct cpp.nii.gz {IMAGES} -o mended.nii.gz").stderr
    assert ("velocity" in said) == bool(options)
    assert (
        nibabel.load("mended.nii.gz").shape[:3] == nibabel.load("fixed.nii.gz" if options else "cpp.nii.gz").shape[:3]
    )
    assert gap(our_moves("mended.nii.gz"), reg_transform("mended.nii.gz")) < WITHIN
    call("reg_jacobian -ref fixed.nii.gz -trans mended.nii.gz -jac jacobian.nii")
    assert least("jacobian.nii") > 0


@pytest.mark.parametrize("convention", ["niftyreg", "niftyreg-positions"])
def test_niftyreg_takes_our_field_and_our_matrix(convention):
    call(ALADIN)
    expected = our_moves("affine.txt --convention aladin")
    ours(f"convert ours.mha --to {convention} -o dense.nii")
    assert gap(reg_transform("dense.nii"), expected) < WITHIN
    ours("invert affine.txt --convention aladin -o back.txt")
    call("reg_transform -invAff affine.txt theirs.txt")
    assert gap(reg_transform("back.txt"), reg_transform("theirs.txt")) < WITHIN


def test_niftyregs_dense_velocity_is_refused_with_advice_that_works():
    call(f"{F3D} -vel -cpp cpp.nii.gz")
    call("reg_transform -ref fixed.nii.gz -flow cpp.nii.gz flow.nii.gz")
    call(advice("check flow.nii.gz", "reg_transform"))
    assert gap(our_moves("field.nii.gz"), our_moves("cpp.nii.gz")) < WITHIN


def plastimatch_register():
    stage = "xform=bspline\nmax_its=6\ngrid_spac=14 14 14\nres=1 1 1\nthreading=single"
    Path("job.txt").write_text(
        f"[GLOBAL]\nfixed=fixed.nii.gz\nmoving=moving.nii.gz\nxform_out=bspline.txt\n[STAGE]\n{stage}\n"
    )
    call("plastimatch register job.txt")


@pytest.mark.parametrize(("mirrored", "tilt"), [(False, 1), (True, 1), (False, 0)])
def test_plastimatch(mirrored, tilt):
    write_pair(mirrored=mirrored, tilt=tilt)
    plastimatch_register()
    assert gap(our_moves("bspline.txt"), plastimatch_warp("bspline.txt")) < WITHIN
    lines = Path("bspline.txt").read_text().splitlines()
    lines[8 + (len(lines) - 8) // 6 - 1 : 8 + (len(lines) - 8) // 6 + 30] = ["40", "-40", "0"] * 10 + ["0"]
    Path("bspline.txt").write_text("\n".join([*lines, ""]))
    ours("check bspline.txt", 1)
    ours("correct bspline.txt --min-jacobian 0.1 -o mended.txt")
    assert gap(our_moves("mended.txt"), plastimatch_warp("mended.txt")) < WITHIN
    # Its Jacobian ignores the grid's direction.
    if not tilt:
        call("plastimatch jacobian --input theirs.mha --output-img jacobian.mha")
        assert least("jacobian.mha") > 0


def test_plastimatchs_dicom():
    plastimatch_register()
    expected = plastimatch_warp("bspline.txt")
    for name in ("fixed", "moving"):
        call(f"plastimatch convert --input {name}.nii.gz --output-dicom {name}")
    call("plastimatch xf-convert --input theirs.mha --output-dicom made --fixed-rcs fixed --moving-rcs moving")
    assert gap(our_moves(next(Path("made").glob("*.dcm"))), expected) < WITHIN


@either_hand
def test_ants(mirrored):
    write_pair(mirrored=mirrored)
    stage = "-m MeanSquares[fixed.nii.gz,moving.nii.gz,1] -c 8 -f 1 -s 0"
    call(f"antsRegistration -d 3 -o out -t Affine[0.1] {stage} -t SyN[0.2,3,0] {stage}")
    affine, warp = "out0GenericAffine.mat", "out1Warp.nii.gz"
    assert gap(our_moves(f"{warp} --then {affine}"), ants_apply(warp, affine)) < WITHIN
    assert gap(our_moves(f"{affine} --then {warp}"), ants_apply(affine, warp)) < WITHIN
    ours(f"invert {affine} -o back.mat")
    assert gap(ants_apply("back.mat"), ants_apply(f"[{affine},1]")) < WITHIN
    push_middle(warp, 9)
    ours(f"check {warp} --then {affine}", 1)
    ours(f"correct {warp} -o mended.nii.gz")
    assert gap(our_moves(f"mended.nii.gz --then {affine}"), ants_apply("mended.nii.gz", affine)) < WITHIN
    call("CreateJacobianDeterminantImage 3 mended.nii.gz jacobian.nii 0 1")
    assert least("jacobian.nii") > 0


MRREGISTER = "mrregister moving.nii.gz fixed.nii.gz -type nonlinear -nl_scale 1 -nl_niter 6 -quiet"


@either_hand
def test_mrtrix(mirrored):
    write_pair(mirrored=mirrored)
    call(f"{MRREGISTER} -nl_warp warp.mif back.mif")
    expected = mrtransform("warp.mif")
    assert gap(our_moves("warp.mif"), expected) < WITHIN
    call("mrconvert warp.mif -strides -3,4,-1,2 -datatype float64be other.mif.gz")
    assert gap(our_moves("other.mif.gz"), expected) < WITHIN
    call("mrconvert warp.mif warp.nii")
    assert gap(our_moves("warp.nii --convention mrtrix"), expected) < WITHIN
    ours("convert ours.mha --to mrtrix -o written.nii")
    assert gap(mrtransform("written.nii"), expected) < WITHIN
    push_middle("warp.nii", 9)
    call("mrconvert warp.nii folded.mif")
    ours("check folded.mif", 1)
    ours("correct folded.mif -o mended.mif")
    assert gap(our_moves("mended.mif"), mrtransform("mended.mif")) < WITHIN
    call("warp2metric mended.mif -jdet jacobian.nii")
    assert least("jacobian.nii") > 0


def test_mrtrixs_other_files_are_refused_with_advice_that_works():
    call(f"{MRREGISTER} -nl_warp first.mif back.mif -nl_warp_full full.mif")
    call("warpconvert first.mif deformation2displacement moves.mif")
    call("mrconvert first.mif -datatype int32 -scaling 0,0.0001 whole.mif")
    expected = mrtransform("first.mif")
    for name, program in (("full.mif", "warpconvert"), ("moves.mif", "warpconvert"), ("whole.mif", "mrconvert")):
        call(f"{advice(f'check {name}', program)} -force")
        assert gap(our_moves("warp.mif"), expected) < WITHIN


def test_mrtrix_takes_the_same_flirt_matrix():
    turn = sitk.Euler3DTransform((0, 0, 0), 0.1, -0.05, 0.08, (2, -1, 3))
    topo.WriteTransform(turn, "flirt.mat", "flirt", "fixed.nii.gz", "moving.nii.gz")
    call("transformconvert flirt.mat moving.nii.gz fixed.nii.gz flirt_import theirs.txt")
    flip = np.diag([-1, -1, 1, 1])
    assert (flip @ np.loadtxt("theirs.txt") @ flip @ [5, 6, 7, 1])[:3] == pytest.approx(
        turn.TransformPoint((5, 6, 7)), abs=1e-3
    )


def test_apply_warps_as_transformix_does():
    file = elastix("AffineTransform", SPLINE | {"FinalBSplineInterpolationOrder": 1, "ResultImagePixelType": "float"})
    call(f"transformix -in moving.nii.gz -out . -tp {file}")
    ours(f"apply {file} moving.nii.gz -o warped.mha")
    # elastix mirrors an image in its outer half voxel, where ITK holds it.
    inner = array_of(sitk.ReadImage("warped.mha") - sitk.ReadImage("result.mhd"))[4:-4, 4:-4, 4:-4]
    assert np.abs(inner).max() < 0.01
