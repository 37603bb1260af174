"""Lists of points as people save them: elastix's point files, and tables."""

import csv
import io
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sitktopo.adapters.reading import reading
from sitktopo.adapters.text import encoding_of, list_bytes, number_in
from sitktopo.errors import InputError

POINT_SUFFIXES = (".csv", ".tsv", ".txt", ".pts")
AXIS_NAME = re.compile(r"([xyzlps])\s*(?:[(\[_]?mm[)\]]?)?")
SLICER_SPACES = {"RAS": "ras", "0": "ras", "LPS": "lps", "1": "lps"}


@dataclass
class PointList:
    """Points, and all else that their file holds, to be written back as it was."""

    points: NDArray[np.float64]
    heading: list[str]
    rows: list[list[str]]
    columns: list[int]
    separator: str
    decimal: str
    encoding: str
    # "lps", "ras" or "index", if the file says.
    space: str = ""

    def write(self, path: Path) -> None:
        with path.open("w", encoding=self.encoding, errors="surrogateescape", newline="") as stream:
            stream.writelines(f"{line}\n" for line in self.heading)
            table = csv.writer(stream, delimiter=self.separator, lineterminator="\n")
            for row, point in zip(self.rows, self.points, strict=True):
                numbers = {
                    column: f"{value:.6f}".replace(".", self.decimal)
                    for column, value in zip(self.columns, point, strict=True)
                }
                table.writerow(numbers.get(column, cell) for column, cell in enumerate(row))


def read_points(path: Path, dimension: int) -> PointList:
    """In LPS millimetres."""
    table = read_point_list(path, dimension)
    if table.space == "index":
        raise InputError(f"{path} holds voxel indices. Give physical points, under the heading 'point'.")
    if table.space == "ras":
        raise InputError(f"{path} holds RAS points. Save them from Slicer as LPS.")
    return table


def read_point_list(path: Path, dimension: int) -> PointList:
    with reading(path):
        content = list_bytes(path)
        encoding = encoding_of(content)
        # Bytes of an unknown code page can only be in labels, and go back out as they came.
        text = content.decode(encoding, errors="surrogateescape")
        lines = [
            (number, line) for number, line in enumerate(re.split(r"\r\n?|\n", text), 1) if line.strip(' \t,;"\x1a')
        ]
        first = lines[0][1].strip().lower() if lines else ""
        skipped = 2 if first in ("point", "index") else 0
        result = _table(lines, skipped, dimension, encoding)
        if named := re.search(r"CoordinateSystem\s*=\s*(\w+)", "\n".join(result.heading), re.IGNORECASE):
            if named[1].upper() not in SLICER_SPACES:
                raise InputError(f"Its coordinate system is {named[1]}. Save it from Slicer as LPS.")
            result.space = SLICER_SPACES[named[1].upper()]
        result.space = "index" if first == "index" else result.space
        if skipped and lines[1][1].strip() != str(len(result.rows)):
            raise InputError(f"Its second line promises {lines[1][1].strip()} points, and it holds {len(result.rows)}.")
        return result


def _table(lines: list[tuple[int, str]], start: int, dimension: int, encoding: str) -> PointList:
    """The table begins after a header that names the axes, or with bare numbers.

    A title may precede only a header. Above bare numbers it could be a damaged point, or name other axes.
    """
    heading = [line for _, line in lines[:start]]
    for position, (_, line) in enumerate(lines[start:], start):
        bare = all(_is_comment(earlier) for earlier in heading[start:]) and not _is_comment(line)
        for separator in "\t;,| ":
            cells = _cells(line.lstrip("# "), separator)
            if columns := _axis_columns(cells, dimension):
                # Slicer's rows have two more cells than its header names.
                width = len(cells) + 2 * line.startswith("# columns")
                return _rows([*heading, line], lines[position + 1 :], columns, width, separator, encoding)
            if bare and not any(cells[dimension:]) and np.isfinite([*map(number_in, cells)]).sum() == dimension:
                return _rows(heading, lines[position:], list(range(dimension)), dimension, separator, encoding)
        heading.append(line)
    raise InputError(
        f"No {dimension}-D points found. Give just {dimension} numbers a row, or a header that names the columns "
        f"{', '.join('xyz'[:dimension])}, in LPS millimetres."
    )


def _axis_columns(cells: list[str], dimension: int) -> list[int]:
    names = [match[1] if (match := AXIS_NAME.fullmatch(cell.strip().lower())) else "" for cell in cells]
    for axes in ("xyz", "lps"):
        if [names.count(axis) for axis in axes] == [1, 1, dimension - 2]:
            return [names.index(axis) for axis in axes[:dimension]]
    return []


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def _rows(
    heading: list[str], lines: list[tuple[int, str]], columns: list[int], width: int, separator: str, encoding: str
) -> PointList:
    rows, points, marks = [], [], set()
    for number, line in lines:
        if _is_comment(line):
            continue
        row = _cells(line, separator)
        cells = [row[column] if column < len(row) else "" for column in columns]
        point = [number_in(cell) for cell in cells]
        if not all(map(math.isfinite, point)) or any(row[width:]):
            raise InputError(f"Line {number} is not a point: {line.strip()!r}. Mend or delete it.")
        marks |= set(",.") & set("".join(cells))
        if len(marks) > 1:
            raise InputError(
                f"By line {number}, numbers hold commas and points. Use one decimal mark, and no thousands marks."
            )
        rows.append(row)
        points.append(point)
    if not rows:
        raise InputError("It has a header but no points.")
    return PointList(np.array(points), heading, rows, columns, separator, marks.pop() if marks else ".", encoding)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    return next(csv.reader(io.StringIO(line), delimiter=separator, skipinitialspace=True))
