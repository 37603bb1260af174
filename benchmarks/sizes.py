"""How the commands' time and memory grow with the voxels, from file to file."""

import contextlib
import io
import json
import tempfile

import SimpleITK as sitk

import peers
from datasets import brain_pair, finer, repeated
from measuring import header, measured, row, run_part
from sitktopo.cli import main


def command(line):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        main([*line.split(), "--json", "--quiet"], standalone_mode=False)
    return json.loads(output.getvalue())


def report(case, line, image, firsts):
    """`firsts` remembers each command's time a voxel on its first, smallest input."""
    result, seconds, peak = measured(lambda: command(line))
    voxels = image.GetNumberOfPixels()
    growth = seconds / voxels / firsts.setdefault(line, seconds / voxels)
    figures = f"{voxels / 1e6:.1f}", f"{seconds:.1f}", f"{growth:.2f}", f"{peak / 1e9:.2f}", f"{peak / voxels:.0f}"
    row(f"`{line.split(' -o')[0].replace(' f.nii', '').replace(' m.nii', '')}`", case, *figures, result["verdict"])


def columns():
    header("command", "input", "million voxels", "seconds", "time a voxel", "peak GB", "bytes a voxel", "verdict")


def fields(data):
    field, firsts = sitk.Cast(peers.cached("demons", 1, brain_pair(data, 1)), sitk.sitkVectorFloat32), {}
    makers = {
        "one brain": lambda: field,
        "10 copies": lambda: repeated(field, 10),
        "17 copies": lambda: repeated(field, 17),
        "finer grid": lambda: finer(field, 10),
    }
    columns()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for case, make in makers.items():
            sitk.WriteImage(large := make(), "f.nii")
            for line in ("check f.nii --no-statistics", "check f.nii", "correct f.nii -o out.nii"):
                report(case, line, large, firsts)


def scans(data):
    pair, firsts = brain_pair(data, 1), {}
    columns()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for case, factor in (("one brain", 1), ("finer grid", 10)):
            sitk.WriteImage(fixed := finer(pair.fixed, factor), "f.nii")
            sitk.WriteImage(finer(pair.moving, factor), "m.nii")
            for method in ("fluid", "spring", "bspline", "beltrami"):
                output = "out.h5" if method == "bspline" else "out.nii"
                report(case, f"register f.nii m.nii --method {method} -o {output}", fixed, firsts)


if __name__ == "__main__":
    run_part(__doc__, fields, scans)
