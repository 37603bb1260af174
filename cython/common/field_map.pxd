# A field's map at any point, in double precision.
#
# Beyond its domain the map goes on from the nearest face with the field's affine part, so it has no tear.
# Points are relative to the field's origin.

from libc.math cimport floor

from lattice cimport Lattice, lattice_of, load_corners

cdef struct Map:
    Lattice field
    double[9] outside_steps
    double tolerance


cdef inline Map map_of(field, affine_steps, double tolerance) except *:
    cdef Map m
    cdef int n
    m.field, m.tolerance = lattice_of(field), tolerance
    for n in range(9):
        m.outside_steps[n] = affine_steps[n]
    return m


cdef inline void solve(const double* columns, const double* right, double* out) noexcept nogil:
    """Cramer's rule."""
    cdef const double* b
    cdef const double* c
    cdef double[3] normal
    cdef double volume = 1
    cdef int axis
    for axis in range(3):
        b, c = columns + (axis + 1) % 3 * 3, columns + (axis + 2) % 3 * 3
        normal = [b[1] * c[2] - b[2] * c[1], b[2] * c[0] - b[0] * c[2], b[0] * c[1] - b[1] * c[0]]
        if axis == 0:
            volume = columns[0] * normal[0] + columns[1] * normal[1] + columns[2] * normal[2]
        out[axis] = (right[0] * normal[0] + right[1] * normal[1] + right[2] * normal[2]) / volume


cdef inline void trilinear(const Lattice* f, const double* u, const double* cell, const double* t, double* point,
                           double* columns) noexcept nogil:
    """A cell's own polynomial at the place t, and its derivative."""
    cdef double[4] slope, value
    cdef double near, far
    cdef int c, n
    for c in range(3):
        for n in range(4):
            slope[n] = u[6 * n + 3 + c] - u[6 * n + c]
            value[n] = u[6 * n + c] + t[0] * slope[n]
        near, far = slope[0] + t[1] * (slope[1] - slope[0]), slope[2] + t[1] * (slope[3] - slope[2])
        columns[c] = f.steps[c] + near + t[2] * (far - near)
        near, far = value[1] - value[0], value[3] - value[2]
        columns[3 + c] = f.steps[3 + c] + near + t[2] * (far - near)
        near, far = value[0] + t[1] * near, value[2] + t[1] * far
        columns[6 + c] = f.steps[6 + c] + far - near
        point[c] = near + t[2] * (far - near)
        for n in range(3):
            point[c] += f.steps[3 * n + c] * (cell[n] + t[n])


cdef inline Py_ssize_t cell_number(const Lattice* f, const double* cell) noexcept nogil:
    return (<Py_ssize_t>cell[2] * f.size[1] + <Py_ssize_t>cell[1]) * f.size[0] + <Py_ssize_t>cell[0]


cdef inline void apply(const Map* m, const double* index, double* point, double* columns) noexcept nogil:
    cdef double[24] corners
    cdef double[3] cell, t, beyond
    cdef double inside
    cdef int axis, c
    for axis in range(3):
        inside = min(index[axis], m.field.size[axis] - 1) if index[axis] > 0 else 0
        cell[axis] = min(floor(inside), m.field.cells[axis] - 1)
        t[axis], beyond[axis] = inside - cell[axis], index[axis] - inside
    load_corners(&m.field, cell_number(&m.field, cell), corners, 1)
    trilinear(&m.field, corners, cell, t, point, columns)
    for axis in range(3):
        if beyond[axis]:
            for c in range(3):
                point[c] += beyond[axis] * m.outside_steps[3 * axis + c]
                columns[3 * axis + c] = m.outside_steps[3 * axis + c]


cdef inline void node_position(const Lattice* f, Py_ssize_t row, Py_ssize_t x, const double* origin,
                               double* point) noexcept nogil:
    cdef int c
    for c in range(3):
        point[c] = (origin[c] + f.steps[c] * x + f.steps[3 + c] * (row % f.size[1])
                    + f.steps[6 + c] * (row // f.size[1]))
