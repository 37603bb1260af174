"""Certifying a file, and saving its maps."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import ClassVar

import SimpleITK as sitk

from sitktopo.errors import InputError
from sitktopo.filters.as_applied import proved_as_applied, set_for_file
from sitktopo.filters.certification import TopologyCertificationFilter
from sitktopo.filters.direction import either_way
from sitktopo.filters.measures import BeltramiCoefficient, JacobianDeterminant, LabelVolumeChange
from sitktopo.filters.writing import sampled_on
from sitktopo.io.deformations import file_options, read_chain
from sitktopo.io.formats.base import DeformationFile, FileOptions
from sitktopo.io.suffixes import MAP_SUFFIXES, PICTURE_SUFFIXES, TABLE_SUFFIXES
from sitktopo.io.tables.spreadsheets import write_table
from sitktopo.io.writing import Outputs
from sitktopo.tasks.base import BoundedTask, Outcome, Watch, loaded

NODE_MAPS = {
    "jacobian_map": JacobianDeterminant,
    "beltrami_map": BeltramiCoefficient,
    "dilatation_map": lambda field: BeltramiCoefficient(field, dilatation=True),
}
CELL_MAPS = {
    "corner_map": TopologyCertificationFilter.GetLeastCornerJacobianImage,
    "determinant_map": TopologyCertificationFilter.GetLeastOf64DeterminantsImage,
    "lower_bound_map": TopologyCertificationFilter.GetLowerBoundImage,
    "fold_labels": TopologyCertificationFilter.GetFoldLabelImage,
}


@dataclass(frozen=True, kw_only=True)
class CheckTask(BoundedTask):
    INPUTS = ("field", "then", "mask", "labels", "reference", "moving", "min_jacobian", "max_jacobian")
    OUTPUTS: ClassVar = {
        "plot": PICTURE_SUFFIXES,
        "volume_table": TABLE_SUFFIXES,
        **dict.fromkeys([*NODE_MAPS, *CELL_MAPS], MAP_SUFFIXES),
    }

    field: Path
    then: tuple[Path, ...] = ()
    min_jacobian: float | Path = 0.0
    mask: Path | None = None
    labels: Path | None = None
    reference: Path | None = None
    moving: Path | None = None
    spacing: str | None = None
    statistics: bool = True
    volume_table: Path | None = None
    jacobian_map: Path | None = None
    beltrami_map: Path | None = None
    dilatation_map: Path | None = None
    corner_map: Path | None = None
    determinant_map: Path | None = None
    lower_bound_map: Path | None = None
    fold_labels: Path | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if bool(self.labels) != bool(self.volume_table):
            raise InputError("--labels and --volume-table go together: the label map, and where its volumes go.")

    def chosen_interpolator(self) -> str:
        stored, options = self._read()
        return stored.interpolator(self.interpolator, options.reference)

    def _read(self) -> tuple[DeformationFile, FileOptions]:
        options = file_options(self.convention, self.reference, self.moving, self.field, self.spacing)
        return read_chain([self.field, *self.then], either_way(options) if self.then else options), options

    def _run(self, outputs: Outputs, watch: Watch) -> Outcome:
        stored, options = self._read()
        if stored.sampled_from:
            raise InputError(
                f"{self.field} holds {stored.sampled_from}, which has no proof. Make a field of it, and use that: "
                f"sitktopo convert {self.field} -o field.nii.gz"
            )
        image, convention = stored.content, stored.convention
        certification = self._bounded(TopologyCertificationFilter(), convention).SetMask(
            loaded(self.mask, convention, labels=True)
        )
        certification.SetComputeStatistics(self.statistics or any(name in CELL_MAPS for name in self.outputs))
        set_for_file(certification, stored, self.interpolator, options.reference)
        with watch(certification, "checking"):
            report = proved_as_applied(certification, image, stored.application)
        nodes = image
        if isinstance(image, sitk.Transform) and self.outputs.keys() & {*NODE_MAPS, "volume_table"}:
            nodes = sampled_on(image, stored.completed(options).reference)
        for name, path in self.outputs.items():
            if name in NODE_MAPS:
                outputs.write_image(path, NODE_MAPS[name](nodes))
            elif name in CELL_MAPS:
                outputs.write_image(path, CELL_MAPS[name](certification))
        if self.plot:
            from sitktopo.plots.figures import fold_figure

            outputs.write(self.plot, fold_figure({"": (image, report)}).savefig)
        if self.volume_table:
            rows = [asdict(row) for row in LabelVolumeChange(nodes, loaded(self.labels, convention, labels=True))]
            outputs.write(self.volume_table, lambda path: write_table(path, rows))
        return Outcome(report)
