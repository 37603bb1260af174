"""Zarr stores that are read or written whole: an OME-Zarr displacement field, or any tool's bare array."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from sitktopo.core.grid import Grid
from sitktopo.core.machine import require_memory
from sitktopo.errors import InputError
from sitktopo.io.arrays import ArrayField, Layout
from sitktopo.io.containers import ome, zarr_nodes
from sitktopo.io.containers.ome import OME
from sitktopo.io.conventions import Convention
from sitktopo.io.formats.array_based import stored_array, usual_layout
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Format, Source
from sitktopo.io.stores import Excerpt, FieldStore, declares_field
from sitktopo.io.suffixes import ZARR, has_suffix, is_store
from sitktopo.toolkits.simple_itk import SimpleItk

# The side of a new store's chunks, by its dimension.
CHUNK_SIDES = {2: 512, 3: 64}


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
        bare = {} if store.convention is OME else {"arr_0": array.array}
        return DeformationFile(array.image, array, store, archive=bare)

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        assert options.convention and isinstance(content, sitk.Image)
        convention, grid, member = options.convention, SimpleItk().grid(content), ""
        like = like if like and like.array and like.convention is convention else None
        if like and like.array and isinstance(store := like.header, FieldStore) and store.form.dtype.kind == "f":
            store.warn_of_left_out()
            zarr_nodes.create(path, store.documents())
            array, member = like.array.holding(content), store.member
        else:
            layout, names = options.layout or usual_layout(convention, grid, is_nifti=False), None
            if convention is OME:
                like, layout = None, Layout((grid.dimension, *grid.shape), grid.size, True, True)
                names, member = ["c", *"zyx"[-grid.dimension :]], ome.LEVEL
                zarr_nodes.create(path, zarr_nodes.group_documents(ome.attributes_for(grid), member, zarr_format=3))
            layout = like.array.layout if like and like.array else layout
            array = stored_array(content, convention.encoding(grid, options.moving), layout, like, x_fastest=False)
            chunks = np.array(array.shape)
            chunks[layout.spatial] = chunks[layout.spatial].clip(max=CHUNK_SIDES[grid.dimension])
            model = zarr_nodes.new_array(array.shape, array.dtype, tuple(chunks.tolist()), names)
            zarr_nodes.create(path, zarr_nodes.documents_like(model, member))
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
