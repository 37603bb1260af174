"""The scans of a template: checked one at a time, and known from then on by their content."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import SimpleITK as sitk

from sitktopo.batch.names import subject_names
from sitktopo.core.grid import Grid
from sitktopo.errors import InputError, muted
from sitktopo.filters.registration.scans import ScanInput, channels_of
from sitktopo.io.images import read_image
from sitktopo.io.tables.manifests import column_name, is_manifest, located, read_manifest
from sitktopo.registration.intensities import to_unit
from sitktopo.template.space import Outline
from sitktopo.template.state import load_array, save_array
from sitktopo.toolkits.colour import as_grey
from sitktopo.toolkits.objects import Toolkit, is_image, toolkit_of, values_on
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.types import FilePath


class Entry(NamedTuple):
    """One scan as it was given. Each channel is an image or a path."""

    name: str
    channels: list[Any]
    place: str


@dataclass(frozen=True)
class Member:
    """What is remembered of a scan. `key` names its files in the state, and `copy` holds it if it has no file."""

    name: str
    title: str
    key: str
    digest: str
    files: tuple[Path, ...]
    copy: Path | None
    grid: Grid
    ranges: list[tuple[float, float]]
    outline: Outline

    def images(self) -> list[sitk.Image]:
        if self.copy:
            return [SimpleItk().image(values, self.grid) for values in load_array(self.copy)]
        # Whatever there is to say of the files was said when they were first read.
        with muted():
            images = [read_image(path) for path in self.files]
        if _digest(self.grid, _values(self.grid, images)) != self.digest:
            raise InputError(f"{' or '.join(map(str, self.files))} has changed since the run began. Run it again.")
        return images


class Cohort(NamedTuple):
    """`members` are in the caller's order, and `toolkit` is the caller's."""

    members: list[Member]
    toolkit: Toolkit
    inputs: list[Path]


def enrolled(scans: Any, copies: Path) -> Cohort:
    """Only one scan is held at a time. Those that have no file are copied to that folder."""
    members: list[Member] = []
    places, manifests, repeats = [], list[Path](), Counter[str]()
    toolkit: Toolkit = SimpleItk()
    for entry in _entries(scans, manifests):
        files = [each for each in entry.channels if isinstance(each, Path)]
        title = entry.place + (f" ({files[0]})" if files else f" ({entry.name})" if entry.name else "")
        with _naming(title):
            member = _member(entry, title, copies)
            _require_alike(member, members[0] if members else member)
        toolkit = toolkit if members else toolkit_of(entry.channels[0])
        repeats[member.digest] += 1
        members.append(replace(member, key=f"{member.digest[:16]}-{repeats[member.digest]}"))
        places.append(entry.place)
    if len(members) < 2:
        found = f"only {members[0].title} was" if members else "none was"
        raise InputError(f"A template needs at least two scans, and {found} given.")
    namesakes = [{"scan": each.files[0] if each.files else Path(f"/scan_{n}")} for n, each in enumerate(members, 1)]
    names = subject_names([each.name for each in members], namesakes, ["scan"], places)
    members = [replace(each, name=name) for each, (name, _) in zip(members, names, strict=True)]
    return Cohort(members, toolkit, [*manifests, *(path for each in members for path in each.files)])


def _entries(scans: Any, manifests: list[Path]) -> Iterator[Entry]:
    if _is_path(scans):
        scans = [scans]
    if is_image(scans) or not isinstance(scans, Iterable):
        raise InputError("A template is built from a list of images or files, or a manifest. Give at least two scans.")
    named = scans.items() if isinstance(scans, Mapping) else (("", each) for each in scans)
    for number, (name, scan) in enumerate(named, 1):
        if _is_path(scan) and is_manifest(path := Path(scan)):
            manifests.append(path)
            yield from _rows(path)
        else:
            channels = [Path(each).absolute() if _is_path(each) else each for each in channels_of(scan)]
            yield Entry(str(name), channels, f"scan {number}")


def _rows(manifest: Path) -> Iterator[Entry]:
    for row in read_manifest(manifest, ["scan"]):
        cells = {column_name(heading): cell for heading, cell in row.cells.items()}
        columns = ["scan"]
        while (further := f"scan_{len(columns) + 1}") in cells:
            columns.append(further)
        if blank := [name for name in columns if not cells[name]]:
            raise InputError(f"The column {blank[0]} is empty in {row.place}. Name a file there, or delete the row.")
        if row.fault:
            raise InputError(row.fault)
        yield Entry(cells.get("id", ""), [located(row.folder, cells[name]) for name in columns], row.place)


def _member(entry: Entry, title: str, copies: Path) -> Member:
    images = [read_image(each) if isinstance(each, Path) else each for each in entry.channels]
    scan = ScanInput.of(images, None, "given")
    values, files = _values(scan.grid, images), tuple(each for each in entry.channels if isinstance(each, Path))
    digest = _digest(scan.grid, values)
    copy = None if len(files) == len(images) else copies / f"{digest[:16]}.npy"
    if copy:
        save_array(copy, values)
    outline = Outline.of(scan.grid, to_unit(scan.channels[0], *scan.ranges[0]))
    return Member(entry.name, title, "", digest, files, copy, scan.grid, scan.ranges, outline)


def _require_alike(member: Member, first: Member) -> None:
    if not member.grid.same_dimension_as(first.grid):
        raise InputError(
            f"It has the size {member.grid.size}, and {first.title} has {first.grid.size}. Give only slices, or only "
            "volumes."
        )
    if len(member.ranges) != len(first.ranges):
        raise InputError(
            f"Its count of channels is {len(member.ranges)}, and that of {first.title} is {len(first.ranges)}. Give "
            "every scan the same channels."
        )


def _values(grid: Grid, images: Sequence[Any]) -> np.ndarray:
    return np.stack([values_on(grid, as_grey(each), "channel", "first channel") for each in images])


def _digest(grid: Grid, values: np.ndarray) -> str:
    geometry = np.array([*grid.size, *grid.spacing, *grid.origin, *grid.direction], "<f8") + 0.0
    digest = hashlib.sha256(geometry.tobytes())
    for channel in values:
        for plane in channel:
            digest.update(plane.astype("<f8").tobytes())
    return digest.hexdigest()


def _is_path(item: Any) -> TypeGuard[FilePath]:
    return isinstance(item, str | os.PathLike)


@contextmanager
def _naming(title: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Can't use {title}. {error}") from error
