"""Lists of points as people save them: elastix's point files, and tables."""

import codecs
import csv
import io
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sitktopo.adapters.reading import reading
from sitktopo.errors import InputError

POINT_SUFFIXES = (".csv", ".tsv", ".txt", ".pts")
AXIS_NAME = re.compile(r"([xyzlps])\s*(?:[(\[_]?mm[)\]]?)?")
# Spreadsheets write UTF-32 and UTF-16 with a mark; the longer one begins like the shorter.
MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))


@dataclass
class PointList:
    """Points in LPS millimetres, and all else that their file holds, to be written back as it was."""

    points: NDArray[np.float64]
    heading: list[str]
    rows: list[list[str]]
    columns: list[int]
    separator: str
    decimal: str
    encoding: str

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
    with reading(path):
        content = path.read_bytes()
        encoding = _encoding(content)
        # Bytes of an unknown code page can only be in labels, and go back out as they came.
        text = content.decode(encoding, errors="surrogateescape")
        lines = [
            (number, line) for number, line in enumerate(re.split(r"\r\n?|\n", text), 1) if line.strip(' \t,;"\x1a')
        ]
        first = lines[0][1].strip().lower() if lines else ""
        if first == "index":
            raise InputError("It holds voxel indices. Give physical points, under the heading 'point'.")
        if any(re.search(r"CoordinateSystem\s*=\s*(RAS|0)", line) for _, line in lines[:5]):
            raise InputError("Its points are RAS. Save them from Slicer as LPS.")
        skipped = 2 if first == "point" else 0
        result = _table(lines, skipped, dimension, encoding)
        if skipped and lines[1][1].strip() != str(len(result.rows)):
            raise InputError(f"Its second line promises {lines[1][1].strip()} points, and it holds {len(result.rows)}.")
        return result


def _encoding(content: bytes) -> str:
    for mark, name in (*MARKS, (codecs.BOM_UTF8, "utf-8-sig")):
        if content.startswith(mark):
            return name
    if b"\0" in content[:2]:
        return "utf-16-le" if content[0] else "utf-16-be"
    return "utf-8"


def _table(lines: list[tuple[int, str]], start: int, dimension: int, encoding: str) -> PointList:
    """The table begins at a header that names the axes, or at a row of bare numbers."""
    for position, (_, line) in enumerate(lines[start:], start):
        for separator in "\t;,| ":
            cells = _cells(line, separator)
            names = [match[1] if (match := AXIS_NAME.fullmatch(cell.strip().lower())) else "" for cell in cells]
            axes = next(
                (axes for axes in ("xyz", "lps") if all(names.count(axis) == 1 for axis in axes[:dimension])),
                "",
            )
            if axes and not (dimension == 2 and axes[2] in names):
                columns, position = [names.index(axis) for axis in axes[:dimension]], position + 1
            elif len([cell for cell in cells if cell]) == dimension and all(
                math.isfinite(_number(cell)) for cell in cells[:dimension]
            ):
                columns = list(range(dimension))
            else:
                continue
            return _rows([line for _, line in lines[:position]], lines[position:], columns, separator, encoding)
        # A title may be passed over, but not what could be a damaged point.
        if not line.lstrip().startswith("#") and math.isfinite(_number(re.split(r"[\s;,|]+", line.strip())[0])):
            break
    raise InputError(
        f"No {dimension}-D points found. Give {dimension} numbers a row, or a header that names the columns "
        f"{', '.join('xyz'[:dimension])}, in LPS millimetres."
    )


def _rows(
    heading: list[str], lines: list[tuple[int, str]], columns: list[int], separator: str, encoding: str
) -> PointList:
    rows, points, marks = [], [], set()
    width = len(_cells(heading[-1], separator)) if heading and AXIS_NAME.search(heading[-1].lower()) else 0
    for number, line in lines:
        if line.lstrip().startswith("#"):
            continue
        row = _cells(line, separator)
        cells = [row[column] if column < len(row) else "" for column in columns]
        point = [_number(cell) for cell in cells]
        if not all(map(math.isfinite, point)) or any(row[max(width, columns[-1] + 1) :]):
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


def _number(cell: str) -> float:
    try:
        return float(cell.replace("\N{MINUS SIGN}", "-").replace(",", "."))
    except ValueError:
        return math.nan
