"""Registering a series that lies in files."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, ClassVar

import SimpleITK as sitk

from sitktopo.core.claim import Claim
from sitktopo.errors import InputError
from sitktopo.filters.registration.register import registration_filter
from sitktopo.filters.series.frames import Frames, stacked
from sitktopo.filters.series.process import SeriesFilter
from sitktopo.filters.series.register import SeriesResult, resampled
from sitktopo.filters.writing import write_certified
from sitktopo.io.deformations import file_options
from sitktopo.io.image_writing import check_writable
from sitktopo.io.images import read_image
from sitktopo.io.suffixes import IMAGE_SUFFIXES, PICTURE_SUFFIXES
from sitktopo.io.tables.spreadsheets import write_table
from sitktopo.io.writing import Outputs
from sitktopo.tasks.base import BoundedTask, Outcome, Watch
from sitktopo.tasks.register import is_linear_method
from sitktopo.toolkits.contents import noted, notes_of
from sitktopo.toolkits.simple_itk import SimpleItk


@dataclass(frozen=True, kw_only=True)
class SeriesTask(BoundedTask):
    INPUTS = ("frames", "mask", "min_jacobian", "max_jacobian")
    OUTPUTS: ClassVar = {"output": IMAGE_SUFFIXES, "motion": (".tsv", ".csv"), "plot": PICTURE_SUFFIXES}

    frames: tuple[Path, ...]
    output: Path | None = None
    transforms: Path | None = None
    motion: Path | None = None
    method: str = "fluid"
    metric: str | None = None
    reference: int | None = None
    mask: Path | None = None
    stiffness: float | None = None
    slices: bool = False
    interpolation: str = "linear"
    fill: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.outputs or self.transforms):
            raise InputError("Nothing would be written. Give -o for the aligned series, or --transforms.")
        if (self.motion or self.plot) and self.method != "rigid":
            raise InputError(f"--motion and --plot show rigid motion, so they need --method rigid, not {self.method}.")
        if self.slices and len(self.frames) > 1:
            raise InputError("--slices takes the frames from one 3-D file, and several files were given.")

    def run(self, watch: Watch, moved_to: Path | None = None) -> Outcome:
        with _folder(self.transforms):
            return super().run(watch, moved_to)

    def _run(self, outputs: Outputs, watch: Watch) -> Outcome:
        frames, mask = self._read()
        frames.require_alike()
        paths = self._transform_paths(len(frames))
        for path in paths:
            outputs.reserve(path)
        if self.output:
            check_writable(self.output, stacked(iter([frames[0]] * 2), 2), frames.grids[0], self.fill)
        registration = self._bounded(registration_filter(self.method, self.metric, False).SetStiffness(self.stiffness))
        process = SeriesFilter(registration, self.reference, mask)
        with watch(process, "registering"):
            found, grid = process.Execute(frames)
        report, options = process.GetReport(), file_options(None, None, None)
        for path, content in zip(paths, found, strict=False):
            write_certified(outputs, path, content, Claim.of(registration), options)
        if self.output:
            transforms = SeriesResult(frames, found, grid, report).transforms
            aligned = resampled(frames, transforms, grid, self.interpolation, self.fill)
            outputs.write_image(self.output, self._joined(frames, aligned))
        if self.motion:
            # BIDS marks a missing value so.
            rows = [{key: "n/a" if x is None else x for key, x in asdict(each).items()} for each in report.motion]
            outputs.write(self.motion, lambda staged: write_table(staged, rows))
        if self.plot:
            from sitktopo.plots.motion import motion_figure

            outputs.write(self.plot, motion_figure(report.motion, report.doubted_frames).savefig)
        return Outcome(report)

    def _read(self) -> tuple[Frames, Any]:
        images = [read_image(path, series=len(self.frames) == 1) for path in self.frames]
        mask: Any = read_image(self.mask, labels=True, series=True) if self.mask else None
        if len(images) > 1:
            return Frames(images, [str(path) for path in self.frames]), mask
        if not self.slices:
            try:
                return Frames(images[0]), mask
            except InputError as error:
                raise InputError(f"{self.frames[0]}: {error}") from None
        if images[0].GetDimension() != 3:
            raise InputError(f"--slices needs a 3-D file, and {self.frames[0]} has size {images[0].GetSize()}.")
        if mask is not None and mask.GetDimension() == 3:
            mask = _slices(mask) if mask.GetDepth() > 1 else _slices(mask)[0]
        return Frames(_slices(images[0]), stack=SimpleItk().grid(images[0])), mask

    def _joined(self, frames: Frames, aligned: Iterator[Any]) -> sitk.Image:
        joined = frames.joined(aligned)
        return stacked(iter(joined), len(joined)) if isinstance(joined, list) else joined

    def _transform_paths(self, count: int) -> list[Path]:
        if not self.transforms:
            return []
        suffix = ".tfm" if is_linear_method(self.method) else ".h5" if self.method == "bspline" else ".nii.gz"
        paths = [self.transforms / f"frame_{n:0{max(len(str(count - 1)), 4)}}{suffix}" for n in range(count)]
        if stale := sorted(set(self.transforms.glob("frame_[0-9]*")) - {*paths, *self.frames}):
            raise InputError(
                f"{stale[0]} would be left among this series' transforms. Move it, or name another folder."
            )
        return paths


def _slices(stack: sitk.Image) -> list[sitk.Image]:
    """In the plane's own axes, since an oblique one has no 2-D direction."""
    size, guess = [*stack.GetSize()[:2], 0], sitk.ExtractImageFilter.DIRECTIONCOLLAPSETOIDENTITY
    first = sitk.Extract(stack, size, [0, 0, 0], guess) if _is_oblique(stack) else stack[:, :, 0]
    grid, values = SimpleItk().grid(first), SimpleItk().array(stack)
    return [noted(SimpleItk().image(each, grid, values.ndim > 3), notes_of(stack)) for each in values]


def _is_oblique(stack: sitk.Image) -> bool:
    return bool(abs(stack.GetDirection()[8]) < 1 - 1e-6)


@contextmanager
def _folder(path: Path | None) -> Iterator[None]:
    """It is made if need be, and goes again if the run fails."""
    if path is None or path.is_dir():
        yield
        return
    try:
        path.mkdir()
    except OSError as error:
        raise InputError(f"Can't make the folder {path}: {error.strerror}. Choose another.") from error
    try:
        yield
    except BaseException:
        with suppress(OSError):
            path.rmdir()
        raise
