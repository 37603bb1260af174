"""A store is mended across its seams, nearly as well as in memory, and a stopped run resumes."""

import json
import re
import shutil
import signal
import subprocess
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import dask.array
import numpy as np
import pytest
import SimpleITK as sitk
import zarr

import sitktopo as topo
from cohorts import wait_for
from commands import run
from references import landing_indices, rim_jacobians, sampled_range
from sitktopo.blocks import correct, window
from sitktopo.io.staging import locked
from stores import BIGSTREAM, FLAGS, SPACING, as_image, files_in, folded, loaded, saved


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_blocks(memory, output="out.zarr", spacing=SPACING, convention="bigstream"):
    correction = topo.DisplacementFieldTopologyCorrectionFilter().SetConvention(convention).SetSpacing(spacing)
    return correction.SetMemory(memory).SetOutputStore(output)


def corrected(store, memory, *arguments, **settings):
    correction = in_blocks(memory, *arguments, **settings)
    return correction.Execute(store)[...], correction.GetReport()


def swirl(shape, radius, turns):
    """One deep cluster at the centre, where all the seams of an even cut meet."""
    offsets = np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2
    fade = np.exp(-(offsets**2).sum(axis=-1, keepdims=True) / radius**2)
    return (-turns * offsets * fade * SPACING[-len(shape) :]).astype(np.float32)


def sheet(shape):
    """One fold through every chunk that it meets."""
    array = folded(shape, amplitude=0.2)
    array[shape[0] // 2, :, :, 0] += 1.6 * SPACING[0]
    return array


@pytest.mark.parametrize(
    ("array", "memory"),
    [
        (folded(), "4MB"),
        (folded((40, 40, 40), amplitude=1.5, seed=1), "6MB"),
        (folded((150, 170), amplitude=2.0), "400kB"),
        (folded((1, 90, 80), amplitude=1.6), "400kB"),
        (swirl((48, 48, 48), 6, 1.6), "8MB"),
        (sheet((32, 64, 64)), "4MB"),
    ],
    ids=["scattered", "dense", "plane", "slice", "corner", "sheet"],
)
def test_clusters_across_seams_are_mended_as_in_memory(array, memory, monkeypatch):
    windows, attempt = [], window.WindowJob._attempt
    monkeypatch.setattr(window.WindowJob, "_attempt", lambda job, *rest: windows.append(job) or attempt(job, *rest))
    result, report = corrected(saved("in.zarr", array), memory, spacing=SPACING[-array.shape[-1] :])
    whole = topo.DisplacementFieldTopologyCorrectionFilter()
    whole.Execute(as_image(array))
    assert sum(bool(job.waiting) for job in windows) >= 2
    assert report.certified and topo.CertifyTopology(as_image(result), 0.01).certified and not report.rim.folded_cells
    if min(array.shape) > 1:
        assert sampled_range(as_image(result), 2)[0].min() > 0.01
        assert rim_jacobians(landing_indices(as_image(result))).min() > 0
    moves = result.astype(float) - array
    assert report.total_change == pytest.approx(np.linalg.norm(moves))
    assert report.nodes_moved == moves.any(axis=-1).sum()
    assert report.total_change <= 1.05 * whole.GetReport().total_change
    assert report.before.violating_cells == whole.GetReport().before.violating_cells
    assert sorted(path.name for path in Path().iterdir()) == ["in.zarr", "out.zarr"]


@pytest.mark.parametrize(
    "settings",
    [
        {"zarr_format": 2, "order": "F", "fill_value": 0},
        {"chunks": (5, 9, 7, 1), "compressors": None},
        {"chunks": (8, 8, 8, 3), "shards": (16, 24, 16, 3), "dimension_names": list("zyxc")},
        {"dtype": ">f8", "zarr_format": 2},
        {"dtype": "f2"},
    ],
)
def test_all_else_comes_back_bit_for_bit(settings):
    array = folded((24, 50, 30)).astype(settings.get("dtype", "f4"))
    array[:, 22:] *= np.linspace(1, 0, 28)[:, None, None] ** 8
    array[:, 32:] = -0.0
    settings = {name: value for name, value in settings.items() if name != "dtype"}
    store = saved("in.zarr", array, attributes={"note": [1, "µ"]}, config={"write_empty_chunks": True}, **settings)
    before = files_in("in.zarr")
    result, report = corrected(store, "7MB")
    assert topo.CertifyTopology(as_image(result), 0.01).certified and files_in("in.zarr") == before
    assert zarr.open_array("out.zarr").metadata == zarr.open_array("in.zarr").metadata
    same = (result == array).all(axis=-1)
    assert result[same].tobytes() == array[same].tobytes() and 0 < (~same).sum() == report.nodes_moved < same.sum() / 10


def test_positions_keep_their_proof_when_rounded():
    shape = (600, 40)
    positions = folded(shape, amplitude=1.5, spacing=(1, 1)) + np.moveaxis(np.indices(shape), 0, -1)
    grid = (2 * positions / np.subtract(shape, 1) - 1)[None, ..., ::-1].astype(np.float32)
    result, report = corrected(saved("in.zarr", grid), "500kB", spacing=None, convention="grid-sample-aligned")
    assert report.nodes_moved and topo.CertifyTopology(result, 0.01, convention="grid-sample-aligned").certified


def test_bounds_and_a_pinned_border():
    array = folded(amplitude=0.7) * np.hanning(40)[:, None, None, None] * np.hanning(52)[:, None, None]
    array = (array * np.hanning(46)[:, None] ** 0.3).astype(np.float32)
    settings = {"pinBorder": True, "memory": "4MB", "output": "out.zarr", **BIGSTREAM}
    result = topo.DisplacementFieldTopologyCorrection(dask.array.from_array(array, 20), 0.6, 1.5, **settings)
    low, high = sampled_range(as_image(result[...]), 2)
    assert 0.6 < low.min() < 0.62 and 1.48 < high.max() < 1.5 and result.chunks == (20, 20, 20, 3)
    assert all((result[...].take([0, -1], axis) == array.take([0, -1], axis)).all() for axis in range(3))


def test_without_an_output_the_result_is_an_array():
    store = saved("in.zarr", folded((20, 20, 20), amplitude=1.5))
    result = topo.DisplacementFieldTopologyCorrection(store, **BIGSTREAM)
    assert isinstance(result, np.ndarray) and topo.CertifyTopology(as_image(result)).certified
    with pytest.raises(topo.InputError, match="no output store"):
        topo.DisplacementFieldTopologyCorrection(store, **BIGSTREAM, memory="1GB")


def test_the_result_is_the_same_for_any_number_of_workers():
    saved("in.zarr", folded())
    lines = [f"correct in.zarr -o {count}.zarr {FLAGS} --memory 4MB --workers {count} --json" for count in (1, 2)]
    assert len({run(line).stdout for line in lines}) == 1 and files_in("1.zarr") == files_in("2.zarr")


@pytest.mark.parametrize("amplitude", [1.0, 1.4])
def test_the_arrays_stay_within_the_budget(amplitude):
    store = saved("in.zarr", folded((80, 80, 80), amplitude=amplitude), 32)
    correction = in_blocks("30MB").SetNumberOfThreads(1)
    tracemalloc.start()
    correction.Execute(store)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The solver's scratch is reserved at its largest, and counted as a library's.
    assert peak < 15e6 + 32e6


def test_a_cluster_beyond_the_budget_names_memory_that_is_enough():
    saved("in.zarr", swirl((120, 120), 20, 1.6))
    line = "correct in.zarr -o out.zarr --convention bigstream --spacing 0.75,1 --memory "
    refused = run(line + "200kB")
    assert refused.exit_code == 2 and "too large for 200kB" in refused.stderr
    assert [path.name for path in Path().iterdir()] == ["in.zarr"]
    assert run(line + re.search(r"try --memory (\w+)", refused.stderr)[1]).exit_code == 0


def test_the_store_is_proved_as_it_was_written(monkeypatch):
    write = correct.zarr_nodes.write_region
    monkeypatch.setattr(correct.zarr_nodes, "write_region", lambda to, region, values: write(to, region, values * 1.1))
    with pytest.raises(topo.CorrectionError, match="As it was written"):
        corrected(saved("in.zarr", folded()), "8MB")
    assert [path.name for path in Path().iterdir()] == ["in.zarr"]


def stopped_at(share, store):
    correction = in_blocks("4MB")
    correction.AddCommand(sitk.sitkProgressEvent, lambda: correction.GetProgress() > share and correction.Abort())
    with pytest.raises(topo.AbortedError):
        correction.Execute(store)


def test_a_rerun_redoes_only_what_is_missing_or_damaged(monkeypatch):
    store = saved("in.zarr", folded())
    expected = corrected(store, "4MB", "expected.zarr")[1]
    stopped_at(0.85, store)
    assert not Path("out.zarr").exists() and run(f"check out.zarr.partial {FLAGS}").exit_code == 2
    next(Path().glob("out.zarr.partial/run-*/records/patch-*")).write_bytes(b"PK")
    next(Path().glob("out.zarr.partial/run-*/output/c/1/1/1/0")).unlink()
    calls, attempt, write = [], window.WindowJob._attempt, correct.zarr_nodes.write_region
    monkeypatch.setattr(window.WindowJob, "_attempt", lambda *given: calls.append("repair") or attempt(*given))
    monkeypatch.setattr(correct.zarr_nodes, "write_region", lambda *given: calls.append("write") or write(*given))
    assert corrected(store, "4MB")[1] == expected and calls == ["repair", "write"]
    assert files_in("out.zarr") == files_in("expected.zarr") and not Path("out.zarr.partial").exists()


def test_a_changed_input_starts_afresh():
    store = saved("in.zarr", folded())
    stopped_at(0.85, store)
    store[3, 3, 3] += np.float32(0.01)
    assert (corrected(store, "4MB")[0] == corrected(store, "4MB", "expected.zarr")[0]).all()


@pytest.mark.parametrize(("record", "how"), [("patch", signal.SIGKILL), ("written", signal.SIGKILL), ("patch", 2)])
def test_a_killed_run_resumes(record, how):
    saved("in.zarr", folded((48, 52, 46)))
    before, line = files_in("in.zarr"), f"correct in.zarr {FLAGS} --memory 4MB -o"
    command = [sys.executable, "-m", "sitktopo", *line.split(), "out.zarr"]
    # A job in the background inherits an ignored SIGINT.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed) as first:
        wait_for(lambda: any(Path().glob(f"out.zarr.partial/run-*/records/{record}*")))
        first.send_signal(how)
        assert ("A rerun skips what is done" in first.stderr.read()) == (how == signal.SIGINT)
    assert not Path("out.zarr").exists()
    assert run(f"{line} out.zarr").exit_code == run(f"{line} expected.zarr").exit_code == 0
    assert files_in("out.zarr") == files_in("expected.zarr") and files_in("in.zarr") == before


def test_state_of_version_1_is_resumed(monkeypatch):
    shutil.copytree(Path(__file__).parents[1] / "stored/blocks_1", ".", dirs_exist_ok=True)
    monkeypatch.setattr(window.WindowJob, "_attempt", None)
    assert run("correct in.zarr -o out.zarr --convention bigstream --spacing 1 --memory 100kB").exit_code == 0
    assert (loaded("out.zarr") != loaded("in.zarr")).any()


def test_nothing_else_is_overwritten():
    saved("in.zarr", folded((20, 20, 20), amplitude=1.5))
    line = f"correct in.zarr {FLAGS} -o "
    assert run(line + "out.zarr").exit_code == run(line + "out.zarr --min-jacobian 0.2").exit_code == 0
    assert topo.CertifyTopology(as_image(loaded("out.zarr")), 0.2).certified
    saved("scan.zarr", np.ones((4, 4, 4), np.uint16))
    for name, content in (
        ("mine", "{}"),
        ("later", json.dumps({"format_version": 2})),
        ("busy", '{"format_version":1}'),
    ):
        Path(f"{name}.zarr.partial").mkdir()
        Path(f"{name}.zarr.partial/state.json").write_text(content)
    causes = {"in": "also an input", "in.zarr/a": "one within", "scan": "holds more", "absent/a": "Can't make"}
    with locked(Path("busy.zarr.partial/lock")):
        before = files_in(".")
        for name, cause in (causes | {"mine": "in the way", "later": "later sitktopo", "busy": "Another run"}).items():
            result = run(f"{line}{name}.zarr")
            assert result.exit_code == 2 and cause in result.stderr
        assert files_in(".") == before


def test_a_real_field(data):
    import datasets
    import peers

    pair = datasets.brain_pair(data, 1, 2)
    field = sitk.Cast(peers.loose_demons(pair.fixed, pair.moving), sitk.sitkVectorFloat32)
    array, whole = sitk.GetArrayFromImage(field)[..., ::-1], topo.DisplacementFieldTopologyCorrectionFilter()
    whole.Execute(as_image(array, (2, 2, 2)))
    report = corrected(saved("in.zarr", array, 32), "20MB", spacing=2)[1]
    assert report.before.violating_cells > 5000 and report.total_change <= 1.05 * whole.GetReport().total_change
