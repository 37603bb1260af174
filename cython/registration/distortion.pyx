"""The penalty on conformal distortion, over the six tetrahedra of each cell, or the two triangles in a plane.

Each measure is a function of q = n g(det) / |F|^2, which is 1 where the map is conformal. Each penalty is the square
of a residual, so that it has a Gauss-Newton Hessian.
"""

from cells cimport (
    Mesh, Strain, add_row, add_to_edges, along, has_cells, load_edges, mesh_of, spread, strain_of,
)
from lanes cimport (
    FLOAT_LANES, dot, floats, flush_subnormals, load_s, max_s, pack_pair, prefetch, restore_subnormals, splat_s,
    sqrt_s, store_s, total_s, unpack_pair,
)
from rows cimport Cursor, advance, ends_row, in_row, walk

import numpy as np

# The order of sitktopo.registration.energies.distortion.MEASURES.
cdef enum:
    BELTRAMI = 0
    ZC = 1
    ZCO1 = 2
    ZCO2 = 3

# Each cell keeps a pair of factors a tetrahedron, and an isotropic stiffness. The Hessian needs few digits.
cdef enum:
    FACTORS = 7

# The widths, in J, of the smoothed sign (25) and of the positive part that the other measures take.
cdef float SIGN_WIDTH = 1e-3, POSITIVE_WIDTH = 1e-2


def factors_for(shape):
    """Room for the Hessian. A vector's factors lie together, since 7 streams would outrun the prefetcher."""
    return np.empty((shape[0] * shape[1], (shape[2] + FLOAT_LANES - 1) // FLOAT_LANES * FLOAT_LANES, FACTORS), "f4")


cdef inline int tetrahedron(int number) noexcept nogil:
    """Its edges are a path from the first corner to the last. The first two go along z last."""
    cdef const unsigned char* choices = b"\x34\x31\x1c\x23\x0e\x0b"
    return choices[number]


cdef inline floats cube_root(floats x) noexcept nogil:
    """Halley's steps from x^(5/16), for x from 1e-12 to 1e12."""
    cdef floats root = sqrt_s(sqrt_s(x * sqrt_s(sqrt_s(x)))), cube
    cdef int _
    for _ in range(3):
        cube = root * root * root
        root = root * ((cube + x + x) / (cube + cube + x))
    return root


cdef inline floats arctangent(floats x) noexcept nogil:
    """The series, after halving the angle twice."""
    cdef floats total = splat_s(0)
    cdef int _, n
    for _ in range(2):
        x = x / (splat_s(1) + sqrt_s(splat_s(1) + x * x))
    for n in range(15, 0, -2):
        total = splat_s(1.0 / n) - x * x * total
    return splat_s(4) * x * total


cdef inline floats power_of(const Mesh* m, int measure, floats det, floats* slope) noexcept nogil:
    """g(det), which is det^(2/n) for a positive det, and its slope."""
    cdef floats width, size, power, sign, exponent = splat_s(1 if m.planar else 2.0 / 3)
    if measure == BELTRAMI:
        size = max_s(max_s(det, -det), splat_s(1e-12))
    else:
        width = sqrt_s(det * det + splat_s(POSITIVE_WIDTH * POSITIVE_WIDTH))
        size = max_s(splat_s(0.5) * (det + width), splat_s(1e-4))
    power = size
    if not m.planar:
        power = size / cube_root(size)
    if measure != BELTRAMI:
        slope[0] = exponent * power / width
        return power
    width = splat_s(SIGN_WIDTH)
    sign = splat_s(0.63661977) * arctangent(det / width)
    slope[0] = power * (splat_s(0.63661977) * width / (width * width + det * det)
                        + exponent * max_s(sign, -sign) / size)
    return sign * power


cdef inline floats residual_of(int measure, floats q, floats* slope) noexcept nogil:
    """The root of the penalty, and its slope by q. With N = (1 - q) / (1 + q), Phi(N) is the square of this."""
    cdef floats per_root, inner_slope = splat_s(1), one = splat_s(1)
    if measure == ZCO2:
        slope[0] = -one / (q * q)
        return one / q
    if measure == ZC:
        q = sqrt_s(q)
        inner_slope = splat_s(0.5) / q
    per_root = one / sqrt_s((splat_s(5) * q + splat_s(2)) * q + one)
    slope[0] = -inner_slope * (splat_s(6) * q + splat_s(2)) * per_root * per_root * per_root
    return (one - q) * per_root


def add_gradient(const float[:, :, :, ::1] displacement, const float[::1] spacing, int measure, float weight,
                 float[:, :, ::1] factors, float[:, :, :, ::1] out, Py_ssize_t first_row, Py_ssize_t end_row):
    """Add the gradient, and as a fourth volume about the Hessian's diagonal. Fill `factors`; return the penalty."""
    cdef Cursor at = walk(&out.shape[1], first_row, end_row)
    cdef Mesh m = mesh_of(&spacing[0], at.depth)
    cdef float[:, :, ::1] rows = np.zeros((4, 8, at.width + 2 * FLOAT_LANES), np.float32)
    cdef floats[36] edges, by_edge
    cdef Strain s
    cdef floats share, per_norm, q, q_by_det, q_by_norm, residual, slope, pull, stiffness, diagonal, energy
    cdef float* kept
    cdef double total = 0
    cdef unsigned mode
    cdef int t, n, tetrahedra = 2 if m.planar else 6
    with nogil:
        mode = flush_subnormals()
        while advance(&at):
            if not has_cells(&m, &at):
                continue
            load_edges(displacement, &at, &m, m.steps, edges)
            kept = &factors[at.row, at.x, 0]
            share = in_row(&at, 1) * splat_s(weight / tetrahedra)
            energy = stiffness = diagonal = splat_s(0)
            for n in range(36):
                by_edge[n] = splat_s(0)
            for t in range(tetrahedra):
                strain_of(edges, tetrahedron(t), &s)
                per_norm = splat_s(1) / (dot(s.columns, s.columns) + dot(s.columns + 3, s.columns + 3) + splat_s(1e-6)
                                         + splat_s(not m.planar) * dot(s.columns + 6, s.columns + 6))
                q = power_of(&m, measure, dot(s.columns, s.cofactors), &q_by_det) * per_norm * splat_s(3 - m.planar)
                q_by_det, q_by_norm = q_by_det * per_norm * splat_s(3 - m.planar), splat_s(-2) * q * per_norm
                residual = residual_of(measure, q, &slope)
                energy += share * (residual * residual - splat_s(measure == ZCO2))
                pull = splat_s(2) * share * residual * slope
                add_to_edges(s.columns, tetrahedron(t), pull * q_by_norm, by_edge)
                add_to_edges(s.cofactors, tetrahedron(t), pull * q_by_det, by_edge)
                # Gauss-Newton drops the curvature of q, which is about this.
                stiffness += max_s(pull * q_by_norm, -pull * q_by_norm)
                slope *= sqrt_s(splat_s(2) * share)
                q_by_norm, q_by_det = slope * q_by_norm, slope * q_by_det
                store_s(kept + t * FLOAT_LANES, pack_pair(q_by_norm, q_by_det))
                for n in range(6 if m.planar else 9):
                    pull = (q_by_norm * s.columns[n] + q_by_det * s.cofactors[n]) * m.per_length[n // 3]
                    diagonal += pull * pull
            store_s(kept + 6 * FLOAT_LANES, stiffness * splat_s(0.25 + 0.25 * m.planar))
            total += total_s(energy)
            spread(&m, by_edge, &at, rows)
            for n in range(3 - m.planar):
                diagonal += stiffness * m.per_length[n] * m.per_length[n] * splat_s(3 - m.planar)
            for n in range(8):
                store_s(&rows[3, n, FLOAT_LANES + at.x], diagonal * splat_s(0.25 if m.planar else 1.0 / 12))
            if ends_row(&at):
                add_row(&m, &at, rows, out)
        restore_subnormals(mode)
    return total


def add_product(const float[:, :, :, ::1] displacement, const float[::1] spacing, const float[:, :, ::1] factors,
                const float[:, :, :, ::1] vectors, float[:, :, :, ::1] out, Py_ssize_t first_row,
                Py_ssize_t end_row):
    """Add the Gauss-Newton Hessian, as `add_gradient` left it in `factors`, times the vectors.

    The displacement is the same as there, but in voxels.
    """
    cdef Cursor at = walk(&out.shape[1], first_row, end_row)
    cdef Mesh m = mesh_of(&spacing[0], at.depth)
    cdef float[:, :, ::1] rows = np.zeros((3, 8, at.width + 2 * FLOAT_LANES), np.float32)
    cdef floats[36] edges, changes, by_edge
    cdef floats[9] no_steps, direction
    cdef Strain s
    cdef floats of_columns, of_cofactors, response
    cdef const float* kept
    cdef unsigned mode
    cdef int t, n, tetrahedra = 2 if m.planar else 6
    with nogil:
        mode = flush_subnormals()
        for n in range(9):
            no_steps[n] = splat_s(0)
        while advance(&at):
            if not has_cells(&m, &at):
                continue
            load_edges(displacement, &at, &m, no_steps, edges)
            for t in range(12):
                for n in range(3):
                    edges[3 * t + n] = edges[3 * t + n] * m.steps[4 * n] + splat_s(t // 4 == n)
            kept = &factors[at.row, at.x, 0]
            load_edges(vectors, &at, &m, no_steps, changes)
            response = load_s(kept + 6 * FLOAT_LANES) * in_row(&at, 1)
            for n in range(36):
                by_edge[n] = response * changes[n]
            for t in range(6):
                if t == tetrahedra:
                    break
                strain_of(edges, tetrahedron(t), &s)
                of_columns = unpack_pair(load_s(kept + t * FLOAT_LANES), &of_cofactors)
                prefetch(kept + (t + 4 * FACTORS) * FLOAT_LANES)
                for n in range(9):
                    direction[n] = of_columns * s.columns[n] + of_cofactors * s.cofactors[n]
                response = along(direction, tetrahedron(t), changes) * in_row(&at, 1)
                add_to_edges(direction, tetrahedron(t), response, by_edge)
            spread(&m, by_edge, &at, rows)
            if ends_row(&at):
                add_row(&m, &at, rows, out)
        restore_subnormals(mode)
