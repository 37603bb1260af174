"""Gauss-Seidel steps of a spline's nodes, a row at a time, that keep it certified.

Rows that share no patch may run at once, each in a `RowSolver` of its own.
"""

from libc.math cimport sqrt
from libc.string cimport memset

from admissible cimport Guard, move_node, set_up
from lanes cimport FLOAT_LANES, floats, load_s, splat_s, store_s
from lattice cimport address_of, component
from net cimport inner
from rows cimport Cursor, load, store
from subdivision cimport Prover, Record, prover_in

import numpy as np

# A node's basis function on the voxels of one axis.
cdef struct Band:
    const Py_ssize_t* first
    const float* weights
    Py_ssize_t width

# sitktopo.registration.solvers.bspline.Step explains these.
cdef struct Step:
    double damping
    double floor
    double residual_curvature
    double relaxation
    double longest
    double shortest
    bint gradient_only

cdef enum:
    # Sums over a row's voxels, by column: the gradient, the Hessian's upper triangle, and the curvature.
    GRADIENT = 0
    HESSIAN = 3
    CURVATURE = 9
    SUMS = 10


cdef inline int upper_triangle(int a, int b) noexcept nogil:
    return a + b + (a > 0 and b > 0)


cdef inline void invert_symmetric(const double* m, double* out) noexcept nogil:
    cdef int a, b
    for a in range(3):
        for b in range(3):
            out[3 * a + b] = (m[(a + 1) % 3 * 3 + (b + 1) % 3] * m[(a + 2) % 3 * 3 + (b + 2) % 3]
                              - m[(a + 1) % 3 * 3 + (b + 2) % 3] * m[(a + 2) % 3 * 3 + (b + 1) % 3])
    cdef double scale = 1 / inner(m, out)
    for a in range(9):
        out[a] *= scale


cdef class RowSolver:
    cdef Guard guard
    cdef Band[3] bands
    cdef object keep_alive

    def __init__(self, spline, bounds, records, double margin):
        memory = np.zeros(sizeof(Prover) + 64, np.uint8)
        self.keep_alive = spline, bounds, records, memory
        set_up(&self.guard, prover_in(memory, spline, bounds), <Record*>address_of(records), margin)

    def approach(self, const double[:, :, :, ::1] target, Py_ssize_t z, Py_ssize_t y):
        """Move each node of a row as near to its target as it may go."""
        cdef double[9] identity = [1, 0, 0, 0, 1, 0, 0, 0, 1]
        cdef double[3] move = [0, 0, 0]
        cdef Py_ssize_t x, first = (z * target.shape[1] + y) * target.shape[2]
        cdef int c
        with nogil:
            for x in range(target.shape[2]):
                for c in range(target.shape[3]):
                    move[c] = target[z, y, x, c] - component(&self.guard.prover.net.nodes, first + x, c)
                move_node(&self.guard, x, y, z, identity, move)

    def descend(self, float[:, :, :, :, ::1] model, bands, const double[:, :, :, ::1] pull, penalty, Step step,
                Py_ssize_t z, Py_ssize_t y):
        """Step each node of a row down a quadratic model, and update the model's residuals.

        `model` holds, for each channel, three slopes and a residual a voxel. `pull` adds a constant gradient,
        and `penalty` a quadratic form of the nodes: see sitktopo.registration.energies.bending.
        """
        cdef Py_ssize_t x, pitch = model.shape[4] + FLOAT_LANES
        cdef float[:, ::1] sums = np.zeros((SUMS, pitch), np.float32), moved = np.zeros((3, pitch), np.float32)
        cdef const double[:, :, ::1] along_x = penalty.along_x
        cdef const double[:, :, ::1] across = penalty.across(z, y)
        cdef double[:, :, ::1] lines = np.zeros((3, pull.shape[2], 3))
        cdef double[3] gradient, move
        cdef double[9] hessian
        cdef double curvature
        cdef bint any_moved = False
        cdef int axis, c
        for axis in range(3):
            self.bands[axis] = Band(<Py_ssize_t*>address_of(bands[axis].first),
                                    <float*>address_of(bands[axis].weights), bands[axis].weights.shape[1])
        with nogil:
            self.sum_tube(model, z, y, step.residual_curvature, sums)
            self.sum_penalty(across, z, y, lines)
            for x in range(pull.shape[2]):
                curvature = self.sum_node(sums, moved, x, gradient, hessian)
                self.add_penalty(along_x, across, lines, x, gradient, hessian)
                for c in range(3):
                    gradient[c] += pull[z, y, x, c]
                    hessian[4 * c] += step.damping * (curvature + step.floor)
                if self.step_node(&step, gradient, hessian, x, y, z, move):
                    any_moved = True
                    self.record_move(across, x, move, lines, moved)
            if any_moved:
                self.update_residuals(model, z, y, moved)

    cdef bint step_node(self, const Step* step, const double* gradient, const double* hessian, Py_ssize_t x,
                        Py_ssize_t y, Py_ssize_t z, double* move) noexcept nogil:
        cdef double[9] compliance
        cdef double length
        cdef int c
        if step.gradient_only:
            # The model's least along the gradient.
            memset(compliance, 0, sizeof(compliance))
            for c in range(3):
                move[c] = inner(hessian + 3 * c, gradient)
            compliance[0] = compliance[4] = compliance[8] = inner(gradient, gradient) / inner(gradient, move)
        else:
            invert_symmetric(hessian, compliance)
        for c in range(3):
            move[c] = -step.relaxation * inner(compliance + 3 * c, gradient)
        length = sqrt(inner(move, move))
        if not length > step.shortest:
            return False
        for c in range(3):
            move[c] *= min(step.longest / length, 1)
        move_node(&self.guard, x, y, z, compliance, move)
        return True

    cdef inline float weight_at(self, int axis, Py_ssize_t node, Py_ssize_t n) noexcept nogil:
        return self.bands[axis].weights[node * self.bands[axis].width + n]

    cdef void sum_tube(self, float[:, :, :, :, ::1] model, Py_ssize_t z, Py_ssize_t y, float residual_curvature,
                       float[:, ::1] sums) noexcept nogil:
        """Sum over y and z the voxels that a row of nodes reaches, which leaves a problem along x."""
        cdef Cursor at = Cursor(model.shape[2], model.shape[3], model.shape[4], 0, 0, 0, 0, 0)
        cdef floats[SUMS] totals
        cdef floats[3] slope, weighted
        cdef floats weight, residual
        cdef Py_ssize_t k, j, channel
        cdef int c, b
        for channel in range(model.shape[0]):
            for k in range(self.bands[2].width):
                if not self.weight_at(2, z, k):
                    continue
                at.x = 0
                while at.x < at.width:
                    for c in range(SUMS):
                        totals[c] = load_s(&sums[c, at.x])
                    for j in range(self.bands[1].width):
                        at.row = (self.bands[2].first[z] + k) * at.height + self.bands[1].first[y] + j
                        weight = splat_s(self.weight_at(2, z, k) * self.weight_at(1, y, j))
                        residual = load(&model[channel, 3, 0, 0, 0], &at)
                        totals[CURVATURE] += weight * splat_s(residual_curvature) * residual * residual
                        for c in range(3):
                            slope[c] = load(&model[channel, c, 0, 0, 0], &at)
                            weighted[c] = weight * slope[c]
                            totals[GRADIENT + c] += weighted[c] * residual
                            totals[CURVATURE] += weighted[c] * slope[c]
                            for b in range(c + 1):
                                totals[HESSIAN + upper_triangle(b, c)] += weighted[b] * weighted[c]
                    for c in range(SUMS):
                        store_s(&sums[c, at.x], totals[c])
                    at.x += FLOAT_LANES

    cdef double sum_node(self, float[:, ::1] sums, float[:, ::1] moved, Py_ssize_t x, double* gradient,
                         double* hessian) noexcept nogil:
        """A node's gradient, after the moves made in its row, and its Hessian. Returns its curvature."""
        cdef Py_ssize_t i, column
        cdef double weight, entry, curvature = 0
        cdef int a, b
        memset(gradient, 0, 3 * sizeof(double))
        memset(hessian, 0, 9 * sizeof(double))
        for i in range(self.bands[0].width):
            column, weight = self.bands[0].first[x] + i, self.weight_at(0, x, i)
            curvature += weight * sums[CURVATURE, column]
            for a in range(3):
                gradient[a] += weight * sums[GRADIENT + a, column]
                for b in range(3):
                    entry = weight * sums[HESSIAN + upper_triangle(a, b), column]
                    gradient[a] += entry * moved[b, column]
                    hessian[3 * a + b] += entry * weight
        return curvature

    cdef void sum_penalty(self, const double[:, :, ::1] across, Py_ssize_t z, Py_ssize_t y,
                          double[:, :, ::1] lines) noexcept nogil:
        """The same sum for the penalty, once for each order of derivative along x."""
        cdef const Py_ssize_t* size = self.guard.prover.net.nodes.size
        cdef const double* row
        cdef double* line
        cdef Py_ssize_t k, j, i, reach = across.shape[1] // 2
        cdef double weight
        cdef int order
        for k in range(max(z - reach, 0), min(z + reach + 1, size[2])):
            for j in range(max(y - reach, 0), min(y + reach + 1, size[1])):
                row = <double*>self.guard.prover.net.nodes.vectors + (k * size[1] + j) * size[0] * 3
                for order in range(3):
                    weight, line = across[order, k - z + reach, j - y + reach], &lines[order, 0, 0]
                    for i in range(3 * size[0]):
                        line[i] += weight * row[i]

    cdef void add_penalty(self, const double[:, :, ::1] along_x, const double[:, :, ::1] across,
                          double[:, :, ::1] lines, Py_ssize_t x, double* gradient, double* hessian) noexcept nogil:
        cdef Py_ssize_t i, reach = across.shape[1] // 2
        cdef int order, c
        for order in range(3):
            for c in range(3):
                hessian[4 * c] += along_x[order, x, reach] * across[order, reach, reach]
                for i in range(max(x - reach, 0), min(x + reach + 1, lines.shape[1])):
                    gradient[c] += along_x[order, x, i - x + reach] * lines[order, i, c]

    cdef void record_move(self, const double[:, :, ::1] across, Py_ssize_t x, const double* move,
                          double[:, :, ::1] lines, float[:, ::1] moved) noexcept nogil:
        cdef Py_ssize_t i, reach = across.shape[1] // 2
        cdef int c
        for c in range(3):
            for i in range(3):
                lines[i, x, c] += across[i, reach, reach] * move[c]
            for i in range(self.bands[0].width):
                moved[c, self.bands[0].first[x] + i] += self.weight_at(0, x, i) * move[c]

    cdef void update_residuals(self, float[:, :, :, :, ::1] model, Py_ssize_t z, Py_ssize_t y,
                               float[:, ::1] moved) noexcept nogil:
        cdef Cursor at = Cursor(model.shape[2], model.shape[3], model.shape[4], 0, 0, 0, 0, 0)
        cdef floats change
        cdef float weight
        cdef Py_ssize_t k, j, channel
        cdef int c
        for channel in range(model.shape[0]):
            for k in range(self.bands[2].width):
                for j in range(self.bands[1].width):
                    weight = self.weight_at(2, z, k) * self.weight_at(1, y, j)
                    at.row, at.x = (self.bands[2].first[z] + k) * at.height + self.bands[1].first[y] + j, 0
                    # A voxel of no weight may belong to another thread's row.
                    while weight and at.x < at.width:
                        change = splat_s(0)
                        for c in range(3):
                            change += load(&model[channel, c, 0, 0, 0], &at) * load_s(&moved[c, at.x])
                        store(&model[channel, 3, 0, 0, 0], &at,
                              load(&model[channel, 3, 0, 0, 0], &at) + splat_s(weight) * change)
                        at.x += FLOAT_LANES
