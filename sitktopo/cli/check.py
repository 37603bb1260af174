"""`sitktopo check`."""

from pathlib import Path

import click

from sitktopo.adapters.field_files import Meaning, read_stored
from sitktopo.adapters.tables import TABLE_SUFFIXES, write_table
from sitktopo.adapters.writing import IMAGE_SUFFIXES, Outputs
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
)
from sitktopo.errors import InputError
from sitktopo.filters.beltrami import BeltramiCoefficient
from sitktopo.filters.certification import JacobianDeterminant, TopologyCertificationFilter
from sitktopo.filters.simulation import LabelVolumeChange


@click.command()
@click.argument("field", type=FILE)
@bound_options(0.0)
@click.option("--mask", type=FILE, help="Judge only the cells that touch its nonzero voxels.")
@click.option("--statistics/--no-statistics", default=True, help="Also give SDlogJ, fold clusters and more.")
@click.option("--jacobian-map", type=FILE, help="Save J by central differences (not log J).")
@click.option("--beltrami-map", type=FILE, help="Save the conformal distortion: 0 none, 1 flat, above 1 folded.")
@click.option("--dilatation-map", type=FILE, help="Save the same as a ratio of stretches.")
@click.option("--corner-map", type=FILE, help="Save each cell's least corner Jacobian.")
@click.option("--determinant-map", type=FILE, help="Save each cell's least of the 64 determinants.")
@click.option("--lower-bound-map", type=FILE, help="Save each cell's proved lower bound.")
@click.option("--fold-labels", type=FILE, help="Save the fold clusters as a label image.")
@click.option("--labels", type=FILE, help="A label map on FIELD's grid, for --volume-table.")
@click.option("--volume-table", type=FILE, help="Save each label's volume before and after, as .csv or .tsv.")
@convention_option
@image_options
@interpolator_option
@plot_option
@run_options
def check(
    field: Path,
    min_jacobian: float | Path,
    max_jacobian: float | Path,
    mask: Path | None,
    statistics: bool,
    jacobian_map: Path | None,
    beltrami_map: Path | None,
    dilatation_map: Path | None,
    labels: Path | None,
    volume_table: Path | None,
    convention: str | None,
    reference: Path | None,
    moving: Path | None,
    interpolator: str,
    plot: Path | None,
    as_json: bool,
    threads: int | None,
    quiet: bool,
    **cell_maps: Path | None,
) -> None:
    """Prove that FIELD's Jacobian determinant J stays within bounds everywhere.

    FIELD is a displacement field, or an ITK file of a linear, B-spline or composite transform.
    """
    if bool(labels) != bool(volume_table):
        raise InputError("--labels and --volume-table go together: the label map, and where its volumes go.")
    with Outputs(files_among(field, reference, moving, min_jacobian, max_jacobian, mask, labels)) as outputs:
        outputs.reserve(plot, PICTURE_SUFFIXES)
        outputs.reserve(volume_table, TABLE_SUFFIXES)
        for path in (jacobian_map, beltrami_map, dilatation_map, *cell_maps.values()):
            outputs.reserve(path, IMAGE_SUFFIXES)
        image = read_stored(field, Meaning.of(convention, reference, moving)).content
        certification = TopologyCertificationFilter().SetMask(loaded(mask)).SetInterpolator(interpolator)
        certification.SetMinimumJacobian(loaded(min_jacobian)).SetMaximumJacobian(loaded(max_jacobian))
        certification.SetComputeStatistics(statistics or any(cell_maps.values()))
        with running(certification, "checking", threads, quiet):
            report = certification.Execute(image)
        for path, make in (
            (jacobian_map, lambda: JacobianDeterminant(image)),
            (beltrami_map, lambda: BeltramiCoefficient(image)),
            (dilatation_map, lambda: BeltramiCoefficient(image, dilatation=True)),
            (cell_maps["corner_map"], certification.GetLeastCornerJacobianImage),
            (cell_maps["determinant_map"], certification.GetLeastOf64DeterminantsImage),
            (cell_maps["lower_bound_map"], certification.GetLowerBoundImage),
            (cell_maps["fold_labels"], certification.GetFoldLabelImage),
        ):
            if path:
                outputs.write_image(path, make())
        if plot:
            from sitktopo.plots.figures import fold_figure

            outputs.write(plot, fold_figure({"": (image, report)}).savefig)
        if volume_table:
            rows = LabelVolumeChange(image, loaded(labels))
            outputs.write(volume_table, lambda path: write_table(path, rows))
    print_report(report, as_json)
    click.get_current_context().exit(0 if report.certified else 1)
