"""Telling the user where a transform is asked for more than its proof covers."""

import numpy as np
import SimpleITK as sitk

from sitktopo.core.grid import Grid
from sitktopo.core.spline import Array
from sitktopo.core.workers import Workers
from sitktopo.errors import warn
from sitktopo.jacobian.domains import within_domains
from sitktopo.toolkits.transforms import TransformInput

# Along each axis of a reference's faces, at most so many voxels are followed.
MOST_STEPS = 256


def warn_of_points_beyond(transform: sitk.Transform, points: Array, keeps_edge: bool = False) -> None:
    outside = ~within_domains(TransformInput(transform).parts, points, Workers())
    if outside.any():
        warn(
            f"{outside.sum()} of {len(points)} points lie outside the field or spline, first point "
            f"{outside.argmax() + 1}. "
            + ("As in its tool, they move as its edge does." if keeps_edge else "As in ITK, that doesn't move them.")
        )


def warn_of_reference_beyond(transform: sitk.Transform, reference: Grid, keeps_edge: bool = False) -> None:
    """Domains are convex, so a map that doesn't fold leaves one first with the reference's outer voxels."""
    lines = [np.linspace(0, n - 1, min(n, MOST_STEPS)) for n in reference.size]
    faces = [
        np.stack(np.meshgrid(*lines[:axis], line[[0, -1]], *lines[axis + 1 :]), axis=-1).reshape(-1, len(lines))
        for axis, line in enumerate(lines)
    ]
    if not within_domains(TransformInput(transform).parts, reference.points(np.concatenate(faces)), Workers()).all():
        effect = (
            "As in its tool, the edge's displacement goes on there."
            if keeps_edge
            else "As in ITK, that moves nothing there, so the result may be torn or show the anatomy twice."
        )
        warn(
            f"The reference reaches beyond the domain of a field or spline, and so beyond the proof. {effect} "
            "Crop the reference."
        )
