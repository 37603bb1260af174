"""Rows of a report as a CSV or TSV file."""

import csv
from collections.abc import Sequence
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

from sitktopo.adapters.suffixes import has_suffix


def write_table(path: Path, rows: Sequence[Any]) -> None:
    """The rows are dataclasses of one kind, whose fields head the columns."""
    with path.open("w", encoding="utf-8", newline="") as stream:
        table = csv.writer(stream, delimiter="\t" if has_suffix(path, (".tsv",)) else ",", lineterminator="\n")
        table.writerows([[field.name for field in fields(rows[0])], *map(astuple, rows)])
