"""A store's certificate is the one that its field gets in memory."""

import json

import dask.array
import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from commands import run
from sitktopo.io.stores import Excerpt
from stores import BIGSTREAM, FLAGS, SPACING, as_image, folded, saved


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same(ours, whole):
    names = "verdict judged_cells violating_cells undecided_cells undefined_cells undefined_nodes one_to_one witness"
    assert [getattr(ours, name) for name in names.split()] == [getattr(whole, name) for name in names.split()]
    assert ours.jacobian_range == pytest.approx(whole.jacobian_range, abs=2e-4)
    assert (ours.rim.folded_cells, ours.rim.least_jacobian) == (whole.rim.folded_cells, whole.rim.least_jacobian)
    assert ours.rim.worst_point == pytest.approx(whole.rim.worst_point)


@pytest.mark.filterwarnings("ignore:In the half voxel")
@pytest.mark.parametrize("memory", ["400kB", "3MB", None])
@pytest.mark.parametrize(("amplitude", "bounds"), [(1.2, (0,)), (0.6, (0.5, 1.7)), (0.1, (0,))])
@pytest.mark.parametrize("shape", [(30, 41, 36), (150, 130), (1, 90, 80), (70, 1, 60), (50, 60, 2)])
def test_blocks_agree_with_memory(shape, amplitude, bounds, memory):
    array = folded(shape, amplitude=amplitude)
    settings = {"convention": "bigstream", "spacing": SPACING[-len(shape) :], "memory": memory}
    ours = topo.CertifyTopology(saved("in.zarr", array), *bounds, **settings)
    assert_same(ours, topo.CertifyTopology(as_image(array), *bounds))
    assert ours.certified == ours.one_to_one == (amplitude == 0.1)


def test_the_witness_of_equal_folds_is_the_first():
    array = np.tile(folded((12, 12, 12), amplitude=1.5), (3, 3, 3, 1))
    ours = topo.CertifyTopology(saved("in.zarr", array), **BIGSTREAM, memory="300kB")
    assert ours.witness == topo.CertifyTopology(as_image(array)).witness and max(ours.witness.index) <= 12


@pytest.mark.parametrize("axis", range(3))
def test_a_fold_in_any_layer_of_cells_is_found_once(axis):
    for layer in range(1, 21):
        array, node = np.zeros((22, 22, 22, 3), np.float32), [5, 5, 5]
        node[axis] = layer
        array[(*node, axis)] = 1.5 * SPACING[axis]
        report = topo.CertifyTopology(dask.array.from_array(array, (7, 7, 7, 3)), **BIGSTREAM, memory="120kB")
        assert (report.violating_cells, report.judged_cells) == (4, 21**3)


def test_undefined_nodes_on_seams_count_once():
    array = folded(amplitude=0.2)
    array[10:30, 20, :] = 3.4e38
    with pytest.warns(UserWarning, match="920 nodes hold no displacement"):
        ours = topo.CertifyTopology(saved("in.zarr", array), **BIGSTREAM, memory="400kB")
        assert_same(ours, topo.CertifyTopology(as_image(array)))


def test_a_bent_slab_is_one_to_one_and_a_wound_one_is_not():
    array = np.zeros((4, 60, 60, 3), np.float32)
    array[..., 0] = 8 * np.sin(np.arange(60) / 20)
    assert topo.CertifyTopology(saved("bent.zarr", array), **BIGSTREAM, memory="150kB").one_to_one
    y, x = np.indices((6, 400))
    wound = np.stack([(50 - y) * np.sin(x / 50) - y, (50 - y) * np.cos(x / 50) - x], axis=-1)
    with pytest.warns(UserWarning, match="half voxel"):
        report = topo.CertifyTopology(saved("wound.zarr", wound), convention="bigstream", spacing=1, memory="50kB")
    assert report.certified and not report.one_to_one


def test_no_read_exceeds_the_budget(monkeypatch):
    sizes, read = [], Excerpt.read
    monkeypatch.setattr(Excerpt, "read", lambda self: sizes.append((values := read(self)).nbytes) or values)
    topo.CertifyTopology(saved("in.zarr", folded()), **BIGSTREAM, memory="500kB")
    assert len(sizes) > 20 and max(sizes) < 100_000


def test_nan_is_named_by_its_place_in_the_whole():
    array = folded()
    array[33, 40, 21, 1] = np.nan
    with pytest.raises(topo.InputError, match=r"voxel \(21, 40, 33\), \(21, 30, 66\) mm"):
        topo.CertifyTopology(saved("in.zarr", array), **BIGSTREAM, memory="400kB")


def test_the_command_logs_its_progress_and_reads_whole_only_on_request():
    saved("in.zarr", array := folded())
    sitk.WriteImage(as_image(array), "in.mha")
    blocks, whole = run(f"check in.zarr {FLAGS} --memory 1MB --json"), run("check in.mha --json")
    assert blocks.exit_code == 1 and "checking 100%" in blocks.stderr and blocks.stderr.count("%") > 5
    ours, expected = json.loads(blocks.stdout), json.loads(whole.stdout)
    assert ours["statistics"] is None and ours["witness"] == expected["witness"]
    asked = run(f"check in.zarr {FLAGS} --statistics --json -q")
    assert json.loads(asked.stdout) == expected and not asked.stderr


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("check in.zarr", "Name the convention"),
        ("check in.zarr --convention bigstream", "--spacing"),
        ("check in.zarr --convention bigstream --spacing 1,2", "3 spatial axes"),
        ("check in.zarr --convention bigstream --spacing 1,0,1", "positive number"),
        ("check in.zarr --convention niftyreg --spacing 1", "fixed image as the reference."),
        ("check in.zarr --convention ome-zarr", "no OME-Zarr metadata"),
        (f"check in.zarr {FLAGS} --memory 500", "with its unit"),
        (f"check in.zarr {FLAGS} --memory 20kB", "Raise it, as in --memory"),
        (f"check in.zarr {FLAGS} --memory 1GB --interpolator cubic", "--interpolator as given needs the whole field"),
        ("check in.mha --memory 1GB", "only a Zarr store"),
        ("check in.mha --spacing 1", "spacing of its own"),
        ("check absent.zarr --memory 1GB", "does not exist"),
        ("check empty.zarr", "not a Zarr store"),
        ("batch check in.zarr -o out --convention voxel", "one at a time"),
    ],
)
def test_bad_input_is_named(line, cause, tmp_path):
    saved("in.zarr", array := folded((20, 20, 20)))
    sitk.WriteImage(as_image(array), "in.mha")
    (tmp_path / "empty.zarr").mkdir()
    result = run(line)
    assert result.exit_code == 2 and cause in result.stderr, result.stderr


@pytest.mark.parametrize("compressors", ["auto", None])
def test_a_cut_chunk_is_refused(compressors, tmp_path):
    saved("in.zarr", folded(), compressors=compressors)
    chunk = tmp_path / "in.zarr/c/1/1/1/0"
    chunk.write_bytes(chunk.read_bytes()[:-12])
    result = run(f"check in.zarr {FLAGS} --memory 1MB")
    assert result.exit_code == 2 and "in.zarr can't be read" in result.stderr


def test_a_store_that_has_gone_is_not_a_field_of_zeros(tmp_path):
    store = saved("in.zarr", folded())
    (tmp_path / "in.zarr").rename(tmp_path / "elsewhere.zarr")
    with pytest.raises(topo.InputError, match=r"in\.zarr"):
        topo.CertifyTopology(store, **BIGSTREAM)
