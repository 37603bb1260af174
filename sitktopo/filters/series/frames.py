"""A series as the user gives it, cut into frames, and joined again in the same form."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np
import SimpleITK as sitk

from sitktopo.core.grid import Grid
from sitktopo.errors import CorrectionError, InputError
from sitktopo.toolkits.contents import Note, noted, notes_of
from sitktopo.toolkits.objects import is_image, toolkit_of
from sitktopo.toolkits.series import frame_grid, grid_of_frames
from sitktopo.toolkits.types import Image


class Frames:
    """A 4-D image or a list of images. `names` say where each came from, for messages.

    `stack` is the grid of a 3-D image whose slices they are.
    """

    def __init__(self, series: Any, names: Sequence[str] = (), stack: Grid | None = None) -> None:
        self._names, self._stack = names, stack
        self._whole: Any = series if is_image(series) else None
        if isinstance(series, str) or (self._whole is None and not isinstance(series, Sequence)):
            raise InputError(
                f"A series is a 4-D image or a list of images, not a {type(series).__name__}. Use sitk.ReadImage."
            )
        self._list = [] if self._whole is not None else list(series)
        for number, frame in enumerate(self._list):
            if not is_image(frame):
                raise InputError(f"{self.name(number)} is a {type(frame).__name__}, not an image. Use sitk.ReadImage.")
        self.toolkit = toolkit_of(self._list[0] if self._list else series)
        self.grids = [toolkit_of(each).grid(each) for each in self._list] if self._whole is None else self._grids()

    def _grids(self) -> list[Grid]:
        grid = self.toolkit.grid(self._whole)
        if grid.dimension != 4:
            hint = " If its slices are the frames, give them as a list, or use --slices." * (grid.dimension == 3)
            raise InputError(
                f"This is a single scan of size {grid.size}, and a series needs at least two frames.{hint}"
            )
        own = grid_of_frames(self._whole) if isinstance(self._whole, sitk.Image) else frame_grid(grid, 3)
        return [own] * grid.size[3]

    def __len__(self) -> int:
        return len(self.grids)

    def __getitem__(self, number: int) -> Any:
        if self._whole is None:
            return self._list[number]
        values = self.toolkit.array(self._whole)
        frame = self.toolkit.image(values[number], self.grids[number], values.ndim > 4)
        return noted(frame, notes_of(self._whole)) if isinstance(frame, sitk.Image) else frame

    def name(self, number: int) -> str:
        return f"Frame {number}" + (f" ({self._names[number]})" if self._names else "")

    @contextmanager
    def naming(self, number: int) -> Iterator[None]:
        """An error about one frame says which."""
        try:
            yield
        except (InputError, CorrectionError) as error:
            error.args = (f"{self.name(number)}: {error}",)
            raise

    def require_alike(self) -> None:
        if len(self) < 2:
            found = f"only frame 0{f' ({self._names[0]})' if self._names else ''}" if len(self) else "none"
            raise InputError(
                f"A series needs at least two frames, and this one has {found}. A single scan has no motion."
            )
        sizes = [grid.size for grid in self.grids]
        usual = max(dict.fromkeys(sizes), key=sizes.count)
        for number, size in enumerate(sizes):
            if size != usual:
                raise InputError(
                    f"{self.name(number)} has size {size}, and frame {sizes.index(usual)} has {usual}. "
                    "Resample the frames onto one grid, or leave that one out."
                )
        if len(usual) > 3:
            raise InputError(f"{self.name(0)} is itself a series, of size {usual}. Give one series, or its frames.")

    def joined(self, frames: Iterator[Image]) -> Any:
        """New frames, in the form in which these came."""
        if self._stack:
            values = np.stack([self.toolkit.array(each) for each in frames])
            return self.toolkit.image(values, self._stack, values.ndim > 3)
        return list(frames) if self._whole is None else stacked(frames, len(self), self.toolkit.grid(self._whole))


def stacked(frames: Iterator[Image], count: int, timing: Grid | None = None) -> Any:
    """As a 4-D image, with the axis of time that `timing` has. A picture becomes a volume of one slice."""
    first = next(frames)
    toolkit, is_vector = toolkit_of(first), first.GetNumberOfComponentsPerPixel() > 1
    grid, values = toolkit.grid(first), np.empty((count, *toolkit.array(first).shape), toolkit.array(first).dtype)
    for number, frame in enumerate(chain([first], frames)):
        own = toolkit.array(frame)
        if own.shape != values.shape[1:]:
            raise InputError(f"Frame {number} has other channels than frame 0, so no 4-D image can hold both.")
        values = values.astype(np.result_type(values, own), copy=False)
        values[number] = own
    known, direction = grid.dimension, np.reshape(timing.direction, (4, 4)) if timing else np.eye(4)
    direction[:known, :known] = np.reshape(grid.direction, (known, known))
    spacing, origin = (timing.spacing, timing.origin) if timing else ((1.0,) * 4, (0.0,) * 4)
    whole = Grid(
        (*(*grid.size, 1)[:3], count),
        (*grid.spacing, *spacing[known:]),
        (*grid.origin, *origin[known:]),
        tuple(direction.ravel().tolist()),
    )
    image = toolkit.image(values, whole, is_vector)
    if isinstance(first, sitk.Image):
        noted(noted(image, notes_of(first)), {Note.planes: known == 2})
    return image
