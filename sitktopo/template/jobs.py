"""What a worker does for one scan. Each job ends by writing its record, and one that has a record is done."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from sitktopo.batch.jobs import result_of
from sitktopo.batch.summary import Result
from sitktopo.core.claim import Claim
from sitktopo.core.field import Bounds, Field
from sitktopo.core.grid import Grid
from sitktopo.core.workers import Workers
from sitktopo.correction.final import correct_in_place
from sitktopo.filters.registration.base import RegistrationFilter
from sitktopo.filters.registration.register import RegistrationResult
from sitktopo.filters.registration.scans import ScanInput
from sitktopo.filters.writing import write_certified
from sitktopo.inversion import ExtrapolatedField
from sitktopo.io.deformations import file_options
from sitktopo.io.writing import Outputs
from sitktopo.registration.intensities import to_unit
from sitktopo.report import RegistrationReport
from sitktopo.template.cohort import Member
from sitktopo.template.settings import Settings
from sitktopo.template.space import Array, as_moves, between_planes, moved
from sitktopo.template.state import load_array, save_array, save_record
from sitktopo.toolkits.simple_itk import SimpleItk

# What a scan counts for where it has no voxels. Its edge goes on there, so the template has no false edge.
BEYOND = 1e-3


@dataclass(frozen=True, kw_only=True)
class ScanJob:
    """`folder` is the template's, and `step` the one in its state that this job writes to."""

    folder: Path
    step: Path
    member: Member

    @property
    def stem(self) -> str:
        return f"{self.step.name}-{self.member.key}"

    @property
    def record(self) -> Path:
        return self.step / f"{self.member.key}.json"

    @property
    def array(self) -> Path:
        return self.record.with_suffix(".npy")

    def carry_out(self, threads: int) -> Result:
        before = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(threads)
        try:
            return result_of(self._recorded, self.folder)
        finally:
            sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(before)

    def _recorded(self) -> Result:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            content = self._run()
        said = [str(each.message) for each in caught if issubclass(each.category, UserWarning)]
        # A registration's own warnings are its doubts, or concern a map that is not the one delivered.
        known = content.pop("reported", ())
        save_record(self.record, {**content, "warnings": [each for each in said if each not in known]})
        return Result("certified", 0)

    def _run(self) -> dict[str, Any]:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class AlignJob(ScanJob):
    """Finds the linear map from the seed to a scan."""

    seed: Member
    settings: Settings

    def _run(self) -> dict[str, Any]:
        findings = _findings(self._registered(self.settings.first_registration()))
        linear = between_planes(self.seed.grid, self.member.grid) @ findings["linear"]
        return {**findings, "linear": linear, "seed": self.seed.key}

    def _registered(self, registration: RegistrationFilter) -> RegistrationReport:
        """A slice's registration stays within its plane, so the two are first laid in one."""
        back, moving = np.linalg.inv(between_planes(self.seed.grid, self.member.grid)), self.member.images()
        for image in moving:
            image.SetOrigin(moved(back, np.array(image.GetOrigin())).tolist())
            image.SetDirection(
                (back[:-1, :-1] @ np.reshape(image.GetDirection(), (len(back) - 1, -1))).ravel().tolist()
            )
        registration.Execute(self.seed.images(), moving)
        return registration.GetReport()


@dataclass(frozen=True, kw_only=True)
class PlanJob(AlignJob):
    """Finds the plan for a typical pair. The first template is too blurred to show how alike the scans are."""

    def _run(self) -> dict[str, Any]:
        return {"plan": self._registered(self.settings.registration(None, affine=True)).plan}


@dataclass(frozen=True, kw_only=True)
class RegisterJob(ScanJob):
    """Registers a scan to a template. It keeps the map's linear part, and the displacements that come before that."""

    template: Path
    grid: Grid
    start: Array
    settings: Settings
    plan: dict[str, Any]
    is_first: bool

    def _run(self) -> dict[str, Any]:
        fixed = [SimpleItk().image(values, self.grid) for values in load_array(self.template)]
        moving = self.member.images()
        start = sitk.AffineTransform(self.start[:-1, :-1].ravel().tolist(), self.start[:-1, -1].tolist())
        registration = self.settings.registration(self.plan, affine=self.is_first).SetReportDoubts(self.is_first)
        found = registration.SetInitialTransform(start).Execute(fixed, moving)
        result = RegistrationResult(found, registration, fixed[0], moving[0])
        findings = _findings(result.report)
        residual = as_moves(np.linalg.inv(findings["linear"]), self.grid, SimpleItk().array(result.field))
        save_array(self.array, residual.astype(np.float32))
        return findings


@dataclass(frozen=True, kw_only=True)
class CarryJob(ScanJob):
    """Resamples a scan into the mean space, once, through the fields in `moves` and then the map `linear`.

    It keeps the weighted channels, and last the weights.
    """

    grid: Grid
    linear: Array
    moves: tuple[Path, Path] | None = None

    def _run(self) -> dict[str, Any]:
        self._carry(self._field(), sitk.sitkLinear)
        return {}

    def _field(self) -> sitk.Image:
        before: Any = 0.0
        if self.moves:
            first, second = (Field(load_array(path).astype(float), self.grid) for path in self.moves)
            before = np.empty((*self.grid.shape, self.grid.dimension))
            with _workers() as workers:
                ExtrapolatedField(second, workers).compose(first, Field(before, self.grid))
        return SimpleItk().image(as_moves(self.linear, self.grid, before), self.grid, vector=True)

    def _carry(self, field: sitk.Image, interpolator: int) -> None:
        scan, grid = ScanInput.of(self.member.images(), None, "given"), self.grid
        transform = SimpleItk().transform(field)

        def resampled(values: np.ndarray, how: int, extends: bool) -> np.ndarray:
            image, geometry = SimpleItk().image(values, scan.grid), (grid.origin, grid.spacing, grid.direction)
            return SimpleItk().array(
                sitk.Resample(image, grid.size, transform, how, *geometry, 0, sitk.sitkFloat32, extends)
            )

        inside = np.ones(scan.grid.shape, np.float32) if scan.mask is None else scan.mask
        weight = resampled(inside, sitk.sitkLinear, False) + np.float32(BEYOND)
        units = (to_unit(values, *span) for values, span in zip(scan.channels, scan.ranges, strict=True))
        channels = [weight * resampled(unit, interpolator, True).clip(unit.min(), unit.max()) for unit in units]
        save_array(self.array, np.stack([*channels, weight]))


@dataclass(frozen=True, kw_only=True)
class FinishJob(CarryJob):
    """Also writes the scan's whole map, certified, and resamples with a spline, which blurs less."""

    claim: Claim
    output: Path

    def _run(self) -> dict[str, Any]:
        image = self._field()
        field = Field(SimpleItk().array(image, writable=True), self.grid, self.claim.interpolator == "cubic")
        with _workers() as workers:
            correction = correct_in_place(field, Bounds.uniform(self.claim.minimum, self.claim.maximum), workers)
        with Outputs(moved_to=self.folder, is_output=False) as outputs:
            outputs.reserve(self.output)
            proof = write_certified(outputs, self.output, image, self.claim, file_options(None, None, None))
        self._carry(image, sitk.sitkBSpline)
        for message in correction.warnings:
            warnings.warn(message, stacklevel=1)
        return {"verdict": proof.verdict, "jacobian_range": proof.jacobian_range}


def _workers() -> Workers:
    return Workers(sitk.ProcessObject.GetGlobalDefaultNumberOfThreads())


def _findings(report: RegistrationReport) -> dict[str, Any]:
    assert report.plan
    rows = np.array(report.linear)
    return {
        "linear": np.vstack([rows, np.eye(len(rows) + 1)[-1]]),
        "doubts": {doubt["code"]: doubt["text"] for doubt in report.plan["doubts"]},
        # Identical scans have no figure.
        "likeness": report.plan["why"]["start"]["figure"] or 0.0,
        "reported": report.warnings,
    }
