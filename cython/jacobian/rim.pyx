"""The proof that a linearly interpolated field doesn't fold in its rim.

There the displacement is constant along the axis that leaves the grid. So J is bilinear in the other two, and
its four corners decide.
"""

from libc.math cimport INFINITY, fabs

from lattice cimport RIM_SHIFT, Lattice, address_of, cell_at, component, corner_of, lattice_of, touches

import numpy as np


cdef inline double least_jacobian(const Lattice* f, Py_ssize_t cell, int* worst) noexcept nogil:
    """A lower bound, with the certificate's allowance for rounding, and the corner that has it. NaN if undefined."""
    cdef int n, c, out = 0 if cell >> RIM_SHIFT & 1 else 1 if cell >> RIM_SHIFT & 2 else 2
    cdef int first = (out + 1) % 3, second = (out + 2) % 3
    cdef const double* steps = &f.steps[0]
    cdef double[4][3] corners
    cdef double[2][3] along, across, normals
    cdef double[3] lengths = [0, 0, 0]
    cdef double jacobian, total = 0, least = INFINITY
    cdef Py_ssize_t node
    for n in range(4):
        node = corner_of(f, cell, (n & 1) << first | (n >> 1) << second)
        for c in range(3):
            corners[n][c] = component(f, node, c)
    for n in range(2):
        for c in range(3):
            along[n][c] = corners[2 * n + 1][c] - corners[2 * n][c] + steps[3 * first + c]
            across[n][c] = corners[n + 2][c] - corners[n][c] + steps[3 * second + c]
            lengths[0] += fabs(along[n][c]) + fabs(steps[3 * first + c])
            lengths[1] += fabs(across[n][c]) + fabs(steps[3 * second + c])
            lengths[2] += fabs(steps[3 * out + c])
        for c in range(3):
            normals[n][c] = (across[n][(c + 1) % 3] * steps[3 * out + (c + 2) % 3]
                             - across[n][(c + 2) % 3] * steps[3 * out + (c + 1) % 3])
    for n in range(4):
        jacobian = f.inverse_volume * (along[n >> 1][0] * normals[n & 1][0] + along[n >> 1][1] * normals[n & 1][1]
                                       + along[n >> 1][2] * normals[n & 1][2])
        total += jacobian
        if jacobian < least:
            least, worst[0] = jacobian, (n & 1) << first | (n >> 1) << second
    return least - lengths[0] * lengths[1] * lengths[2] * fabs(f.inverse_volume) / 4398046511104.0 + 0 * total  # 2^42


cdef inline Py_ssize_t stride_in(const Lattice* f, Py_ssize_t row, Py_ssize_t* y, Py_ssize_t* z) noexcept nogil:
    """Where a row lies, and the step between its cells in the rim: all of them, or only its two ends."""
    z[0], y[0] = row // (f.cells[1] + 2) - (f.size[2] > 1), row % (f.cells[1] + 2) - 1
    return 1 if cell_at(f, 0, y[0], z[0]) >> RIM_SHIFT else f.cells[0] + 1


def scan(field, mask, Py_ssize_t first_row, Py_ssize_t end_row):
    """Judge the rim in some rows of cells, the rim's own rows included.

    Returns the least J proved, the index of a cell that has it with the number of its corner, and the indices
    of the cells that may fold. Indices have z first, and run from -1 to the number of cells. A block of a larger
    field has no rim at its seams.
    """
    cdef Lattice f = lattice_of(field)
    cdef const unsigned char* inside = <unsigned char*>address_of(mask)
    cdef Py_ssize_t[3] worst_cell = [0, 0, 0]
    cdef Py_ssize_t[3] first = (-field.outer_faces[0]).tolist()
    cdef Py_ssize_t[3] end = (field.cell_shape + field.outer_faces[1]).tolist()
    cdef Py_ssize_t row, x, y, z, cell, stride, cells = 0, count = 0
    cdef double low, least = INFINITY
    cdef int corner = 0, worst_corner = 0
    for row in range(first_row, end_row):
        cells += (f.cells[0] + 1) // stride_in(&f, row, &y, &z) + 1
    cdef Py_ssize_t[:, ::1] folded = np.empty((cells, 3), np.intp)
    with nogil:
        for row in range(first_row, end_row):
            stride = stride_in(&f, row, &y, &z)
            if not (first[0] <= z < end[0] and first[1] <= y < end[1]):
                continue
            x = -1 if first[2] else stride - 1
            while x < end[2]:
                cell = cell_at(&f, x, y, z)
                if not inside or touches(&f, inside, cell):
                    low = least_jacobian(&f, cell, &corner)
                    if low < least:
                        least, worst_corner = low, corner
                        worst_cell[0], worst_cell[1], worst_cell[2] = z, y, x
                    if low <= 0:
                        folded[count, 0], folded[count, 1], folded[count, 2] = z, y, x
                        count += 1
                x += stride
    return least, worst_cell, worst_corner, np.array(folded[:count])
