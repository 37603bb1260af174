"""`sitktopo series`."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

from commands import run
from fields import array_of
from moving_series import posed_frames, spread

pytestmark = pytest.mark.filterwarnings("default::UserWarning")


@pytest.fixture(autouse=True)
def frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames, poses = posed_frames((56, 48), 3)
    for name, frame in zip("abc", frames, strict=True):
        sitk.WriteImage(frame, f"{name}.mha")
    sitk.WriteImage(frames[0] * 0, "blank.mha")
    sitk.WriteImage(frames[0][1:], "small.mha")
    sitk.WriteImage(sitk.JoinSeries(frames), "stack.mha")
    return frames, poses


def test_a_4d_file_gives_the_series_the_transforms_the_table_and_the_plot():
    frames, poses = posed_frames((28, 26, 24), 4, oblique=True)
    sitk.WriteImage(sitk.Cast(sitk.JoinSeries(frames, 0, 2.5), sitk.sitkFloat32), "bold.nii.gz")
    result = run("series bold.nii.gz --method rigid -o out.nii.gz --transforms maps --motion m.tsv --plot m.png --json")
    report, aligned = json.loads(result.stdout), sitk.ReadImage("out.nii.gz")
    assert result.exit_code == 0 and report["certified"] and aligned.GetSpacing()[3] == 2.5
    maps = [sitk.ReadTransform(f"maps/frame_000{n}.tfm") for n in range(4)]
    assert spread(poses, maps, frames[0]) < 0.06 and sitk.ReadImage("m.png").GetSize() == (1000, 750)
    assert np.allclose(array_of(aligned)[2], array_of(sitk.Resample(frames[2], maps[2])), atol=0.01)
    rows = list(csv.DictReader(Path("m.tsv").read_text().splitlines(), delimiter="\t"))
    assert [row["framewise_displacement"] for row in rows[:1]] == ["n/a"] and len(rows) == 4
    assert {name: float(value) for name, value in rows[3].items()} == report["motion"][3]


@pytest.mark.parametrize(("method", "suffix"), [("fluid", "nii.gz"), ("bspline", "h5"), ("affine", "tfm")])
def test_files_of_frames_give_files_that_check_certifies(method, suffix, frames):
    assert run(f"series a.mha b.mha c.mha --method {method} --reference 1 -o o.nrrd --transforms maps").exit_code == 0
    assert run(f"check maps/frame_0002.{suffix}").exit_code == 0
    aligned = array_of(sitk.ReadImage("o.nrrd"))
    assert aligned.shape == (3, 1, 48, 56) and np.allclose(aligned[1, 0], array_of(frames[0][1]))
    assert aligned.std(axis=0).mean() < np.std([array_of(each) for each in frames[0]], axis=0).mean() / 4


def test_slices_come_back_as_slices():
    assert run("series stack.mha --slices --method rigid -o a.nrrd").exit_code == 0
    assert run("series a.mha b.mha c.mha --method rigid -o b.nrrd").exit_code == 0
    assert np.array_equal(array_of(sitk.ReadImage("a.nrrd")), array_of(sitk.ReadImage("b.nrrd"))[:, 0])


def test_a_doubt_names_the_file():
    result = run("series a.mha blank.mha c.mha --method rigid --plot m.png --strict")
    assert result.exit_code == 3 and "Frame 1 (blank.mha): It is blank" in result.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a.mha small.mha c.mha --transforms maps", "Frame 1 (small.mha) has size"),
        ("stack.mha -o o.mha", "stack.mha: This is a single scan"),
        ("a.mha b.mha", "Nothing would be written"),
        ("a.mha b.mha --motion m.tsv", "need --method rigid"),
        ("a.mha b.mha -o b.mha", "also an input"),
        ("a.mha b.mha -o o.png --transforms maps", "can hold one 2-D picture"),
    ],
)
def test_bad_input_writes_nothing(line, message):
    before, result = set(Path().iterdir()), run(f"series {line}")
    assert result.exit_code == 2 and message in result.stderr and set(Path().iterdir()) == before


def test_a_rerun_leaves_no_transform_of_another_series():
    assert [
        run(f"series {names} --method rigid --transforms maps").exit_code for names in ("a.mha b.mha c.mha",) * 2
    ] == [0, 0]
    result = run("series a.mha b.mha --method rigid --transforms maps")
    assert result.exit_code == 2 and "frame_0002.tfm" in result.stderr
