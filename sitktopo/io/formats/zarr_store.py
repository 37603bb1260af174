"""Zarr stores that are read or written whole: an OME-Zarr displacement field, or any tool's bare array."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.core.grid import Grid
from sitktopo.core.machine import require_memory
from sitktopo.errors import InputError
from sitktopo.io.arrays import ArrayField, Layout
from sitktopo.io.containers import ome, zarr_nodes
from sitktopo.io.containers.ome import OME
from sitktopo.io.conventions import Convention
from sitktopo.io.formats.array_based import stored_array, usual_layout
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Format, Original, Source
from sitktopo.io.stores import Excerpt, FieldStore, declares_field, is_spline
from sitktopo.io.suffixes import ZARR, has_suffix, is_store
from sitktopo.toolkits.node_spline import NodeSpline, values_at_nodes
from sitktopo.toolkits.simple_itk import SimpleItk

# The side of a new store's chunks, by its dimension.
CHUNK_SIDES = {2: 512, 3: 64}


@dataclass(frozen=True)
class OriginalStore(Original):
    """A store's type, chunks, codecs and attributes, and its numbers."""

    store: FieldStore
    array: ArrayField

    def takes(self, path: Path, content: Deformation, options: FileOptions) -> bool:
        store = self.store
        if is_spline(store):
            is_same_kind = self.has_controls_of(content) and bool(store.level and store.level.can_name_interpolation)
        else:
            is_same_kind = isinstance(content, sitk.Image)
        return is_same_kind and options.convention is store.convention and store.form.dtype.kind == "f"

    def has_controls_of(self, content: Deformation) -> bool:
        """Whether that is this store's spline, perhaps with other coefficients."""
        if not (is_spline(self.store) and isinstance(content, sitk.BSplineTransform) and content.GetOrder() == 3):
            return False
        grid = self.store.form.grid
        size, origin, spacing = np.reshape(content.GetFixedParameters()[: 3 * grid.dimension], (3, -1))
        own = np.array([np.add(grid.size, 2), grid.points(-np.ones(grid.dimension)), grid.spacing])
        return np.allclose((size, origin, spacing), own, rtol=1e-7, atol=1e-6 * min(grid.spacing))

    def write(self, path: Path, content: Deformation, options: FileOptions) -> None:
        if isinstance(content, sitk.BSplineTransform):
            content = values_at_nodes(content, self.store.form.grid)
        assert isinstance(content, sitk.Image)
        self.store.warn_of_left_out()
        _write_store(path, self.store.documents(), self.store.member, self.array.holding(content))


class ZarrStore(Format):
    files = "a Zarr store"
    conventions, usual = (OME,), OME
    native_suffixes = ZARR
    needs_convention = True

    def recognises(self, source: Source) -> bool:
        return is_store(source.path)

    def declared_by(self, source: Source) -> list[Convention]:
        return [OME] * declares_field(zarr_nodes.open_node(source.path))

    def holds(self, path: Path, convention: Convention) -> bool:
        return (has_suffix(path, ZARR) or is_store(path)) and not convention.is_linear

    def takes(self, content: Deformation, like: DeformationFile | None) -> bool:
        return isinstance(content, sitk.Image) or _nodes_of_spline(content, like) is not None

    def files_of(self, source: Source) -> list[Path]:
        return [source.path]

    def arranged(self, field: sitk.Image, convention: Convention) -> sitk.Image:
        """OME-Zarr's axes are those of physical space."""
        grid = SimpleItk().grid(field)
        direction = np.reshape(grid.direction, (grid.dimension, -1))
        if convention is not OME or (direction == np.eye(grid.dimension)).all():
            return field
        if np.abs(direction - direction.round()).max() > 1e-6:
            raise InputError(
                "The field's grid is oblique, which OME-Zarr can't hold. Write a bare array with --to bigstream, "
                "and read it with --reference."
            )
        axes = np.abs(direction).argmax(axis=1)
        is_reversed = direction.sum(axis=0) < 0
        vectors = SimpleItk().array(field).reshape(*grid.shape, -1).T
        vectors = np.flip(vectors, tuple(1 + np.flatnonzero(is_reversed))).transpose(0, *(1 + axes)).T
        size, spacing = (tuple(values[axis] for axis in axes) for values in (grid.size, grid.spacing))
        origin = tuple(grid.points(is_reversed * (np.array(grid.size) - 1)).tolist())
        upright = Grid(size, spacing, origin, tuple(np.eye(grid.dimension).ravel().tolist()))
        return SimpleItk().image(vectors, upright, vector=True)

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        store = FieldStore.of(zarr_nodes.open_node(source.path), options)
        array = whole_field(store)
        original, is_bare = OriginalStore(store, array), store.convention is not OME
        if not is_spline(store):
            return DeformationFile(array.image, array, original=original, is_bare=is_bare)
        spline, grid = NodeSpline(array.image), store.form.grid
        return DeformationFile(spline, original=original, is_bare=is_bare, named=store.convention, fixed_grid=grid)

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        assert options.convention
        convention, interpolation = options.convention, "linear"
        if (nodes := _nodes_of_spline(content, like)) and isinstance(content, sitk.BSplineTransform):
            if convention is not OME:
                raise InputError("A bare array can't say that it is interpolated cubically. Write OME-Zarr, or .h5.")
            content, interpolation = self.arranged(values_at_nodes(content, nodes), OME), ome.CUBIC[0]
        assert isinstance(content, sitk.Image)
        grid, member, names, documents = SimpleItk().grid(content), "", None, {}
        like = like if like and like.array and like.convention is convention else None
        layout = options.layout or usual_layout(convention, grid, is_nifti=False)
        if convention is OME:
            like, layout = None, Layout((grid.dimension, *grid.shape), grid.size, True, True)
            names, member = ["c", *"zyx"[-grid.dimension :]], ome.LEVEL
            documents = zarr_nodes.group_documents(ome.attributes_for(grid, interpolation), member, zarr_format=3)
        layout = like.array.layout if like and like.array else layout
        array = stored_array(content, convention.encoding(grid, options.moving), layout, like, x_fastest=False)
        chunks = np.array(array.shape)
        chunks[layout.spatial] = chunks[layout.spatial].clip(max=CHUNK_SIDES[grid.dimension])
        model = zarr_nodes.new_array(array.shape, array.dtype, tuple(chunks.tolist()), names)
        _write_store(path, documents | zarr_nodes.documents_like(model, member), member, array)


def _nodes_of_spline(content: Deformation, like: DeformationFile | None) -> Grid | None:
    """The grid of the store that it came from, if it is the spline of one."""
    if like and isinstance(like.original, OriginalStore) and like.original.has_controls_of(content):
        return like.original.store.form.grid
    return content.grid if isinstance(content, NodeSpline) else None


def _write_store(path: Path, documents: dict[str, bytes], member: str, array: NDArray[Any]) -> None:
    zarr_nodes.create(path, documents)
    zarr_nodes.write_region(zarr_nodes.open_to_write(path / member), zarr_nodes.whole_region(array.shape), array)


def whole_field(store: FieldStore, computed: Callable[[Any], Any] = np.asarray) -> ArrayField:
    """All of it, in memory. `computed` gives a Dask array's values."""
    form = store.form
    require_memory(3 * form.vector_bytes * np.prod(form.shape, dtype=float), "Reading the whole field")
    values = store.array
    if zarr_nodes.is_node(values):
        zarr_nodes.refuse_vast_chunks(values)
        values = Excerpt(values, zarr_nodes.whole_region(form.layout.shape)).read()
    else:
        values = computed(values)
    field = ArrayField.of(np.asarray(values), store.convention, form.layout, form.grid, None, form.encoding)
    if form.dtype == np.float16:
        field.coarsened = lambda array: array.astype(np.float16).astype(array.dtype)
    return field


ZARR_STORE = ZarrStore()
FORMATS = (ZARR_STORE,)
