"""`sitktopo correct`."""

from dataclasses import replace
from pathlib import Path

import click
import SimpleITK as sitk

from sitktopo.adapters.field_files import Meaning, read_stored
from sitktopo.adapters.reading import TRANSFORMS, has_suffix
from sitktopo.adapters.writing import FIELD_SUFFIXES, TRANSFORM_SUFFIXES, Outputs
from sitktopo.cli.common import (
    FILE,
    PICTURE_SUFFIXES,
    bound_options,
    convention_option,
    files_among,
    image_options,
    interpolator_option,
    loaded,
    plot_option,
    print_report,
    run_options,
    running,
    write_certified,
)
from sitktopo.correction.cyclic import VARIANTS
from sitktopo.errors import InputError
from sitktopo.filters.bspline_correction import BSplineTopologyCorrectionFilter
from sitktopo.filters.correction import METHODS, DisplacementFieldTopologyCorrectionFilter


@click.command()
@click.argument("field", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="Where the corrected field goes.")
@bound_options(0.01)
@click.option("--pinned-mask", type=FILE, help="Its nonzero voxels keep their vectors.")
@click.option("--pin-border", is_flag=True, help="The nodes on the grid's faces keep their vectors.")
@click.option("--method", type=click.Choice(METHODS), default=METHODS[0], show_default=True)
@click.option(
    "--variant", type=click.Choice(VARIANTS), help="cyclic: how the projections alternate.  [default: serial]"
)
@click.option("--determinants", type=click.Choice([8, 64]), help="cyclic: how many a cell.  [default: 8]")
@click.option("--block-size", type=click.IntRange(0), help="cyclic: move only blocks this wide.  [default: all]")
@click.option("--error-measures", is_flag=True, help="Also report the change of gradients and cell volumes.")
@convention_option
@image_options
@interpolator_option
@plot_option
@run_options
def correct(
    field: Path,
    output: Path,
    min_jacobian: float | Path,
    max_jacobian: float | Path,
    pinned_mask: Path | None,
    pin_border: bool,
    method: str,
    variant: str | None,
    determinants: int | None,
    block_size: int | None,
    error_measures: bool,
    convention: str | None,
    reference: Path | None,
    moving: Path | None,
    interpolator: str,
    plot: Path | None,
    as_json: bool,
    threads: int | None,
    quiet: bool,
) -> None:
    """Write the certified field nearest to FIELD, or for a B-spline or composite file, the nearest such transform."""
    if method != "cyclic" and (variant or determinants or block_size):
        raise InputError("--variant, --determinants and --block-size belong to --method cyclic.")
    with Outputs(files_among(field, reference, moving, min_jacobian, max_jacobian, pinned_mask)) as outputs:
        outputs.reserve(plot, PICTURE_SUFFIXES)
        outputs.reserve(output, FIELD_SUFFIXES + TRANSFORM_SUFFIXES * has_suffix(field, TRANSFORMS))
        meaning = Meaning.of(convention, reference, moving)
        stored = read_stored(field, meaning)
        image, meaning = stored.content, replace(meaning, convention=stored.array.convention if stored.array else None)
        correction: DisplacementFieldTopologyCorrectionFilter | BSplineTopologyCorrectionFilter
        if isinstance(image, sitk.Image):
            correction = DisplacementFieldTopologyCorrectionFilter()
            correction.SetPinnedMask(loaded(pinned_mask)).SetPinBorder(pin_border).SetMethod(method)
            correction.SetCyclicVariant(variant or "serial").SetCyclicDeterminants(determinants or 8)
            correction.SetCyclicBlockSize(block_size or 0).SetComputeErrorMeasures(error_measures)
        elif pinned_mask or pin_border or method == "cyclic" or error_measures:
            raise InputError(
                f"{field} holds a {image.GetName()}. Only a displacement field can have pinned nodes, cyclic "
                "projections or error measures."
            )
        elif not has_suffix(output, TRANSFORM_SUFFIXES):
            raise InputError(f"{field} holds a {image.GetName()}, which {output} can't. End its name with .h5 or .tfm.")
        else:
            correction = BSplineTopologyCorrectionFilter()
        correction.SetMinimumJacobian(loaded(min_jacobian)).SetMaximumJacobian(loaded(max_jacobian))
        correction.SetInterpolator(interpolator)
        with running(correction, "correcting", threads, quiet):
            image = correction.Execute(stored.array or image)
        bounds = correction.GetMinimumJacobian(), correction.GetMaximumJacobian()
        write_certified(outputs, output, image, correction, bounds, meaning, stored)
        if plot:
            from sitktopo.plots.figures import fold_figure

            report = correction.GetReport()
            outputs.write(
                plot, fold_figure({"before": (stored.content, report.before), "after": (image, report)}).savefig
            )
    print_report(correction.GetReport(), as_json)
