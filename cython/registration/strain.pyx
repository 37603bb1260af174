"""Easing a displacement where it strains most. Displacements are in voxels, x first. A row is z * height + y."""

from lanes cimport FLOAT_LANES, cross, dot, floats, max_s, min_s, rough_log_s, splat_s
from rows cimport Cursor, advance, in_row, load, load_near, store, walk


cdef inline floats volume_change(floats* edges) noexcept nogil:
    """The greatest of J and 1 / J at a node, in the eight cells around it."""
    cdef floats[3] normal
    cdef floats value, low = splat_s(1), high = splat_s(1)
    cdef int n, side
    for n in range(4):
        cross(edges + 6 + 3 * (n & 1), edges + 12 + 3 * (n >> 1), normal)
        for side in range(2):
            value = dot(edges + 3 * side, normal)
            low, high = min_s(low, value), max_s(high, value)
    return max_s(high, splat_s(1) / max_s(low, splat_s(1e-3)))


cdef inline floats squared_stretch(floats* edges, const float* ratios) noexcept nogil:
    """The longest column of the gradient or row of its inverse, in the cells before and after a node."""
    cdef floats[3] normal
    cdef floats jacobian, forth, back, most = splat_s(1)
    cdef floats* own
    cdef int side, axis, c
    for side in range(2):
        for axis in range(3):
            own, forth, back = edges + 6 * axis + 3 * side, splat_s(0), splat_s(0)
            cross(edges + 6 * ((axis + 1) % 3) + 3 * side, edges + 6 * ((axis + 2) % 3) + 3 * side, normal)
            if axis == 0:
                jacobian = max_s(dot(own, normal), splat_s(1e-3))
                jacobian = splat_s(1) / (jacobian * jacobian)
            for c in range(3):
                forth += own[c] * own[c] * splat_s(ratios[3 * axis + c])
                back += normal[c] * normal[c] * splat_s(ratios[3 * c + axis])
            most = max_s(most, max_s(forth, back * jacobian))
    return most


def ease(const float[:, :, :, ::1] displacement, const float[::1] spacing, float free_volume, float free_stretch,
         float per_log, const Py_ssize_t[::1] rows, float[:, :, :, ::1] out, float[::1] greatest):
    """In these rows, draw each node toward its neighbours by a share from 0 to 1. `greatest` gets each row's.

    The share is `per_log` times the excess of |log J| over `free_volume`, or twice that of |log stretch| over
    `free_stretch`.
    """
    cdef Cursor at
    # By axis, side and component.
    cdef floats[18] edges
    cdef floats[3] own, pull
    cdef floats step, share, most
    cdef float[9] ratios
    cdef Py_ssize_t k
    cdef int axis, side, c, n
    with nogil:
        for n in range(9):
            ratios[n] = spacing[n % 3] * spacing[n % 3] / (spacing[n // 3] * spacing[n // 3])
        for k in range(rows.shape[0]):
            at, most = walk(&out.shape[1], rows[k], rows[k] + 1), splat_s(0)
            while advance(&at):
                for c in range(3):
                    own[c], pull[c] = load(&displacement[c, 0, 0, 0], &at), splat_s(0)
                for axis in range(3):
                    for side in range(2):
                        n = 2 * side - 1
                        for c in range(3):
                            step = load_near(&displacement[c, 0, 0, 0], &at, n * (axis == 0), n * (axis == 1),
                                             n * (axis == 2)) - own[c]
                            pull[c] += step
                            edges[6 * axis + 3 * side + c] = splat_s(n) * step + splat_s(c == axis)
                share = max_s(rough_log_s(volume_change(edges)) - splat_s(free_volume),
                              rough_log_s(squared_stretch(edges, ratios)) - splat_s(2 * free_stretch))
                share = min_s(max_s(share * splat_s(per_log), splat_s(0)), splat_s(1)) * in_row(&at, 0)
                most = max_s(most, share)
                for c in range(3):
                    store(&out[c, 0, 0, 0], &at, own[c] + share * splat_s(1.0 / 7) * pull[c])
            greatest[k] = 0
            for n in range(FLOAT_LANES):
                greatest[k] = max(greatest[k], (<float*>&most)[n])
