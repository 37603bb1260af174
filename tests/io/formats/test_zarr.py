"""Zarr stores mean what ngff-zarr and bigstream's layout say that they mean."""

import json
import sys
from pathlib import Path

import ngff_zarr
import numpy as np
import pytest
import SimpleITK as sitk
import zarr
from scipy import ndimage

import sitktopo as topo
from commands import run
from fields import array_of, image_of, on_random_grid, smooth_moves
from references import as_transform
from stores import FLAGS, SPACING, as_image, files_in, folded, loaded, saved

ORIGIN = (30.0, -20.0, 10.0)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def by_ngff_zarr(array, kind="displacement", version="0.6", unit="millimeter", levels=()):
    """The field as ngff-zarr stores it, and as SimpleITK holds it."""
    dims = list("zyx"[-array.shape[-1] :])
    scale, origin = (dict(zip(dims[::-1], values[::-1], strict=False)) for values in (SPACING, ORIGIN))
    values = np.moveaxis(array, -1, 0)
    if kind == "coordinate":
        values = values + np.stack(
            [i * scale[d] + origin[d] for d, i in zip(dims, np.indices(array.shape[:-1]), strict=True)]
        )
    image = ngff_zarr.to_ngff_image(values, ["c", *dims], scale, origin, axes_units=dict.fromkeys(dims, unit))
    image.axes_types = {"c": kind}
    method = ngff_zarr.Methods.ITKWASM_BIN_SHRINK
    multiscales = ngff_zarr.to_multiscales(image, list(levels), method=method, chunks=16)
    if version == "0.6":
        multiscales = ngff_zarr.declare_field_transform(multiscales, transform_type=f"{kind}s")
    ngff_zarr.to_ome_zarr("in.zarr", multiscales, version=version)
    expected = as_image(array)
    expected.SetOrigin(ORIGIN[::-1][: len(dims)])
    return expected


def as_ngff_zarr_reads(path):
    multiscales = ngff_zarr.from_ome_zarr(path, validate=True)
    (transform,) = multiscales.metadata.coordinateTransformations
    (read,) = ngff_zarr.ngff_displacement_field_to_itk_transform(transform, multiscales, list("zyx"))
    size, origin, spacing = np.reshape(read.fixedParameters[:9], (3, 3))
    field = sitk.GetImageFromArray(np.reshape(read.parameters, (*size[::-1].astype(int), 3)), True)
    field.SetOrigin(origin.tolist())
    field.SetSpacing(spacing.tolist())
    return field


def assert_same_map(one, other, rng):
    indices = rng.random((30, one.GetDimension())) * (np.array(one.GetSize()) - 1)
    points, maps = [one.TransformContinuousIndexToPhysicalPoint(i) for i in indices], map(as_transform, (one, other))
    assert np.allclose(*([each.TransformPoint(point) for point in points] for each in maps), atol=1e-4)


@pytest.mark.parametrize("shape", [(14, 20, 18), (30, 26)])
@pytest.mark.parametrize(("kind", "version"), [("displacement", "0.6"), ("coordinate", "0.6"), ("displacement", "0.5")])
def test_ngff_zarr_s_fields_are_read(shape, kind, version, rng):
    expected = by_ngff_zarr(folded(shape, amplitude=1.6), kind, version)
    assert_same_map(expected, topo.ReadField("in.zarr"), rng)
    whole = topo.CertifyTopology(expected)
    for node in (zarr.open("in.zarr", mode="r"), zarr.open("in.zarr/scale0/image", mode="r")):
        report = topo.CertifyTopology(node, memory="300kB")
        assert report.violating_cells == whole.violating_cells > 0
        assert report.witness.point == pytest.approx(whole.witness.point)


@pytest.mark.parametrize("kind", ["displacement", "coordinate"])
@pytest.mark.parametrize("options", ["--memory 5MB", "--error-measures"])
def test_ngff_zarr_reads_a_correction_with_no_stale_level(kind, options):
    by_ngff_zarr(folded((20, 32, 32), amplitude=1.2), kind, unit="micrometer", levels=[2])
    result = run(f"correct in.zarr -o out.zarr {options}")
    assert result.exit_code == 0 and "leaves out scale1/image" in result.stderr
    assert result.stderr.count("own unit, micrometer") == 1
    assert topo.CertifyTopology(as_ngff_zarr_reads("out.zarr"), 0.01).certified
    before, after = (zarr.open(name, mode="r") for name in ("in.zarr", "out.zarr"))
    assert after["scale0/image"].metadata == before["scale0/image"].metadata and "scale1" not in after
    assert (
        after.attrs["ome"]["multiscales"][0]["coordinateSystems"]
        == before.attrs["ome"]["multiscales"][0]["coordinateSystems"]
    )


@pytest.mark.parametrize("direction", [(1, 0, 0, 0, 1, 0, 0, 0, 1), (0, 0, -1, -1, 0, 0, 0, 1, 0)])
def test_ngff_zarr_reads_what_convert_writes(direction, rng):
    field = as_image(folded((9, 11, 13), amplitude=0.2))
    field.SetDirection(direction)
    field.SetOrigin(ORIGIN)
    sitk.WriteImage(field, "in.mha")
    assert run("convert in.mha -o out.zarr").exit_code == run("convert out.zarr -o back.mha").exit_code == 0
    assert_same_map(field, as_ngff_zarr_reads("out.zarr"), rng)
    assert_same_map(field, sitk.ReadImage("back.mha"), rng)


def test_bigstream_s_field_moves_an_image_as_its_own_formula_does(rng):
    """It adds the vectors, over the spacing, to the indices of the array."""
    array, scan = folded((14, 20, 18), amplitude=0.5), ndimage.gaussian_filter(rng.random((14, 20, 18)), 1)
    expected = ndimage.map_coordinates(scan, np.indices(scan.shape) + np.moveaxis(array / SPACING, -1, 0), order=1)
    saved("in.zarr", array, zarr_format=2)
    field = topo.ReadField("in.zarr", "bigstream", spacing=SPACING)
    warped = sitk.Resample(image_of(scan, field, vector=False), as_transform(field))
    assert np.allclose(array_of(warped)[2:-2, 2:-2, 2:-2], expected[2:-2, 2:-2, 2:-2], atol=1e-6)
    assert run(f"convert in.zarr -o out.npy {FLAGS} --to bigstream").exit_code == 0
    assert (np.load("out.npy") == array).all()


@pytest.mark.parametrize("convention", ["bigstream", "voxel", "itk"])
def test_an_oblique_field_goes_through_a_bare_array(convention, rng):
    field = on_random_grid(smooth_moves((9, 8, 7), 0.1, rng), rng)
    sitk.WriteImage(field, "in.mha")
    refused = run("convert in.mha -o out.zarr")
    assert refused.exit_code == 2 and "--to bigstream" in refused.stderr and not Path("out.zarr").exists()
    for _ in range(2):
        assert run(f"convert in.mha -o out.zarr --to {convention}").exit_code == 0
    assert run(f"convert out.zarr -o back.mha --convention {convention} --reference in.mha").exit_code == 0
    assert_same_map(field, sitk.ReadImage("back.mha"), rng)
    assert sorted(path.name for path in Path().iterdir()) == ["back.mha", "in.mha", "out.zarr"]


def test_a_field_in_a_group_is_found_or_asked_for():
    saved("in.zarr", array := folded((12, 12, 12), amplitude=2), name="warps/deform")
    before = files_in("in.zarr")
    assert run(f"correct in.zarr -o out.zarr {FLAGS}").exit_code == 0 and files_in("in.zarr") == before
    assert loaded("out.zarr").shape == array.shape
    saved("in.zarr", array, name="inverse")
    assert "inverse, warps/deform" in run(f"check in.zarr {FLAGS}").stderr
    assert run(f"check in.zarr/warps/deform {FLAGS}").exit_code == 1


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"linear"', '"nearest"', "'nearest' interpolation"),
        ('"type": "scale"', '"type": "affine"', "placed by a 'affine'"),
        ('"name": "y", "type": "space"', '"name": "t", "type": "time"', "t (time)"),
        ('"type": "displacement"', '"type": "channel"', "no field itself"),
        ('"path": "0"', '"path": "../0"', "doesn't hold"),
        ('"datasets"', '"levels"', "can't be read"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(old, new, cause):
    topo.WriteField(as_image(folded((6, 6, 6), amplitude=0.1)), "in.zarr")
    metadata = Path("in.zarr/zarr.json")
    metadata.write_text(json.dumps(json.loads(metadata.read_text())).replace(old, new))
    result = run("check in.zarr")
    assert result.exit_code == 2 and cause in result.stderr, result.stderr


def test_the_components_may_come_last_and_the_axes_in_either_order(rng):
    array = folded((8, 9, 10), amplitude=0.3)
    for order, values in (("zyx", array), ("xyz", array.transpose(2, 1, 0, 3)[..., ::-1])):
        axes = [*({"name": name, "type": "space"} for name in order), {"name": "d", "type": "displacement"}]
        scale = [*(SPACING["zyx".index(name)] for name in order), 1]
        own = {
            "coordinateSystems": [{"name": "a", "axes": axes}],
            "coordinateTransformations": [{"type": "scale", "scale": scale}],
        }
        saved(f"{order}.zarr", values, attributes=own)
        assert_same_map(as_image(array), topo.ReadField(f"{order}.zarr"), rng)


def test_the_extra_is_named(monkeypatch):
    saved("in.zarr", folded((6, 6, 6)))
    monkeypatch.setitem(sys.modules, "zarr", None)
    assert "`zarr` or `all` extra" in run(f"check in.zarr {FLAGS}").stderr


def test_pickles_and_boundless_claims_are_refused():
    zarr.create_array("vast.zarr", shape=(10**6, 10**6, 10**6, 3), chunks=(8, 8, 8, 3), dtype="f4")
    assert "Listing the blocks" in run(f"check vast.zarr {FLAGS}").stderr
    assert "Reading the whole field" in run(f"convert vast.zarr -o out.mha {FLAGS}").stderr
    zarr.create_array("in.zarr", shape=(4, 4, 4, 3), dtype="f4", zarr_format=2, compressors={"id": "pickle"})
    refused = run(f"check in.zarr {FLAGS}")
    assert refused.exit_code == 2 and "pickle" in refused.stderr


def test_every_command_that_reads_a_bare_array_takes_its_spacing():
    saved("in.zarr", array := folded((9, 10, 11), amplitude=0.2))
    sitk.WriteImage(as_image(array), "in.mha")
    Path("points.csv").write_text("x,y,z\n4,3,8\n")
    for name, flags in (("zarr", FLAGS), ("mha", "")):
        assert run(f"invert in.{name} -o inverse_{name}.mha {flags}").exit_code == 0
        assert run(f"apply in.{name} points.csv -o {name}.csv {flags}").exit_code == 0
    assert Path("zarr.csv").read_text() == Path("mha.csv").read_text()
    assert Path("inverse_zarr.mha").read_bytes() == Path("inverse_mha.mha").read_bytes()
