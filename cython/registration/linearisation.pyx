"""The voxel loops that turn a metric into a quadratic model of the displacement."""

from lanes cimport cross, dot, floats, max_s, positive_s, splat_s, sqrt_s, total_s
from rows cimport Cursor, advance, ends_row, in_row, load, load_row, store, walk

import numpy as np


def linearise(const float[:, :, ::1] derivative, const float[:, :, ::1] curvature, float curvature_scale,
              float weight, float[:, :, :, ::1] model, Py_ssize_t first_row, Py_ssize_t end_row):
    """Scale the image gradient g in `model` to sqrt(h) g, and add d / sqrt(h). Returns the sum of h |g|^2."""
    cdef Cursor at = walk(&model.shape[1], first_row, end_row)
    cdef floats root, slope, row_total = splat_s(0)
    cdef double total = 0
    cdef int c
    with nogil:
        while advance(&at):
            # A voxel just outside a mask has a derivative through its neighbours' windows, and no curvature.
            root = load(&derivative[0, 0, 0], &at)
            root = sqrt_s(max_s(load(&curvature[0, 0, 0], &at) * splat_s(curvature_scale), max_s(root, -root))
                          * splat_s(weight))
            store(&model[3, 0, 0, 0], &at, load(&derivative[0, 0, 0], &at) * splat_s(weight) * positive_s(root)
                  / max_s(root, splat_s(1e-20)))
            for c in range(3):
                slope = root * load(&model[c, 0, 0, 0], &at) * in_row(&at, 0)
                row_total += slope * slope
                store(&model[c, 0, 0, 0], &at, slope)
            if ends_row(&at):
                total, row_total = total + total_s(row_total), splat_s(0)
    return total


def cofactors(float[:, :, :, :, ::1] gradient, float[:, :, ::1] jacobian, Py_ssize_t first_row, Py_ssize_t end_row):
    """J from a displacement's gradient, indexed (axis, component), which becomes J's derivative by it."""
    cdef Cursor at = walk(&jacobian.shape[0], first_row, end_row)
    cdef floats[9] columns
    cdef floats[3] normal
    cdef int axis, c
    with nogil:
        while advance(&at):
            for c in range(9):
                columns[c] = load(&gradient[c // 3, c % 3, 0, 0, 0], &at) + splat_s(c % 4 == 0)
            for axis in range(3):
                cross(columns + (axis + 1) % 3 * 3, columns + (axis + 2) % 3 * 3, normal)
                for c in range(3):
                    store(&gradient[axis, c, 0, 0, 0], &at, normal[c])
            store(&jacobian[0, 0, 0], &at, dot(columns + 6, normal))


def affine_system(const float[:, :, :, :, ::1] model, const float[::1] x, const float[::1] y, const float[::1] z,
                  Py_ssize_t first_row, Py_ssize_t end_row):
    """The model's Hessian by the 12 entries of a matrix that moves each point (x, y, z, 1), and below it the gradient.

    Along a row only x changes, so the row's sums of s s' and r s with 1, x and x^2 hold all that it adds.
    """
    cdef Cursor at = walk(&model.shape[2], first_row, end_row)
    system = np.zeros((13, 12))
    cdef double[:, ::1] out = system
    cdef floats[4] own
    cdef floats[12] products
    cdef floats[36] sums
    cdef double[3] totals
    cdef double[4] across
    cdef floats place
    cdef int row, a, b, i, j
    with nogil:
        for i in range(36):
            sums[i] = splat_s(0)
        while advance(&at):
            for i in range(12):
                products[i] = splat_s(0)
            for row in range(model.shape[0]):
                for a in range(4):
                    own[a] = load(&model[row, a, 0, 0, 0], &at) * in_row(&at, 0)
                for a in range(4):
                    for b in range(min(a + 1, 3)):
                        products[3 * a + b] += own[a] * own[b]
            place = load_row(&x[0], &at, 0)
            for a in range(4):
                for b in range(min(a + 1, 3)):
                    i = 3 * a + b
                    sums[3 * i] += products[i]
                    sums[3 * i + 1] += products[i] * place
                    sums[3 * i + 2] += products[i] * place * place
            if not ends_row(&at):
                continue
            across = [1, y[at.y], z[at.z], 1]
            for a in range(4):
                for b in range(min(a + 1, 3)):
                    for i in range(3):
                        totals[i], sums[9 * a + 3 * b + i] = total_s(sums[9 * a + 3 * b + i]), splat_s(0)
                    for j in range(4):
                        if a == 3:
                            out[12, 4 * b + j] += totals[j == 0] * across[j]
                        for i in range(4 if a < 3 else 0):
                            out[4 * a + i, 4 * b + j] += totals[(i == 0) + (j == 0)] * across[i] * across[j]
    system[:12] = np.tril(system[:12]) + np.tril(system[:12], -1).T
    return system
