"""`sitktopo batch`. Each of its commands takes the options of the single one."""

import sys
from pathlib import Path
from typing import Any

import click
from tqdm import tqdm

from sitktopo.batch.driver import RunBatch
from sitktopo.batch.plan import KINDS
from sitktopo.cli.check import check
from sitktopo.cli.common import FILE, WAIT, display_options, is_quiet, print_report
from sitktopo.cli.correct import correct
from sitktopo.cli.register import register

FIELDS = "a manifest (.csv, .tsv, .txt) with a `field` column, or the fields themselves"
SOURCES = {
    "check": FIELDS,
    "correct": FIELDS,
    "register": "a manifest with the columns `fixed` and `moving`, or with --fixed the moving images themselves",
}


def _run(command: str, sources: tuple[Path, ...], scheduler: str | None, **options: Any) -> None:
    quiet, bar = is_quiet(), tqdm(desc=command, unit=" subjects", leave=False, disable=is_quiet() or None)

    def show(row: dict[str, Any], done: int, total: int) -> None:
        bar.total = total
        bar.update()
        # A job's log has no bar, so it gets a line for each.
        if row["status"] == "failed" or not (quiet or sys.stderr.isatty()):
            status = row["status"] + " (done earlier)" * row["reused"]
            bar.write(f"[{done}/{total}] {row['id']}: {status}. {row['message']}".strip(), sys.stderr)
            sys.stderr.flush()

    with bar:
        report = RunBatch(command, sources, client=scheduler, progress=show, **options)
    print_report(report)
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
        click.Option(["--save"], type=click.Choice(kind.extras), multiple=True, help="Also save this for each."),
        click.Option(["--redo"], is_flag=True, help="Also run the subjects that are done."),
    ]
    if kind.product:
        own.append(click.Option(["--format"], metavar="EXTENSION", help="Of the fields written, such as .nrrd."))
    if any(each.name == "strict" for each in single.params):
        own.append(click.Option(["--strict"], is_flag=True, help="Exit with 3 if any alignment is in doubt."))
    if len(kind.arguments) > 1:
        own += [click.Option([f"--{each}"], type=FILE, help=f"One {each} image for all.") for each in kind.arguments]
    shared = [
        each
        for each in single.params
        if isinstance(each, click.Option) and each.expose_value and each.name not in kind.task.OUTPUTS
    ]
    text = f"Run `{name}` for each subject.\n\nSOURCES is {SOURCES[name]}."
    command = click.Command(name, callback=lambda **given: _run(name, **given), params=[*own, *shared], help=text)
    return display_options(command)  # type: ignore[return-value]


@click.group(commands=[_for_cohorts(single) for single in (check, correct, register)])
def batch() -> None:
    """Check, correct or register a cohort, here or on a Dask cluster.

    A subject that fails stops no other, and a rerun skips what is done.
    """
