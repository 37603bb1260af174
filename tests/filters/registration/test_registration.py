import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from fields import array_of, centred, image_of, on_random_grid, scalars, zeros
from references import as_transform, sampled_range
from scans import error, known_pair, other_contrast, texture
from sitktopo.cli.demo import flower

METHODS = ["fluid", "spring"]
PLANE, VOLUME = (90, 80), (44, 40, 36)


def register(fixed, moving, method="fluid", metric=None, affine=False, **options):
    result = topo.Register(fixed, moving, method, metric, affine, **options)
    assert result.report.certified
    return result


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("metric", ["ssd", "ncc", "lncc", "mi", "ngf"])
@pytest.mark.parametrize("size", [PLANE, VOLUME])
def test_recovers_a_known_field(method, metric, size):
    fixed, moving, truth = known_pair(size)
    field = register(fixed, moving, method, metric).field
    assert error(field, truth, fixed) < error(truth - truth, truth, fixed) / 4
    assert sampled_range(field, 2)[0].min() > 0.01


@pytest.mark.parametrize("method", METHODS)
def test_mutual_information_across_contrasts(method):
    fixed, moving, truth = known_pair(PLANE)
    assert error(register(fixed, other_contrast(moving), method, "mi").field, truth, fixed) < 0.5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("size", "spacing"), [((64, 60, 18), (0.7, 0.7, 3)), ((70, 64, 3), (1, 1, 9))])
def test_anisotropic_and_thin_volumes(method, size, spacing):
    fixed, moving, truth = known_pair(size, spacing, amplitude=1.2)
    gaps = np.linalg.norm((array_of(register(fixed, moving, method).field) - array_of(truth))[..., :2], axis=-1)
    assert gaps[array_of(fixed) > 30].mean() < 0.35


@pytest.mark.parametrize("method", METHODS)
def test_moving_image_on_another_grid_and_of_another_type(method, rng):
    fixed, moving, truth = known_pair(VOLUME)
    grid = on_random_grid(zeros((80, 80, 80)), rng)
    grid.SetSpacing((0.8, 0.9, 0.7))
    grid.SetOrigin((0, 0, 0))
    grid.SetOrigin(np.array(VOLUME) / 2 - grid.TransformContinuousIndexToPhysicalPoint((40, 40, 40)))
    other = sitk.Cast(sitk.Resample(moving, grid) * 20, sitk.sitkInt16)
    same_grid, other_grid = (error(register(fixed, image, method).field, truth, fixed) for image in (moving, other))
    assert other_grid < same_grid + 0.1 < 0.6


@pytest.mark.parametrize("axis", range(3))
def test_one_slice_volumes(axis):
    pair = known_pair(PLANE)
    fixed, moving = (image_of(np.expand_dims(array_of(image), 2 - axis), vector=False) for image in pair[:2])
    result = register(fixed, moving, affine=True)
    assert result.field.GetSize() == fixed.GetSize()
    assert error(image_of(np.delete(array_of(result.field).squeeze(), axis, -1)), pair[2], pair[0]) < 0.3
    assert result.inverse_report.max_residual < 1e-3


@pytest.mark.parametrize("size", [PLANE, VOLUME])
def test_affine_stage_finds_a_far_turned_scan(size):
    fixed, moving, truth = known_pair(size, amplitude=1.0)
    turn = sitk.AffineTransform(len(size))
    turn.Rotate(0, 1, 0.5)
    turn.Translate((400, -300, 90)[: len(size)])
    moving.SetOrigin(turn.TransformPoint(moving.GetOrigin()))
    moving.SetDirection(turn.GetMatrix())
    moving.SetSpacing((1.15,) * len(size))
    turn.Scale(1.15, True)
    whole = sitk.TransformToDisplacementField(sitk.CompositeTransform([turn, as_transform(truth)]), size=size)
    result = register(fixed, moving, affine=True)
    assert error(result.field, whole, fixed) < 0.35
    point = tuple(np.array(size) / 2)
    assert result.inverse.TransformPoint(result.transform.TransformPoint(point)) == pytest.approx(point, abs=0.05)
    assert result.inverse.GetDisplacementField().GetOrigin() == moving.GetOrigin()


@pytest.mark.parametrize("kind", ["linear", "field", "coarse field", "spline"])
def test_initial_transform_is_included(kind):
    fixed, moving, truth = known_pair(PLANE)
    moving.SetOrigin((200, 0))
    initial = shift = sitk.TranslationTransform(2, (200, 0))
    if kind == "spline":
        initial = sitk.CompositeTransform([shift, sitk.BSplineTransformInitializer(fixed, (2, 2))])
    elif kind != "linear":
        initial = image_of(array_of(truth) / 2 + (200, 0))
        initial = sitk.BinShrink(initial, [2, 2]) if kind == "coarse field" else initial
    field = register(fixed, moving, initialTransform=initial).field
    assert error(field, image_of(array_of(truth) + np.array([200, 0])), fixed) < 0.3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("side", ["fixedMask", "movingMask"])
def test_masks_hide_what_does_not_match(method, side):
    images = {"fixedMask": texture(PLANE), "movingMask": texture(PLANE)}
    values, x = array_of(images[side]), np.indices(PLANE[::-1])[1]
    values[:, 50:] = np.roll(values, 4, axis=0)[:, 50:]
    images[side] = scalars(values, None)
    lengths = [
        np.linalg.norm(array_of(register(*images.values(), method, **options).field), axis=-1)[30:50, 55:70].mean()
        for options in ({}, {side: scalars(x < 35, None)})
    ]
    assert lengths[0] > 3 > 1 > lengths[1]


@pytest.mark.parametrize("method", METHODS)
def test_channel_weights(method):
    first, second = known_pair(PLANE), known_pair(PLANE, amplitude=-2, seed=1)
    for weights, (fixed, _, truth) in (((1, 0), first), ((0.01, 3), second)):
        field = register([first[0], second[0]], [first[1], second[1]], method, channelWeights=weights).field
        assert error(field, truth, fixed) < 0.5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("metric", ["ssd", "lncc", "mi"])
def test_identical_images_give_the_identity(method, metric):
    assert not array_of(register(texture(PLANE), texture(PLANE) * 3, method, metric, affine=True).field).any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("metric", ["ssd", "lncc"])
def test_scaling_intensities_changes_nothing(method, metric):
    fixed, moving, _ = known_pair(PLANE)
    plain, scaled = (
        array_of(register(*pair, method, metric).field)
        for pair in ((fixed, moving), (fixed * 1e-4, moving * 731 - 1000))
    )
    assert np.abs(plain - scaled).max() < 0.01


@pytest.mark.parametrize("method", METHODS)
def test_bounds_hold_and_jacobian_maps_fixed_to_moving(method):
    radius = np.linalg.norm(centred((64, 64)), axis=-1)
    fixed, moving = (scalars(1 / (1 + np.exp(radius - edge)), None) for edge in (10, 15))
    assert array_of(topo.JacobianDeterminant(register(fixed, moving, method, "ssd").field))[
        radius < 10
    ].mean() == pytest.approx(2.25, abs=0.2)
    low, high = sampled_range(register(fixed, moving, method, "ssd", minimumJacobian=0.7, maximumJacobian=1.6).field)
    assert 0.7 < low.min() < high.max() < 1.6


@pytest.mark.parametrize("metric", ["lncc", "mi"])
def test_results_do_not_depend_on_threads(metric):
    fixed, moving, _ = known_pair((60, 50, 44))
    demons = topo.SpringDemonsRegistrationFilter().SetSimilarityMetric(metric).AlignAffinelyOn()
    one, three = (array_of(demons.SetNumberOfThreads(threads).Execute(fixed, moving)) for threads in (1, 3))
    assert np.array_equal(one, three)


def test_spring_demons_stands_in_for_simpleitks_filter():
    fixed, moving, truth = known_pair(PLANE)
    for kind in (sitk.DiffeomorphicDemonsRegistrationFilter, topo.SpringDemonsRegistrationFilter):
        demons, metrics = kind(), []
        demons.SetNumberOfIterations(40)
        demons.SetStandardDeviations(1.0)
        demons.SmoothUpdateFieldOn()
        demons.SetUpdateFieldStandardDeviations([0.5, 0.5])
        demons.SetUseGradientType(demons.Symmetric)
        demons.SetMaximumUpdateStepLength(0.5)
        demons.SetIntensityDifferenceThreshold(0.001)
        demons.SetMaximumRMSError(0)
        demons.AddCommand(sitk.sitkIterationEvent, lambda d=demons, seen=metrics: seen.append(d.GetMetric()))
        field = demons.Execute(fixed, moving, demons.Execute(fixed, moving))
        assert (demons.GetElapsedIterations(), field.GetPixelID()) == (40, sitk.sitkVectorFloat64)
        assert 0 < demons.GetRMSChange() < 0.5
        assert error(field, truth, fixed) < 0.15


def test_metric_is_in_the_images_units():
    fixed, moving, _ = known_pair(PLANE)
    demons = topo.SpringDemonsRegistrationFilter().SetNumberOfLevels(1).SetNumberOfIterations(1)
    demons.Execute(fixed, moving)
    assert demons.GetMetric() == pytest.approx(((array_of(fixed) - array_of(moving)) ** 2).mean(), rel=0.02)


def test_histogram_matching_undoes_a_curved_response():
    fixed, moving, truth = known_pair(PLANE)
    curved, demons = sitk.Abs(moving) ** 1.8, topo.SpringDemonsRegistrationFilter()
    plain = error(demons.Execute(fixed, curved), truth, fixed)
    assert error(demons.HistogramMatchingOn().Execute(fixed, curved), truth, fixed) < plain / 2


def test_strategies():
    fixed, moving = flower(5, 0.0), flower(4, 0.6)
    demons, reports = topo.SpringDemonsRegistrationFilter().SetStandardDeviations(0.4), {}
    for strategy in ("S1", "S2", "S3"):
        assert sampled_range(demons.SetStrategy(strategy).SetCorrelationAlpha(1).Execute(fixed, moving))[0].min() > 0.01
        reports[strategy] = demons.GetReport()
    assert reports["S2"].before.violating_cells < reports["S1"].before.violating_cells
    assert reports["S3"].iterations == 4 * reports["S2"].iterations
    assert reports["S3"].metric_value < reports["S2"].metric_value
    demons.SetCorrelationAlpha(1.2).Execute(fixed, moving)
    assert (demons.GetReport().stop_reason, demons.GetReport().iterations) == (
        "correlation",
        reports["S2"].iterations,
    )


def test_correction_between_levels_leaves_less_for_the_end():
    demons = topo.SpringDemonsRegistrationFilter().SetStrategy("S1").SetMinimumJacobian(0.5).SetNumberOfIterations(5)
    changes = []
    for between in (False, True):
        demons.SetCorrectBetweenLevels(between).Execute(flower(5, 0.0), flower(4, 0.6))
        changes.append(demons.GetReport().total_change)
    assert 0 < changes[1] < changes[0]


def test_spring_takes_iterations_for_each_level():
    demons, levels = topo.SpringDemonsRegistrationFilter(), []
    assert demons.GetNumberOfIterations() == 20
    demons.SetNumberOfLevels(2).SetNumberOfIterations([7, 3])
    demons.AddCommand(sitk.sitkIterationEvent, lambda: levels.append(demons.GetCurrentLevel()))
    demons.Execute(*known_pair(PLANE)[:2])
    assert levels == [0] * 7 + [1] * 3


def test_events_stopping_and_aborting():
    fixed, moving, _ = known_pair(PLANE)
    demons, levels, progress = topo.SpringDemonsRegistrationFilter(), [], []
    demons.AddCommand(sitk.sitkMultiResolutionIterationEvent, lambda: levels.append(demons.GetCurrentLevel()))
    demons.AddCommand(sitk.sitkIterationEvent, lambda: progress.append(demons.GetProgress()))
    demons.Execute(fixed, moving)
    assert (levels, len(progress), demons.GetReport().stop_reason) == ([0, 1, 2], 60, "iterations")
    assert progress == sorted(progress)
    demons.SetMaximumRMSError(0.4).Execute(fixed, moving)
    assert (demons.GetReport().stop_reason, demons.GetReport().iterations) == ("converged", 3)

    demons.SetMaximumRMSError(0).AddCommand(
        sitk.sitkIterationEvent, lambda: demons.GetElapsedIterations() == 3 and demons.StopRegistration()
    )
    field = demons.Execute(fixed, moving)
    assert (field.GetSize(), demons.GetReport().iterations, topo.CertifyTopology(field).certified) == (
        PLANE,
        3,
        True,
    )
    assert "StopRegistration" in demons.GetStopConditionDescription()
    demons.AddCommand(sitk.sitkIterationEvent, demons.Abort)
    with pytest.raises(topo.AbortedError):
        demons.Execute(fixed, moving)


def changed(image, origin=None, value=None):
    image = sitk.Image(image)
    if origin:
        image.SetOrigin(origin)
    if value is not None:
        image[3, 4] = value
    return image


IMAGE = texture((30, 30))


@pytest.mark.parametrize(
    ("moving", "options", "message"),
    [
        (changed(IMAGE, origin=(500, 0)), {}, "don't overlap"),
        (IMAGE * 0 + 7, {}, "moving image is constant"),
        (changed(IMAGE, value=np.nan), {}, r"NaN.*voxel \(3, 4\)"),
        (IMAGE, {"fixedMask": IMAGE * 0}, "fixed mask is empty"),
        (IMAGE, {"movingMask": IMAGE[1:]}, "another grid"),
        (texture((9, 9, 9)), {}, "differ in dimension"),
        (sitk.Compose([IMAGE] * 3), {}, "needs a scalar image"),
        ([IMAGE, IMAGE], {}, "don't pair up"),
        ("moving.nii", {}, "SimpleITK or itk image"),
        (IMAGE, {"channelWeights": [-1]}, "from 0 up"),
        (IMAGE, {"metric": "cc"}, "'lncc'"),
        (IMAGE, {"method": "syn"}, "'spring'"),
        (IMAGE, {"minimumJacobian": 2, "maximumJacobian": 1}, "out of order"),
        (IMAGE, {"initialTransform": sitk.ScaleTransform(2, (-1, 1))}, "mirrors"),
        (IMAGE, {"initialTransform": sitk.Euler3DTransform()}, "is 3-D"),
    ],
)
def test_bad_input(moving, options, message):
    with pytest.raises(topo.InputError, match=message):
        register(IMAGE, moving, **options)


def test_nan_outside_the_mask_is_harmless():
    fixed, moving, truth = known_pair(PLANE)
    mask = changed(moving * 0 + 1, value=0)
    assert error(register(fixed, changed(moving, value=np.nan), movingMask=mask).field, truth, fixed) < 0.3


def test_result_outlives_a_field_that_simpleitk_consumed():
    result = register(*known_pair((30, 30))[:2])
    taken = sitk.DisplacementFieldTransform(result.field)
    assert result.transform.TransformPoint((9, 9)) == taken.TransformPoint((9, 9)) != (9, 9)


def test_one_huge_value_does_not_spoil_the_rest():
    fixed, moving, truth = known_pair(PLANE)
    assert error(register(fixed, changed(moving, value=3e38)).field, truth, fixed) < 0.3
