"""A quick enclosure of J in a field's cells under cubic interpolation, in single precision, one cell a lane.

It takes each entry of the gradient between the extremes of its Bézier net. Lengths are in the grid's steps.
docs/methods/proof.md derives the rounding bound.
"""

from libc.math cimport INFINITY, fabs
from libc.string cimport memset

from lanes cimport FLOAT_LANES, floats, load_s, max_s, min_s, splat_s, store_s
from lattice cimport Lattice, lattice_of, load_row, row_pitch
from ranges cimport determinant_range

import numpy as np


# A row holds its three components `pitch` apart, each with one more node at either end.
cdef struct Rows:
    Lattice field
    const double* to_steps
    const double* shift
    double* wide
    Py_ssize_t pitch


cdef inline float convert_row(const Rows* r, Py_ssize_t first_node, float* row) noexcept nogil:
    """Returns the largest component of its own nodes, which is infinite if one is undefined."""
    cdef Py_ssize_t x, apart = row_pitch(&r.field), width = r.field.size[0]
    cdef floats value, largest = splat_s(0), spoilt = splat_s(0)
    cdef const double* wide = r.wide
    cdef double a, b, d
    cdef float* own
    cdef float most = 0
    cdef int c
    load_row(&r.field, first_node, r.wide)
    for c in range(3):
        a = r.shift[c]
        for x in range(width):
            r.wide[c * apart + x] -= a
    for c in range(3):
        own, a, b, d = row + c * r.pitch + 1, r.to_steps[3 * c], r.to_steps[3 * c + 1], r.to_steps[3 * c + 2]
        own[-1] = own[width] = 0
        for x in range(width):
            own[x] = a * wide[x] + b * wide[apart + x] + d * wide[2 * apart + x]
        for x in range(r.pitch // FLOAT_LANES):
            value = load_s(own - 1 + x * FLOAT_LANES)
            largest, spoilt = max_s(largest, max_s(value, -value)), spoilt + splat_s(0) * value
        own[-1], own[width] = 3 * (own[0] - own[1]) + own[2], 3 * (own[width - 1] - own[width - 2]) + own[width - 3]
    for c in range(FLOAT_LANES):
        most = max(most, (<float*>&largest)[c])
    for c in range(FLOAT_LANES):
        most += fabs((<float*>&spoilt)[c])
    return most if most < INFINITY else INFINITY


cdef float fetch_row(const Rows* r, Py_ssize_t y, Py_ssize_t z, float* row, float* spare) noexcept nogil:
    """One beyond the grid continues the parabola. Returns a bound on all that it was made from."""
    cdef int n, inward_z = (z < 0) - (z == r.field.size[2]), inward_y = (y < 0) - (y == r.field.size[1])
    cdef float weight, most = 0
    cdef Py_ssize_t x
    if not (inward_y or inward_z):
        return convert_row(r, (z * r.field.size[1] + y) * r.field.size[0], row)
    memset(row, 0, 3 * r.pitch * sizeof(float))
    for n in range(1, 4):
        most = max(most, fetch_row(r, y + n * inward_y * (not inward_z), z + n * inward_z, spare, spare + 3 * r.pitch))
        weight = 3 if n == 1 else -3 if n == 2 else 1
        for x in range(3 * r.pitch):
            row[x] += weight * spare[x]
    return 7 * most


cdef inline void to_bezier(floats* line, int stride) noexcept nogil:
    cdef floats a = line[0], b = line[stride], c = line[2 * stride], d = line[3 * stride]
    line[0], line[3 * stride] = b, c
    line[stride], line[2 * stride] = b + (c - a) * splat_s(1.0 / 6), c - (d - b) * splat_s(1.0 / 6)


cdef inline void convert_across(float** rows, Py_ssize_t length, float* nets) noexcept nogil:
    """Along y and z, which all the cells of a row share. The 16 rows of the result follow each other."""
    cdef floats[16] net
    cdef Py_ssize_t x
    cdef int n
    for x in range(length // FLOAT_LANES):
        for n in range(16):
            net[n] = load_s(rows[n] + x * FLOAT_LANES)
        for n in range(4):
            to_bezier(net + 4 * n, 1)
        for n in range(4):
            to_bezier(net + n, 4)
        for n in range(16):
            store_s(nets + n * length + x * FLOAT_LANES, net[n])


cdef inline void differences(const float* nets, Py_ssize_t length, floats* least, floats* most) noexcept nogil:
    """The extremes of one component's differences along x, y and z, which go three entries apart."""
    cdef floats[64] net
    cdef floats[3] low, high
    cdef floats step
    cdef int n, i, axis
    for axis in range(3):
        low[axis], high[axis] = splat_s(INFINITY), splat_s(-INFINITY)
    for n in range(16):
        for i in range(4):
            net[4 * n + i] = load_s(nets + n * length + i)
        to_bezier(net + 4 * n, 1)
        for i in range(3):
            step = net[4 * n + i + 1] - net[4 * n + i]
            low[0], high[0] = min_s(low[0], step), max_s(high[0], step)
        for i in range(4 if n & 3 else 0):
            step = net[4 * n + i] - net[4 * n + i - 4]
            low[1], high[1] = min_s(low[1], step), max_s(high[1], step)
        for i in range(4 if n > 3 else 0):
            step = net[4 * n + i] - net[4 * n + i - 16]
            low[2], high[2] = min_s(low[2], step), max_s(high[2], step)
    for axis in range(3):
        least[3 * axis], most[3 * axis] = low[axis], high[axis]


cdef inline void enclose(const float* nets, Py_ssize_t pitch, floats largest, float* low, float* high) noexcept nogil:
    cdef floats[9] least, most, centre, radius
    cdef floats middle, spread, size, sizes = splat_s(1), slack = (largest + splat_s(1)) * splat_s(1.0 / 65536)
    cdef int n, c
    for c in range(3):
        differences(nets + c * pitch, 3 * pitch, least + c, most + c)
    for n in range(3):
        size = splat_s(0)
        for c in range(3 * n, 3 * n + 3):
            centre[c] = splat_s(1.5) * (most[c] + least[c]) + splat_s(c % 4 == 0)
            radius[c] = splat_s(1.5) * (most[c] - least[c]) + slack
            size = size + max_s(centre[c], -centre[c]) + radius[c]
        sizes = sizes * size
    middle = determinant_range(centre, radius, &spread)
    spread = spread + sizes * splat_s(1.0 / 65536)
    store_s(low, middle - spread)
    store_s(high, middle + spread)


def screen(field, const double[::1] to_steps, const double[::1] shift, Py_ssize_t z, float[:, ::1] low,
           float[:, ::1] high):
    """Enclose one layer of cells. One that an undefined node may shape gets NaN, or no limits.

    `shift` is taken off every vector before it is rounded. Any will do, since J doesn't depend on it.
    """
    cdef Rows r
    r.field, r.to_steps, r.shift = lattice_of(field), &to_steps[0], &shift[0]
    r.pitch = (r.field.size[0] // FLOAT_LANES + 4) * FLOAT_LANES
    cdef Py_ssize_t x, y, first, width = r.field.cells[0]
    cdef double[::1] wide = np.zeros(3 * row_pitch(&r.field))
    cdef float[:, ::1] ring = np.zeros((18, 3 * r.pitch), np.float32), nets = np.zeros((16, 3 * r.pitch), np.float32)
    cdef float[:, ::1] ends = np.zeros((2, r.pitch), np.float32)
    cdef float[::1] growth = np.ones(r.pitch, np.float32)
    cdef float* rows[16]
    cdef float[16] largest
    cdef float most
    cdef int n
    r.wide = &wide[0]
    # Only a row's end cells extrapolate along it, whichever cells share their vectors.
    growth[0] = growth[width - 1] = 7
    with nogil:
        for y in range(r.field.size[1] + 2):
            for n in range(4):
                largest[4 * n + y % 4] = fetch_row(&r, y - 1, z - 1 + n, &ring[4 * n + y % 4, 0], &ring[16, 0])
            if y < 3:
                continue
            most = 0
            for n in range(16):
                rows[n], most = &ring[n // 4 * 4 + (y + 1 + n) % 4, 0], max(most, largest[n])
            convert_across(rows, 3 * r.pitch, &nets[0, 0])
            for x in range((width + FLOAT_LANES - 1) // FLOAT_LANES):
                first = x * FLOAT_LANES
                enclose(&nets[0, first], r.pitch, splat_s(most) * load_s(&growth[first]),
                        &ends[0, first], &ends[1, first])
            for x in range(width):
                low[y - 3, x], high[y - 3, x] = ends[0, x], ends[1, x]
