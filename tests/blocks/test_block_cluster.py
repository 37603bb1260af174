"""Blocks on a real scheduler with two worker processes, on loopback."""

import os
import threading
import time
from pathlib import Path

import dask.array
import psutil
import pytest
from distributed import Client, LocalCluster

import sitktopo as topo
from cohorts import LOOPBACK, wait_for, write_fields
from commands import run
from sitktopo.blocks import runner
from stores import BIGSTREAM, FLAGS, as_image, files_in, folded, loaded, saved


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as started:
        yield started


def forbid_reading_here(monkeypatch):
    """The workers are other processes, and keep their own."""
    monkeypatch.setattr(runner, "_values_of", None)


def test_a_killed_worker_changes_nothing(cluster, monkeypatch):
    saved("in.zarr", folded())
    line = f"correct in.zarr {FLAGS} --memory 4MB --json -o"
    here = run(f"{line} here.zarr")
    forbid_reading_here(monkeypatch)
    with Client(cluster, set_as_default=False) as client:
        victim = psutil.Process(min(client.run(os.getpid).values()))

    def kill():
        wait_for(lambda: any(Path().glob("there.zarr.partial/run-*/records/patch*")))
        victim.kill()

    (killer := threading.Thread(target=kill)).start()
    there = run(f"{line} there.zarr --scheduler {cluster.scheduler_address}")
    killer.join()
    assert there.exit_code == 0 and there.stdout == here.stdout and files_in("there.zarr") == files_in("here.zarr")


def test_a_dask_array_stays_on_its_workers(cluster, monkeypatch):
    array = folded()
    settings = {"memory": "8MB", **BIGSTREAM}
    topo.DisplacementFieldTopologyCorrection(saved("in.zarr", array), output="here.zarr", **settings)
    forbid_reading_here(monkeypatch)
    with Client(cluster):
        lazy = (dask.array.from_zarr(str(Path("in.zarr").absolute())) * 1).persist()
        assert topo.CertifyTopology(lazy, **settings).witness == topo.CertifyTopology(as_image(array)).witness
        topo.DisplacementFieldTopologyCorrection(lazy, output="there.zarr", **settings)
        assert (lazy.compute() == array).all()
    assert (loaded("there.zarr") == loaded("here.zarr")).all()


def test_an_error_on_a_worker_comes_back_as_it_is(cluster):
    array = folded()
    array[7, 8, 9] = float("nan")
    with pytest.raises(topo.InputError, match=r"voxel \(9, 8, 7\)"):
        topo.CertifyTopology(saved("in.zarr", array), **BIGSTREAM, client=cluster.scheduler_address)


@pytest.mark.parametrize(
    "line", [f"check in.zarr {FLAGS}", f"correct in.zarr -o out.zarr {FLAGS}", "batch correct s00.nii.gz -o out"]
)
def test_a_scheduler_with_no_workers_is_reported(line):
    saved("in.zarr", folded((12, 12, 12)))
    write_fields(".", 1)
    with LocalCluster(n_workers=0, **LOOPBACK) as empty:
        began = time.monotonic()
        result = run(f"{line} --scheduler {empty.scheduler_address} --wait 1")
    assert result.exit_code == 2 and "has had no workers for 1 seconds" in result.stderr
    assert time.monotonic() > began + 1 and not list(Path().glob("out.zarr*"))
