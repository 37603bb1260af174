"""Repair a field in a Zarr store, a block at a time. It makes its own field, and needs the `zarr` extra."""

import numpy as np
import zarr

import sitktopo as topo

# As bigstream stores it: z, y, x, and the components in that order, in the unit of the spacing.
spacing = (2.0, 0.5, 0.5)
field = zarr.create_array("deform.zarr", shape=(48, 160, 160, 3), chunks=(16, 64, 64, 3), dtype="f4", overwrite=True)
y, x = np.indices((160, 160))
for z in range(0, 48, 16):
    # A pinch that is strong enough to fold, right across the corner of four chunks.
    planes = np.arange(z, z + 16)[:, None, None]
    pull = 1.1 * np.exp(-((planes - 16) ** 2 + (y - 64) ** 2 + (x - 64) ** 2) / 60)
    field[z : z + 16, ..., 2] = -pull * (x - 64) * spacing[2]

settings = {"convention": "bigstream", "spacing": spacing, "memory": "50MB"}
print(topo.CertifyTopology(field, **settings), end="\n\n")
repaired = topo.DisplacementFieldTopologyCorrection(field, output="repaired.zarr", **settings)
print(topo.CertifyTopology(repaired, **settings))
