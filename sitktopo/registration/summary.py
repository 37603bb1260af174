"""What a finished map does to the anatomy as a whole, and to the landmarks."""

import numpy as np

from sitktopo.core.chain import Linear, Part, as_spline
from sitktopo.core.spline import Array
from sitktopo.core.workers import Workers
from sitktopo.registration.domain import Scan
from sitktopo.registration.terms.landmarks import Landmarks

# Along each axis, the linear part is fitted to about so many voxels.
SAMPLES = 24


def moves_at(whole: Part, points: Array) -> Array:
    """Of physical points with three coordinates."""
    if isinstance(whole, Linear):
        count = len(whole.offset)
        return np.pad(whole.apply(points[:, :count]) - points[:, :count], ((0, 0), (0, 3 - count)))
    spline = as_spline(whole)
    places = spline.places(points[:, : spline.nodes.grid.dimension]).clip(0, spline.extent)
    return spline.sample(places, Workers()).moves


def landmark_misses(whole: Part, landmarks: Landmarks | None) -> tuple[float, ...]:
    if not landmarks:
        return ()
    return tuple(np.linalg.norm(landmarks.fixed + moves_at(whole, landmarks.fixed) - landmarks.moving, axis=1).tolist())


def linear_part(whole: Part, fixed: Scan, count: int) -> Linear:
    """The affine map of `count` dimensions that is nearest to the whole one, where the fixed scan has its mass."""
    if isinstance(whole, Linear):
        return whole
    domain = fixed.domain
    sample = tuple(slice((step := n // SAMPLES or 1) // 2, None, step) for n in domain.shape)
    indices = np.stack(np.meshgrid(*map(lambda n, s: np.arange(n)[s], domain.shape, sample), indexing="ij")[::-1], -1)
    points = domain.points_at(indices.reshape(-1, 3).astype(float))
    mass = Scan(
        domain, fixed.channels[(slice(1), *sample)], None if fixed.mask is None else fixed.mask[sample]
    ).mass.ravel()
    moves, roots = moves_at(whole, points), np.sqrt(mass.astype(float))[:, None]
    centre, shift = (np.average(each, 0, mass) for each in (points, moves))
    slopes = np.linalg.lstsq((points - centre) * roots, (moves - shift) * roots, rcond=1e-7)[0].T
    return Linear((np.eye(3) + slopes)[:count, :count], (shift - slopes @ centre)[:count])
