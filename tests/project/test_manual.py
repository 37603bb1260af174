"""Every snippet of the README and the manual, run as printed, in a folder that holds the files that they name."""

import doctest
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import click
import dask
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from distributed import LocalCluster

import sitktopo as topo
from cohorts import LOOPBACK, corrected_files
from fields import array_of, pushed_node, scalars
from scans import known_pair
from sitktopo.cli import main
from splines import random_spline

ROOT = Path(__file__).parents[2]
PAGES = {page.relative_to(ROOT).as_posix().removeprefix("docs/"): page for page in ROOT.glob("docs/**/*.md")}
PAGES = {"README.md": ROOT / "README.md", **dict(sorted(PAGES.items()))}
# Like the real one it reads the script before it returns, since dask-jobqueue then deletes the file.
SBATCH = '#!/bin/sh\njob=$(cat "$1")\nsetsid bash -c "$job" >/dev/null 2>&1 &\necho "Submitted batch job $!"\n'
SCANCEL = '#!/bin/sh\nkill -9 "-$1"\n'


def snippets(page):
    return re.findall(r"```(\w*)\n(.*?)```", PAGES[page].read_text("utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]]))
    fixed, moving, _ = known_pair((24, 22, 20), amplitude=1.0)
    labels, field = np.zeros(fixed.GetSize()[::-1], np.uint8), pushed_node(fixed.GetSize(), np.float32)
    labels[2:-2, 2:-2, 2:-2], labels[8:13, 8:13, 8:13] = 4, 17
    for folder in ("warps", "scans"):
        Path(folder).mkdir()
    for image, names in (
        (fixed, "fixed t1"),
        (moving, "moving scans/a scans/b"),
        (field, "warp warps/a warps/b"),
        (scalars(labels, fixed), "labels moving_labels brain"),
    ):
        for name in names.split():
            sitk.WriteImage(image, f"{name}.nii.gz")
    nibabel.save(nibabel.Nifti1Image(array_of(field).transpose(2, 1, 0, 3), np.eye(4)), "flow.nii.gz")
    spline = random_spline((3, 3, 3), 3, 1.0, rng)
    sitk.WriteTransform(sitk.BSplineTransformInitializer(fixed, [2] * 3), "spline.tfm")
    sitk.WriteTransform(sitk.CompositeTransform([sitk.TranslationTransform(3), spline]), "composite.h5")
    for name, x in (("f", 11), ("m", 12)):
        Path(f"{name}.mrk.json").write_text(json.dumps({"markups": [{"controlPoints": [{"position": [x, 10, 9]}]}]}))
    Path("cohort.csv").write_text(next(text for kind, text in snippets("cohorts.md") if kind == "text"))


def run_page(page, names=None):
    names = names or {}
    for kind, text in snippets(page):
        assert kind in ("sh", "python", "text")
        if kind == "python":
            exec(text, names)
        # .ci/run builds, installs and tests.
        elif kind == "sh" and not text.startswith("python3 -m"):
            for line in text.replace("\\\n", "").splitlines():
                result = subprocess.run(["bash", "-c", line], capture_output=True, text=True)
                may_fold = re.match("sitktopo (batch )?(check|convert)", line)
                assert result.returncode in ((0, 1) if may_fold else (0,)), (line, result.stderr)
                assert result.stdout and "Traceback" not in result.stderr
    return names


@pytest.mark.parametrize(
    "page", [page for page in PAGES if snippets(page) and not re.match("cohorts|slicer|steering|torch|tutorials", page)]
)
def test_snippets_run(page):
    run_page(page)
    assert all(topo.CertifyTopology(topo.ReadField(path)).certified for path in Path().glob("repaired.nii.gz"))


@pytest.mark.parametrize("page", [page for page in PAGES if page.startswith("tutorials")])
def test_a_tutorial_runs_in_an_empty_folder_and_draws_its_picture(page, monkeypatch):
    Path("empty").mkdir()
    monkeypatch.chdir("empty")
    run_page(page)
    picture = PAGES[page].with_suffix(".png")
    assert sitk.ReadImage(picture.name).GetSize() == sitk.ReadImage(picture).GetSize()


def test_the_steering_page_draws_its_pictures():
    run_page("steering.md")
    pictures = list(ROOT.glob("docs/steering/*.png"))
    assert {each.name for each in pictures} == {each.name for each in Path().glob("*.png")}
    assert all(sitk.ReadImage(each.name).GetSize() == sitk.ReadImage(each).GetSize() for each in pictures)


@pytest.mark.filterwarnings("ignore:These columns", "ignore:The scheduler has no workers")
def test_cohort_snippets_run(monkeypatch):
    for name, script in (("sbatch", SBATCH), ("scancel", SCANCEL)):
        Path(name).write_text(script)
        Path(name).chmod(0o755)
    slurm = {"jobqueue.slurm.scheduler-options": LOOPBACK, "jobqueue.slurm.processes": 1}
    with LocalCluster(n_workers=1, **LOOPBACK) as cluster, dask.config.set(slurm):
        monkeypatch.setenv("SCHEDULER_ADDRESS", cluster.scheduler_address)
        assert run_page("cohorts.md")["report"].certified
    assert corrected_files("on_slurm") == corrected_files("on_dask") and len(corrected_files("results")) == 2


@pytest.mark.filterwarnings("ignore:In the half voxel")
def test_torch_snippets_run(torch):
    assert run_page("torch.md")["flow"].grad.any()


def test_slicer_snippets_run(monkeypatch, capsys):
    import slicer
    import slicer.util

    from nodes import loaded

    monkeypatch.setattr(slicer, "mrmlScene", slicer.vtkMRMLScene(), raising=False)
    monkeypatch.setattr(slicer.util, "pip_install", print)
    loaded(slicer.mrmlScene, pushed_node()).SetName("warp")
    run_page("slicer.md", {"slicer": slicer})
    *_, folder, verdict = capsys.readouterr().out.splitlines()
    assert verdict == "certified" and list(Path(folder).glob("*.xml"))


def test_links_lead_somewhere():
    def anchors(path):
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in PAGES.values():
        for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, name, anchor))
    assert broken == []


def test_every_option_has_help_for_the_reference():
    commands = [*main.commands.values(), *main.commands["batch"].commands.values()]
    options = [each for command in commands for each in command.params if isinstance(each, click.Option)]
    assert len(options) > 100 and [each.opts for each in options if not each.help] == []


def test_docstring_examples():
    runner = doctest.DocTestRunner()
    for name in topo.__all__:
        for test in doctest.DocTestFinder(recurse=False).find(getattr(topo, name)):
            runner.run(test)
    assert runner.tries > 0 == runner.failures


def test_every_public_name_is_in_the_reference():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.rst"))
    assert set(topo.__all__) <= set(re.findall(r"\.\. auto\w+:: (\w+)", pages))
