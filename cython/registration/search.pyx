"""The discrete search of sitktopo.registration.search. Offsets are in voxels, x first."""

from lanes cimport floats, load_s, min_s, positive_s, splat_s
from rows cimport Cursor, advance, load, store, walk


def costs(const float[:, :, :, ::1] fixed, const float[:, :, :, ::1] moving, const float[:, :, ::1] counted,
          const float[:, :, ::1] unmatched, const int[:, ::1] offsets, float[:, :, :, ::1] out,
          Py_ssize_t first_row, Py_ssize_t end_row):
    """For each offset, the channels' mean squared difference, or `unmatched` as far as the voxel isn't `counted`.

    `moving` and `counted` have their own shape. It must hold every offset, and one vector more in each row.
    """
    cdef Cursor at = walk(&out.shape[1], first_row, end_row)
    cdef Py_ssize_t n, c, z, y, x, count = fixed.shape[0]
    cdef floats total, difference, otherwise, share = splat_s(1.0 / count)
    with nogil:
        while advance(&at):
            otherwise = load(&unmatched[0, 0, 0], &at)
            for n in range(offsets.shape[0]):
                x, y, z, total = at.x + offsets[n, 0], at.y + offsets[n, 1], at.z + offsets[n, 2], splat_s(0)
                for c in range(count):
                    difference = load_s(&moving[c, z, y, x]) - load(&fixed[c, 0, 0, 0], &at)
                    total += difference * difference
                store(&out[n, 0, 0, 0], &at, otherwise + load_s(&counted[z, y, x]) * (total * share - otherwise))


def choose(const float[:, :, :, ::1] costs, const float[:, ::1] moves, const float[:, :, :, ::1] wanted,
           float coupling, float[:, :, :, ::1] out, Py_ssize_t first_row, Py_ssize_t end_row):
    """Each node's move with the least cost + coupling |move - wanted|^2. The first of equals wins."""
    cdef Cursor at = walk(&out.shape[1], first_row, end_row)
    cdef floats[3] target, best
    cdef floats least, cost, gap, better
    cdef Py_ssize_t n, c
    with nogil:
        while advance(&at):
            least = splat_s(1e30)
            for c in range(3):
                target[c], best[c] = load(&wanted[c, 0, 0, 0], &at), splat_s(0)
            for n in range(moves.shape[0]):
                cost = load(&costs[n, 0, 0, 0], &at)
                for c in range(3):
                    gap = splat_s(moves[n, c]) - target[c]
                    cost += splat_s(coupling) * gap * gap
                better, least = positive_s(least - cost), min_s(least, cost)
                for c in range(3):
                    best[c] += better * (splat_s(moves[n, c]) - best[c])
            for c in range(3):
                store(&out[c, 0, 0, 0], &at, best[c])
