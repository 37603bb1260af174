"""`sitktopo batch`. Each of its commands takes the options of the single one."""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import click
from tqdm import tqdm

from sitktopo.batch.driver import RunBatch
from sitktopo.batch.kinds import KINDS
from sitktopo.cli.apply import apply
from sitktopo.cli.check import check
from sitktopo.cli.command import Command
from sitktopo.cli.common import FILE, WAIT
from sitktopo.cli.console import Console
from sitktopo.cli.correct import correct
from sitktopo.cli.invert import invert
from sitktopo.cli.register import register

FIELDS = "a manifest (.csv, .tsv, .txt) with a `field` column, or the fields themselves"
SOURCES = {
    "check": FIELDS,
    "correct": FIELDS,
    "register": "a manifest with the columns `fixed` and `moving`, or with --fixed the moving images themselves",
    "apply": "a manifest with the columns `transform` and `input`, or with either as an option the other's files",
    "invert": FIELDS,
}


def _run(command: str, console: Console, sources: tuple[Path, ...], scheduler: str | None, **options: Any) -> None:
    console.resumes = True
    bar = tqdm(desc=command, unit=" subjects", leave=False, disable=console.quiet or None)

    def show(row: dict[str, Any], done: int, total: int) -> None:
        bar.total = total
        bar.update()
        # A job's log has no bar, so it gets a line for each.
        if row["status"] == "failed" or console.is_log:
            status = row["status"] + " (done earlier)" * row["reused"]
            bar.write(f"[{done}/{total}] {row['id']}: {status}. {row['message']}".strip(), sys.stderr)
            sys.stderr.flush()

    with bar:
        report = RunBatch(command, sources, client=scheduler, progress=show, **options)
    console.print_report(report)
    click.get_current_context().exit(report.exit_status)


def _for_cohorts(single: click.Command) -> click.Command:
    name = str(single.name)
    kind, count = KINDS[name], click.IntRange(1)
    own = [
        click.Argument(["sources"], type=FILE, nargs=-1, required=True),
        click.Option(["-o", "--output"], type=FILE, required=True, help="A folder for the results and summary.csv."),
        click.Option(["--scheduler"], metavar="ADDRESS", help="Run on this Dask scheduler.  [default: this machine]"),
        click.Option(["--wait"], **WAIT),
        click.Option(["--workers"], type=count, help="How many subjects at once.  [default: one a core]"),
        click.Option(["--threads"], type=count, help="For each subject.  [default: the cores left over]"),
        click.Option(["--redo"], is_flag=True, help="Also run the subjects that are done."),
    ]
    if kind.extras:
        own.append(
            click.Option(["--save"], type=click.Choice(kind.extras), multiple=True, help="Also save this for each.")
        )
    if kind.product:
        own.append(click.Option(["--format"], metavar="EXTENSION", help="Of the results, such as .nrrd."))
    if any(each.name == "strict" for each in single.params):
        own.append(click.Option(["--strict"], is_flag=True, help="Exit with 3 if any alignment is in doubt."))
    if len(kind.arguments) > 1:
        own += [click.Option([f"--{each}"], type=FILE, help=f"One {each} file for all.") for each in kind.arguments]
    shared = [each for each in single.params if isinstance(each, click.Option) and each.name in kind.options]
    text = f"Run `{name}` for each subject.\n\nSOURCES is {SOURCES[name]}."
    return Command(name, callback=partial(_run, name), params=[*own, *shared], help=text)


@click.group(commands=[_for_cohorts(single) for single in (check, correct, register, apply, invert)])
def batch() -> None:
    """Run a command for each subject of a cohort, here or on a Dask cluster.

    A subject that fails stops no other, and a rerun skips what is done.
    """
