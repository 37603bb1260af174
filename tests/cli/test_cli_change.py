"""Measuring change between two visits: the command, batches, Slicer's module and the picture."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from matplotlib.figure import Figure
from scipy import ndimage

import sitktopo as topo
from commands import run
from sitktopo.plots.figures import change_figure
from sitktopo.slicer import scripted

Y, X = np.indices((72, 80))
SHRUNK, KEPT = (np.hypot(X - column, Y - 36) < 8 for column in (54, 22))
LOSS, PAIR = 8, "register first.nrrd second.nrrd"


def placed(values, **options):
    image = sitk.GetImageFromArray(values, **options)
    image.SetSpacing((1.5, 1.5))
    image.SetDirection((0, 1, -1, 0))
    return image


def table(path):
    with open(path, encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


def changes(path):
    return [float(row["change_percent"]) for row in table(path)]


@pytest.fixture(autouse=True)
def visits(tmp_path, monkeypatch):
    """Within 10 pixels of the first region's centre, each area shrinks by LOSS percent."""
    monkeypatch.chdir(tmp_path)
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=X.shape), 1.5)
    first = ndimage.gaussian_filter((3 + np.tanh(texture / texture.std())) * (np.hypot(X - 40, Y - 36) < 33), 0.7)
    stretch = 1 + np.exp(-(((np.hypot(X - 54, Y - 36) - 10).clip(0) / 9) ** 2)) * ((1 - LOSS / 100) ** -0.5 - 1)
    second = ndimage.map_coordinates(first, [36 + (Y - 36) * stretch, 54 + (X - 54) * stretch])
    images = [placed(each) for each in (first, second, np.uint8(3 * SHRUNK + 7 * KEPT))]
    for image, name in zip(images, ("first", "second", "labels"), strict=True):
        sitk.WriteImage(image, f"{name}.nrrd")
    return images


def test_visits_get_a_map_and_a_table_beside_the_output():
    result = run(f"{PAIR} -o a.b.nii.gz --longitudinal --fixed-labels labels.nrrd --moving-labels labels.nrrd --json")
    plan = json.loads(result.stdout)["plan"]
    assert plan["longitudinal"] and plan["symmetric"] and not plan["inputs"]
    assert all(each in result.stderr for each in ("a.b_log_jacobian.nii.gz", "a.b_change.csv", "left aside"))
    assert changes("a.b_change.csv") == pytest.approx([-LOSS, 0], abs=1)
    assert [(row["label"], float(row["before"])) for row in table("a.b_change.csv")] == [
        (label, pytest.approx(SHRUNK.sum() * 1.5**2)) for label in "37"
    ]
    logs = sitk.GetArrayFromImage(sitk.ReadImage("a.b_log_jacobian.nii.gz"))
    assert logs[SHRUNK].mean() == pytest.approx(np.log(1 - LOSS / 100), abs=0.01)

    Path("run.json").write_text(result.stdout)
    assert run(f"{PAIR} -o again.nii.gz --plan run.json --fixed-labels labels.nrrd").exit_code == 0
    assert table("again_change.csv") == table("a.b_change.csv")


def test_any_registration_measures_if_asked_and_only_a_pair_of_label_maps_guides():
    line = f"{PAIR} -o w.tfm --method affine --fixed-labels labels.nrrd --change-table t.csv --json"
    assert json.loads(run(f"{line} --log-jacobian log.nrrd").stdout)["plan"]["inputs"] == []
    factor = np.linalg.det(np.reshape(sitk.ReadTransform("w.tfm").GetParameters()[:4], (2, 2)))
    assert changes("t.csv") == pytest.approx([100 * (factor - 1)] * 2)
    assert np.allclose(sitk.GetArrayFromImage(sitk.ReadImage("log.nrrd")), np.log(factor), atol=1e-6)
    assert "fixed_labels" in json.loads(run(f"{line} --moving-labels labels.nrrd").stdout)["plan"]["inputs"]
    assert not list(Path().glob("w_*"))


def test_a_cropped_segmentation_names_its_overlapping_regions():
    segments = placed(np.uint8(np.stack([SHRUNK + 2 * KEPT, SHRUNK | KEPT], -1)), isVector=True)[10:70, 20:50]
    for number, notes in enumerate([("=1+1", 0, 1), ("007", 0, 2), ("côté, both", 1, 1)]):
        for key, value in zip(("ID", "Name", "Layer", "LabelValue"), (number, *notes), strict=True):
            segments.SetMetaData(f"Segment{number}_{key}", str(value))
    sitk.WriteImage(segments, "parts.seg.nrrd")
    run(f"{PAIR} -o w.nrrd --longitudinal --fixed-labels parts.seg.nrrd --change-table mine.csv")
    assert [row["name"] for row in table("mine.csv")] == ["'=1+1", "'007", "côté, both"]
    assert changes("mine.csv") == pytest.approx([-LOSS, 0, -LOSS / 2], abs=1) and not Path("w_change.csv").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--change-table t.csv", "--fixed-labels"),
        ("--longitudinal --method spring", "'fluid'"),
        ("--longitudinal --rigid-mask labels.nrrd", "both visits alike"),
        ("--longitudinal --fixed-labels small.nrrd", "fixed label map"),
        ("--longitudinal --fixed-labels blank.nrrd", "marks no region"),
        ("--longitudinal --fixed-labels first.nrrd", "fractions"),
        ("--log-jacobian log.png", "log.png"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(options, cause, visits):
    sitk.WriteImage(visits[2][5:], "small.nrrd")
    sitk.WriteImage(visits[2] * 0, "blank.nrrd")
    before = set(Path().iterdir())
    result = run(f"{PAIR} -o w.nrrd {options}")
    assert result.exit_code == 2 and cause in result.stderr and set(Path().iterdir()) == before


def test_a_batch_saves_each_subjects_change():
    Path("all.csv").write_text(
        "id,fixed,moving,fixed_labels\na,first.nrrd,second.nrrd,labels.nrrd\nb,second.nrrd,first.nrrd,"
    )
    assert topo.RunBatch("register", "all.csv", "out", longitudinal=True, workers=1).certified
    made = {path.name for path in Path("out").glob("?_*")}
    assert made == {"a_change.csv", *(f"{name}_{end}.nii.gz" for name in "ab" for end in ("warp", "log_jacobian"))}
    assert changes("out/a_change.csv") == pytest.approx([-LOSS, 0], abs=1)
    again = topo.RunBatch("register", "all.csv", "out", longitudinal=True, workers=1)
    assert [row["reused"] for row in again.rows] == [True, True]


def test_a_record_from_before_these_options_is_reused():
    options = {"fixed": "first.nrrd", "fixed_labels": "labels.nrrd", "save": ["change-table"], "workers": 1}
    assert topo.RunBatch("register", ["second.nrrd"], "out", method="rigid", **options).certified
    assert changes("out/second_change.csv") == pytest.approx([0, 0], abs=1e-6)
    path = Path("out/reports/second_register.json")
    record = json.loads(path.read_text())
    del record["settings"]["longitudinal"]
    path.write_text(json.dumps(record))
    assert topo.RunBatch("register", ["second.nrrd"], "out", method="rigid", **options).rows[0]["reused"]


def test_slicers_module_writes_only_what_it_is_asked_for():
    before = set(Path().iterdir())
    line = "--fixed_labels labels.nrrd --change_table t.csv --longitudinal first.nrrd second.nrrd out.h5"
    assert scripted.run("register", line.split()) == 0
    assert changes("t.csv") == pytest.approx([-LOSS, 0], abs=1)
    assert set(Path().iterdir()) - before == {Path("t.csv"), Path("out.h5")}


def test_the_picture_fits_the_anatomys_change(visits):
    figure = change_figure(*visits[:2], topo.Register(*visits[:2], longitudinal=True), None)
    _, picture = figure.axes[0].images
    low, high = picture.get_clim()
    assert low == -high and 0.8 * LOSS < high < 1.5 * LOSS
    assert picture.get_array().count() == pytest.approx(np.pi * 33**2, rel=0.1)


def test_the_command_draws_a_masked_run():
    assert run(f"{PAIR} -o w.nrrd --longitudinal --fixed-mask labels.nrrd --plot change.svg").exit_code == 0
    assert "change in volume, %" in Path("change.svg").read_text()


def test_a_limit_draws_percent_over_the_background(visits):
    growth = sitk.GetImageFromArray(np.stack([0.03 * X, 0.0 * Y], -1), isVector=True)
    axes = Figure().subplots()
    picture = topo.PlotJacobian(axes, growth, background=sitk.GetImageFromArray(np.uint8(KEPT)), limit=5)
    assert np.allclose(picture.get_array(), 3) and picture.get_clim() == (-5, 5) and picture.to_rgba(0.0)[3] < 0.01
    assert np.array_equal(axes.images[0].get_array(), KEPT)
    with pytest.raises(topo.InputError, match="positive number"):
        topo.PlotJacobian(axes, growth, limit=0)
