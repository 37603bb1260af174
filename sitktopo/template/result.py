"""What `BuildTemplate` returns."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from sitktopo.io.deformations import ReadField
from sitktopo.report import FORMAT_VERSION, plain
from sitktopo.toolkits.objects import Toolkit
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.types import ImageResult, TransformResult


@dataclass(frozen=True, kw_only=True)
class ScanReport:
    """One scan of a template.

    Attributes:
        name: Its id, or else its file's name, or else its number.
        transform: The name of its map's file in the output folder.
        verdict: That of the proof of that file.
        jacobian_range: The proved range of the map's J.
        size: The scan's volume over the template's, by the map's linear part.
        doubts: Sentences that say why its alignment may be wrong.
    """

    name: str
    transform: str
    verdict: str
    jacobian_range: tuple[float, float]
    size: float
    doubts: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class TemplateReport:
    """How a template was built.

    Attributes:
        scans: A `ScanReport` for each scan, in the order given.
        shifts: How far each round moved the template's anatomy, as a median in millimetres.
        plan: The one plan that every registration followed.
        doubts: The scans' doubts, each with its scan's name. They are among the warnings too.
        warnings: All that was said of the scans.
    """

    scans: tuple[ScanReport, ...]
    shifts: tuple[float, ...]
    plan: dict[str, Any] = field(hash=False)
    doubts: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def certified(self) -> bool:
        """Whether every map is."""
        return all(each.verdict == "certified" for each in self.scans)

    def to_dict(self) -> dict[str, Any]:
        """Return it in JSON's types."""
        return plain({"format_version": FORMAT_VERSION, "certified": self.certified, **asdict(self)})

    def __str__(self) -> str:
        lows, highs = zip(*(each.jacobian_range for each in self.scans), strict=True)
        sizes = [each.size for each in self.scans]
        lines = [
            ("template", f"{len(self.scans)} scans, by {self.plan['method']} with {self.plan['metric']}"),
            ("shift by round, mm", ", ".join(f"{each:.3g}" for each in self.shifts)),
            ("scans' sizes", f"{min(sizes):.3f} to {max(sizes):.3f} of the template's"),
            ("verdict", "certified" if self.certified else "not certified"),
            ("J", f"{min(lows):.4g} to {max(highs):.4g}"),
            *(("in doubt", each.name) for each in self.scans if each.doubts),
        ]
        return "\n".join(f"{name:<20}{text}" for name, text in lines)


class StoredTransforms(Sequence[TransformResult]):
    """Each is read when it is asked for. `keeper` is what holds a temporary folder in being."""

    def __init__(self, paths: Sequence[Path], toolkit: Toolkit, keeper: object) -> None:
        self._paths, self._toolkit, self._keeper = paths, toolkit, keeper

    def __len__(self) -> int:
        return len(self._paths)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return StoredTransforms(self._paths[index], self._toolkit, self._keeper)
        field, own = ReadField(self._paths[index]), SimpleItk()
        return self._toolkit.transform(self._toolkit.image(own.array(field), own.grid(field), vector=True))


class TemplateResult:
    """What `BuildTemplate` returns.

    Attributes:
        template: The mean scan, in float32. Where the scans have several channels, it is a list of them.
        transforms: The certified map from the template to each scan, in the order given, so that
            `sitk.Resample(scan, template, transform)` brings a scan into it. Each is read from the disk when it is
            asked for.
        report: The `TemplateReport`.
    """

    def __init__(
        self, channels: list[ImageResult], transforms: Sequence[TransformResult], report: TemplateReport
    ) -> None:
        self.template: Any = channels if len(channels) > 1 else channels[0]
        self.transforms, self.report = transforms, report
