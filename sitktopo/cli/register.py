"""`sitktopo register`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import SimpleITK as sitk

from sitktopo.adapters.field_files import Meaning, read_transform
from sitktopo.adapters.reading import TRANSFORMS, has_suffix, read_image
from sitktopo.adapters.simple_itk import SimpleItk
from sitktopo.adapters.warping import warp_image
from sitktopo.adapters.writing import FIELD_SUFFIXES, IMAGE_SUFFIXES, Outputs
from sitktopo.cli.common import (
    FILE,
    PICTURE_SUFFIXES,
    bound_options,
    files_among,
    interpolator_option,
    loaded,
    plot_option,
    print_report,
    run_options,
    running,
    write_certified,
)
from sitktopo.errors import InputError
from sitktopo.filters.mapping import FieldInversionFilter
from sitktopo.filters.register import METHODS, RegistrationResult, registration_filter
from sitktopo.filters.registration import RegistrationFilter
from sitktopo.registration.distortion import MEASURES
from sitktopo.registration.metrics import METRICS

# Each option's method and parameter.
METHOD_OPTIONS = {
    "grid_spacing": ("bspline", "GridSpacing"),
    "spline_order": ("bspline", "Order"),
    "bending_weight": ("bspline", "BendingWeight"),
    "symmetric": ("bspline", "Symmetric"),
    "measure": ("beltrami", "Measure"),
    "first_order_weight": ("beltrami", "FirstOrderWeight"),
    "second_order_weight": ("beltrami", "SecondOrderWeight"),
    "distortion_weight": ("beltrami", "DistortionWeight"),
    "fixed_landmarks": ("beltrami", "FixedLandmarks"),
    "moving_landmarks": ("beltrami", "MovingLandmarks"),
    "landmarks_only": ("beltrami", "LandmarksOnly"),
}


def _set_method_options(registration: RegistrationFilter, method: str, options: dict[str, Any]) -> None:
    for option, value in options.items():
        owner, name = METHOD_OPTIONS[option]
        if value is None:
            continue
        if owner != method:
            raise InputError(f"--{option.replace('_', '-')} belongs to --method {owner}, not to {method}.")
        getattr(registration, f"Set{name}")(value)


@click.command()
@click.argument("fixed", type=FILE)
@click.argument("moving", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="The field (.nii.gz, .nrrd) or transform (.h5).")
@click.option("--method", type=click.Choice(list(METHODS)), default="fluid", show_default=True)
@click.option(
    "--metric",
    type=click.Choice(list(METRICS)),
    help="Use mi across contrasts.  [default: lncc; spring: ssd]",
)
@click.option("--affine/--no-affine", default=True, help="Align affinely first.  [default: yes]")
@click.option("--initial-transform", type=FILE, help="Start from this transform or field.")
@click.option("--fixed-mask", type=FILE, help="Compare only its nonzero voxels.")
@click.option("--moving-mask", type=FILE, help="The same, on the moving grid.")
@click.option("--grid-spacing", type=float, help="bspline: the control grid's, in mm.  [default: 5 voxels]")
@click.option("--spline-order", type=click.IntRange(1, 3), help="bspline: 1, 2 or 3.  [default: 3]")
@click.option("--bending-weight", type=float, help="bspline: how much bending costs.")
@click.option("--symmetric", is_flag=True, default=None, help="bspline: weigh --metric ssd by 1 + J.")
@click.option("--measure", type=click.Choice(MEASURES), help="beltrami: which distortion.  [default: beltrami]")
@click.option("--first-order-weight", type=float, help="beltrami: how much stretching costs.")
@click.option("--second-order-weight", type=float, help="beltrami: how much bending costs.")
@click.option("--distortion-weight", type=float, help="beltrami: how much distortion costs.")
@click.option("--fixed-landmarks", type=FILE, help="beltrami: points in FIXED, from elastix, Slicer or a table.")
@click.option("--moving-landmarks", type=FILE, help="beltrami: their partners in MOVING.")
@click.option("--landmarks-only", is_flag=True, default=None, help="beltrami: ignore the intensities.")
@bound_options(0.01)
@click.option("--warped", type=FILE, help="Also save the moving image on the fixed grid.")
@click.option("--inverse", type=FILE, help="Also save the inverse, on the moving grid.")
@click.option("--convention", help="Of the fields written and any initial one, as in `convert`.  [default: itk]")
@interpolator_option
@plot_option
@run_options
def register(
    fixed: Path,
    moving: Path,
    output: Path,
    method: str,
    metric: str | None,
    affine: bool,
    initial_transform: Path | None,
    fixed_mask: Path | None,
    moving_mask: Path | None,
    min_jacobian: float | Path,
    max_jacobian: float | Path,
    warped: Path | None,
    inverse: Path | None,
    convention: str | None,
    interpolator: str,
    plot: Path | None,
    as_json: bool,
    threads: int | None,
    quiet: bool,
    **method_options: Any,
) -> None:
    """Register MOVING to FIXED, and write the certified map from fixed to moving points."""
    inputs = files_among(fixed, moving, initial_transform, fixed_mask, moving_mask, min_jacobian, max_jacobian)
    with Outputs(inputs + files_among(*method_options.values())) as outputs:
        if interpolator == "cubic" and (inverse or (method == "bspline" and not has_suffix(output, TRANSFORMS))):
            raise InputError(
                "An inverse, or a B-spline's field, is certified for linear interpolation. Correct it after."
            )
        outputs.reserve(plot, PICTURE_SUFFIXES)
        outputs.reserve(output, FIELD_SUFFIXES)
        outputs.reserve(inverse, FIELD_SUFFIXES)
        outputs.reserve(warped, IMAGE_SUFFIXES)
        fixed_image, moving_image = read_image(fixed), read_image(moving)
        meaning = Meaning.of(convention, fixed_image, moving_image)
        registration = registration_filter(method, metric, affine).SetInterpolator(interpolator)
        registration.SetFixedMask(loaded(fixed_mask)).SetMovingMask(loaded(moving_mask))
        registration.SetMinimumJacobian(loaded(min_jacobian)).SetMaximumJacobian(loaded(max_jacobian))
        _set_method_options(registration, method, method_options)
        if initial_transform:
            registration.SetInitialTransform(
                read_transform(
                    initial_transform,
                    replace(meaning, convention=None) if has_suffix(initial_transform, TRANSFORMS) else meaning,
                )
            )
        with running(registration, "registering", threads, quiet):
            found = registration.Execute(fixed_image, moving_image)
        result, more = RegistrationResult(found, registration, fixed_image, moving_image), {}
        write_certified(
            outputs,
            output,
            found if has_suffix(output, TRANSFORMS) else result.field,
            registration,
            (registration.GetMinimumJacobian(), registration.GetMaximumJacobian()),
            meaning,
        )
        if warped:
            transform = (
                found
                if has_suffix(output, TRANSFORMS) and method == "bspline"
                else SimpleItk().transform(sitk.Image(result.field))
            )
            outputs.write_image(warped, warp_image(moving_image, fixed_image, transform, "linear", threads))
        if plot:
            from sitktopo.plots.figures import registration_figure

            outputs.write(plot, registration_figure(fixed_image, moving_image, result).savefig)
        if inverse:
            inversion = FieldInversionFilter().SetReferenceImage(moving_image)
            with running(inversion, "inverting", threads, quiet):
                field = inversion.Execute(result.field)
            write_certified(outputs, inverse, field, inversion, meaning=replace(meaning, moving=meaning.reference))
            more["inverse"] = inversion.GetReport()
    print_report(result.report, as_json, **more)
