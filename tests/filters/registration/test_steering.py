"""What a user knows about a pair steers its registration, with every method."""

import json
import tracemalloc

import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from fields import array_of, centred, image_of, scalars, smooth_moves
from references import sampled_range
from scans import error, known_pair, other_contrast, texture
from sitktopo.registration import probe

DEFORMABLE, LINEAR = ["fluid", "spring", "bspline", "beltrami"], ["rigid", "similarity", "affine"]
PLANE, VOLUME = (80, 72), (36, 34, 32)


def moved(transform, points):
    return np.array([transform.TransformPoint(point) for point in np.asarray(points, float).tolist()])


def middle(size):
    return np.array(size) / 2 + np.random.default_rng(0).uniform(-0.2, 0.2, (20, len(size))) * size


def posed(size, family, contrast=lambda image: image):
    count = len(size)
    pose = sitk.AffineTransform(count)
    pose.SetCenter((np.array(size) / 2).tolist())
    pose.Rotate(0, 1, 0.2)
    pose.Scale({"rigid": [1.0] * 3, "similarity": [1.06] * 3, "affine": [1.07, 0.96, 1.02]}[family][:count])
    pose.Translate((1.3, -0.6, 0.4)[:count])
    return sitk.Resample(texture(size), pose, sitk.sitkBSpline), contrast(texture(size)), pose


@pytest.mark.parametrize("method", LINEAR)
@pytest.mark.parametrize("size", [PLANE, VOLUME])
def test_a_linear_method_finds_a_pose_of_its_family(method, size):
    fixed, moving, pose = posed(size, method)
    result, points = topo.Register(fixed, moving, method), middle(size)
    assert result.transform.GetName().startswith({"rigid": "Euler"}.get(method, method.title()))
    assert np.abs(moved(result.transform, points) - moved(pose, points)).max() < 0.05
    assert result.inverse.IsLinear() and np.allclose(moved(result.inverse, moved(result.transform, points)), points)
    assert np.allclose(moved(sitk.DisplacementFieldTransform(result.field), points), moved(result.linear, points))
    assert result.report.certified and result.report.metric == "ncc"


def test_a_linear_method_across_contrasts():
    fixed, moving, pose = posed(PLANE, "affine", other_contrast)
    result, points = topo.Register(fixed, moving, "affine"), middle(PLANE)
    assert result.report.metric == "mi" and np.abs(moved(result.transform, points) - moved(pose, points)).max() < 0.15


def test_a_rigid_map_stays_rigid_whatever_the_scans_and_the_start():
    fixed, moving, pose = posed(PLANE, "affine")
    matrix = np.array(topo.Register(fixed, moving, "rigid", initialTransform=pose).report.linear)[:, :2]
    assert np.allclose(matrix @ matrix.T, np.eye(2), atol=1e-12)


@pytest.mark.parametrize("method", LINEAR)
def test_a_linear_method_keeps_one_slice_in_its_plane(method):
    *pair, pose = posed(PLANE, method)
    found = topo.Register(*(image_of(array_of(each)[:, None], vector=False) for each in pair), method).transform
    points = middle(PLANE)
    assert np.allclose(moved(found, np.insert(points, 1, 0, 1)), np.insert(moved(pose, points), 1, 0, 1), atol=0.05)


@pytest.mark.parametrize("method", ["rigid", "affine", "fluid"])
def test_itk_images_give_itk_transforms(method):
    import itk

    *pair, pose = posed(PLANE, "rigid")
    linear = topo.Register(*(itk.image_from_array(array_of(each)) for each in pair), method).linear
    assert type(linear).__module__.startswith("itk")
    assert np.allclose(linear.TransformPoint((40, 30)), pose.TransformPoint((40, 30)), atol=0.1)


@pytest.mark.parametrize("method", ["fluid", "bspline"])
def test_a_deformable_result_gives_its_linear_part_even_with_no_affine_stage(method):
    pose, points = sitk.Euler2DTransform((40, 36), 0.04, (1.5, -1)), middle(PLANE)
    result = topo.Register(sitk.Resample(texture(PLANE), pose, sitk.sitkBSpline), texture(PLANE), method, affine=False)
    assert np.abs(moved(result.linear, points) - moved(pose, points)).max() < 0.1


def spread(result, fixed):
    return np.log(array_of(topo.JacobianDeterminant(result.field)).clip(1e-3))[array_of(fixed) > 10].std()


@pytest.mark.parametrize("method", DEFORMABLE)
def test_stiffness_orders_the_results_and_means_the_same_on_finer_voxels(method):
    bumps = sitk.DisplacementFieldTransform(image_of(smooth_moves((96, 96), 1.0, np.random.default_rng(0), 4)))
    pair = sitk.Resample(texture((96, 96)), bumps, sitk.sitkBSpline), texture((96, 96))
    spreads = [spread(topo.Register(*pair, method, "ssd", False, stiffness=each), pair[0]) for each in (0, 0.5, 1)]
    assert spreads[2] < 0.8 * spreads[1] and spreads[1] < 0.8 * spreads[0]
    finer = [sitk.Expand(each, [2, 2], sitk.sitkBSpline) for each in pair]
    assert 0.75 < spread(topo.Register(*finer, method, "ssd", False, stiffness=1), finer[0]) / spreads[2] < 1.33


def disc(centre, radius, size=PLANE):
    return np.linalg.norm(centred(size) - centre, axis=-1) < radius


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


@pytest.mark.parametrize("method", DEFORMABLE)
@pytest.mark.parametrize("start", [None, 1.5])
def test_labels_guide_where_the_images_say_nothing_and_leave_the_rest(method, start):
    fixed, moving, truth = known_pair(PLANE, amplitude=1.0)
    flat = disc((-12, 0), 15)
    fixed, moving = (scalars(np.where(flat, np.float32(55), array_of(each)), None) for each in (fixed, moving))
    labels = [scalars(7 * disc(centre, 6).astype("u1"), None) for centre in ((-14, 0), (-10, 2))]
    initial = start and image_of(np.exp(-(centred(PLANE) ** 2).sum(-1, keepdims=True) / 900) * [start, 0])
    result = topo.Register(
        fixed, moving, method, affine=False, fixedLabels=labels[0], movingLabels=labels[1], **_start(method, initial)
    )
    warped = array_of(sitk.Resample(labels[1], result.transform, sitk.sitkNearestNeighbor))
    assert dice(warped == 7, array_of(labels[0]) == 7) > 0.95
    assert np.linalg.norm(array_of(result.field) - array_of(truth), axis=-1)[disc((18, 0), 8)].mean() < 0.25


def _start(method, field):
    return {} if method == "bspline" else {"initialTransform": field}


def test_a_hundred_labels_guide_in_the_memory_of_four():
    fixed, moving, truth = known_pair((160, 160))
    y, x = np.indices((160, 160))
    peaks = []
    for side in (80, 16):
        labels = scalars((1 + y // side * 10 + x // side).astype("u1"), None)
        bent = sitk.Resample(labels, sitk.DisplacementFieldTransform(sitk.Image(truth)), sitk.sitkNearestNeighbor)
        tracemalloc.start()
        result = topo.Register(fixed, moving, "spring", "ssd", False, fixedLabels=bent, movingLabels=labels)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        warped = sitk.Resample(labels, result.transform, sitk.sitkNearestNeighbor)
        assert (array_of(warped) == array_of(bent))[4:-4, 4:-4].mean() > 0.98
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize("method", DEFORMABLE)
def test_landmarks_are_met_against_the_images_and_reported(method):
    image, points = texture(PLANE), np.array([[30.3, 30.0], [52.0, 41.6]])
    targets = points + np.array([[2.5, 0], [0, -2]])
    result = topo.Register(image, image, method, fixedLandmarks=points, movingLandmarks=targets)
    misses = np.linalg.norm(moved(result.transform, points) - targets, axis=1)
    assert misses.max() < 0.6 and np.allclose(result.report.landmark_misses, misses)
    assert np.abs(moved(result.transform, [(30, 55)]) - (30, 55)).max() < 0.2


@pytest.mark.parametrize("method", LINEAR)
def test_the_landmarks_weight_decides_between_them_and_the_images(method):
    image, points = texture(PLANE), middle(PLANE)[:5]
    slight, usual, heavy = (
        np.mean(
            topo.Register(
                image, image, method, fixedLandmarks=points, movingLandmarks=points + np.array([1, 0]), landmarkWeight=w
            ).report.landmark_misses
        )
        for w in (1, None, 1e5)
    )
    assert slight > 0.95 and 0.2 < usual < 0.8 and heavy < 0.05


@pytest.mark.parametrize("method", ["rigid", "fluid"])
def test_landmarks_choose_between_starts_that_the_images_cannot(method):
    values = array_of(texture((64, 64)))
    image, points = scalars(values + values[::-1, ::-1], None), np.array([[20.0, 25], [45, 35]])
    result = topo.Register(image, image, method, fixedLandmarks=points, movingLandmarks=63 - points)
    assert result.report.plan["why"]["start"]["code"] == "marked"
    assert np.abs(moved(result.transform, [(30, 45)]) - (33, 18)).max() < 0.1


def strain(transform, mask):
    points = np.argwhere(mask)[:, ::-1].astype(float)
    steps = np.stack(
        [moved(transform, points + e / 2) - moved(transform, points - e / 2) for e in np.eye(mask.ndim)], -1
    )
    return np.median(np.abs(np.linalg.svd(steps, compute_uv=False) - 1).max(axis=-1))


@pytest.mark.parametrize("method", DEFORMABLE)
@pytest.mark.parametrize("size", [PLANE, VOLUME])
def test_bones_stay_rigid_and_move_apart(method, size):
    fixed, moving, truth = known_pair(size, amplitude=1.6)
    bones = [disc(np.eye(len(size))[0] * side * size[0] / 5, size[0] / 8, size) for side in (-1, 1)]
    held, free = (
        topo.Register(fixed, moving, method, affine=False, rigidMask=mask)
        for mask in (scalars(bones[0] | bones[1], None), None)
    )
    for bone in bones:
        # A spline's patches are as large as these bones, so it can only come near.
        assert (
            strain(held.transform, bone)
            < (0.03 if method == "bspline" else 0.005)
            < 0.04
            < strain(free.transform, bone)
        )
        assert np.abs((array_of(held.field) - array_of(truth))[bone].mean(axis=0)).max() < (
            0.4 if method == "bspline" else 0.3
        )
    assert sampled_range(held.field, 2)[0].min() > 0.01


def test_a_bone_is_rigid_in_the_whole_map_and_not_only_after_the_affine_stage():
    fixed, moving, _ = posed(PLANE, "affine")
    bone = disc((8, 0), 9)
    assert strain(topo.Register(fixed, moving, rigidMask=scalars(bone, None)).transform, bone) < 0.005


@pytest.mark.parametrize("method", DEFORMABLE + LINEAR)
def test_a_plan_repeats_its_run_with_no_trial(method, monkeypatch):
    fixed, moving, _ = known_pair(PLANE)
    first = topo.Register(fixed, other_contrast(moving), method, minimumJacobian=0.3, channelWeights=[2])
    monkeypatch.setattr(probe, "_followed", None)
    monkeypatch.setattr(probe.Evidence, "aligned", None)
    again = topo.Register(fixed, other_contrast(moving), plan=json.loads(json.dumps(first.report.to_dict())))
    assert np.array_equal(array_of(first.field), array_of(again.field)) and again.report == first.report


def test_a_plan_gives_other_scans_its_settings_and_a_new_start():
    fixed, moving, _ = known_pair(PLANE)
    plan = topo.Register(fixed, other_contrast(moving), stiffness=0.2).report.plan
    moving.SetOrigin((40, -25))
    result = topo.Register(fixed, moving, plan=plan)
    assert (result.report.metric, result.report.plan["stiffness"]) == ("mind", 0.2)
    assert np.allclose(result.linear.TransformPoint((40, 36)), (80, 11), atol=1.5)
    assert topo.Register(fixed, moving, metric="lncc", stiffness=0.1, plan=plan).report.plan["stiffness"] == 0.1


def test_a_filters_plan_holds_its_own_settings():
    fixed, moving, _ = known_pair(PLANE)
    demons = topo.SpringDemonsRegistrationFilter().SetStandardDeviations(1.5).SetNumberOfIterations(7)
    field = demons.Execute(fixed, moving)
    again = topo.SpringDemonsRegistrationFilter().SetPlan(demons.GetReport().plan)
    assert np.array_equal(array_of(field), array_of(again.Execute(fixed, moving)))
    assert again.GetNumberOfIterations() == 20


def test_naming_the_chosen_metric_changes_nothing_and_the_filter_agrees():
    pair = known_pair(PLANE)[:2]
    fields = [topo.Register(*pair, metric=metric).field for metric in (None, "lncc")]
    fields.append(topo.FluidRegistrationFilter().AlignAffinelyOn().Execute(*pair))
    assert all(np.array_equal(array_of(each), array_of(fields[0])) for each in fields)


def test_the_fluid_filter_reports_stops_and_takes_itks_subscripts():
    import itk

    fixed, moving, truth = known_pair(PLANE)
    fluid = topo.FluidRegistrationFilter().CorrectBetweenLevelsOn()
    assert error(fluid.Execute(fixed, moving), truth, fixed) < 0.2
    fluid.AddCommand(sitk.sitkIterationEvent, lambda: fluid.GetElapsedIterations() == 3 and fluid.StopRegistration())
    fluid.Execute(fixed, moving)
    assert (fluid.GetReport().iterations, fluid.GetReport().stop_reason) == (3, "stopped")
    kinds = itk.Image[itk.F, 2], itk.Image[itk.F, 2], itk.Image[itk.Vector[itk.F, 2], 2]
    pair = (itk.image_from_array(array_of(each)) for each in (fixed, moving))
    assert type(topo.FluidRegistrationFilter[kinds].New(*pair).GetOutput()) is kinds[2]


IMAGE = texture((30, 30))
LABELS = sitk.Cast(IMAGE > 40, sitk.sitkUInt8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixedLabels": LABELS}, "moving labels are missing"),
        ({"fixedLabels": LABELS, "movingLabels": LABELS * 2}, "no label in common"),
        ({"fixedLabels": LABELS, "movingLabels": LABELS[1:]}, "moving label image.*another grid"),
        ({"fixedLabels": IMAGE, "movingLabels": LABELS}, "fixed label image holds fractions"),
        ({"fixedLandmarks": [(5, 5), (9, 9)], "movingLandmarks": [(5, 5)]}, "2 fixed and 1 moving"),
        ({"rigidMask": LABELS[1:]}, "rigid mask.*another grid"),
        ({"rigidMask": LABELS * 0}, "rigid mask is empty"),
        ({"rigidMask": LABELS, "method": "affine"}, "method 'rigid'"),
        ({"stiffness": 1.5}, "from 0 to 1"),
        ({"method": "rigid", "initialTransform": sitk.BSplineTransform(2)}, "must be linear"),
        ({"plan": {"plan_version": 2}}, "version 2"),
        ({"plan": {"plan_version": 1}}, "lacks its entry"),
        ({"plan": {"verdict": "certified"}}, "holds no plan"),
        ({"plan": "missing.json"}, "can't be read"),
    ],
)
def test_bad_steering_is_named(options, message):
    with pytest.raises(topo.InputError, match=message):
        topo.Register(IMAGE, IMAGE, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"metric": "cc"}, "its metric must be"),
        ({"stiffness": "high"}, "its stiffness must be"),
        ({"start": {"matrix": np.diag([-1, 1, 1, 1]).tolist(), "searched": False}}, "mirror"),
        ({"settings": {"grid_spacing": 4}}, "grid_spacing"),
        ({"settings": {"minimum_jacobian": "low"}}, "MinimumJacobian"),
    ],
)
def test_an_edited_plan_is_checked(change, message):
    with pytest.raises(topo.InputError, match=message):
        topo.Register(IMAGE, IMAGE, plan=topo.Register(IMAGE, IMAGE).report.plan | change)


def test_what_guides_nothing_or_is_missing_is_warned_of():
    with pytest.warns(UserWarning, match="Only the moving scan has the label 5"):
        other = sitk.Image(LABELS)
        other[0, 0] = 5
        plan = topo.Register(IMAGE, IMAGE, fixedLabels=LABELS, movingLabels=other).report.plan
    with pytest.warns(UserWarning, match="lacks: fixed labels, moving labels"):
        topo.Register(IMAGE, IMAGE, plan=plan)
    with pytest.raises(topo.InputError, match="plan is for the method 'fluid'"):
        topo.Register(IMAGE, IMAGE, "spring", plan=plan)
