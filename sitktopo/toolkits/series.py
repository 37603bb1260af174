"""Series in time, which are held as 4-D images."""

import numpy as np
import SimpleITK as sitk

from sitktopo.core.grid import Grid
from sitktopo.toolkits.contents import Note, note_of
from sitktopo.toolkits.simple_itk import SimpleItk


def frame_grid(series: Grid, dimension: int) -> Grid:
    """Its first axes."""
    direction = tuple(np.reshape(series.direction, (4, 4))[:dimension, :dimension].ravel().tolist())
    return Grid(series.size[:dimension], series.spacing[:dimension], series.origin[:dimension], direction)


def grid_of_frames(series: sitk.Image, wanted: int = 3) -> Grid:
    """That of each image in it. Single axial slices are 2-D if their file says so, or if that is wanted."""
    grid = SimpleItk().grid(series)
    is_flat = grid.size[2] == 1 and np.abs(np.reshape(grid.direction, (4, 4))[2, :2]).max() < 1e-6
    return frame_grid(grid, 2 if is_flat and (wanted == 2 or note_of(series, Note.planes)) else 3)
