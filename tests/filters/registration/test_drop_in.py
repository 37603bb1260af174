"""The usual registration scripts for SimpleITK and itk, each run with the stock class and with ours."""

import gc

import itk
import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from fields import array_of, centred, image_of, pushed_node
from references import sampled_range
from splines import sampled_jacobians

SCAN, FIELD = itk.Image[itk.F, 2], itk.Image[itk.Vector[itk.F, 2], 2]


def disc(radius, spacing=1.0):
    image = image_of(
        (100 / (1 + np.exp(np.linalg.norm(centred((48, 48)), axis=-1) - radius))).astype("f4"), vector=False
    )
    image.SetSpacing([spacing] * 2)
    return image


def left_over(warped):
    """Of the discs' difference."""
    fixed = array_of(disc(12))
    return np.abs(warped - fixed).mean() / np.abs(array_of(disc(15)) - fixed).mean()


def simpleitk_demons(kind):
    fixed, moving, seen = disc(12), sitk.HistogramMatching(disc(15), disc(15)), []
    demons = kind()
    demons.SetNumberOfIterations(50)
    demons.SetStandardDeviations(1.0)
    demons.UseImageSpacingOn()
    demons.SetUseFirstOrderExp(False)
    demons.SetUseGradientType(demons.Symmetric)
    demons.SetMaximumKernelWidth(20)
    demons.SetNumberOfWorkUnits(1)
    demons.AddCommand(sitk.sitkIterationEvent, lambda: seen.append((demons.GetElapsedIterations(), demons.GetMetric())))
    transform = sitk.DisplacementFieldTransform(demons.Execute(fixed, moving))
    assert seen and demons.GetRMSChange() < 0.5
    return array_of(sitk.Resample(moving, fixed, transform))


def simpleitk_pyramid(kind):
    demons, fixed, moving = kind(), disc(12), disc(15)
    demons.SetNumberOfIterations(20)
    demons.SetSmoothDisplacementField(True)
    demons.SetStandardDeviations([1.0, 1.0])
    field = sitk.TransformToDisplacementField(sitk.TranslationTransform(2), sitk.sitkVectorFloat64, fixed.GetSize())
    for factor in (4, 2, 1):
        level = [
            sitk.Shrink(sitk.SmoothingRecursiveGaussian(each, factor / 2), [factor] * 2) for each in (fixed, moving)
        ]
        field = demons.Execute(*level, sitk.Resample(field, level[0]))
    return array_of(sitk.Resample(moving, fixed, sitk.DisplacementFieldTransform(field)))


def itk_warped(field):
    warper = itk.WarpImageFilter[SCAN, SCAN, FIELD].New(moving := itk.image_from_array(array_of(disc(15))))
    warper.SetOutputParametersFromImage(moving)
    warper.SetDisplacementField(field)
    warper.Update()
    return itk.array_from_image(warper.GetOutput())


def itk_demons(kind):
    casts = [itk.CastImageFilter[SCAN, SCAN].New(itk.image_from_array(array_of(disc(r)))) for r in (12, 15)]
    demons, seen, command = kind[SCAN, SCAN, FIELD].New(), [], itk.PyCommand.New()
    command.SetCommandCallable(lambda: seen.append(demons.GetMetric()))
    tag = demons.AddObserver(itk.IterationEvent(), command)
    demons.SetFixedImage(casts[0].GetOutput())
    demons.SetMovingImage(casts[1].GetOutput())
    demons.SetNumberOfIterations(50)
    demons.SetStandardDeviations(itk.FixedArray[itk.D, 2]([1.0, 1.0]))
    demons.UseMovingImageGradientOff()
    demons.InPlaceOff()
    demons.Update()
    demons.RemoveObserver(tag)
    assert seen and not demons.HasObserver(itk.IterationEvent()) and "Demons" in demons.GetNameOfClass()
    itk.imwrite(demons.GetOutput(), "field.mha")
    return itk_warped(demons.GetDisplacementField())


def itk_pyramid(kind):
    field = None
    for factor in (2, 1):
        fixed, moving = (
            itk.bin_shrink_image_filter(itk.image_from_array(array_of(disc(r))), shrink_factors=factor)
            for r in (12, 15)
        )
        demons = kind[SCAN, SCAN, FIELD].New(FixedImage=fixed, MovingImage=moving, NumberOfIterations=30)
        if field is not None:
            finer = itk.image_from_array(itk.array_from_image(field).repeat(2, 0).repeat(2, 1), ttype=FIELD)
            demons.SetInitialDisplacementField(finer)
        demons.UpdateLargestPossibleRegion()
        field = demons.GetOutput()
        field.DisconnectPipeline()
    return itk_warped(field)


@pytest.mark.parametrize(
    ("script", "stock"),
    [
        (simpleitk_demons, sitk.DiffeomorphicDemonsRegistrationFilter),
        (simpleitk_pyramid, sitk.DiffeomorphicDemonsRegistrationFilter),
        (itk_demons, "DemonsRegistrationFilter"),
        (itk_pyramid, "DiffeomorphicDemonsRegistrationFilter"),
    ],
)
def test_a_demons_script_runs_with_either_class(script, stock, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stock = getattr(itk, stock) if isinstance(stock, str) else stock
    assert left_over(script(stock)) < 0.2 and left_over(script(topo.SpringDemonsRegistrationFilter)) < 0.2


def test_spring_demons_has_every_method_and_owns_up_to_those_without_meaning():
    stock, ours = sitk.DiffeomorphicDemonsRegistrationFilter, topo.SpringDemonsRegistrationFilter
    assert not [name for name in dir(stock) if name[0].isupper() and not hasattr(ours, name)]
    assert all("no meaning here" in each.__doc__ for each in (ours.SetInPlace, ours.UseFirstOrderExpOn, ours.GetDebug))


def test_rms_change_and_its_limit_are_in_millimetres():
    def run(spacing, limit):
        demons = topo.SpringDemonsRegistrationFilter().SetNumberOfLevels(1).SetMaximumRMSError(limit)
        demons.Execute(disc(12, spacing), disc(15, spacing))
        return demons.GetElapsedIterations(), demons.GetRMSChange()

    iterations, change = run(1, 0.1)
    assert 1 < iterations < 15 and change < 0.1
    assert run(4, 0.4) == pytest.approx((iterations, 4 * change))


@pytest.mark.parametrize(
    "kind",
    [topo.SpringDemonsRegistrationFilter, topo.BeltramiRegistrationFilter, topo.BSplineTopologyRegistrationFilter],
)
def test_a_subscript_sets_the_type_that_is_certified(kind):
    fixed, moving = (itk.image_from_array(array_of(disc(radius))) for radius in (14, 3))
    field = kind[SCAN, SCAN, FIELD].New(fixed, moving).GetOutput()
    assert type(field) is FIELD and sampled_range(image_of(itk.array_from_image(field)))[0].min() > 0.01
    plain = kind.New(fixed, moving).GetOutput()
    assert hasattr(plain, "TransformPoint") or type(plain) is itk.Image[itk.Vector[itk.D, 2], 2]


@pytest.mark.parametrize("kind", [topo.DisplacementFieldTopologyCorrectionFilter, topo.FieldInversionFilter])
def test_the_last_field_type_of_a_subscript_is_the_outputs(kind):
    wide = itk.Image[itk.Vector[itk.D, 2], 2]
    given = itk.image_view_from_array(
        array_of(pushed_node((9, 9))) / (1 + (kind is topo.FieldInversionFilter) * 3), ttype=wide
    )
    result = kind[wide, FIELD].New(given).GetOutput()
    assert type(result) is FIELD and topo.CertifyTopology(result).certified


def test_a_subscripted_filter_keeps_one_output_and_runs_only_when_it_must():
    fixed, moving, runs = *(itk.image_from_array(array_of(disc(radius))) for radius in (12, 15)), []
    demons = topo.SpringDemonsRegistrationFilter[SCAN, SCAN, FIELD].New(fixed, moving, NumberOfIterations=0)
    demons.AddObserver(itk.StartEvent(), lambda: runs.append(1))
    output = demons.GetOutput()
    demons.Update()
    assert len(runs) == 1 and not itk.array_from_image(output).any()
    demons.SetNumberOfIterations(15).Update()
    assert demons.GetOutput() is output and left_over(itk_warped(output)) < 0.2
    moving.Modified()
    demons.Update()
    assert len(runs) == 3


def test_subscripts_that_cannot_be_met():
    with pytest.raises(topo.InputError, match="can't hold a field"):
        topo.SpringDemonsRegistrationFilter[SCAN, SCAN, itk.Image[itk.Vector[itk.F, 3], 2]]
    with pytest.raises(topo.InputError, match="input is SimpleITK's"):
        topo.SpringDemonsRegistrationFilter[SCAN, SCAN, FIELD].New().Execute(disc(12), disc(15))


def spline_method(factors, in_place):
    method, spline = sitk.ImageRegistrationMethod(), sitk.BSplineTransformInitializer(disc(12), [2, 2])
    method.SetMetricAsMeanSquares()
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsGradientDescent(0.05, 15, estimateLearningRate=method.Never)
    method.SetShrinkFactorsPerLevel([4, 2, 1])
    method.SetSmoothingSigmasPerLevel([2, 1, 0])
    method.SetNumberOfWorkUnits(1)
    method.SetInitialTransformAsBSpline(spline, in_place, factors)
    return method, spline


@pytest.mark.parametrize("in_place", [True, False])
@pytest.mark.parametrize("factors", [[], [1, 1, 1], [1, 2, 3]])
def test_a_bspline_script_gives_the_stock_result_where_that_does_not_fold(factors, in_place):
    stock = spline_method(factors, in_place)[0].Execute(fixed=disc(12), moving=disc(15))
    method, stock = spline_method(factors, in_place)[0], stock if in_place else stock.GetNthTransform(0)
    ours = topo.BSplineTopologyConstrainedOptimizer().Execute(method, fixed=disc(12), moving=disc(15))
    assert sampled_jacobians(stock).min() > 0.01 and left_over(array_of(sitk.Resample(disc(15), ours))) < 0.6
    assert (ours.GetFixedParameters(), ours.GetParameters()) == (stock.GetFixedParameters(), stock.GetParameters())


@pytest.mark.parametrize("own_use", ["as it is", "other factors", "other start", "aborted"])
@pytest.mark.parametrize("in_place", [True, False])
@pytest.mark.parametrize("factors", [[], [1, 1, 1], [1, 2, 3]])
def test_the_optimizer_leaves_the_method_as_it_found_it(factors, in_place, own_use):
    (method, spline), (untouched, twin) = spline_method(factors, in_place), spline_method(factors, in_place)
    optimizer = topo.BSplineTopologyConstrainedOptimizer().SetMinimumJacobian(0.9)
    optimizer.SetMeshScaleFactors([1, 1, 2] if own_use == "other factors" else None)
    start = sitk.BSplineTransformInitializer(disc(12), [3, 3]) if own_use == "other start" else None
    if own_use == "aborted":
        optimizer.AddCommand(sitk.sitkIterationEvent, optimizer.Abort)
        with pytest.raises(topo.AbortedError):
            optimizer.Execute(method, disc(12), disc(15))
    else:
        last = 2 if own_use == "other factors" else [1, *factors][-1]
        mesh = optimizer.Execute(method, disc(12), disc(15), start).GetTransformDomainMeshSize()
        assert mesh == (last * (3 if start else 2),) * 2
    gc.collect()
    assert not any(spline.GetParameters()) and spline.GetFixedParameters() == twin.GetFixedParameters()
    assert not method.HasCommand(sitk.sitkIterationEvent) and method.GetInitialTransformInPlace() == in_place
    results = [each.Execute(disc(12), disc(15)) for each in (method, untouched)]
    assert results[0].GetParameters() == results[1].GetParameters() and spline.GetParameters() == twin.GetParameters()


def test_scale_factors_that_cannot_be_read_safely_are_named():
    method, spline = spline_method([1, 2, 3], True)
    sharing = sitk.ImageRegistrationMethod()
    sharing.SetInitialTransform(spline, inPlace=False)
    with pytest.warns(UserWarning, match="scale factors"):
        topo.BSplineTopologyConstrainedOptimizer().Execute(method, disc(12), disc(15))
    assert not any(sharing.GetInitialTransform().GetParameters())
