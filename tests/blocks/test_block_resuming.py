"""A run never mixes two inputs, removes only its own files, and doesn't outwait its workers."""

import shutil
import time
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
import zarr
from distributed import Client, LocalCluster, wait

import sitktopo as topo
from cohorts import LOOPBACK
from sitktopo.blocks import cluster, correct
from stores import files_in, folded, saved

FIELD = folded((30, 40), amplitude=2)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def corrected(store, output="out.zarr", stops=False):
    correction = topo.DisplacementFieldTopologyCorrectionFilter().SetConvention("bigstream").SetSpacing((0.75, 1))
    if stops:
        correction.AddCommand(sitk.sitkProgressEvent, lambda: correction.GetProgress() > 0.7 and correction.Abort())
    return correction.SetOutputStore(output).Execute(store)


def stopped(store):
    with pytest.raises(topo.AbortedError):
        corrected(store, stops=True)


@pytest.mark.parametrize("other", [{"zarr_format": 2}, {"shards": (16, 16, 2)}, {"attributes": {"visit": 2}}])
def test_the_same_numbers_in_another_store_give_that_store(other):
    stopped(saved("in.zarr", FIELD))
    shutil.rmtree("in.zarr")
    corrected(store := saved("in.zarr", FIELD, **other))
    corrected(store, "expected.zarr")
    assert files_in("out.zarr") == files_in("expected.zarr")


def test_an_input_that_changes_during_a_run_leaves_no_trace(monkeypatch):
    store, repair = saved("in.zarr", FIELD), correct.repair_cores

    def change_and_repair(*given):
        store[...] = FIELD + np.float32(0.25)
        return repair(*given)

    with monkeypatch.context() as patch, pytest.raises(topo.InputError, match="changed during the run"):
        patch.setattr(correct, "repair_cores", change_and_repair)
        corrected(store)
    store[...] = FIELD
    assert any(Path().glob("out.zarr.partial/run-*/records/patch-*"))
    assert (corrected(store)[...] == corrected(store, "expected.zarr")[...]).all()


@pytest.mark.parametrize("folder", [".", "failing", "run-*", "run-*/output/c"])
def test_a_user_s_file_in_an_unfinished_run_is_kept(folder):
    stopped(store := saved("in.zarr", FIELD))
    (mine := next(Path().glob(f"out.zarr.partial/{folder}")) / "notes.npz").write_text("mine")
    with pytest.raises(topo.InputError, match=r"notes\.npz is no part"):
        corrected(store)
    assert mine.read_text() == "mine"


def test_so_is_one_that_comes_during_the_run(monkeypatch):
    mine, repair = Path("out.zarr.partial/notes.txt"), correct.repair_cores
    monkeypatch.setattr(correct, "repair_cores", lambda *given: mine.write_text("mine") and repair(*given))
    corrected(saved("in.zarr", FIELD))
    assert list(mine.parent.iterdir()) == [mine]


def test_an_unfinished_output_is_no_input_of_its_own_run():
    stopped(saved("in.zarr", FIELD))
    with pytest.raises(topo.InputError, match="one within the other"):
        corrected(zarr.open_array(next(Path().glob("out.zarr.partial/run-*/output"))))


@pytest.mark.filterwarnings("ignore:The scheduler has no workers")
def test_a_result_that_goes_with_the_last_worker_is_not_waited_for(monkeypatch):
    monkeypatch.setattr(cluster, "USUAL_WAIT", 0.5)
    with LocalCluster(n_workers=1, **LOOPBACK | {"processes": False}) as local, Client(local) as client:
        wait([future := client.submit(time.time)])
        fetch = future.result

        def lose_and_fetch():
            local.sync(local.workers[0].close)
            return fetch()

        monkeypatch.setattr(type(future), "result", lambda _: lose_and_fetch())
        with pytest.raises(topo.InputError, match=r"no workers for 0\.5 seconds"):
            list(cluster.completed(client, [future], None))
