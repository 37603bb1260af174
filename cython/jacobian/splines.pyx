"""The certificate of a B-spline, and its map at single places."""

from enclosure cimport lane
from lattice cimport address_of
from net cimport Basis, Net, basis_at, blend, jacobian_of, net_of
from patches cimport enclose_closely, enclose_roughly
from subdivision cimport Prover, Record, bracket, inset, prover_in, signed_bound

import numpy as np


def survey(spline, bounds, const Py_ssize_t[::1] patches, double margin, extremes, records, double leniency=0):
    """Fill a record for each of the listed patches.

    With a margin, extremes that come that near a bound are bracketed to half of it. Without one, the least of J
    and of -J are bracketed to 0.0001, unless they are above `extremes`.
    """
    memory = np.zeros(sizeof(Prover) + 64, np.uint8)
    cdef Prover* p = prover_in(memory, spline, bounds)
    cdef Record* record = <Record*>address_of(records)
    cdef double[2] least = [extremes[0], extremes[1]]
    cdef double[16][2] bound, below, tolerance
    cdef Py_ssize_t done = 0
    cdef bint settled
    cdef int index, side, count
    p.leniency = leniency
    with nogil:
        while done < patches.shape[0]:
            count, settled = enclose_roughly(&p.net, &patches[done], patches.shape[0] - done, &p.patches), True
            for index in range(count):
                for side in range(2):
                    bound[index][side] = signed_bound(p, patches[done + index], side)
                    tolerance[index][side] = inset(p, patches[done + index], side, margin) / 2 if margin else 1e-4
                    below[index][side] = least[side] if not margin else bound[index][side] + (
                        0 if leniency else 2 * tolerance[index][side])
                    settled &= (-lane(&p.patches.high, index) if side else lane(&p.patches.low, index)) > max(
                        bound[index][side], below[index][side])
            if not settled:
                enclose_closely(&p.net, &p.patches)
            for index in range(count):
                for side in range(2):
                    bracket(p, index, side, bound[index][side], below[index][side] if margin else least[side],
                            tolerance[index][side], record)
                    least[side] = min(least[side], record.attained[side])
                record += 1
            done += count


def evaluate(spline, const double[:, ::1] places, double[:, ::1] moves, double[:, :, ::1] by_column,
             double[::1] jacobians):
    """At each place: the displacement, J's derivative by the map's three columns, and J."""
    cdef Net net = net_of(spline)
    cdef Basis basis
    cdef double[9] columns
    cdef Py_ssize_t n
    with nogil:
        for n in range(places.shape[0]):
            basis_at(&net, &places[n, 0], &basis)
            blend(&net, &basis, &moves[n, 0], columns)
            jacobians[n] = jacobian_of(&net, columns, &by_column[n, 0, 0])


def add_jacobian_gradient(spline, const double[:, ::1] places, const double[:, :, ::1] by_column,
                          const double[::1] weights, double[:, ::1] out):
    """Add the derivative of sum(weights * J) by the nodes."""
    cdef Net net = net_of(spline)
    cdef Basis basis
    cdef Py_ssize_t n, row
    cdef double by_slope, by_value
    cdef int i, j, k, c
    with nogil:
        for n in range(places.shape[0]):
            if weights[n] == 0:
                continue
            basis_at(&net, &places[n, 0], &basis)
            for k in range(basis.counts[2]):
                for j in range(basis.counts[1]):
                    row = basis.first_node + k * net.strides[2] + j * net.strides[1]
                    for c in range(out.shape[1]):
                        by_slope = weights[n] * by_column[n, 0, c] * basis.values[1][j] * basis.values[2][k]
                        by_value = weights[n] * (by_column[n, 1, c] * basis.slopes[1][j] * basis.values[2][k]
                                                 + by_column[n, 2, c] * basis.values[1][j] * basis.slopes[2][k])
                        for i in range(basis.counts[0]):
                            out[row + i, c] += by_slope * basis.slopes[0][i] + by_value * basis.values[0][i]
