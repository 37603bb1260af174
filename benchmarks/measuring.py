"""Time and peak memory. Memory needs Linux."""

import argparse
import ctypes
import gc
import platform
import re
import time
from pathlib import Path

import SimpleITK as sitk

import datasets
from sitktopo import kernels

THREADS = 2


def start():
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(THREADS)
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    name = processor[1] if processor else platform.machine()
    print(f"{name}, {THREADS} threads, vector path {kernels.VECTOR_PATH}, SimpleITK {sitk.__version__}\n")


def run_part(description, *parts):
    """Run the function that the command line names, on the data folder."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("part", choices=by_name)
    part = by_name[parser.parse_args().part]
    start()
    part(datasets.data_folder())


def _resident(key):
    return 1024 * int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def peak_resident():
    """In bytes, since the process began."""
    return _resident("VmHWM")


def measured(work, repeats=1):
    """The result, the least time in seconds, and the greatest rise of resident memory in bytes."""
    times, peaks = [], []
    for _ in range(repeats):
        result = None
        gc.collect()
        # Give freed memory back, or it would hide what the work needs; then reset the peak.
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before, began = _resident("VmRSS"), time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
        peaks.append(_resident("VmHWM") - before)
    return result, min(times), max(peaks)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    row(*cells)
    row(*["---"] * len(cells))
