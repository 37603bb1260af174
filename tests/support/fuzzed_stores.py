"""Fuzz targets that are one file of a Zarr store. The store's other files stay sound."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
import zarr

import sitktopo as topo

VECTORS = np.random.default_rng(0).uniform(-0.1, 0.1, (3, 4, 5, 3)).astype("f4")
BARE = {"convention": "bigstream", "spacing": (1, 1, 1)}


def _files_made_by(write):
    with tempfile.TemporaryDirectory() as folder:
        write(store := Path(folder, "field.zarr"))
        return {path.relative_to(store): path.read_bytes() for path in sorted(store.rglob("*")) if path.is_file()}


def _array(**settings):
    return lambda store: zarr.create_array(store, data=VECTORS, chunks=(3, 2, 5, 3), **settings)


def _target(files, member, options):
    def read(path):
        shutil.rmtree(store := path.with_name("field.zarr"), ignore_errors=True)
        for name, content in (files | {member: path.read_bytes()}).items():
            (store / name).parent.mkdir(parents=True, exist_ok=True)
            (store / name).write_bytes(content)
        field = topo.ReadField(store, **options)
        assert field.GetNumberOfComponentsPerPixel() == field.GetDimension()

    return read, files[member]


def store_targets():
    """Each file of metadata, and the last chunk or shard."""
    kinds = {
        "ome": (lambda store: topo.WriteField(sitk.GetImageFromArray(VECTORS, True), store), {}),
        "sharded": (_array(shards=(3, 4, 5, 3)), BARE),
        "version_2": (_array(zarr_format=2), BARE),
    }
    targets = {}
    for kind, (write, options) in kinds.items():
        files = _files_made_by(write)
        metadata = [name for name in files if name.name in ("zarr.json", ".zarray")]
        for number, member in enumerate(metadata):
            targets[f"zarr_{kind}_{number}.json"] = _target(files, member, options)
        targets[f"zarr_{kind}.chunk"] = _target(files, max(name for name in files if name.name[0].isdigit()), options)
    return targets
