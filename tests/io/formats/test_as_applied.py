"""A file is proved and applied as its own tool interpolates it. Those tools are the judges."""

import importlib
import json
import os
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from fields import array_of, image_of, smooth_moves
from programs import RAS, call, oblique, ours, points_of

# Where the nodes of a row land. Joined by lines they all keep their order.
STEEP, GENTLE = [0, 1, 2, 3, 4, 4.04, 6, 7, 8, 9], [0, 1, 2, 3, 4, 4.8, 6, 7, 8, 9]
STEEP_AT_EDGE = [0, 0.25, 1.15, 2.1, 3.1, 4.1, 5.1, 6.1, 7.1, 8.1]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def landing(row, axis=0):
    moves = np.zeros((10, 10, 10, 3))
    np.moveaxis(moves[..., axis], 2 - axis, -1)[...] = np.subtract(row, range(10))
    return sitk.GetImageFromArray(moves, isVector=True)


def in_slicer(path, points):
    import slicer

    scene = slicer.vtkMRMLScene()
    node, storage = (
        scene.AddNode(kind()) for kind in (slicer.vtkMRMLTransformNode, slicer.vtkMRMLTransformStorageNode)
    )
    storage.SetFileName(os.path.abspath(path))
    assert storage.ReadData(node)
    return np.array([node.GetTransformFromParent().TransformPoint(each) for each in (points * RAS).tolist()]) * RAS


def least_step_in_slicer(path, axis=0):
    points = np.full((361, 3), 4.5)
    points[:, axis] = np.linspace(0, 9, len(points))
    return np.diff(in_slicer(path, points)[:, axis]).min()


@pytest.mark.parametrize(("name", "axis"), [("f.nii.gz", 0), ("f.nrrd", 1), ("f.h5", 2), ("f.tfm", 0)])
def test_a_file_for_slicer_is_certified_just_if_it_is_sound_there(name, axis):
    for row, folds in ((GENTLE, False), (STEEP, True)):
        sitk.WriteImage(landing(row, axis), "in.mha")
        report = json.loads(ours(f"convert in.mha --to slicer -o {name} --json", int(folds)).stdout)
        assert report["interpolator"] == "cubic" and (least_step_in_slicer(name, axis) < 0) == folds
    ours(f"check {name} --convention slicer", 1)
    assert "3D Slicer applies" in ours(f"check {name} --convention slicer --interpolator linear").stderr
    ours(f"correct {name} --convention slicer -o mended_{name}")
    assert least_step_in_slicer(f"mended_{name}", axis) > 0


def test_the_writers_take_an_interpolator():
    field = landing(STEEP)
    for write in (topo.WriteField, topo.WriteTransform):
        for settings in ({"convention": "slicer"}, {"interpolator": "cubic"}):
            with pytest.raises(topo.CorrectionError, match="under cubic"):
                write(field, "f.nrrd", **settings)
        with pytest.raises(topo.InputError, match="cubic"):
            write(field, "f.nrrd", interpolator="quintic")
        assert not Path("f.nrrd").exists()
    with pytest.warns(UserWarning, match="3D Slicer applies this field with cubic"):
        topo.WriteField(field, "f.nii", "slicer", interpolator="linear")
    topo.WriteField(field, "f.nrrd")
    ours("convert f.nrrd -o g.nrrd --interpolator cubic", 1)
    assert "NiftyReg applies" in ours("convert f.nrrd --to niftyreg -o g.nii --interpolator cubic", 1).stderr


def test_the_inverse_of_slicers_file_is_for_slicer():
    topo.WriteField(landing(GENTLE), "f.nii", "slicer")
    assert json.loads(ours("invert f.nii -o back.nii --json").stdout)["interpolator"] == "cubic"


@pytest.mark.parametrize("convention", ["slicer", "dipy"])
def test_a_ras_array_that_slicer_cant_read_is_linear(convention):
    array = array_of(landing(STEEP)).transpose(2, 1, 0, 3) * RAS
    nibabel.save(nibabel.Nifti1Image(array, np.diag([*RAS, 1.0])), "f.nii")
    assert json.loads(ours(f"check f.nii --convention {convention} --json").stdout)["interpolator"] == "linear"


def test_slicers_field_moves_points_and_images_as_in_slicer(rng):
    grid = oblique((9, 8, 7), (2, 2.5, 3), (9, -7, 12))
    topo.WriteField(image_of(smooth_moves(grid.GetSize(), 0.5, rng), grid), "f.nii", "slicer")
    reference = oblique((7, 6, 5), (3.3, 3.1, 4.9), (0, 0, 0))
    points = points_of(reference).reshape(-1, 3)
    expected = in_slicer("f.nii", points)
    np.savetxt("in.csv", points, delimiter=",", header="x,y,z", comments="")
    assert "move as its edge does" in ours("apply f.nii in.csv -o out.csv").stderr
    assert np.abs(np.loadtxt("out.csv", delimiter=",", skiprows=1) - expected).max() < 1e-4
    scan = oblique((30, 30, 30), (2, 2, 2), (0, 0, 0))
    sitk.WriteImage(image_of(points_of(scan)[..., 0], scan, vector=False), "x.mha")
    sitk.WriteImage(reference, "reference.mha")
    ours("apply f.nii x.mha --reference reference.mha -o out.mha")
    assert np.abs(array_of(sitk.ReadImage("out.mha")).ravel() - expected[:, 0]).max() < 1e-4


@pytest.mark.parametrize(("row", "folds"), [(GENTLE, False), (STEEP, True), (STEEP_AT_EDGE, False)])
def test_mrtrix_is_cubic_on_another_grid(row, folds):
    topo.WriteField(landing(row), "warp.mif")
    fine = sitk.Image([181, 3, 3], sitk.sitkFloat32)
    fine.SetSpacing((0.05, 1, 1))
    fine.SetOrigin((0, 3.5, 3.5))
    scan = sitk.Image([14] * 3, sitk.sitkFloat32)
    scan.SetOrigin([-2] * 3)
    sitk.WriteImage(fine, "fine.nii")
    sitk.WriteImage(image_of(points_of(scan)[..., 0], scan, vector=False), "x.nii")
    call("mrtransform x.nii -warp warp.mif -template fine.nii -interp linear -oversample 1 theirs.nii")
    theirs = array_of(sitk.ReadImage("theirs.nii"))[1, 1]
    assert (np.diff(theirs).min() < 0) == folds
    ours("apply warp.mif x.nii -o own.nii")
    ours("apply warp.mif x.nii --reference fine.nii -o ours.nii", int(folds))
    ours("check warp.mif --reference fine.nii", int(folds))
    assert np.abs(array_of(sitk.ReadImage("ours.nii"))[1, 1] - theirs).max() < 1e-4


def test_mrtrix_leaves_its_undefined_nodes_out():
    moves = array_of(landing(GENTLE)).copy()
    moves[0] = np.nan
    topo.WriteField(sitk.GetImageFromArray(moves, isVector=True), "warp.mif")
    sitk.WriteTransform(sitk.TranslationTransform(3, (1, 0, 0)), "shift.tfm")
    for line in ("check warp.mif", "check warp.mif --then shift.tfm"):
        assert ours(line).stderr.count("100 nodes hold no displacement") == 1


def test_dipys_mapping_is_read_and_written_as_dipy_applies_it():
    load = importlib.import_module if os.environ.get("CI") else pytest.importorskip
    align = load("dipy.align")
    grid = oblique((20, 18, 16), (2, 2.25, 2.5), (9, -7, 12))
    centred = points_of(grid) - [11, -23, 7]
    for name, width in (("fixed", 9), ("moving", 11)):
        blob = np.exp(-((np.linalg.norm(centred, axis=-1) / width) ** 4))
        sitk.WriteImage(image_of(blob, grid, vector=False), f"{name}.nii")
    fixed, moving = nibabel.load("fixed.nii"), nibabel.load("moving.nii")
    mapping = align.syn_registration(moving, fixed, metric="SSD", level_iters=[5])[1]
    align.write_mapping(mapping, "mapping.nii.gz")
    inner = (slice(3, -3),) * 3

    def gap(file, expected):
        ours(f"apply {file} moving.nii -o out.nii")
        return np.abs(nibabel.load("out.nii").get_fdata() - expected)[inner].max()

    expected = mapping.transform(moving.get_fdata())
    assert np.abs(expected - moving.get_fdata()).max() > 0.1
    nibabel.save(nibabel.Nifti1Image(mapping.get_forward_field(), fixed.affine), "forward.nii")
    assert gap("mapping.nii.gz", expected) < 1e-4 and gap("forward.nii --convention dipy", expected) < 1e-4

    folded = nibabel.load("mapping.nii.gz")
    values = folded.get_fdata(dtype="f4")
    values[10, 9, 8, 0, 1] += 4
    nibabel.save(nibabel.Nifti1Image(values, folded.affine), "folded.nii.gz")
    ours("check folded.nii.gz", 1)
    ours("correct folded.nii.gz -o mended.nii.gz")
    again = align.read_mapping("mended.nii.gz", fixed, moving)
    assert gap("mended.nii.gz", again.transform(moving.get_fdata())) < 1e-4
    # The other direction is ours, and away from the repair it is DIPY's.
    misses = np.linalg.norm(again.forward - mapping.forward, axis=-1)[inner]
    assert np.median(misses) < 0.1 * np.median(np.linalg.norm(mapping.forward, axis=-1)[inner])


@pytest.mark.parametrize("name", ["chain.tfm", "chain.txt"])
def test_our_composite_is_refused_wherever_it_is_cut(name):
    field = sitk.DisplacementFieldTransform(sitk.Image([2, 2], sitk.sitkVectorFloat64))
    whole = sitk.CompositeTransform([sitk.ScaleTransform(2, (2, 3)), field, sitk.AffineTransform(2)])
    topo.WriteTransform(whole, name)
    assert sitk.ReadTransform(name).TransformPoint((1, 1)) == (2, 3) == topo.ReadTransform(name).TransformPoint((1, 1))
    text = Path(name).read_bytes()
    for length in range(len(text)):
        Path(name).write_bytes(text[:length])
        with pytest.raises(topo.InputError):
            topo.ReadTransform(name)


@pytest.mark.parametrize("interpolator", ["linear", "cubic"])
def test_a_fold_beside_undefined_nodes_is_mended(interpolator):
    moves = np.zeros((10, 10, 10, 3))
    moves[0], moves[2, 5, 5, 0] = np.nan, 1.6
    positions = (points_of(sitk.Image([10] * 3, sitk.sitkUInt8)) + moves).transpose(2, 1, 0, 3) * RAS
    nibabel.save(nibabel.Nifti1Image(positions, np.diag([*RAS, 1.0])), "warp.nii")
    options = f"--convention mrtrix --interpolator {interpolator}"
    ours(f"check warp.nii {options}", 1)
    ours(f"correct warp.nii {options} -o mended.nii")
    ours(f"check mended.nii {options}")
    assert np.array_equal(np.isnan(nibabel.load("mended.nii").get_fdata()), np.isnan(positions))
