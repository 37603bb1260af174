"""The certificate as a filter and as a function, and the central-difference Jacobian map."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sitktopo.adapters.objects import FieldInput, Image
from sitktopo.errors import InputError, TopologyError
from sitktopo.filters.base import Filter, default_threads
from sitktopo.filters.inputs import bounds_on, mask_on
from sitktopo.filters.parameters import flag, number_or_image, optional_image, parameter
from sitktopo.jacobian import measures
from sitktopo.jacobian.certificate import certify, refuse_non_finite
from sitktopo.jacobian.clusters import fold_clusters
from sitktopo.report import TopologyReport
from sitktopo.workers import Workers


class TopologyCertificationFilter(Filter[TopologyReport]):
    """Proves that a displacement field's Jacobian determinant J is within bounds at every point.

    MinimumJacobian, MaximumJacobian: numbers, or images on the field's grid. J must lie strictly between.
    Mask: judge only the cells that touch a nonzero voxel.
    ComputeStatistics: also fill the report's `statistics` and the four maps. Each map has one voxel a cell,
    placed at the cell's centre, and is NaN (a label: 0) where the cell was not judged.
    """

    SetMinimumJacobian, GetMinimumJacobian = parameter(0.0, number_or_image)
    SetMaximumJacobian, GetMaximumJacobian = parameter(math.inf, number_or_image)
    SetMask, GetMask = parameter(None, optional_image)
    SetComputeStatistics, GetComputeStatistics, ComputeStatisticsOn, ComputeStatisticsOff = flag(False)

    def __init__(self) -> None:
        super().__init__()
        self._maps: dict[str, Image] = {}

    def Execute(self, x: Any) -> TopologyReport:
        """Judge a vector image or a `DisplacementFieldTransform`, of SimpleITK or itk."""
        self._maps = {}
        with self._running() as workers:
            source = FieldInput(x)
            field = source.field
            bounds = bounds_on(field.grid, self.GetMinimumJacobian(), self.GetMaximumJacobian())
            mask = mask_on(field, self.GetMask(), "mask")
            if mask is not None and not mask.any():
                raise InputError(
                    "The mask is empty, so there is nothing to judge. Mark the region with nonzero voxels."
                )
            lower_bounds = np.full(field.shape, np.nan) if self.GetComputeStatistics() else None
            progress = self._stage(0, 0.99 if lower_bounds is None else 0.3)
            certificate = certify(field, bounds, workers, mask, lower_bounds, progress)
            report = certificate.report
            if report.undefined_cells:
                refuse_non_finite(field, None if mask is None else ~mask, "Replace it, or mask it out.")
            if lower_bounds is not None:
                cells = measures.cell_measures(field, workers)
                labels, clusters = fold_clusters(field, certificate.violating, lower_bounds)
                self._advance(0.6)
                nodes = measures.node_measures(field, workers)
                report = replace(report, statistics=measures.statistics(field, cells, nodes, mask, clusters))
                proved = field.crop_to_cells(lower_bounds)
                cells.least_corner[np.isnan(proved)] = cells.least_of_64[np.isnan(proved)] = np.nan
                maps = {
                    "corner": cells.least_corner,
                    "64": cells.least_of_64,
                    "proved": proved,
                    "labels": labels,
                }
                self._maps = {
                    name: source.toolkit.image(values, field.grid.cell_grid()) for name, values in maps.items()
                }
            self._report = report
        return report

    def GetLeastCornerJacobianImage(self) -> Image:
        """The least J among each cell's corners. Positive values are necessary, but in 3-D not enough."""
        return self._map("corner")

    def GetLeastOf64DeterminantsImage(self) -> Image:
        """The least of each cell's 64 determinants. Positive values are enough, but not necessary."""
        return self._map("64")

    def GetLowerBoundImage(self) -> Image:
        """A number that J is proved to stay above throughout each cell."""
        return self._map("proved")

    def GetFoldLabelImage(self) -> Image:
        """Clusters of violating cells, numbered from 1 as in the report's `statistics.fold_clusters`."""
        return self._map("labels")

    def _map(self, name: str) -> Image:
        if not self._maps:
            raise TopologyError("There are no maps yet. Call ComputeStatisticsOn, then Execute.")
        return self._maps[name]


def CertifyTopology(
    x: Any,
    minimumJacobian: float | Image = 0.0,
    maximumJacobian: float | Image = math.inf,
    mask: Image | None = None,
) -> TopologyReport:
    """Prove minimumJacobian < J < maximumJacobian everywhere, or find a point where it fails.

    >>> import SimpleITK as sitk
    >>> CertifyTopology(sitk.Image([8, 8, 8], sitk.sitkVectorFloat32)).certified
    True
    """
    certification = TopologyCertificationFilter()
    certification.SetMinimumJacobian(minimumJacobian).SetMaximumJacobian(maximumJacobian).SetMask(mask)
    return certification.Execute(x)


def JacobianDeterminant(field: Any) -> Image:
    """J at each node by central differences (one-sided on the border), right for any direction matrix.

    It has the field's precision, and NaN next to an undefined node. It is a sample and can miss folds.
    """
    source = FieldInput(field)
    with Workers(default_threads()) as workers:
        central = measures.central_jacobian(source.field, workers)
    if np.isnan(central).any():
        refuse_non_finite(source.field, None, "Replace it with a number.")
    return source.toolkit.image(central.astype(source.field.vectors.dtype, copy=False), source.field.grid)
