"""The controls of `register`, alone and in a batch."""

import json
from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

import sitktopo as topo
from commands import run
from dicom_files import slice_uids, write_series
from fields import array_of, scalars
from scans import known_pair

PAIR = "register fixed.nii.gz moving.nii.gz"
POINTS = np.array([[8.0, 9, 7], [14, 6, 10], [6, 13, 12], [12, 12, 5]])
SHIFT = np.array([1.5, -1, 0.5])


def saved(**images):
    for name, image in images.items():
        sitk.WriteImage(image, f"{name}.nii.gz")


def report_of(line):
    result = run(f"{line} --json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def moved(transform, points=POINTS):
    return np.array([transform.TransformPoint(point) for point in points.tolist()])


@pytest.fixture(autouse=True)
def pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fixed, moving, _ = known_pair((48, 44))
    labels = np.zeros((44, 48), np.uint8)
    labels[10:20, 10:22] = 3
    saved(fixed=fixed, moving=moving, a=scalars(labels, fixed), b=scalars(np.roll(labels, 2, 0), moving))
    Path("f.csv").write_text("x,y\n30,30\n36,12\n")
    Path("m.csv").write_text("x,y\n31,30\n36,13\n")
    return [sitk.ReadImage(f"{name}.nii.gz") for name in ("fixed", "moving", "a", "b")]


@pytest.fixture
def shifted():
    fixed = known_pair((22, 20, 18))[0]
    moving = sitk.Image(fixed)
    moving.SetOrigin((fixed.GetOrigin() + SHIFT).tolist())
    saved(fixed=fixed, moving=moving)


@pytest.mark.parametrize(
    ("suffix", "convention"),
    [
        *((suffix, None) for suffix in (".tfm", ".mat", ".h5", ".txt", ".lta", ".nii.gz")),
        *((".mat", "flirt"), (".txt", "aladin"), (".txt", "transformix"), (".lta", "freesurfer")),
    ],
)
def test_a_linear_result_and_its_inverse_in_each_format(suffix, convention, shifted):
    named = f"--convention {convention}" if convention else ""
    report_of(f"{PAIR} --method rigid --no-affine -o o{suffix} --inverse i{suffix} {named}")
    images = ["fixed.nii.gz", "moving.nii.gz"]
    for name, sign in (("o", 1), ("i", -1)):
        found = topo.ReadTransform(name + suffix, convention, *images[::sign])
        assert found.IsLinear() == (suffix != ".nii.gz")
        assert moved(found) == pytest.approx(POINTS + sign * SHIFT, abs=0.05)


def test_a_tools_matrix_holds_the_linear_part_and_can_be_a_start(shifted):
    rows = np.array(report_of(f"{PAIR} -o o.nii.gz --linear l.mat --convention fsl-relative")["linear"])
    stored = topo.ReadTransform("l.mat", "flirt", "fixed.nii.gz", "moving.nii.gz")
    assert np.loadtxt("l.mat").shape == (4, 4) and moved(stored) == pytest.approx(POINTS @ rows[:, :3].T + rows[:, 3])
    report_of(
        f"{PAIR} --method affine --initial-transform l.mat --convention flirt -o o.mat --warped w.nii --plot p.png"
    )
    fixed, warped = (array_of(sitk.ReadImage(name))[2:-2, 2:-2, 2:-2] for name in ("fixed.nii.gz", "w.nii"))
    assert np.abs(fixed - warped).max() < 0.02 * np.ptp(fixed) and Path("p.png").exists()


def test_an_itk_start_keeps_its_meaning_under_a_matrix_convention(shifted):
    sitk.WriteTransform(sitk.TranslationTransform(3, SHIFT), "start.mat")
    report_of(f"{PAIR} --method rigid --no-affine --initial-transform start.mat --convention flirt -o o.mat")
    assert np.loadtxt("o.mat") == pytest.approx(np.eye(4), abs=0.01)


def test_a_dicom_result_names_the_images_of_both_series():
    voxels = array_of(known_pair((20, 18, 16))[0]).clip(0).astype(np.int16)
    for name, series, frame in (("f", "1.2.3.1", "1.2.4.1"), ("m", "1.2.3.2", "1.2.4.2")):
        write_series(name, voxels, series, frame)
    report_of("register f m --method rigid -o o.dcm")
    named = {each.value for each in pydicom.dcmread("o.dcm").iterall() if each.keyword == "ReferencedSOPInstanceUID"}
    assert named == {*slice_uids("1.2.3.1", 16), *slice_uids("1.2.3.2", 16)}


def test_the_controls_reach_the_filter(pair):
    report = report_of(
        f"{PAIR} -o o.mha --linear l.tfm --stiffness 0.3 --fixed-labels a.nii.gz --moving-labels b.nii.gz "
        "--fixed-landmarks f.csv --moving-landmarks m.csv --landmark-weight 50 --rigid-mask a.nii.gz"
    )
    points = {"fixedLandmarks": "f.csv", "movingLandmarks": "m.csv", "landmarkWeight": 50}
    own = topo.Register(
        *pair[:2], stiffness=0.3, fixedLabels=pair[2], movingLabels=pair[3], rigidMask=pair[2], **points
    )
    assert np.array_equal(array_of(sitk.ReadImage("o.mha")), array_of(own.field))
    assert report["landmark_misses"] == list(own.report.landmark_misses)
    assert moved(sitk.ReadTransform("l.tfm"), POINTS[:, :2]) == pytest.approx(moved(own.linear, POINTS[:, :2]))


@pytest.mark.parametrize(
    "options",
    [
        "--method spring --metric ncc --no-affine --correct-between-levels --min-jacobian 0.9 --max-jacobian 1.1",
        "--method bspline --grid-spacing 9 --spline-order 2 --stiffness 0.2",
        "--interpolator cubic --min-jacobian 0.9",
        "--method similarity",
    ],
)
def test_a_plan_supplies_every_option(options):
    Path("run.json").write_text(json.dumps(first := report_of(f"{PAIR} -o a.mha {options}")))
    again = report_of(f"{PAIR} -o b.mha --plan run.json")
    assert Path("a.mha").read_bytes() == Path("b.mha").read_bytes()
    assert (again["plan"], again["interpolator"]) == (first["plan"], first["interpolator"])


def test_an_option_overrules_the_plan_even_at_its_default():
    Path("run.json").write_text(json.dumps(report_of(f"{PAIR} -o a.mha --min-jacobian 0.9 --interpolator cubic")))
    report = report_of(f"{PAIR} -o b.mha --plan run.json --min-jacobian 0.01 --interpolator linear")
    assert report["jacobian_range"][0] < 0.9 and report["interpolator"] == "linear"
    assert "plan is for --method fluid" in run(f"{PAIR} -o c.tfm --plan run.json --method rigid").stderr
    assert "fluid or spring" in run(f"{PAIR} -o c.tfm --method rigid --correct-between-levels").stderr


def test_a_batch_follows_its_own_record_and_gives_the_misses():
    Path("cohort.csv").write_text(
        "id,moving,fixed_landmarks,moving_landmarks\nwith,moving.nii.gz,f.csv,m.csv\nwithout,moving.nii.gz,,\n"
    )
    line = "batch register cohort.csv --fixed fixed.nii.gz -o out --workers 1 --save inverse --save linear"
    guided, plain = report_of(f"{line} --method rigid")["rows"]
    ends = moved(sitk.ReadTransform("out/with_warp.tfm"), np.array([[30.0, 30], [36, 12]]))
    assert guided["max_landmark_miss"] == pytest.approx(np.linalg.norm(ends - [[31, 30], [36, 13]], axis=1).max())
    assert plain["max_landmark_miss"] is None
    before = {path: path.read_bytes() for path in Path("out").glob("without_*.tfm")}
    for reused in (False, True):
        rows = report_of(f"{line} --plan out/reports/without_register.json")["rows"]
        assert [row["reused"] for row in rows] == [reused] * 2
    assert len(before) == 3 and before == {path: path.read_bytes() for path in before}
