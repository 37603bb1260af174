"""Batches of `apply` and `invert`, against SimpleITK's own resampling and points."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from cohorts import column, summary_of
from commands import run
from fields import array_of, image_of, pushed_node, smooth_moves
from sitktopo.batch import driver

SIZE = (12, 11, 10)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    threads = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
    monkeypatch.setattr(
        driver, "run_locally", lambda jobs, *_: ((key, job.carry_out(threads)) for key, job in jobs.items())
    )
    for name in ("a.nii.gz", "b.mha"):
        sitk.WriteImage(image_of(smooth_moves(SIZE, 0.05, rng) + 0.8), name)
    sitk.WriteImage(pushed_node(), "folded.mha")
    sitk.WriteImage(sitk.GetImageFromArray(rng.random(SIZE[::-1], np.float32)), "scan.nrrd")
    sitk.WriteImage(sitk.GetImageFromArray(7 * rng.integers(0, 3, SIZE[::-1], np.uint8)), "organs.nii")
    sitk.WriteTransform(sitk.TranslationTransform(3, (1, 2, 0)), "shift.tfm")
    Path("points.csv").write_text("x,y,z\n3,4,5\n")


def transform_in(path):
    return sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))


def test_a_manifest_mixes_scans_labels_and_points():
    Path("jobs.csv").write_text(
        "id,transform,input,then,labels,fill\n"
        "scan,a.nii.gz,scan.nrrd,shift.tfm,,-5\n"
        "organs,b.mha,organs.nii,,Yes,\n"
        "points,b.mha,points.csv,,,\n"
        "folded,folded.mha,scan.nrrd,,,\n"
        "typo,b.mha,scan.nrrd,,,air\n"
    )
    result, rows = run("batch apply jobs.csv -o out"), summary_of("out")
    assert result.exit_code == 2 and column(rows, "status") == [*["certified"] * 3, "violated", "failed"]
    assert "line 6" in rows[4]["message"] and "'air'" in rows[4]["message"] and Path(rows[3]["output"]).exists()
    chain = sitk.CompositeTransform([sitk.ReadTransform("shift.tfm"), transform_in("a.nii.gz")])
    expected = array_of(sitk.Resample(sitk.ReadImage("scan.nrrd"), chain, sitk.sitkLinear, -5))
    assert (
        array_of(sitk.ReadImage("out/scan_warped.nrrd")) == pytest.approx(expected, abs=1e-5) and expected.min() == -5
    )
    assert set(np.unique(array_of(sitk.ReadImage("out/organs_warped.nii")))) == {0, 7, 14}
    moved = np.loadtxt("out/points_warped.csv", delimiter=",", skiprows=1)
    assert moved == pytest.approx(transform_in("b.mha").TransformPoint((3, 4, 5)), abs=1e-4)


def test_one_transform_or_one_input_serves_all():
    assert run("batch apply scan.nrrd organs.nii --transform b.mha -o one --format mha").exit_code == 0
    assert run("batch apply a.nii.gz b.mha --input organs.nii --labels -o other").exit_code == 0
    made = {str(path) for path in Path().glob("*/*_warped*")}
    assert made == {"one/scan_warped.mha", "one/organs_warped.mha", "other/a_warped.nii", "other/b_warped.nii"}
    assert "--transform" in run("batch apply scan.nrrd -o none").stderr


def test_a_rerun_applies_only_what_changed():
    def reused(**options):
        return column(topo.RunBatch("apply", ["a.nii.gz", "b.mha"], "out", input="scan.nrrd", **options).rows, "reused")

    assert (reused(), reused(fill=0)) == ([False, False], [True, True])
    sitk.WriteImage(sitk.ReadImage("b.mha") + 0.1, "b.mha")
    assert reused() == [True, False]
    assert reused(fill=np.nan) == reused(fill=np.inf) == reused(then="shift.tfm") == [False, False]


def test_no_file_of_a_chain_is_overwritten():
    shutil.copy("b.mha", "b_inverse.nii.gz")
    with pytest.raises(topo.InputError, match="would be overwritten"):
        topo.RunBatch("invert", "b.mha", ".", then=["b_inverse.nii.gz"])


def test_inverses_keep_their_formats_and_lead_back():
    line = "batch invert a.nii.gz b.mha shift.tfm folded.mha -o out --json"
    result = run(line)
    rows = json.loads(result.stdout)["rows"]
    assert result.exit_code == 2 and column(rows, "status") == [*["certified"] * 3, "failed"]
    assert "folds" in rows[3]["message"] and 0 <= rows[0]["max_residual"] < 0.01
    for name, suffix in (("a", ".nii.gz"), ("b", ".mha")):
        back = transform_in(f"out/{name}_inverse{suffix}").TransformPoint((5, 5, 5))
        assert transform_in(name + suffix).TransformPoint(back) == pytest.approx((5, 5, 5), abs=0.01)
    assert sitk.ReadTransform("out/shift_inverse.tfm").TransformPoint((1, 2, 0)) == pytest.approx((0, 0, 0))
    assert column(json.loads(run(line).stdout)["rows"], "reused") == [True, True, True, False]


def test_elastixs_spline_after_an_affine_is_inverted_on_the_grid_that_it_records(data):
    source = data / "tools/elastix/TransformParameters.1.txt"
    (row,) = topo.RunBatch("invert", source, "out").rows
    truth = sitk.ReadImage(data / "tools/elastix/truth.nii.gz")
    index = [n // 2 for n in truth.GetSize()]
    point = truth.TransformIndexToPhysicalPoint(index)
    assert topo.ReadTransform(row["output"]).TransformPoint(np.add(point, truth[index])) == pytest.approx(
        point, abs=0.2
    )
