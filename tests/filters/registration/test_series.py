"""`RegisterSeries`, against frames that SimpleITK moved by known maps."""

import json

import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from fields import array_of, image_of
from moving_series import bent_frames, posed_frames, spread
from scans import texture
from sitktopo.registration import probe

SIZE = (56, 48)
RECOVERY = (0.1, 0.3, 0.6, 1.2, 4)


@pytest.mark.parametrize("method", ["rigid", "similarity", "affine"])
def test_a_4d_image_is_steadied_about_its_mean_pose(method):
    frames, poses = posed_frames((28, 26, 24), 5, oblique=True)
    series = sitk.JoinSeries(frames, 7.0, 2.5)
    result = topo.RegisterSeries(series, method)
    assert spread(poses, result.transforms, frames[0]) < 0.06 and result.report.certified and not result.report.doubts
    centre = frames[0].TransformContinuousIndexToPhysicalPoint((10, 15, 12))
    assert np.allclose(np.mean([each.TransformPoint(centre) for each in result.transforms], axis=0), centre, atol=0.05)
    for name in ("Size", "Spacing", "Origin", "Direction"):
        assert np.allclose(getattr(result.aligned, f"Get{name}")(), getattr(series, f"Get{name}")())
    assert np.allclose(array_of(result.aligned)[3], array_of(sitk.Resample(frames[3], result.transforms[3])))
    assert bool(result.motion) == (method == "rigid")


def test_the_table_of_motion_is_that_of_the_poses_about_the_centre():
    still = texture((28, 26, 24))
    still.SetOrigin((100, -50, 30))
    centre = still.TransformContinuousIndexToPhysicalPoint((13.5, 12.5, 11.5))
    truth = np.array([[0, 0, 0, 0, 0, 0], [1, -0.5, 0, 0.1, 0, -0.08], [1, 0, 0.7, 0, 0.05, 0]])
    poses = [sitk.Euler3DTransform(centre, *row[3:], row[:3]) for row in truth]
    for pose in poses:
        pose.SetComputeZYX(True)
    frames = [sitk.Resample(still, pose.GetInverse(), sitk.sitkBSpline) for pose in poses]
    report = topo.RegisterSeries(frames, "rigid", reference=0).report
    rows = json.loads(json.dumps(report.to_dict(), allow_nan=False))["motion"]
    found = np.array([list(row.values())[:6] for row in rows])
    assert np.allclose(found, truth, atol=[0.03] * 3 + [0.004] * 3) and not found[0].any()
    assert [row["framewise_displacement"] for row in rows] == [None, *(pytest.approx(x, abs=0.5) for x in (10.5, 12.7))]


@pytest.mark.parametrize("times", [[None] * 4, RECOVERY], ids=["one contrast", "recovery"])
@pytest.mark.parametrize("method", ["fluid", "bspline", "spring", "beltrami"])
def test_every_method_steadies_bent_frames(method, times):
    frames, bends = bent_frames(SIZE, times)
    result = topo.RegisterSeries(frames, method)
    assert (
        spread(bends, result.transforms, frames[0])
        < 0.4
        < spread(bends, [sitk.Transform(2, 0)] * len(times), frames[0]) / 2
    )
    assert result.report.contrast_changes == (times is RECOVERY) and len(result.aligned) == len(times)
    assert all(topo.CertifyTopology(each).certified for each in result.transforms)
    moves = [np.subtract(each.TransformPoint((25, 20)), (25, 20)) for each in result.transforms]
    assert np.abs(np.mean(moves, axis=0)).max() < 0.3


def test_exactly_opposite_contrasts_do_not_cancel():
    frames, bends = bent_frames(SIZE, [None] * 4)
    frames[1::2] = [100 - each for each in frames[1::2]]
    assert spread(bends, topo.RegisterSeries(frames).transforms, frames[0]) < 0.4
    with pytest.warns(UserWarning, match="differ in contrast"):
        assert topo.RegisterSeries(frames, metric="lncc").report.doubted_frames in ((0, 2), (1, 3))


@pytest.mark.parametrize("times", [[None] * 3, RECOVERY], ids=["one contrast", "recovery"])
def test_the_reference_stays_as_it_is(times):
    frames, bends = bent_frames(SIZE, times)
    result = topo.RegisterSeries(frames, reference=-1)
    assert result.report.reference == len(times) - 1 and spread(bends, result.transforms, frames[0]) < 0.4
    assert np.array_equal(array_of(result.aligned[-1]), array_of(frames[-1]))


@pytest.mark.parametrize(("method", "tolerance"), [("rigid", 0.1), ("fluid", 0.5)])
def test_a_drift_is_followed_from_neighbour_to_neighbour(method, tolerance):
    """A lattice matches itself a period further on, so no frame could be placed alone."""
    y, x = np.indices((64, 160))
    lattices = [np.sin((x - 3 * n) * np.pi / 13) + np.sin(y * np.pi / 13) for n in range(8)]
    result = topo.RegisterSeries([image_of(each, vector=False) for each in lattices], method, reference=0)
    assert np.allclose(
        [each.TransformPoint((60, 32))[0] for each in result.transforms], 60 + 3 * np.arange(8), atol=tolerance
    )


def test_identical_frames_are_not_bent(rng):
    frame = texture(SIZE) + image_of(rng.normal(size=SIZE[::-1]).astype("f4"), vector=False)
    assert topo.RegisterSeries([frame] * 3).report.jacobian_range == pytest.approx((1, 1))


def test_a_frame_that_jumps_is_found():
    frames, poses = posed_frames(SIZE, 5)
    poses[2] = sitk.Euler2DTransform((28, 24), 1.2, (3, -2))
    frames[2] = sitk.Resample(texture(SIZE), poses[2], sitk.sitkBSpline)
    assert spread(poses, topo.RegisterSeries(frames, "rigid").transforms, frames[0]) < 0.06


def test_a_longer_series_runs_no_more_trials(monkeypatch):
    trials, followed = [], probe._followed
    monkeypatch.setattr(probe, "_followed", lambda *arguments: trials.append(1) or followed(*arguments))
    topo.RegisterSeries(posed_frames(SIZE, 30)[0], "rigid")
    assert 0 < len(trials) <= 7


@pytest.mark.parametrize("each_its_own", [False, True])
def test_a_mask_keeps_what_stands_still_from_holding_the_frames(each_its_own):
    frames, poses = posed_frames(SIZE, 4)
    mask, pattern = np.ones(SIZE[::-1], np.uint8), 1.5 * array_of(texture(SIZE, 5))[:, 17:39]
    mask[:, :28] = 0
    frames = [image_of(np.hstack([pattern, array_of(each)[:, 22:]]), vector=False) for each in frames]
    mask = image_of(mask, vector=False)
    masked = topo.RegisterSeries(frames, "rigid", mask=[mask] * 4 if each_its_own else mask)
    left, unmasked = (
        spread(poses, each.transforms, frames[0]) for each in (masked, topo.RegisterSeries(frames, "rigid"))
    )
    assert left < min(0.1, unmasked / 3)


def test_stiffness_and_bounds_hold_for_every_frame():
    frames = bent_frames(SIZE, [None] * 3)[0]
    loose, stiff = (np.ptp(topo.RegisterSeries(frames, stiffness=each).report.jacobian_range) for each in (0, 1))
    assert stiff < loose / 2
    result = topo.RegisterSeries(frames, minimumJacobian=0.97, maximumJacobian=1.03, interpolator="cubic")
    for each in result.transforms:
        assert topo.CertifyTopology(each, minimumJacobian=0.97, maximumJacobian=1.03, interpolator="cubic").certified


@pytest.mark.parametrize("method", ["rigid", "fluid", "bspline"])
def test_a_blank_frame_and_one_of_noise_are_named_and_spoil_no_other(method, rng):
    frames, poses = posed_frames(SIZE, 6)
    frames[0], frames[3] = frames[0] * 0, image_of(rng.normal(size=SIZE[::-1]).astype("f4"), vector=False)
    with pytest.warns(UserWarning, match="Frame [03]: "):
        result = topo.RegisterSeries(frames, method)
    assert result.report.doubted_frames == (0, 3) and "Frame 0: It is blank" in result.report.doubts[0]
    assert result.transforms[0].TransformPoint((20, 20)) == pytest.approx((20, 20)) and result.report.certified
    sound = [[each[n] for n in (1, 2, 4, 5)] for each in (poses, result.transforms)]
    assert spread(*sound, frames[1]) < 0.3


def test_frames_on_other_grids_are_taken_where_they_lie():
    frames = [texture(SIZE) for _ in range(3)]
    frames[2].SetOrigin((2.0, 0.0))
    with pytest.warns(UserWarning, match="Frame 2 lies on another grid"):
        motion = topo.RegisterSeries(frames, "rigid", reference=0).motion
    assert np.allclose([each.trans_x for each in motion], [0, 0, 2], atol=0.02)


def test_the_maps_apply_to_another_series():
    frames = posed_frames(SIZE, 3)[0]
    result, labels = topo.RegisterSeries(frames, "rigid"), [each > 55 for each in frames]
    expected = sitk.Resample(labels[1], result.transforms[1], sitk.sitkNearestNeighbor)
    assert np.array_equal(array_of(result.apply(labels, "nearest")[1]), array_of(expected))
    with pytest.raises(topo.InputError, match="2 frames, and there are 3"):
        result.apply(labels[:2])


@pytest.mark.parametrize("method", ["rigid", "fluid"])
def test_itk_frames_give_itk_results(method):
    itk = pytest.importorskip("itk")
    frames = posed_frames(SIZE, 3)[0]
    result = topo.RegisterSeries([itk.image_from_array(array_of(each).copy()) for each in frames], method)
    expected = topo.RegisterSeries(frames, method)
    assert np.allclose(itk.array_from_image(result.aligned[1]), array_of(expected.aligned[1]), atol=0.01)
    assert result.transforms[1].GetNameOfClass() == expected.transforms[1].GetName()


def _with_nan(frame):
    frame = sitk.Image(frame)
    frame[3, 4] = np.nan
    return frame


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda frames: frames[:1], {}, "at least two frames, and this one has only frame 0"),
        (lambda frames: [], {}, "has none"),
        (lambda frames: sitk.JoinSeries(frames), {}, "single scan .* give them as a list"),
        (lambda frames: "bold.nii.gz", {}, "not a str"),
        (lambda frames: [frames[0], "b.png"], {}, "Frame 1 is a str"),
        (lambda frames: [frames[0][1:], *frames[1:]], {}, r"Frame 0 has size \(55, 48\), and frame 1 has \(56, 48\)"),
        (lambda frames: [frames[0], frames[1] * 0], {}, "Frame 1 is blank"),
        (lambda frames: [*frames, frames[1] * 0], {"reference": 3}, "Frame 3 is blank, so it can't be the reference"),
        (lambda frames: [*frames, _with_nan(frames[0])], {}, r"Frame 3: .*NaN.*\(3, 4\)"),
        (list, {"reference": 3}, "from 0 to 2, not 3"),
        (list, {"mask": [sitk.Image(SIZE, sitk.sitkUInt8)] * 2}, "2 masks for 3 frames"),
        (list, {"mask": sitk.Image(SIZE, sitk.sitkUInt8)}, "mask is empty"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(topo.InputError, match=message):
        topo.RegisterSeries(change(posed_frames(SIZE, 3)[0]), **options)
