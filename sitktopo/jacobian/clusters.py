"""Violating cells, grouped into the folds that a person would count."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from sitktopo.field import Field
from sitktopo.report import FoldCluster


def fold_clusters(
    field: Field, violating: NDArray[np.intp], lower_bounds: NDArray[np.float64]
) -> tuple[NDArray[np.uint32], tuple[FoldCluster, ...]]:
    """A label for each cell, and the clusters, largest first. Cells that share a node belong together."""
    labels = np.zeros(field.shape, np.uint32)
    if not len(violating):
        return field.crop_to_cells(labels), ()
    labels.flat[violating] = 1
    found = ndimage.label(labels, np.ones((3, 3, 3)))[0].ravel()[violating] - 1
    rank = np.argsort(np.argsort(-np.bincount(found), kind="stable"))[found]
    labels.flat[violating] = rank + 1

    lowest = lower_bounds.ravel()[violating]
    order = np.lexsort((lowest, rank))
    sizes = np.bincount(rank)
    firsts = np.cumsum(sizes) - sizes
    centres = field.cell_centres(violating[order])
    centroids = np.add.reduceat(centres, firsts) / sizes[:, None]
    rows = zip(*(a.tolist() for a in (sizes, centroids, centres[firsts], lowest[order][firsts])), strict=True)
    return field.crop_to_cells(labels), tuple(
        FoldCluster(label, size, tuple(centroid), tuple(worst), low)
        for label, (size, centroid, worst, low) in enumerate(rows, 1)
    )
