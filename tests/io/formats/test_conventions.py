import gzip
import json
import pickle
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from fsl.data.image import Image as FslImage
from fsl.transform import fnirt, nonlinear
from scipy import ndimage

import sitktopo as topo
from commands import run
from fields import array_of, image_of, on_random_grid, pushed_node, smooth_moves, zeros
from references import as_transform, sampled_range
from sitktopo.io.formats.array_based import ArrayFormat
from sitktopo.io.registry import FORMATS

# Those that NIfTI can hold. test_zarr.py has the others.
CONVENTIONS = [
    named.name for each in FORMATS if isinstance(each, ArrayFormat) for named in each.conventions if not named.z_first
]
RAS = np.array([-1, -1, 1])
FOLDED = np.ascontiguousarray(array_of(pushed_node()).transpose(2, 1, 0, 3), np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(array, name, affine=None, intent=0, intent_name="", p1=0):
    nifti = nibabel.Nifti1Image(array, np.diag([2.0, 2, 3, 1]) if affine is None else affine)
    nifti.header["intent_code"], nifti.header["intent_name"], nifti.header["intent_p1"] = intent, intent_name, p1
    nifti.header["descrip"] = "kept"
    nibabel.save(nifti, name)
    return name


def other_scan(rng, size=(7, 9, 8)):
    scan = sitk.VectorIndexSelectionCast(on_random_grid(zeros(size), rng), 0)
    sitk.WriteImage(scan, "moving.nii")
    return sitk.ReadImage("moving.nii")


@pytest.mark.parametrize("shape", [(4, 5, 6, 3), (3, 4, 5, 6), (1, 3, 4, 5, 6), (1, 4, 5, 6, 3), (4, 5, 6, 1, 3)])
def test_one_voxel_along_the_first_axis(shape):
    array = np.zeros(shape, np.float32)
    np.moveaxis(array, shape.index(3), 0)[0] = 1
    field = topo.ReadField(save(array, "flow.nii.gz"), "voxel")
    assert field.GetSize() == (4, 5, 6) and field[1, 2, 3] == (-2, 0, 0)
    with pytest.raises(topo.InputError, match=r"(?s)Name the convention.*fsl-relative.*voxel"):
        topo.ReadField("flow.nii.gz")
    np.savez("flow.npz", flow=array, subject=7)
    assert topo.ReadField("flow.npz", "voxel", reference=field)[1, 2, 3] == (-2, 0, 0)


def test_niftyregs_header_decides_between_positions_and_displacements():
    moves = np.ones((4, 5, 6, 1, 3), np.float32) * [1, 2, 3]
    positions = moves + np.indices((4, 5, 6)).transpose(1, 2, 3, 0)[:, :, :, None] * [2, 2, 3]
    for array, p1 in ((moves, 1), (positions, 0)):
        assert topo.ReadField(save(array, "f.nii", None, 1007, "NREG_TRANS", p1))[3, 1, 2] == (-1, -2, 3)
    assert topo.ReadField(save(moves, "f.nii"), "afni")[3, 1, 2] == (1, 2, 3)


@pytest.mark.parametrize("kind", ["relative", "absolute"])
@pytest.mark.parametrize("seed", range(4))
def test_fsl_fields_mean_what_fslpy_says_on_grids_of_either_hand(kind, seed):
    rng = np.random.default_rng(seed)
    field, moving = on_random_grid(smooth_moves((6, 5, 4), 0.1, rng), rng), other_scan(rng)
    sitk.WriteImage(sitk.VectorIndexSelectionCast(field, 0), "fixed.nii")
    topo.WriteField(field, "warp.nii.gz", f"fsl-{kind}", moving)
    theirs = fnirt.readFnirt("warp.nii.gz", FslImage("moving.nii"), FslImage("fixed.nii"), kind)
    landed = theirs.transform(np.array([[2.0, 3, 1]]), "voxel", "world")[0] * RAS
    assert landed == pytest.approx(np.add(field.TransformIndexToPhysicalPoint((2, 3, 1)), field[2, 3, 1]), abs=1e-3)


def test_real_fsl_files(data):
    folder = data / "transforms/fsl_fnirt"
    warp, source, reference = (str(folder / f"{name}.nii.gz") for name in ("displacementfield", "src", "ref"))
    field, theirs = (
        topo.ReadField(warp, "fsl-relative", moving=source),
        fnirt.readFnirt(warp, *map(FslImage, (source, reference))),
    )
    ours = np.add(field.TransformIndexToPhysicalPoint((9, 20, 11)), field[9, 20, 11])
    assert ours == pytest.approx(theirs.transform(np.array([[9.0, 20, 11]]), "voxel", "world")[0] * RAS, abs=1e-3)
    assert run(f"apply {warp} {source} -o o.nii --convention fsl-relative").exit_code == 0
    warped = nonlinear.applyDeformation(FslImage(source), theirs, order=1, mode="constant")
    assert np.median(np.abs(array_of(sitk.ReadImage("o.nii")).T - warped)[warped > 0] / warped[warped > 0]) < 1e-3
    for line, message in [
        (f"{warp}", "relative or absolute"),
        (f"{warp} --convention fsl", "fsl-absolute"),
        (f"{warp} --convention fsl-relative", "--moving"),
        (folder / "coefficientfield.nii.gz", "--reference"),
        (folder / "src2ref.mat", "flirt or aladin"),
        (folder / "../slicer/TpsTransform.h5", "Convert"),
    ]:
        result = run(f"check {line}")
        assert result.exit_code == 2 and message in result.stderr


@pytest.mark.parametrize("aligned", [False, True])
def test_grid_sample_positions(aligned, rng):
    """As torch documents them: the last axis first, with -1 and 1 at the corner voxels' centres or outer edges."""
    volume, grid = rng.random((5, 6, 7)), rng.uniform(-0.7, 0.7, (1, 5, 6, 7, 3))
    sizes, unit = np.array(volume.shape), (grid[0, ..., ::-1] + 1) / 2
    expected = ndimage.map_coordinates(
        volume, np.moveaxis(unit * (sizes - 1) if aligned else unit * sizes - 0.5, -1, 0), order=1
    )
    np.save("grid.npy", grid)
    field = topo.ReadField("grid.npy", "grid-sample" + "-aligned" * aligned)
    assert pytest.approx(expected) == array_of(sitk.Resample(image_of(volume.T, vector=False), as_transform(field))).T


@pytest.mark.parametrize("name", ["é a.NII.GZ", "f.npy", "f.NPZ"])
@pytest.mark.parametrize("size", [(7, 6), (7, 6, 5), (7, 1, 5)])
@pytest.mark.parametrize("convention", CONVENTIONS)
def test_every_convention_comes_back_as_it_went(convention, size, name, rng):
    field, moving = (
        on_random_grid(0.05 * rng.normal(size=zeros(size).shape), rng),
        other_scan(rng, (7, 9, 8)[: len(size)]),
    )
    topo.WriteField(field, name, convention, moving)
    again = topo.ReadField(name, convention, field, moving)
    assert array_of(again) == pytest.approx(array_of(field), abs=1e-4)
    assert again.GetOrigin() == pytest.approx(field.GetOrigin(), abs=1e-4)


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_correct_keeps_the_convention_type_header_and_untouched_vectors(convention, rng):
    save(FOLDED, "flow.nii")
    other_scan(rng)
    sitk.WriteImage(sitk.VectorIndexSelectionCast(topo.ReadField("flow.nii", "voxel"), 0), "moving.nii")
    assert run(f"convert flow.nii --convention voxel --to {convention} --moving moving.nii -o wide.nii").exit_code == 1
    wide = nibabel.load("wide.nii")
    wide.header["descrip"] = "kept"
    wide.set_data_dtype(np.float32)
    nibabel.save(wide, "in.nii")
    named = f"--convention {convention} --moving moving.nii"
    assert run(f"correct in.nii -o out.nii.gz {named}").exit_code == 0 == run(f"check out.nii.gz {named}").exit_code
    assert gzip.decompress(Path("out.nii.gz").read_bytes())[:348] == Path("in.nii").read_bytes()[:348]
    changed = (nibabel.load("in.nii").get_fdata() != nibabel.load("out.nii.gz").get_fdata()).any(axis=-1)
    assert 0 < changed.sum() < 30


def test_arrays_and_tensors_in_memory():
    class Tensor:
        def __array__(self):
            raise RuntimeError("requires grad")

        def detach(self):
            return flow

    flow = np.moveaxis(FOLDED, -1, 0)[None].copy()
    assert topo.CertifyTopology(Tensor(), convention="voxel").violating_cells == 4
    mended = topo.DisplacementFieldTopologyCorrection(flow, convention="voxel")
    assert (mended.shape, mended.dtype) == (flow.shape, flow.dtype) and 0 < (mended != flow).sum() < 90
    assert sampled_range(image_of(mended[0].T))[0].min() > 0.01
    for array, convention, message in [
        (flow, None, "Name the convention"),
        (flow, "itk", "reference"),
        (np.zeros((3, 4, 5, 3)), "voxel", "first or last"),
        (np.zeros((2, 3, 4, 5, 6)), "voxel", "one field at a time"),
        (pushed_node(), "voxel", "only for an array"),
    ]:
        with pytest.raises(topo.InputError, match=message):
            topo.CertifyTopology(array, convention=convention)


def test_archives_keep_their_other_arrays_and_pickles_are_refused():
    np.savez("flow.npz", vol=FOLDED, subject=7)
    assert json.loads(run("correct flow.npz --convention voxel -o out.npz --json").stdout)["nodes_moved"] > 0
    assert np.load("out.npz")["subject"] == 7 and np.load("out.npz")["vol"].shape == FOLDED.shape
    assert "needs a NIfTI" in run("correct flow.npz --convention voxel -o out.mha").stderr
    Path("bad.npy").write_bytes(pickle.dumps(FOLDED))
    assert "pickled" in run("check bad.npy --convention voxel").stderr
    with pytest.raises(topo.InputError, match="reverse of sitk"):
        topo.ReadField("flow.npz", "voxel", sitk.Image([10, 11, 12], sitk.sitkUInt8))
    with pytest.raises(topo.CorrectionError, match="not written"):
        topo.WriteField(pushed_node(), "never.nii")
    assert not Path("never.nii").exists()


def test_invert_and_register_write_the_named_convention():
    np.save("shift.npy", np.ones((8, 9, 2)) * [1, -2])
    assert run("invert shift.npy --convention voxel -o back.npy").exit_code == 0
    assert np.load("back.npy")[3, 4] == pytest.approx([-1, 2])
    y, x = np.indices((40, 44))
    for name, centre in (("a.nii", 19), ("b.nii", 21)):
        save(np.exp(-((x - centre) ** 2 + (y - 20) ** 2) / 50).T, name)
    assert run("register a.nii b.nii -o flow.npy --convention voxel --no-affine").exit_code == 0
    assert np.load("flow.npy")[15, 20] == pytest.approx([2, 0], abs=0.2)


def test_a_dicom_folder_is_an_image_unless_a_slice_is_missing(rng):
    volume, writer = rng.integers(0, 99, (5, 6, 7)).astype(np.int16), sitk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    Path("scan").mkdir()
    for number, plane in enumerate(volume):
        image = sitk.GetImageFromArray(plane)
        tags = {
            "0008|0060": "MR",
            "0020|000e": "1.2.3",
            "0020|0032": f"0\\0\\{number}",
            "0020|0037": "1\\0\\0\\0\\1\\0",
        }
        for tag, value in tags.items():
            image.SetMetaData(tag, value)
        writer.SetFileName(f"scan/{9 - number}.dcm")
        writer.Execute(image)
    sitk.WriteImage(image_of(zeros((7, 6, 5))), "zero.nii")
    assert run("apply zero.nii scan -o o.nii").exit_code == 0 and (array_of(sitk.ReadImage("o.nii")) == volume).all()
    Path("scan/8.dcm").unlink()
    assert "missing" in run("apply zero.nii scan -o o.nii").stderr


def save_with_forms(array, name, sform, qform, *intent):
    nifti = nibabel.load(save(array, name, None, *intent))
    nifti = nibabel.Nifti1Image(array, None, nifti.header)
    nifti.set_sform(sform, 2)
    nifti.set_qform(qform, 1)
    nibabel.save(nifti, name)
    return name


@pytest.mark.parametrize(("convention", "form"), [("niftyreg", "sform"), ("afni", "sform"), ("itk", "qform")])
def test_a_field_and_its_scans_lie_where_its_tool_puts_them(convention, form):
    sform, qform = np.diag([2.0, 2, 2, 1]), np.diag([-2.0, 2, 2, 1])
    qform[0, 3] = 8
    # One voxel along the first axis, for that tool.
    moves = np.full((5, 5, 5, 1, 3), [-2 if convention == "afni" else 2, 0, 0], np.float32)
    save_with_forms(moves, "f.nii", sform, qform, *((1007, "NREG_TRANS", 1) if convention == "niftyreg" else (1007,)))
    with pytest.warns(UserWarning, match=f"disagree.*judged on its {form}"):
        assert topo.ReadField("f.nii", convention).GetOrigin()[0] == (0 if form == "sform" else -8)
    save_with_forms(ramp := np.indices((5, 5, 5))[0].astype(np.float32), "ramp.nii", sform, qform)
    named = " --convention afni" * (convention == "afni")
    assert run(f"apply f.nii ramp.nii --reference ramp.nii -o o.nii{named}").exit_code == 0
    assert nibabel.load("o.nii").get_fdata()[:4] == pytest.approx(ramp[1:])
    assert run(f"check f.nii --mask ramp.nii{named}").exit_code == 0


def test_afni_goes_by_the_nearest_upright_grid():
    tilted = np.diag([2.0, 2, 3, 1])
    tilted[:2, :2] = 2 * np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
    indices = np.indices((5, 5, 5)).transpose(1, 2, 3, 0)[:, :, :, None].astype(np.float32)
    save(indices * [2.2, 0, 0], "folded.nii", tilted)
    result = run("check folded.nii --convention afni --json")
    assert (
        json.loads(result.stdout)["jacobian_range"] == pytest.approx([-0.1] * 2, abs=1e-5)
        and "oblique" in result.stderr
    )
    # One voxel along the first axis, however each scan is tilted.
    save(0 * indices + [-2, 0, 0], "shift.nii", tilted)
    for affine in (tilted, None):
        save(indices[..., 0, 0], "ramp.nii", affine)
        assert run("apply shift.nii ramp.nii --convention afni -o o.nii").exit_code == 0
        assert nibabel.load("o.nii").get_fdata()[:4] == pytest.approx(indices[1:, ..., 0, 0], abs=1e-4)


@pytest.mark.parametrize(("space", "signs"), [("RAS", (-1, -1, 1)), ("left-anterior-superior", (1, -1, 1))])
def test_a_nrrd_that_itk_reads_otherwise_is_warned_of_and_rewritten_for_both(space, signs):
    header = f"NRRD0004\ntype: float\ndimension: 4\nspace: {space}\nsizes: 3 2 2 2\nendian: little\nencoding: raw\n"
    header += "space directions: none (1,0,0) (0,1,0) (0,0,1)\nkinds: vector domain domain domain\n\n"
    Path("f.nrrd").write_bytes(header.encode() + np.ones(24, "<f4").tobytes())
    result = run("check f.nrrd --json")
    assert "ITK takes them for LPS" in result.stderr and "3D Slicer" in json.loads(result.stdout)["warnings"][0]
    for command in ("convert", "correct"):
        assert run(f"{command} f.nrrd -o o.nrrd").exit_code == 0 and not run("check o.nrrd").stderr
        assert sitk.ReadImage("o.nrrd")[0, 0, 0] == signs


@pytest.mark.parametrize(
    ("intent", "positions"), [((1006, "", 0), 0), ((1007, "NREG_TRANS", 1), 0), ((1007, "NREG_TRANS", 0), 1)]
)
def test_an_inverse_is_written_in_its_inputs_convention(intent, positions):
    nodes = positions * np.indices((6, 5, 4)).transpose(1, 2, 3, 0)[:, :, :, None] * [2.0, 2, 3] + np.zeros(3)
    assert run(f"invert {save(np.add(nodes, [1, 2, 3]), 'f.nii', None, *intent)} -o o.nii").exit_code == 0
    inverse = nibabel.load("o.nii")
    assert [inverse.header[f"intent_{key}"] for key in ("code", "name", "p1")] == [
        intent[0],
        intent[1].encode(),
        intent[2],
    ]
    assert inverse.get_fdata() == pytest.approx(nodes - [1, 2, 3], abs=1e-4)
    assert run("invert f.nii -o o.mha").exit_code == 0 and sitk.ReadImage("o.mha")[1, 1, 1] == pytest.approx((1, 2, -3))


def test_an_arrays_inverse_keeps_its_layout():
    np.save("flow.npy", np.ones((1, 3, 6, 5, 4), np.float32))
    assert run("invert flow.npy --convention voxel -o o.npy").exit_code == 0
    assert np.load("o.npy") == pytest.approx(-np.ones((1, 3, 6, 5, 4)))
