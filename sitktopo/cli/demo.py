"""`sitktopo demo`: a registration that folds, and its repair, from generated images."""

from pathlib import Path

import click
import numpy as np
import SimpleITK as sitk

from sitktopo.cli.command import Command
from sitktopo.cli.common import FILE, threads_option
from sitktopo.cli.console import Console
from sitktopo.core.claim import Claim
from sitktopo.errors import InputError
from sitktopo.filters.correction.field import DisplacementFieldTopologyCorrectionFilter
from sitktopo.filters.writing import write_certified
from sitktopo.io.formats.base import FileOptions
from sitktopo.io.registry import FIELD_SUFFIXES
from sitktopo.io.writing import Outputs


def flower(petals: int, turn: float, size: int = 96) -> sitk.Image:
    """A soft-edged flower with a dark heart."""
    y, x = np.indices((size, size)) - (size - 1) / 2
    radius, angle = np.hypot(x, y), np.arctan2(y, x)
    outline = size * (0.3 + 0.08 * np.cos(petals * angle + turn))
    shade = 50 * (1 + np.tanh((outline - radius) / 1.5)) - 30 * (1 + np.tanh((0.45 * outline - radius) / 1.5))
    return sitk.GetImageFromArray(shade.astype(np.float32))


@click.command(cls=Command)
@click.option("-o", "--output", type=FILE, default="sitktopo-demo", show_default=True, help="A folder for the files.")
@threads_option
def demo(console: Console, output: Path) -> None:
    """Let SimpleITK's demons fold a field, repair it, and draw both."""
    from sitktopo.plots.figures import fold_figure

    fixed, moving = flower(5, 0.0), flower(4, 0.6)
    demons = sitk.FastSymmetricForcesDemonsRegistrationFilter()
    demons.SetNumberOfIterations(150)
    demons.SetStandardDeviations(0.6)
    folded = demons.Execute(fixed, moving)

    correction = DisplacementFieldTopologyCorrectionFilter()
    with console.watch(correction, "correcting"):
        repaired = correction.Execute(folded)

    report = correction.GetReport()
    before, after, picture = (output / name for name in ("folded.nii.gz", "repaired.nii.gz", "before_after.png"))
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Can't make the folder {output}: {error.strerror}. Choose another with -o.") from error
    with Outputs() as outputs:
        for path in (before, after, picture):
            outputs.reserve(path, (*FIELD_SUFFIXES, ".png"))
        outputs.write_image(before, folded)
        write_certified(outputs, after, repaired, Claim.of(correction), FileOptions())
        outputs.write(picture, fold_figure({"before": (folded, report.before), "after": (repaired, report)}).savefig)
    console.print_report(report)
    click.echo(f"Saved {picture}, {before} and {after}", err=True)
