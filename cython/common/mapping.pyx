"""Composing with a field's map, and inverting it. Points are relative to the field's origin."""

from libc.math cimport INFINITY, fabs, sqrt

from field_map cimport Map, apply, cell_number, map_of, node_position, solve, trilinear
from lattice cimport Lattice, component, lattice_of, load_corners, set_component

cdef enum:
    NEWTON_STEPS = 40
    SEARCH_RADIUS = 24


cdef inline double gap(const double* target, double* point) noexcept nogil:
    """Turn `point` into what is left to the target, and return its length."""
    cdef int c
    for c in range(3):
        point[c] = target[c] - point[c]
    return sqrt(point[0] * point[0] + point[1] * point[1] + point[2] * point[2])


cdef double newton(const Map* m, const double* target, double* index) noexcept nogil:
    """Damped Newton steps from `index`. Returns the distance that is left."""
    cdef double[9] columns
    cdef double[3] left, step
    cdef double[3] trial = [0, 0, 0]
    cdef double share, reached, distance
    cdef int _, c
    apply(m, index, left, columns)
    distance = gap(target, left)
    for _ in range(NEWTON_STEPS):
        if distance <= m.tolerance:
            break
        solve(columns, left, step)
        share, reached = 1, INFINITY
        while not reached < distance:
            if share < 1e-3:
                return distance
            for c in range(3):
                trial[c] = index[c] + share * step[c]
            apply(m, trial, left, columns)
            reached, share = gap(target, left), share / 2
        distance = reached
        for c in range(3):
            index[c] = trial[c]
    return distance


cdef bint found_in_cell(const Map* m, const double* cell, const double* target, double* index) noexcept nogil:
    cdef double[24] corners
    cdef double[9] columns
    cdef double[3] t, left, step
    cdef double low, high, position
    cdef int c, n, _
    load_corners(&m.field, cell_number(&m.field, cell), corners, 1)
    for c in range(3 if m.field.size[2] > 1 else 0):
        low, high = INFINITY, -INFINITY
        for n in range(8):
            position = (corners[3 * n + c] + m.field.steps[c] * (cell[0] + (n & 1))
                        + m.field.steps[3 + c] * (cell[1] + (n >> 1 & 1))
                        + m.field.steps[6 + c] * (cell[2] + (n >> 2)))
            low, high = min(low, position), max(high, position)
        if not low - m.tolerance <= target[c] <= high + m.tolerance:
            return False
    # From the centre, then from near each corner.
    for n in range(-1, 8):
        for c in range(3):
            t[c] = 0.5 if n < 0 else 0.1 + 0.8 * (n >> c & 1)
        for _ in range(NEWTON_STEPS // 3):
            trilinear(&m.field, corners, cell, t, left, columns)
            if gap(target, left) <= m.tolerance:
                for c in range(3):
                    index[c] = cell[c] + t[c]
                return True
            solve(columns, left, step)
            for c in range(3):
                t[c] += step[c]
                if m.field.size[c] > 1:
                    t[c] = min(t[c], 1) if t[c] > 0 else 0
    return False


cdef bint search_cells(const Map* m, const double* target, double* index) noexcept nogil:
    """Newton can stall on the kinks between crushed cells, so try the cells around it one by one."""
    cdef Py_ssize_t[3] centre, low, high
    cdef double[3] cell
    cdef Py_ssize_t x, y, z, radius
    cdef int c
    for c in range(3):
        centre[c] = <Py_ssize_t>min(index[c], m.field.cells[c] - 1) if index[c] > 0 else 0
    for radius in range(SEARCH_RADIUS):
        for c in range(3):
            low[c], high[c] = max(centre[c] - radius, 0), min(centre[c] + radius + 1, m.field.cells[c])
        for z in range(low[2], high[2]):
            for y in range(low[1], high[1]):
                for x in range(low[0], high[0]):
                    if max(fabs(x - centre[0]), fabs(y - centre[1]), fabs(z - centre[2])) == radius:
                        cell = [x, y, z]
                        if found_in_cell(m, cell, target, index):
                            return True
    return False


cdef bint is_outside(const Lattice* f, const double* index, double slack) noexcept nogil:
    cdef int c
    for c in range(3):
        if f.size[c] > 1 and fabs(index[c] - 0.5 * f.cells[c]) > 0.5 * f.cells[c] + slack:
            return True
    return False


def invert(field, affine_steps, const double[::1] centre, inverse, const double[::1] origin, double tolerance,
           Py_ssize_t first_row, Py_ssize_t end_row):
    """Fill rows of `inverse`, whose origin is given. `centre` is the affine part's image of index 0."""
    cdef Map m = map_of(field, affine_steps, tolerance)
    cdef Lattice out = lattice_of(inverse)
    cdef double[3] target, stride, offset
    cdef double[3] index = [0, 0, 0]
    cdef Py_ssize_t row, x
    cdef bint found = False
    cdef int c
    with nogil:
        solve(m.outside_steps, out.steps, stride)
        for row in range(first_row, end_row):
            for x in range(out.size[0]):
                node_position(&out, row, x, &origin[0], target)
                for c in range(3):
                    offset[c] = target[c] - centre[c]
                    index[c] += stride[c]
                if x == 0 or not found:
                    solve(m.outside_steps, offset, index)
                found = newton(&m, target, index) <= tolerance or (
                    not is_outside(&m.field, index, 2) and search_cells(&m, target, index))
                for c in range(out.components):
                    set_component(&out, row * out.size[0] + x, c,
                                  m.field.steps[c] * index[0] + m.field.steps[3 + c] * index[1]
                                  + m.field.steps[6 + c] * index[2] - target[c])


def compose(outer, affine_steps, inner, const double[::1] origin, double[:, :, ::1] out, unsigned char[:, ::1] left,
            Py_ssize_t first_row):
    """Rows of the displacement of outer(inner(x)), and whether inner(x) left outer's domain."""
    cdef Map m = map_of(outer, affine_steps, 0)
    cdef Lattice f = lattice_of(inner)
    cdef double[9] columns
    cdef double[3] start, point, index
    cdef Py_ssize_t row, x
    cdef int c
    with nogil:
        for row in range(out.shape[0]):
            for x in range(f.size[0]):
                node_position(&f, first_row + row, x, &origin[0], start)
                for c in range(3):
                    point[c] = start[c] + component(&f, (first_row + row) * f.size[0] + x, c)
                solve(m.field.steps, point, index)
                apply(&m, index, point, columns)
                left[row, x] = is_outside(&m.field, index, 1e-3)
                for c in range(f.components):
                    out[row, x, c] = point[c] - start[c]
