"""The certificate as a filter and as a function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitktopo.blocks.check import survey
from sitktopo.core.grid import Grid
from sitktopo.core.machine import require_memory
from sitktopo.core.spline import Spline
from sitktopo.core.workers import Workers
from sitktopo.errors import InputError, TopologyError
from sitktopo.filters.common.base import Filter
from sitktopo.filters.common.in_blocks import InBlocks
from sitktopo.filters.common.inputs import region_of
from sitktopo.filters.common.parameters import flag, number_or_image, optional_image, parameter
from sitktopo.jacobian.clusters import cluster_labels, fold_clusters
from sitktopo.jacobian.composite import certify_part, judged_region
from sitktopo.jacobian.statistics import gather_statistics
from sitktopo.report import TopologyReport
from sitktopo.toolkits.objects import FieldInput, Toolkit
from sitktopo.toolkits.transforms import TransformInput, is_field
from sitktopo.toolkits.types import ArrayLike, Image, ImageResult, Transform


class TopologyCertificationFilter(InBlocks, Filter[TopologyReport]):
    """Prove that the Jacobian determinant J of a field or a transform is within bounds at every point.

    With `ComputeStatisticsOn` it also keeps four maps. Each has one voxel for each cell, placed at the cell's centre,
    and is NaN (a label: 0) where the cell was not judged. A B-spline's cells are its patches, and it has only the lower
    bound and the fold labels.

    Example:
        >>> import SimpleITK as sitk
        >>> field = sitk.Image([8, 8], sitk.sitkVectorFloat64)
        >>> field[3, 3] = (1.5, 0.0)  # past its neighbour
        >>> report = TopologyCertificationFilter().ComputeStatisticsOn().Execute(field)
        >>> report.verdict, report.violating_cells, len(report.statistics.fold_clusters)
        ('violated', 2, 1)
    """

    SetMinimumJacobian, GetMinimumJacobian = parameter(
        0.0,
        number_or_image,
        "J must stay above this everywhere. It is a number from 0 up, or an image of them: on a field's own grid, "
        "or for any other transform in fixed space.",
    )
    SetMask, GetMask = parameter(
        None, optional_image, "An image. Only the cells that touch one of its nonzero voxels are judged."
    )
    SetComputeStatistics, GetComputeStatistics, ComputeStatisticsOn, ComputeStatisticsOff = flag(
        False, "Whether to fill the report's `statistics` and keep the four maps of cells."
    )

    def __init__(self) -> None:
        super().__init__()
        self._maps: dict[str, Callable[[], ImageResult]] = {}

    def Execute(self, x: Image | Transform | ArrayLike) -> TopologyReport:
        """Judge a field or a transform.

        Args:
            x: A displacement field as an image or an array, or a linear, B-spline, field or composite transform. A
                Zarr array, an OME-Zarr group or a Dask array is read a block at a time.

        Returns:
            A `TopologyReport`. A fold is a verdict, and raises nothing.

        Raises:
            InputError: The input is not understood in full, or holds NaN that the mask doesn't leave out.
        """
        self._maps = {}
        with self._running() as workers:
            settings = {"mask": self.GetMask(), "statistics": self.GetComputeStatistics()}
            if store := self._store_for_blocks(x, settings):
                with self._in_blocks(store, self._threads(), self._checkpoint) as (budget, runner):
                    report = survey(
                        store, self._bounds_on(store.form.grid), budget, runner, self._stage(0, 0.99)
                    ).report
            elif spline := self._as_spline(x):
                report = self._judge_transform(spline, workers)
            else:
                x = array.image if (array := self._as_array(x)) else x
                report = self._judge_field(x, workers) if is_field(x) else self._judge_transform(x, workers)
            self._report = report
        return report

    def _judge_field(self, x: object, workers: Workers) -> TopologyReport:
        source = FieldInput(x, self._is_cubic())
        field = source.field
        bounds = self._bounds_on(field.grid)
        mask = judged_region(field, region_of(self.GetMask()))
        if not self.GetComputeStatistics():
            return certify_part(field, bounds, workers, mask, None, self._stage(0, 0.99)).report
        require_memory(40 * math.prod(field.shape), "Computing the statistics")
        lower_bounds = np.full(field.shape, np.nan)
        certificate = certify_part(field, bounds, workers, mask, lower_bounds, self._stage(0, 0.3))
        labels, clusters = fold_clusters(field, certificate.violating, lower_bounds)
        self._advance(0.5)
        corner, of_64 = np.empty(field.cell_shape), np.empty(field.cell_shape)
        statistics = gather_statistics(field, mask, clusters, (corner, of_64), workers)
        proved = field.crop_to_cells(lower_bounds)
        corner[np.isnan(proved)] = of_64[np.isnan(proved)] = np.nan
        maps = {"corner": corner, "64": of_64, "proved": proved, "labels": labels}
        self._keep_maps(maps, source.toolkit, field.grid.cell_grid())
        return replace(certificate.report, statistics=statistics)

    def _judge_transform(self, x: object, workers: Workers) -> TopologyReport:
        source, mask = TransformInput(x, cubic=self._is_cubic()), region_of(self.GetMask())
        limits = self._limits()
        spline = source.parts[0] if len(source.parts) == 1 else None
        if not (self.GetComputeStatistics() and isinstance(spline, Spline)):
            return source.composite.certify(limits, workers, mask, self._stage(0, 0.99))
        proved = np.full(spline.patch_shape, np.nan)
        region = judged_region(spline, mask)
        certificate = certify_part(spline, limits.on(spline), workers, region, proved, self._stage(0, 0.99))
        maps = {"proved": proved, "labels": cluster_labels(spline.patch_shape, certificate.violating)}
        self._keep_maps(maps, source.toolkit, spline.patch_grid)
        return replace(certificate.report, bounds=limits.widest)

    def GetLeastCornerJacobianImage(self) -> ImageResult:
        """Return the least J among each cell's corners. Positive values are necessary, but in 3-D not enough."""
        return self._map("corner")

    def GetLeastOf64DeterminantsImage(self) -> ImageResult:
        """Return the least of each cell's 64 determinants. Positive values are enough, but not necessary."""
        return self._map("64")

    def GetLowerBoundImage(self) -> ImageResult:
        """Return, for each cell, a number that J is proved to stay above throughout it."""
        return self._map("proved")

    def GetFoldLabelImage(self) -> ImageResult:
        """Return the clusters of violating cells, numbered from 1 as in the report's `statistics.fold_clusters`."""
        return self._map("labels")

    def _keep_maps(self, maps: dict[str, NDArray[Any]], toolkit: Toolkit, grid: Grid) -> None:
        """Each becomes an image only if it is asked for."""
        self._maps = {name: cache(partial(toolkit.image, values, grid)) for name, values in maps.items()}

    def _map(self, name: str) -> ImageResult:
        if self._report is None or (not self._maps and not self.GetComputeStatistics()):
            raise TopologyError("There are no maps yet. Call ComputeStatisticsOn, then Execute.")
        if name not in self._maps:
            raise InputError("This transform has no such map. Sample it on a grid with TransformToDisplacementField.")
        return self._maps[name]()


def CertifyTopology(
    x: Image | Transform | ArrayLike,
    minimumJacobian: float | Image = 0.0,
    maximumJacobian: float | Image = math.inf,
    mask: Image | None = None,
    *,
    convention: str | None = None,
    interpolator: str = "linear",
    spacing: Sequence[float] | None = None,
    memory: int | str | None = None,
    client: Any = None,
) -> TopologyReport:
    """Prove that minimumJacobian < J < maximumJacobian everywhere, or find a point where that fails.

    Args:
        x: A displacement field as an image or an array, or a linear, B-spline, field or composite transform. A
            Zarr array, an OME-Zarr group or a Dask array is read a block at a time.
        minimumJacobian: J must stay above this number, or this image's values. The default is 0.
        maximumJacobian: J must stay below this number, or this image's values. By default there is no limit.
        mask: Only the cells that touch one of its nonzero voxels are judged. By default all are.
        convention: What the vectors of an array mean, such as "voxel". An image needs none.
        interpolator: "linear", the default, for ITK and ANTs, or "cubic" for 3D Slicer.
        spacing: The distance between a bare array's nodes along each of its axes, where its convention needs that.
        memory: The memory for the blocks of a Zarr or Dask array, in bytes or as in "500MB". The default is 2 GB.
        client: The `distributed.Client`, or the scheduler's address, on which blocks run. By default they run here.

    Returns:
        A `TopologyReport`.

    Example:
        >>> import SimpleITK as sitk
        >>> CertifyTopology(sitk.Image([8, 8, 8], sitk.sitkVectorFloat32)).certified
        True
    """
    certification = TopologyCertificationFilter().SetConvention(convention).SetInterpolator(interpolator)
    certification.SetMinimumJacobian(minimumJacobian).SetMaximumJacobian(maximumJacobian).SetMask(mask)
    return certification.SetSpacing(spacing).SetMemory(memory).SetClient(client).Execute(x)
