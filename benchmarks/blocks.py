"""Zarr stores in blocks, against the same repair in memory. It needs Linux, and 9 GB in the temporary folder."""

import math
import multiprocessing
import os
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import SimpleITK as sitk
import zarr

import datasets
import peers
import sitktopo as topo
from measuring import header, measured, peak_resident, row, run_part
from sitktopo.io.containers import zarr_nodes

CORES = sorted(os.sched_getaffinity(0))


def eight_fields(data):
    """In bigstream's layout: seven of demons' fields and one of loose greedy's, two along each axis."""
    pair = datasets.brain_pair(data, 1)
    usual, loose = (
        faded(sitk.GetArrayFromImage(peers.cached(name, 1, pair))[..., ::-1]) for name in ("demons", "loose_greedy")
    )
    # From physical axes to the grid's own.
    axes = np.reshape(pair.fixed.GetDirection(), (3, 3))[::-1, ::-1].astype(np.float32)
    array = np.tile(usual @ axes, (2, 2, 2, 1))
    array[tuple(map(slice, loose.shape))] = loose @ axes
    return array


def faded(field):
    """Toward its faces, so that copies join without a tear."""
    lines = [(np.minimum(np.arange(n), np.arange(n)[::-1]) / 16).clip(max=1) for n in field.shape[:3]]
    return (field * math.prod(np.ix_(*lines))[..., None]).astype(np.float32)


def save(path, array, copies=(1, 1, 1)):
    store = zarr.create_array(
        path, shape=np.multiply(array.shape, (*copies, 1)).tolist(), dtype="f4", chunks=(64, 64, 64, 3)
    )
    for place in np.ndindex(copies):
        store[tuple(slice(i * n, (i + 1) * n) for i, n in zip(place, array.shape, strict=False))] = array
    return store


def correction(threads):
    return topo.DisplacementFieldTopologyCorrectionFilter().SetNumberOfThreads(threads)


def in_memory(array, threads):
    """The seconds a voxel, and the change."""
    process, image = correction(threads), sitk.GetImageFromArray(array[..., ::-1], True)
    return measured(partial(process.Execute, image))[1] / (array.size / 3), process.GetReport().total_change


def in_blocks(folder, memory, workers, cap=None, client=None):
    """It runs in a process of its own. Returns the report, the seconds in all and within Zarr, and the peak."""
    if cap:
        resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    within_zarr = []

    def timed(function, *arguments):
        began = time.perf_counter()
        result = function(*arguments)
        within_zarr.append(time.perf_counter() - began)
        return result

    process = correction(workers).SetConvention("bigstream").SetSpacing(1).SetMemory(memory).SetClient(client)
    with ExitStack() as stack:
        for name in ("read_region", "write_region"):
            stack.enter_context(mock.patch.object(zarr_nodes, name, partial(timed, getattr(zarr_nodes, name))))
        output = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=folder)), "out.zarr")
        began = time.perf_counter()
        process.SetOutputStore(output).Execute(zarr.open_array(Path(folder, "in.zarr"), mode="r"))
        return process.GetReport(), time.perf_counter() - began, sum(within_zarr) / workers, peak_resident()


def on_cores(count, work):
    """Zarr has threads of its own, so a worker is a core."""
    os.sched_setaffinity(0, CORES[:count])
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(work).result()
    finally:
        os.sched_setaffinity(0, CORES)


def on_dask(folder, memory, workers):
    from distributed import LocalCluster

    with LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        return in_blocks(folder, memory, workers, client=cluster.scheduler_address)


def compare(array, copies, memory, cap):
    header("GB", "workers", "seconds", "time a voxel / memory's", "apart from Zarr", "change / memory's", "peak MB")
    with tempfile.TemporaryDirectory() as folder:
        store = save(Path(folder, "in.zarr"), array, copies)
        for workers in (1, 2):
            unit, change = in_memory(array, workers)
            report, seconds, reading, peak = on_cores(workers, partial(in_blocks, folder, memory, workers, cap))
            ratios = (f"{each / report.nodes / unit:.2f}" for each in (seconds, seconds - reading))
            change = f"{report.total_change / change / np.prod(copies) ** 0.5:.3f}"
            row(f"{store.nbytes / 1e9:.2f}", workers, f"{seconds:.1f}", *ratios, change, f"{peak / 1e6:.0f}")
    print(f"\n{report.before.violating_cells:,} cells were out of bounds; the result is {report.verdict}.")


def large(data):
    compare(eight_fields(data), (1, 3, 3), "700MB", cap=10**9)


def small(data):
    compare(eight_fields(data), (1, 1, 1), "500MB", cap=None)


def cluster(data):
    with tempfile.TemporaryDirectory() as folder:
        save(Path(folder, "in.zarr"), eight_fields(data), (1, 1, 2))
        seconds = [on_cores(workers, partial(on_dask, folder, "500MB", workers))[1] for workers in (1, 2)]
    header("one worker, seconds", "two workers", "speed-up")
    row(*(f"{each:.1f}" for each in seconds), f"{seconds[0] / seconds[1]:.2f}")


if __name__ == "__main__":
    run_part(__doc__, large, small, cluster)
