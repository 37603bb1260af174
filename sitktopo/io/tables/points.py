"""Lists of points as people save them: elastix's point files, and tables."""

import csv
import io
import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sitktopo.errors import InputError, warn
from sitktopo.io.reading import reading
from sitktopo.io.suffixes import has_suffix
from sitktopo.io.tables.text import encoding_of, list_bytes, number_in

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
    # The comments among the rows, by the number of rows above them.
    comments: dict[int, list[str]] = field(default_factory=dict)
    # The lines that begin with # and are points all the same, and those that look like points and are not.
    marked_points: list[int] = field(default_factory=list)
    marked_comments: list[int] = field(default_factory=list)

    def write(self, path: Path) -> None:
        with path.open("w", encoding=self.encoding, errors="surrogateescape", newline="") as stream:
            stream.writelines(f"{line}\n" for line in self.heading)
            table = csv.writer(stream, delimiter=self.separator, lineterminator="\n")
            for count, (row, point) in enumerate(zip(self.rows, self.points, strict=True)):
                stream.writelines(f"{line}\n" for line in self.comments.get(count, ()))
                numbers = {
                    column: f"{value:.6f}".replace(".", self.decimal)
                    for column, value in zip(self.columns, point, strict=True)
                }
                table.writerow(numbers.get(column, cell) for column, cell in enumerate(row))
            stream.writelines(f"{line}\n" for line in self.comments.get(len(self.rows), ()))


def read_points(path: Path, dimension: int) -> PointList:
    """In LPS or RAS millimetres, as its `space` says. The points of a plane may have a z of zero, which is left out."""
    try:
        table = read_point_list(path, dimension)
    except InputError as error:
        if dimension == 3:
            raise
        try:
            table = read_point_list(path, 3)
        except InputError:
            raise error from None
        table = replace(table, points=in_plane(table.points, path), columns=table.columns[:2])
    if table.space == "index":
        raise InputError(f"{path} holds voxel indices. Give physical points, under the heading 'point'.")
    # Slicer wrote RAS before its files named their space.
    return replace(table, space="ras") if has_suffix(path, (".fcsv",)) and not table.space else table


def in_plane(points: NDArray[np.float64], path: Path) -> NDArray[np.float64]:
    if (off := np.abs(points[:, 2]) > 1e-6).any():
        raise InputError(f"The transform is 2-D, and point {off.argmax() + 1} of {path} has a z that is not zero.")
    return points[:, :2]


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
        if named := re.search(
            r"CoordinateSystem\s*=\s*(\w+)", "\n".join([*result.heading, *result.comments.get(0, ())]), re.IGNORECASE
        ):
            if named[1].upper() not in SLICER_SPACES:
                raise InputError(f"Its coordinate system is {named[1]}. Save it from Slicer as LPS.")
            result.space = SLICER_SPACES[named[1].upper()]
        result.space = "index" if first == "index" else result.space
        if skipped and lines[1][1].strip() != str(len(result.rows)):
            raise InputError(f"Its second line promises {lines[1][1].strip()} points, and it holds {len(result.rows)}.")
    if marked := result.marked_points:
        warn(f"In {path}, {len(marked)} rows begin with # and are read as labelled points, first line {marked[0]}.")
    if marked := result.marked_comments:
        warn(f"In {path}, {len(marked)} rows begin with # and are taken for comments, first line {marked[0]}.")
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
                return _rows(heading[:start], lines[start:], list(range(dimension)), dimension, separator, encoding)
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
    table, marks = PointList(np.empty(0), heading, [], columns, separator, ".", encoding), set()
    points: list[list[float]] = []
    for number, line in lines:
        row = _cells(line, separator)
        cells = [row[column] if column < len(row) else "" for column in columns]
        point = [number_in(cell) for cell in cells]
        is_point = all(map(math.isfinite, point)) and not any(row[width:])
        if _is_comment(line) and not is_point:
            table.comments.setdefault(len(points), []).append(line)
            table.marked_comments += [number] * (len(re.findall(r"\d+", line)) >= len(columns))
            continue
        if not is_point:
            raise InputError(f"Line {number} is not a point: {line.strip()!r}. Mend or delete it.")
        table.marked_points += [number] * _is_comment(line)
        marks |= set(",.") & set("".join(cells))
        if len(marks) > 1:
            raise InputError(
                f"By line {number}, numbers hold commas and points. Use one decimal mark, and no thousands marks."
            )
        table.rows.append(row)
        points.append(point)
    if not points:
        raise InputError("It has a header but no points.")
    table.points, table.decimal = np.array(points), marks.pop() if marks else "."
    return table


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    return next(csv.reader(io.StringIO(line), delimiter=separator, skipinitialspace=True))
