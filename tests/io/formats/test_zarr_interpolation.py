"""An OME-Zarr field is proved for the interpolation that is named for it. SciPy's spline is the reference."""

import json
from pathlib import Path

import ngff_zarr
import numpy as np
import pytest
import zarr
from scipy import ndimage

import sitktopo as topo
from commands import run
from stores import as_image, folded

FIELD = "scan.zarr/warps/field"
WRAPPERS = {
    "image": lambda use: {"multiscales": [{"datasets": [], "coordinateTransformations": [use]}]},
    "sequence": lambda use: {"coordinateTransformations": [{"type": "sequence", "transformations": [use]}]},
    "scene": lambda use: {"scene": {"coordinateTransformations": [{"type": "bijection", "inverse": use}]}},
}


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def step(size, shape=(16, 18)):
    moves = np.zeros((*shape, len(shape)), np.float32)
    moves[..., shape[-1] // 2 :, -1] = size
    return moves


def in_image(moves, interpolation, wrapper="image", path="warps/field", spacing=(1, 1, 1)):
    """The field's own group says nothing, and the folder between the two is no group."""
    use = {"type": "displacements", "path": path, "interpolation": interpolation}
    zarr.create_group("scan.zarr", attributes={"ome": WRAPPERS[wrapper](use)}, overwrite=True)
    Path(FIELD).parent.mkdir()
    topo.WriteField(as_image(0 * moves, spacing), FIELD + ".zarr")
    metadata = Path(FIELD + ".zarr").rename(FIELD) / "zarr.json"
    document = json.loads(metadata.read_text())
    del document["attributes"]["ome"]["multiscales"][0]["coordinateTransformations"]
    metadata.write_text(json.dumps(document))
    zarr.open_array(f"{FIELD}/0")[...] = np.moveaxis(moves, -1, 0)


def least_by_scipy(path):
    values = zarr.open_array(f"{path}/0")[...].astype(float)
    places = np.meshgrid(*(np.linspace(0, n - 1, 20 * n) for n in values.shape[1:]), indexing="ij")
    y, x = (at + ndimage.map_coordinates(part, places, mode="mirror") for at, part in zip(places, values, strict=True))
    (a, b), (c, d) = (np.gradient(each, places[0][:, 0], places[1][0]) for each in (y, x))
    return (a * d - b * c).min()


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize(("name", "status"), [("linear", 0), ("cubic", 1), ("bspline-cubic", 1), ("nearest", 2)])
def test_a_parent_s_interpolation_is_heeded(wrapper, name, status):
    in_image(step(-0.95), name, wrapper, "./warps/field/")
    assert least_by_scipy(FIELD) < 0
    assert run(f"check {FIELD}").exit_code == run(f"check {FIELD}/0").exit_code == status


def test_another_field_s_interpolation_is_not():
    in_image(step(-0.95), "cubic", path="warps/field2")
    assert run(f"check {FIELD}").exit_code == 0


def test_the_bound_is_that_of_the_b_spline():
    """Slicer's cubic takes this step to 1 - 1.25 * 0.7."""
    in_image(step(-0.7), "cubic")
    least, group = least_by_scipy(FIELD), zarr.open(FIELD, mode="r")
    assert [topo.CertifyTopology(group, least + gap).certified for gap in (-0.005, 0.005)] == [True, False]
    with pytest.raises(topo.InputError, match="cubic interpolation"):
        topo.DisplacementFieldTopologyCorrection(group)
    assert "cubic interpolation" in run(f"check {FIELD} --memory 1GB").stderr


def test_points_move_as_scipy_moves_them(rng):
    in_image(
        moves := folded((7, 8, 9), amplitude=0.3), "cubic", spacing=(spacing := np.array([0.7, 0.3, 1.1])).tolist()
    )
    places = np.vstack([rng.random((20, 3)) * (6, 7, 8), (0, 0, 0), (6, 7, 8)])
    expected = np.transpose([ndimage.map_coordinates(moves[..., n], places.T, mode="mirror") for n in range(3)])
    transform = topo.ReadTransform(FIELD)
    moved = np.array([transform.TransformPoint(point[::-1].tolist())[::-1] for point in places * spacing])
    assert np.allclose(moved - places * spacing, expected, atol=1e-6)


@pytest.mark.parametrize(("command", "size"), [("correct", -0.95), ("convert", -0.5)])
def test_what_is_written_keeps_it(command, size):
    in_image(step(size) * np.hanning(16)[:, None, None].astype("f4"), "cubic")
    result = run(f"{command} {FIELD} -o out.zarr")
    assert result.exit_code == 0, result.stderr
    (use,) = ngff_zarr.from_ome_zarr("out.zarr", validate=True).metadata.coordinateTransformations
    assert use.interpolation == "cubic" and least_by_scipy("out.zarr") > 0.009
    assert np.abs(zarr.open_array("out.zarr/0")[...] - zarr.open_array(f"{FIELD}/0")[...]).max() < 0.1
