"""Correcting 158 fields on two one-thread workers, against one."""

import tempfile
import time
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from distributed import Client, LocalCluster

import peers
import sitktopo as topo
from datasets import brain_pair, data_folder
from measuring import header, row, start

SUBJECTS = 158


def write_cohort(folder):
    """Demons' fields of the five pairs at 2 mm, each stretched a little more so that no two are alike."""
    pairs = [brain_pair(data_folder(), subject, shrink=2) for subject in (1, 3, 5, 7, 9)]
    fields = [peers.demons(pair.fixed, pair.moving) for pair in pairs]
    for number, factor in enumerate(np.linspace(1.2, 1.8, SUBJECTS)):
        field = fields[number % len(fields)]
        stretched = sitk.GetImageFromArray((sitk.GetArrayFromImage(field) * factor).astype(np.float32))
        stretched.CopyInformation(field)
        sitk.WriteImage(stretched, folder / f"{number:03}.nii.gz")
    return sorted(folder.glob("*.nii.gz"))


def timed(fields, output, **options):
    began = time.perf_counter()
    report = topo.RunBatch("correct", fields, output, threads=1, **options)
    assert report.certified and all(row["violating_cells_before"] for row in report.rows)
    return time.perf_counter() - began


def on_dask(fields, output, workers):
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **settings) as cluster, Client(cluster) as client:
        return timed(fields, output, client=client)


def locally(fields, output, workers):
    return timed(fields, output, workers=workers)


def main():
    start()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fields = write_cohort(folder)
        header("where", "one worker, seconds", "two workers", "speed-up", "rerun, seconds")
        for where, run in (("this machine", locally), ("Dask on loopback", on_dask)):
            # In this order, a drift of the machine's speed cancels.
            times = [run(fields, folder / f"{where} {turn}", workers) for turn, workers in enumerate((1, 2, 2, 1))]
            one, two, again = np.mean(times[::3]), np.mean(times[1:3]), run(fields, folder / f"{where} 0", 2)
            row(where, f"{one:.0f}", f"{two:.0f}", f"{one / two:.2f}", f"{again:.1f}")


if __name__ == "__main__":
    main()
