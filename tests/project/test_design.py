"""A new format, metric or solver is one module and one line of its table. Each is added to a copy of the package."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from fields import array_of, pushed_node
from scans import known_pair

FORMAT = """
import numpy as np
import SimpleITK as sitk
from sitktopo.io.conventions import Convention, Encoding
from sitktopo.io.formats.base import DeformationFile, Format

class Table(Format):
    conventions, field_suffixes = (Convention("plain", "rows of text", Encoding.lps),), (".plain",)

    def recognises(self, source):
        return source.start.startswith(b"# plain")

    def holds(self, path, convention):
        return path.suffix == ".plain"

    def read(self, source, options):
        return DeformationFile(sitk.GetImageFromArray(np.loadtxt(source.path).reshape(9, 9, 2), isVector=True))

    def write(self, path, content, options, like):
        np.savetxt(path, sitk.GetArrayFromImage(content).reshape(-1, 2), header="plain")

FORMATS = (Table(),)
"""
METRIC = """
from sitktopo.registration.metrics.base import Evaluation, Metric

class Plain(Metric):
    suits = "a test"

    def evaluate(self, warped, weight, scratch):
        gap = warped - self.fixed
        return Evaluation(float((weight * gap**2).sum()), float(weight.sum()), 2 * weight * gap, weight, 2.0)
"""
SOLVER = """
from sitktopo.registration.coarse_to_fine import Iterate, coarse_to_fine
from sitktopo.registration.solvers.base import Found, Solver

class Plain(Solver):
    default_metric = "ssd"

    def solve(self, problem, run):
        return Found(problem.affine, coarse_to_fine(problem, self.iterate, [10], 0, run))

    def iterate(self, level, displacement):
        while True:
            force = level.force(displacement, longest_step=0.5)
            yield Iterate(displacement, force.value, level.add_step(force.volumes, 1e-4, 1, 1, displacement))
"""


@pytest.fixture
def extended(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    package = shutil.copytree(Path(topo.__file__).parent, tmp_path / "copy/sitktopo")

    def extend(folder, module, table, opening, entry):
        (package / folder / "plain.py").write_text(module)
        text = (package / table).read_text().replace(opening, opening + entry)
        (package / table).write_text(f"from sitktopo.{folder.replace('/', '.')} import plain\n{text}")

    return extend


def run(line):
    environment = {**os.environ, "PYTHONPATH": os.path.abspath("copy")}
    return subprocess.run(
        [sys.executable, "-m", "sitktopo", *line.split()], env=environment, capture_output=True, text=True
    )


def test_a_format(extended):
    extended("io/formats", FORMAT, "io/registry.py", "voxelmorph, grid_sample)", ", plain")
    np.savetxt("in.plain", array_of(pushed_node((9, 9))).reshape(-1, 2), header="plain")
    assert [run(line).returncode for line in ("check in.plain", "correct in.plain -o o.plain", "check o.plain")] == [
        1,
        0,
        0,
    ]
    assert (
        "plain" in run("check --help").stdout and "plain: rows of text" in run("check in.plain --convention x").stderr
    )


@pytest.mark.parametrize(
    ("folder", "module", "opening", "option"),
    [("metrics", METRIC, "type[Metric]] = {", "metric"), ("solvers", SOLVER, "type[Solver]] = {", "method")],
    ids=["metric", "solver"],
)
def test_a_metric_and_a_solver(folder, module, opening, option, extended):
    extended(f"registration/{folder}", module, f"registration/{folder}/__init__.py", opening, '"plain": plain.Plain,')
    for name, image in zip(("fixed", "moving"), known_pair((24, 22)), strict=False):
        sitk.WriteImage(image, f"{name}.mha")
    report = json.loads(run(f"register fixed.mha moving.mha -o o.mha --no-affine --{option} plain --json").stdout)
    assert report["certified"] and report[option] == "plain" and report["history"][-1][1] < report["history"][0][1] / 2
