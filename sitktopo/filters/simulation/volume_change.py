"""Simulated atrophy and growth."""

import math
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.field import Bounds, Field
from sitktopo.core.grid import Grid
from sitktopo.correction.final import correct_in_place
from sitktopo.errors import InputError, TopologyError
from sitktopo.filters.common.base import IterativeFilter
from sitktopo.filters.common.bounded import Interpolated
from sitktopo.filters.common.inputs import labels_on
from sitktopo.filters.common.parameters import optional_image, parameter, positive_number
from sitktopo.filters.inversion import FieldInversionFilter
from sitktopo.jacobian.volumes import label_volumes
from sitktopo.registration.displacements import fill_field
from sitktopo.registration.domain import ImageDomain
from sitktopo.report import LabelVolume, SimulationReport, fields_of
from sitktopo.toolkits.objects import is_image, scalar_image_of, toolkit_of, values_on
from sitktopo.toolkits.types import Image, ImageResult
from sitktopo.toolkits.warping import warped

# A volume further than this share from its target is warned of.
ACCURACY = 0.01


def _label_list(name: str, value: Any) -> Any:
    labels = np.ravel(list(value) if isinstance(value, set | frozenset) else value)
    if labels.size and labels.dtype.kind not in "iu":
        raise InputError(f"{name} must be whole numbers, not {value!r}.")
    return tuple(labels.tolist())


def _factors(name: str, value: Any) -> Any:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must map labels to factors, as in {{17: 0.5}}, not {value!r}.")
    labels = _label_list(f"The labels of {name}", list(value))
    return MappingProxyType({label: positive_number(f"The factor of label {label}", value[label]) for label in labels})


class VolumeChangeSimulationFilter(Interpolated, IterativeFilter[SimulationReport]):
    """Make a certified field that shrinks or grows regions by set amounts, after (6) of Karaçalı and Davatzikos.

    The field takes each point of the input to where it lies after the change, so its J is the factor: 0.5 is 50%
    atrophy. Resampling goes the other way, so use `WarpImage`, `GetWarpedLabels` or `GetInverseField`.

    Example:
        >>> import SimpleITK as sitk
        >>> labels = sitk.Image([40, 40], sitk.sitkUInt8)
        >>> labels[10:30, 10:30] = 1
        >>> atrophy = VolumeChangeSimulationFilter().SetVolumeFactors({1: 0.5}).SetFreeLabels([0])
        >>> field = atrophy.Execute(labels)
        >>> round(atrophy.GetReport().volumes[1].factor, 2)
        0.5
    """

    SetVolumeFactors, GetVolumeFactors = parameter(
        _factors("The default", {}),
        _factors,
        "The factor by which each label's volume changes, as in {17: 0.5}. Other labels keep their volume. The "
        "default is none.",
    )
    SetTargetJacobian, GetTargetJacobian = parameter(
        None, optional_image, "An image of factors, in place of VolumeFactors."
    )
    SetFreeLabels, GetFreeLabels = parameter(
        _label_list("The default", ()), _label_list, "The labels that take up the change, as cerebrospinal fluid does."
    )
    SetFixedLabels, GetFixedLabels = parameter(
        _label_list("The default", ()), _label_list, "The labels that don't move, as the skull doesn't."
    )

    _field: ImageResult = None
    _inverse: Image | None = None
    _labels: Image | None = None

    def Execute(self, labelImage: Image | None = None) -> ImageResult:
        """Make the field. `GetReport` then gives a `SimulationReport`.

        Args:
            labelImage: A label map. It may be left out with a target image and no free or fixed labels.

        Returns:
            The certified float64 field on the labels' grid.

        Raises:
            InputError: The input can't be used, or the bounds and pins are proved impossible.
            CorrectionError: No certified result was found.
        """
        from sitktopo.simulation.volume_change import Prescription, simulate

        self._field = self._inverse = None
        with self._running() as workers:
            like = self.GetTargetJacobian() if labelImage is None else labelImage
            if like is None or not is_image(like):
                raise InputError("Give Execute a label image, or set TargetJacobian.")
            toolkit, grid = toolkit_of(like), scalar_image_of(like, "label or target image").grid
            image = toolkit.zero_field(grid, self._field_type)
            field = Field(toolkit.array(image, writable=True), grid, self._is_cubic())
            labels = np.zeros(grid.layout, np.uint8) if labelImage is None else labels_on(grid, labelImage)
            free, fixed = (np.isin(labels, each) for each in (self.GetFreeLabels(), self.GetFixedLabels()))
            targets, groups = self._targets(grid, labels, free | fixed)
            displacement = simulate(
                ImageDomain.of(grid), Prescription(targets, groups, free, fixed), workers, self._on_iteration
            )
            fill_field(workers, field, np.eye(4), displacement)
            least = min(0.01, float(targets.min()) / 10)
            report = correct_in_place(field, Bounds.uniform(least), workers, pinned=fixed if fixed.any() else None)
            volumes = label_volumes(field, labels, workers)
            report = replace(report, warnings=report.warnings + self._misses(volumes))
            self._report = SimulationReport(**fields_of(report), volumes=volumes)
            self._field, self._changed = toolkit.copy(image), set(self.GetVolumeFactors())
            self._labels = None if labelImage is None else toolkit.copy(labelImage)
        return image

    def GetInverseField(self) -> ImageResult:
        """Return the certified field that resamples an input image into the changed one."""
        return toolkit_of(self._inverted()).copy(self._inverted())

    def WarpImage(self, image: Image) -> ImageResult:
        """Return an image of the input's space as it looks after the change. Integers become float32."""
        return warped(image, self._inverted(), "linear")

    def GetWarpedLabels(self) -> ImageResult:
        """Return the labels after the change. One that has a factor gets as many voxels as its exact volume."""
        from sitktopo.simulation.label_counts import match_count

        inverse = self._inverted()
        if self._labels is None:
            raise TopologyError("There are no labels to warp: Execute was given none.")
        toolkit, result = toolkit_of(self._labels), warped(self._labels, inverse, "labels")
        before, after, grid = toolkit.array(self._labels), toolkit.array(result).copy(), toolkit.grid(result)
        for row in self.GetReport().volumes:
            if row.label in self._changed:
                shares = warped(toolkit.image((before == row.label).astype(np.float32), grid), inverse, "linear")
                match_count(after, row.label, toolkit.array(shares), round(row.voxels * row.factor))
        return toolkit.image(after, grid)

    def _inverted(self) -> ImageResult:
        self.GetReport()
        if self._inverse is None:
            inversion = FieldInversionFilter().SetNumberOfThreads(self.GetNumberOfThreads())
            self._inverse = inversion.SetInterpolator(self.GetInterpolator()).Execute(self._field)
        return self._inverse

    def _targets(self, grid: Grid, labels: NDArray[Any], exempt: NDArray[np.bool_]) -> tuple[Any, Any]:
        factors, target = self.GetVolumeFactors(), self.GetTargetJacobian()
        if bool(factors) == (target is not None):
            raise InputError("Set either VolumeFactors (--factor) or TargetJacobian (--target-jacobian).")
        named = [*factors, *set(self.GetFreeLabels()), *set(self.GetFixedLabels())]
        present = np.unique(labels).tolist()
        for label in named:
            if label not in present:
                shown = ", ".join(map(str, present[:20])) + ", ..." * (len(present) > 20)
                raise InputError(f"Label {label} is absent from the label image, which holds {shown}.")
            if named.count(label) > 1:
                raise InputError(f"Label {label} has two roles. Give it a factor, or free it, or fix it.")
        targets, groups = np.ones(grid.layout, np.float32), np.zeros(grid.layout, np.int32)
        for number, (label, factor) in enumerate(factors.items(), 1):
            targets[labels == label], groups[labels == label] = factor, number
        if target is not None:
            values = np.where(exempt, 1, values_on(grid, target, "target Jacobian image", "label image"))
            bad = ~((values > 0) & (values < math.inf))
            if bad.any():
                raise InputError(
                    f"The target Jacobian is {values[bad][0]:g} at voxel {grid.index_of(int(bad.argmax()))}. "
                    "It must be above 0 everywhere, and 1 means no change."
                )
            targets[...], groups[...] = values, (values < 1) + 2 * (values > 1)
            groups[...] = np.unique(np.append(0, groups), return_inverse=True)[1][1:].reshape(groups.shape)
        return targets, groups

    def _misses(self, volumes: tuple[LabelVolume, ...]) -> tuple[str, ...]:
        factors = self.GetVolumeFactors()
        return tuple(
            f"Label {row.label} reached {row.factor:.3g} of its volume, not {factors[row.label]:g}. "
            "It may be too thin, or held by fixed labels."
            for row in volumes
            if row.label in factors and abs(row.factor / factors[row.label] - 1) > ACCURACY
        )
