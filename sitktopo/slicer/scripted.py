"""What Slicer's scripted CLI modules run: the command itself, for cubic interpolation, with Slicer's progress tags."""

import io
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

import click

from sitktopo.cli import main
from sitktopo.errors import BAD_INPUT, InputError
from sitktopo.io.staging import write_whole

# Slicer passes a bound of 0 for none, since its number boxes hold no infinity.
NO_MAXIMUM = 0.0
# Nor can its menus be left blank.
NO_METRIC = "automatic"


def run(command: str, arguments: list[str]) -> int:
    """The arguments are as the modules' XML files declare them: options, the inputs, and any output last."""
    arguments = list(arguments)
    results, maximum = _take(arguments, "--returnparameterfile"), _take(arguments, "--max_jacobian")
    arguments = [each.replace("_", "-") if each.startswith("--") else each for each in arguments]
    if maximum and float(maximum) != NO_MAXIMUM:
        arguments[:0] = ["--max-jacobian", maximum]
    if (metric := _take(arguments, "--metric")) not in (None, NO_METRIC):
        arguments[:0] = ["--metric", str(metric)]
    if command != "check":
        arguments.insert(-1, "-o")
    tags, printed = sys.stdout, io.StringIO()
    print(
        f"<filter-start><filter-name>{command}</filter-name><filter-comment>{command}</filter-comment></filter-start>"
    )

    def show(progress: float) -> None:
        print(f"<filter-progress>{progress:.3f}</filter-progress>", file=tags, flush=True)

    try:
        with redirect_stdout(printed):
            line = [command, "--interpolator", "cubic", "--json", "--quiet", *arguments]
            status = main.main(line, "sitktopo", standalone_mode=False, obj=show) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    print(f"<filter-end><filter-name>{command}</filter-name><filter-time>0</filter-time></filter-end>")
    if not printed.getvalue():
        return status
    report = json.loads(printed.getvalue())
    least, greatest = report["jacobian_range"]
    shown = {"verdict": report["verdict"], "violating": report["violating_cells"], "least": least, "greatest": greatest}
    if command == "register":
        shown |= {"compared": report["metric"], "doubts": " ".join(report["doubts"]) or "none"}
    lines = [f"{name} = {value}\n" for name, value in shown.items()]
    print(*lines, sep="", end="")
    if results:
        try:
            write_whole(Path(results), lambda path: path.write_text("".join(lines)))
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            return BAD_INPUT
    # Slicer shows no results of a module that fails, and finding a fold is no failure.
    return 0


def _take(arguments: list[str], option: str) -> str | None:
    if option not in arguments:
        return None
    at = arguments.index(option)
    value = arguments[at + 1]
    del arguments[at : at + 2]
    return value
