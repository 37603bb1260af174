"""The certificate of a B-spline, and its map at single places."""

from libc.math cimport INFINITY

from lattice cimport address_of
from net cimport Basis, Net, basis_at, blend, by_node, jacobian_of, net_of
from patches cimport enclose_patches
from subdivision cimport Prover, Record, bracket, inset, prover_in, signed_bound

import numpy as np


def survey(spline, bounds, const Py_ssize_t[::1] patches, double margin, records):
    """Fill the listed patches' records.

    With a margin, extremes that come that near a bound are bracketed to half of it. Without one, the extremes
    over all the patches are bracketed to 0.0001.
    """
    memory = np.zeros(sizeof(Prover) + 64, np.uint8)
    cdef Prover* p = prover_in(memory, spline, bounds)
    cdef Record* table = <Record*>address_of(records)
    cdef double[2] least = [INFINITY, INFINITY]
    cdef double bound, band
    cdef Py_ssize_t patch, done = 0
    cdef int index, side, count
    with nogil:
        while done < patches.shape[0]:
            count = enclose_patches(&p.net, &patches[done], patches.shape[0] - done, &p.patches)
            for index in range(count):
                patch = patches[done + index]
                for side in range(2):
                    bound, band = signed_bound(p, patch, side), inset(p, patch, side, margin)
                    if margin:
                        bracket(p, index, side, bound, bound + band, band / 2, table + patch)
                    else:
                        bracket(p, index, side, bound, least[side], 1e-4, table + patch)
                        least[side] = min(least[side], table[patch].attained[side])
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
    cdef int i, j, k, c
    with nogil:
        for n in range(places.shape[0]):
            if weights[n] == 0:
                continue
            basis_at(&net, &places[n, 0], &basis)
            for k in range(net.orders[2] + 1):
                for j in range(net.orders[1] + 1):
                    row = basis.first_node + k * net.strides[2] + j * net.strides[1]
                    for i in range(net.orders[0] + 1):
                        for c in range(out.shape[1]):
                            out[row + i, c] += weights[n] * by_node(&basis, &by_column[n, 0, 0], i, j, k, c)
