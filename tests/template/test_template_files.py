"""A template's folder: the command, reruns, kills and clusters."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from distributed import Client, LocalCluster

import sitktopo as topo
from cohorts import LOOPBACK, wait_for
from commands import run
from fields import array_of
from populations import anatomy, views

SCANS, STORED = ["a.mha", "b.mha", "c.mha"], Path(__file__).parents[1] / "stored"


def outputs(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("*.mha")}


def build(folder, scans=SCANS, **options):
    """The result, and the steps that had work to do."""
    steps = []
    options = {"rounds": 2, "format": ".mha", "workers": None if "client" in options else 1, **options}
    return topo.BuildTemplate(scans, folder, progress=lambda step, *_: steps.append(step), **options), steps


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    for name, scan in zip(SCANS, views(anatomy((32, 30)), (0.9, 1, 1.1), 0.6)[0], strict=True):
        sitk.WriteImage(scan, folder / name)
    build(folder / "done", [folder / name for name in SCANS])
    return folder


@pytest.fixture(autouse=True)
def copy(study, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(study, tmp_path / "study"))


def test_a_kill_loses_nothing():
    line = f"template {' '.join(SCANS)} -o out --rounds 2 --format mha --workers 2 -q"
    with subprocess.Popen([sys.executable, "-m", "sitktopo", *line.split()]) as process:
        wait_for(lambda: list(Path("out").glob(".sitktopo/template/run-*/1-maps/*.json")))
        process.kill()
    assert not outputs("out")
    steps = build("out", SCANS[::-1])[1]
    assert "alignment" not in steps and steps.count("round 1") < 3 and outputs("out") == outputs("done")


def test_a_cluster_gives_the_same():
    with LocalCluster(n_workers=1, processes=False, **LOOPBACK) as cluster, Client(cluster) as client:
        build("out", client=client)
    assert outputs("out") == outputs("done") and len(outputs("out")) == 4


def test_a_rerun_does_only_what_is_missing():
    before = outputs("done")
    result, steps = build("done")
    assert steps == [] and result.report.to_dict() == json.loads(Path("done/template.json").read_text())
    Path("done/b_transform.mha").unlink()
    assert set(build("done")[1]) == {"last mean"} and outputs("done") == before
    assert set(build("done", rounds=3)[1]) == {"mean 2", "round 3", "last mean"} and outputs("done") != before


def test_scans_that_are_renamed_in_the_last_step_keep_their_maps():
    def stop(step, done, total):
        if done == total:
            raise KeyboardInterrupt

    before = outputs("done")
    Path("done/template.mha").unlink()
    with pytest.raises(KeyboardInterrupt):
        topo.BuildTemplate(SCANS, "done", rounds=2, format=".mha", workers=1, progress=stop)
    build("done", dict(zip("bad", SCANS, strict=True)))
    after = outputs("done")
    assert [after[f"{n}_transform.mha"] for n in "bad"] == [before[f"{n}_transform.mha"] for n in "abc"]
    assert "c_transform.mha" not in after


def test_another_template_is_replaced_only_on_request():
    before = outputs("done")
    with pytest.raises(topo.InputError, match="--redo"):
        build("done", SCANS[:2])
    with pytest.raises(topo.InputError, match="is an input"):
        build("done", [*SCANS, "done/template.mha"], redo=True)
    assert outputs("done") == before
    Path("done/mine.mha").write_text("mine")
    build("done", SCANS[:2], redo=True, rounds=1, method="affine")
    assert set(outputs("done")) == {"a_transform.mha", "b_transform.mha", "template.mha", "mine.mha"}


def test_a_scan_that_changes_meanwhile_is_named():
    def change(*_):
        sitk.WriteImage(sitk.ReadImage("b.mha") + 1, "b.mha")

    with pytest.raises(topo.InputError, match=r"b\.mha.*changed"):
        topo.BuildTemplate(SCANS, "out", workers=1, progress=change)


@pytest.mark.parametrize(("text", "message"), [('{"format_version": 2}', "later sitktopo"), ("{", "damaged")])
def test_a_state_that_cannot_be_read(text, message):
    Path("done/.sitktopo/template/state.json").write_text(text)
    with pytest.raises(topo.InputError, match=message):
        build("done")


def test_a_stored_state_resumes():
    """It was stopped in its second round, with one scan registered."""
    shutil.copytree(STORED / "template_1/state", "out/.sitktopo/template")
    scans = [STORED / "template_1" / name for name in SCANS]
    result, steps = build("out", scans)
    assert steps == ["round 2"] * 2 + ["last mean"] * 3 and result.report.certified
    for scan, transform in zip(scans, result.transforms, strict=True):
        warped = sitk.Resample(sitk.ReadImage(scan), result.template, transform)
        assert np.corrcoef(array_of(warped).ravel(), array_of(result.template).ravel())[0, 1] > 0.98


def test_the_command_takes_a_manifest_with_channels():
    Path("cohort.csv").write_text("id,scan,scan_2\nfirst,a.mha,a.mha\nsecond,c.mha,c.mha\n")
    result = run("template cohort.csv -o out --rounds 1 --workers 1 --channel-weights 2,1 --json --strict -q")
    report = json.loads(result.stdout)
    assert result.exit_code == 0 and report["plan"]["settings"]["channel_weights"] == [2, 1]
    assert [each["transform"] for each in report["scans"]] == ["first_transform.nii.gz", "second_transform.nii.gz"]
    assert run("check out/second_transform.nii.gz").exit_code == 0 and Path("out/template_2.nii.gz").exists()
    alone = run("template a.mha -o alone")
    assert alone.exit_code == 2 and "at least two" in alone.stderr
