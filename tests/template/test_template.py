"""The template against a known anatomy."""

import gc
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from fields import array_of, centred, image_of
from populations import anatomy, bright_volume, landings, spread, views
from references import as_transform
from scans import other_contrast


def build(scans, **options):
    return topo.BuildTemplate(scans, **{"rounds": 1, "workers": 1, **options})


@pytest.fixture(scope="module")
def cohort():
    return views(anatomy(), (0.8, 1.1, 1 / 0.88))


def test_it_is_the_mean_in_shape_and_size_whatever_the_order(cohort):
    scans, maps = cohort
    result, other = build(scans, rounds=2), build(iter(scans[::-1]), rounds=2)
    assert np.array_equal(array_of(result.template), array_of(other.template))
    assert result.transforms[0].GetParameters() == other.transforms[-1].GetParameters()
    points, places = landings(result, maps)
    assert spread(result, maps) < 0.2 and np.linalg.norm(places.mean(axis=0) - points, axis=1).mean() < 0.3
    assert bright_volume(result.template) == pytest.approx(np.prod([*map(bright_volume, scans)]) ** (1 / 3), rel=0.02)
    assert [each.size for each in result.report.scans] == pytest.approx([0.64, 1.21, 1.29], rel=0.06)
    assert result.report.certified and not result.report.doubts
    assert all(topo.CertifyTopology(each, 0.01).certified for each in result.transforms)


@pytest.mark.filterwarnings("ignore:.*In the half voxel")
def test_headers_that_have_nothing_in_common(cohort):
    scans, maps = [], []
    for scan, known, angle, step, gain in zip(*cohort, (0.3, 2.2, -1.9), (1, 0.8, 1.25), (1, 40, 0.1), strict=True):
        size = [round(n / step) for n in scan.GetSize()]
        scan = sitk.Resample(scan, size, sitk.Transform(), sitk.sitkBSpline, scan.GetOrigin(), [step] * 2) * gain
        pose = sitk.Euler2DTransform((0, 0), angle, (500 * angle, -90 * gain))
        scan.SetOrigin(pose.TransformPoint(scan.GetOrigin()))
        scan.SetDirection(pose.GetMatrix())
        scans.append(sitk.Flip(scan, [step > 1, False]))
        maps.append(sitk.CompositeTransform([known, pose.GetInverse()]))
    result = build(scans)
    assert spread(result, maps) < 0.3 and result.template.GetSpacing() == (1, 1)
    assert bright_volume(result.template / 4 ** (1 / 3)) == pytest.approx(bright_volume(anatomy()), rel=0.04)


def test_slices_in_different_planes_of_a_volume(cohort):
    scans, maps = [sitk.JoinSeries([each]) for each in cohort[0]], []
    for number, (scan, known) in enumerate(zip(scans, cohort[1], strict=True)):
        pose = sitk.Euler3DTransform((0, 0, 0), 0.2 * number, 0.1, 0, (3, 0, 20 * number))
        scan.SetOrigin(pose.TransformPoint(scan.GetOrigin()))
        scan.SetDirection(pose.GetMatrix())
        maps.append(_InPlane(pose.GetInverse(), known))
    result = build(scans)
    assert result.template.GetDepth() == 1 and spread(result, maps) < 0.3


class _InPlane:
    def __init__(self, pose, known):
        self.pose, self.known = pose, known

    def TransformPoint(self, point):
        x, y, z = self.pose.TransformPoint(point)
        return *self.known.TransformPoint((x, y)), z


def test_volumes_keep_their_units_and_their_bounds():
    scans, maps = views(anatomy((28, 26, 24)), (0.92, 1 / 0.92), 0.6)
    result = build([10 * each - 1000 for each in scans], minimumJacobian=0.7, maximumJacobian=1.4, spacing=1.25)
    assert spread(result, maps) < 0.3 and result.template.GetSpacing() == (1.25,) * 3
    assert np.median(array_of(result.template)) == pytest.approx(-1000, abs=10)
    assert all(topo.CertifyTopology(each, 0.7, 1.4).certified for each in result.transforms)


def test_visits_show_their_change_and_no_other(rng):
    truth = anatomy((64, 60))
    places, visits = centred(truth.GetSize()), []
    radii = np.linalg.norm(places, axis=-1, keepdims=True)
    for loss in 0, 0.03, 0.06:
        # Within 8 mm of the centre it shrinks evenly, and beyond that it keeps its area.
        shrink = as_transform(image_of(places * loss / 2 * np.minimum(1, 64 / radii**2), truth))
        pose = sitk.Euler2DTransform((0, 0), rng.normal(0, 0.05), rng.normal(0, 1, 2).tolist())
        values = array_of(sitk.Resample(truth, sitk.CompositeTransform([shrink, pose]), sitk.sitkBSpline))
        values = values * np.exp(places @ rng.normal(0, 0.003, 2)) + rng.normal(0, 0.3, values.shape)
        visits.append(image_of(values, truth, vector=False))
    result = build(visits, longitudinal=True)
    jacobians = [array_of(topo.JacobianDeterminant(each)) for each in result.transforms]
    inner, outer = radii[..., 0] < 6, abs(radii[..., 0] - 16) < 3
    assert [each[inner].mean() / jacobians[0][inner].mean() for each in jacobians] == pytest.approx(
        [1, 0.97, 0.943], abs=0.012
    )
    assert [each[outer].mean() for each in jacobians] == pytest.approx([1] * 3, abs=0.005)
    assert result.report.plan["settings"]["longitudinal"]


def test_channels_share_the_maps(cohort):
    scans, maps = cohort
    result = build({name: [each, other_contrast(each)] for name, each in zip("abc", scans, strict=True)})
    first, second = result.template
    assert np.corrcoef(array_of(other_contrast(first)).ravel(), array_of(second).ravel())[0, 1] > 0.97
    assert spread(result, maps) < 0.25 and [each.name for each in result.report.scans] == ["a", "b", "c"]


def test_one_plan_serves_all(cohort, monkeypatch):
    plans, execute = [], topo.FluidRegistrationFilter.Execute

    def watched(self, *arguments):
        found = execute(self, *arguments)
        plans.append([self.GetReport().plan[key] for key in ("metric", "caution", "kinship")])
        return found

    monkeypatch.setattr(topo.FluidRegistrationFilter, "Execute", watched)
    report = build(cohort[0], metric="ssd").report
    build(cohort[0][:2], plan=report.plan)
    assert plans == [["ssd", report.plan["caution"], report.plan["kinship"]]] * 6


def test_a_stranger_is_doubted_by_name(cohort, rng):
    noise = image_of(rng.normal(size=(44, 48)).astype(np.float32), vector=False)
    with pytest.warns(UserWarning, match="Aligning scan 2 to"):
        report = build([cohort[0][0], noise, *cohort[0][1:]]).report
    assert [bool(each.doubts) for each in report.scans] == [False, True, False, False]


def test_memory_does_not_grow_with_the_cohort(cohort):
    build(cohort[0][1:], method="rigid")
    scan, peaks = sitk.Expand(anatomy(), [4, 4]), []
    for count in 2, 8:
        tracemalloc.start()
        result = build((sitk.Image(scan) for _ in range(count)), method="rigid")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert len(result.transforms) == 8 and peaks[1] - peaks[0] < 3 * array_of(scan).nbytes


def test_the_temporary_folder_lasts_as_long_as_the_transforms(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(topo.InputError):
        build(cohort[0][:1])
    assert not list(tmp_path.iterdir())
    transforms = build(cohort[0][:2], method="affine").transforms[1:]
    gc.collect()
    assert transforms[0].GetDimension() == 2
    del transforms
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("third", "options", "message"),
    [
        (lambda scan: scan * 0, {}, "scan 3.*constant"),
        (lambda scan: scan * np.nan, {}, "scan 3.*NaN"),
        (lambda scan: sitk.JoinSeries([scan] * 4), {}, "scan 3.*only volumes"),
        (lambda scan: [scan, scan], {}, "scan 3.*channels"),
        (array_of, {}, "scan 3.*SimpleITK"),
        (lambda scan: Path("absent.nii"), {}, "scan 3.*absent.nii"),
        (sitk.Image, {"rounds": 0}, "rounds"),
        (sitk.Image, {"spacing": (1, 1, 1)}, "2-D"),
        (sitk.Image, {"spacing": 100}, "too coarse"),
        (sitk.Image, {"minimumJacobian": 1.1}, "either side of 1"),
        (sitk.Image, {"channelWeights": (1, 2)}, "one weight"),
        (sitk.Image, {"longitudinal": True, "method": "spring"}, "fluid"),
        (sitk.Image, {"format": ".png"}, "format"),
        (sitk.Image, {"metric": "best"}, "best"),
    ],
)
def test_bad_input_is_refused_before_any_work(cohort, third, options, message):
    with pytest.raises(topo.InputError, match=message):
        build([*cohort[0][:2], third(cohort[0][2])], progress=pytest.fail, **options)
