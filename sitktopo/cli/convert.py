"""`sitktopo convert`."""

from dataclasses import replace
from pathlib import Path

import click

from sitktopo.cli.common import (
    FILE,
    convention_option,
    finish,
    image_options,
    run_options,
    running,
    spacing_option,
    then_option,
)
from sitktopo.errors import warn
from sitktopo.filters.certification import TopologyCertificationFilter
from sitktopo.filters.writing import fitted, write_and_prove
from sitktopo.io.deformations import file_options, read_chain
from sitktopo.io.formats.base import DeformationFile
from sitktopo.io.registry import ALL_SUFFIXES, CONVENTIONS, convention_named, implied, suffixes_for, usual
from sitktopo.tasks.base import Outcome, outputs_beside


@click.command()
@click.argument("field", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="Where the converted field goes.")
@click.option("--to", "target", help=f"One of {', '.join(CONVENTIONS)}.  [default: itk, or the extension's own]")
@then_option
@convention_option
@image_options
@spacing_option
@run_options
def convert(
    field: Path,
    output: Path,
    target: str | None,
    then: tuple[Path, ...],
    convention: str | None,
    reference: Path | None,
    moving: Path | None,
    spacing: str | None,
) -> None:
    """Write FIELD in another tool's convention or format. A transform is sampled on --reference if need be.

    The result is checked too: if it folds, it is still written, and the exit status is 1.
    """
    with outputs_beside([field, *then, reference, moving]) as outputs:
        wanted = convention_named("--to", target)
        outputs.reserve(output, ALL_SUFFIXES if implied(output) else suffixes_for(wanted))
        options = file_options(convention, reference, moving, field, spacing)
        stored = read_chain([field, *then], options)
        wanted = wanted or usual(output)
        options, like = (
            replace(stored.completed(options), convention=wanted),
            DeformationFile(stored.content, inverted=stored.inverted),
        )
        content = fitted(stored.content, output, options, like)
        proof = TopologyCertificationFilter()
        with running(proof, "checking"):
            report = write_and_prove(outputs, output, content, proof, options, like)
    for message in report.warnings:
        warn(message)
    finish(Outcome(report))
