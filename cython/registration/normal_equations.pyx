"""The data and smoothness terms of a Gauss-Newton system for a dense displacement, and its solver's vector loops.

`model` is as in linearisation.pyx. L is minus the Laplacian, with mirrored faces.
"""

from lanes cimport dot, floats, flush_subnormals, restore_subnormals, splat_s, total_s
from rows cimport Cursor, advance, ends_row, in_row, load, load_near, store, walk


cdef inline floats laplacian(const float* volume, const Cursor* at, const float* per_area,
                             floats* squares) noexcept nogil:
    """L of the volume, and the squared forward differences."""
    cdef floats own = load(volume, at), ahead, total = splat_s(0)
    cdef int axis
    squares[0] = splat_s(0)
    for axis in range(3):
        ahead = own - load_near(volume, at, axis == 0, axis == 1, axis == 2)
        total += splat_s(per_area[axis]) * (ahead + (own - load_near(volume, at, -(axis == 0), -(axis == 1),
                                                                     -(axis == 2))))
        squares[0] += splat_s(per_area[axis]) * ahead * ahead
    return total


def weigh_smoothness(const float[:, :, :, ::1] vectors, const float[::1] per_area, float first, float second,
                     float[:, :, :, ::1] out, Py_ssize_t first_row, Py_ssize_t end_row):
    """out = first v + second L v, of which L is the gradient of the energy that it returns."""
    cdef Cursor at = walk(&out.shape[1], first_row, end_row)
    cdef floats bend, squares, row_total = splat_s(0)
    cdef double total = 0
    cdef int c
    cdef unsigned mode = flush_subnormals()
    with nogil:
        while advance(&at):
            for c in range(3):
                bend = laplacian(&vectors[c, 0, 0, 0], &at, &per_area[0], &squares)
                row_total += (splat_s(first) * squares + splat_s(second) * bend * bend) * in_row(&at, 0)
                store(&out[c, 0, 0, 0], &at, splat_s(first) * load(&vectors[c, 0, 0, 0], &at) + splat_s(second) * bend)
            if ends_row(&at):
                total, row_total = total + total_s(row_total), splat_s(0)
    restore_subnormals(mode)
    return total / 2


def start_gradient(const float[:, :, :, ::1] weighed, const float[::1] per_area,
                   const float[:, :, :, :, ::1] model, float residual_curvature, float floor,
                   float[:, :, ::1] damping, float[:, :, :, ::1] out, Py_ssize_t first_row, Py_ssize_t end_row):
    """The gradient of the smoothness and the data. `damping` and the fourth volume get the local curvature."""
    cdef Cursor at = walk(&out.shape[1], first_row, end_row)
    cdef floats[3] total
    cdef floats residual, curvature, unused
    cdef int channel, c
    cdef unsigned mode = flush_subnormals()
    with nogil:
        while advance(&at):
            curvature = splat_s(floor)
            for c in range(3):
                total[c] = laplacian(&weighed[c, 0, 0, 0], &at, &per_area[0], &unused)
            for channel in range(model.shape[0]):
                residual = load(&model[channel, 3, 0, 0, 0], &at)
                curvature += splat_s(residual_curvature) * residual * residual
                for c in range(3):
                    total[c] += residual * load(&model[channel, c, 0, 0, 0], &at)
            for c in range(3):
                store(&out[c, 0, 0, 0], &at, total[c])
            store(&out[3, 0, 0, 0], &at, curvature)
            store(&damping[0, 0, 0], &at, curvature)
    restore_subnormals(mode)


def start_product(const float[:, :, :, ::1] weighed, const float[::1] per_area,
                  const float[:, :, :, :, ::1] model, const float[:, :, ::1] damping,
                  const float[:, :, :, ::1] vectors, float[:, :, :, ::1] out, Py_ssize_t first_row,
                  Py_ssize_t end_row):
    """The Hessian of the smoothness and the data, with the damping, times the vectors."""
    cdef Cursor at = walk(&out.shape[1], first_row, end_row)
    cdef floats[3] total, own, slope
    cdef floats response, unused
    cdef int channel, c
    cdef unsigned mode = flush_subnormals()
    with nogil:
        while advance(&at):
            for c in range(3):
                own[c] = load(&vectors[c, 0, 0, 0], &at)
                total[c] = laplacian(&weighed[c, 0, 0, 0], &at, &per_area[0], &unused) + own[c] * load(
                    &damping[0, 0, 0], &at)
            for channel in range(model.shape[0]):
                for c in range(3):
                    slope[c] = load(&model[channel, c, 0, 0, 0], &at)
                response = dot(slope, own)
                for c in range(3):
                    total[c] += response * slope[c]
            for c in range(3):
                store(&out[c, 0, 0, 0], &at, total[c])
    restore_subnormals(mode)


def solve_blocks(const float[:, :, :, :, ::1] model, const float[:, :, ::1] diagonal, float smoothness,
                 const float[:, :, :, ::1] vectors, float[:, :, :, ::1] out, Py_ssize_t first_row,
                 Py_ssize_t end_row):
    """Invert each node's own 3 x 3 block, by Sherman and Morrison. Channels after the first count as isotropic."""
    cdef Cursor at = walk(&out.shape[1], first_row, end_row)
    cdef floats[3] own, slope
    cdef floats curvature, along
    cdef int channel, c
    cdef unsigned mode = flush_subnormals()
    with nogil:
        while advance(&at):
            curvature = load(&diagonal[0, 0, 0], &at) + splat_s(smoothness)
            for c in range(3):
                own[c], slope[c] = load(&vectors[c, 0, 0, 0], &at), splat_s(0)
            for channel in range(model.shape[0] - 1, -1, -1):
                curvature += dot(slope, slope)
                for c in range(3):
                    slope[c] = load(&model[channel, c, 0, 0, 0], &at)
            along = dot(slope, own) / (curvature + dot(slope, slope))
            for c in range(3):
                store(&out[c, 0, 0, 0], &at, (own[c] - along * slope[c]) / curvature)
    restore_subnormals(mode)


def add_scaled(const float[:, :, ::1] a, float factor, const float[:, :, ::1] b, float[:, :, ::1] out,
               Py_ssize_t first_row, Py_ssize_t end_row):
    """out = a + factor b. It may be either of them."""
    cdef Cursor at = walk(&out.shape[0], first_row, end_row)
    cdef unsigned mode = flush_subnormals()
    with nogil:
        while advance(&at):
            store(&out[0, 0, 0], &at, load(&a[0, 0, 0], &at) + splat_s(factor) * load(&b[0, 0, 0], &at))
    restore_subnormals(mode)


def inner(const float[:, :, ::1] a, const float[:, :, ::1] b, Py_ssize_t first_row, Py_ssize_t end_row):
    cdef Cursor at = walk(&a.shape[0], first_row, end_row)
    cdef floats row_total = splat_s(0)
    cdef double total = 0
    cdef unsigned mode = flush_subnormals()
    with nogil:
        while advance(&at):
            row_total += load(&a[0, 0, 0], &at) * load(&b[0, 0, 0], &at) * in_row(&at, 0)
            if ends_row(&at):
                total, row_total = total + total_s(row_total), splat_s(0)
    restore_subnormals(mode)
    return total
