"""Filters that also take a field as a bare array."""

from typing import Any

from sitktopo.errors import InputError
from sitktopo.filters.common.parameters import optional_image, parameter
from sitktopo.io.arrays import ArrayField, grid_of, is_array, spacing_of
from sitktopo.io.containers.ome import OME
from sitktopo.io.conventions import Convention
from sitktopo.io.formats.base import FileOptions
from sitktopo.io.formats.zarr_store import whole_field
from sitktopo.io.registry import choices, convention_named
from sitktopo.io.stores import FieldStore, declares_field, is_lazy, is_spline
from sitktopo.toolkits.node_spline import NodeSpline


def _convention_name(label: str, value: Any) -> str | None:
    convention = convention_named(label, value)
    return convention.name if convention else None


class TakesArrays:
    """The parameters that say what a bare array means."""

    SetConvention, GetConvention = parameter(
        None,
        _convention_name,
        'What the vectors of a bare array or a CPU tensor mean, such as "voxel". An image needs none.',
    )
    SetReferenceImage, GetReferenceImage = parameter(
        None, optional_image, "The fixed image, which gives an array its place in space."
    )
    SetMovingImage, GetMovingImage = parameter(
        None, optional_image, "The moving image, for a convention that depends on it."
    )
    SetSpacing, GetSpacing = parameter(
        None, spacing_of, "For an array with no reference image, the distance between its nodes along each of its axes."
    )

    def _as_spline(self, item: Any) -> NodeSpline | None:
        """For a store that asks for cubic interpolation."""
        return NodeSpline(whole_field(self._as_store(item)).image) if is_spline(item) else None

    def _as_array(self, item: Any) -> ArrayField | None:
        if is_spline(item):
            raise InputError(
                "The store asks for cubic interpolation, which makes it a B-spline. Read it with ReadTransform, and "
                "repair it with BSplineTopologyCorrectionFilter."
            )
        if is_lazy(item):
            return whole_field(self._as_store(item), self._computed)
        if is_array(item):
            options = self._array_options(None)
            assert options.convention
            return ArrayField.from_array(item, options.convention, options.reference, options.moving, options.spacing)
        if self.GetSpacing():
            raise InputError("An image or a transform has its own spacing. Give one only for an array.")
        if self.GetConvention() not in (None, "itk"):
            raise InputError("An image or a transform is always in ITK's convention. Name one only for an array.")
        return item if isinstance(item, ArrayField) else None

    def _computed(self, array: Any) -> Any:
        """A Dask array's values."""
        return array.compute()

    def _as_store(self, item: Any) -> FieldStore:
        if isinstance(item, FieldStore):
            return item
        return FieldStore.of(item, self._array_options(OME if declares_field(item) else None))

    def _array_options(self, declared: Convention | None) -> FileOptions:
        grids = grid_of(self.GetReferenceImage(), "reference"), grid_of(self.GetMovingImage(), "moving image")
        if (convention := convention_named("Convention", self.GetConvention()) or declared) is None:
            raise InputError(f"An array doesn't say what its vectors mean. Name the convention:{choices()}")
        return FileOptions(convention, *grids, self.GetSpacing())
