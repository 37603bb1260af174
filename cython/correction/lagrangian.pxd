# The objective of the least-change correction and its gradient, in single precision, one cell a lane.
#
# Lengths are in units of the mean spacing. The unknowns are this round's moves, four floats a node. The first
# few nodes stand for all that stay put, and stay zero. There are several so that adding to them forms no chain.

from libc.string cimport memset

from bernstein cimport coefficients_of, corner_gradient, edge_gradient, edges_of
from lanes cimport FLOAT_LANES, add_to_nodes, floats, gather_nodes, max_s, min_s, splat_s, total_s

cdef enum:
    STILL_NODES = 8

cdef struct Batch:
    floats[24] corners
    floats[27] shifts  # the multipliers over the penalty
    floats penalty
    floats spring
    floats lower
    floats upper
    int[8][FLOAT_LANES] unknowns
    bint has_springs

cdef struct Problem:
    Batch* batches
    Py_ssize_t batch_count
    Py_ssize_t length
    floats* earlier_move
    floats[9] steps
    floats[9] affine_steps
    bint planar
    floats[27] scales  # from `coefficients_of` to true values


cdef inline float* in_lane(floats* values, int index) noexcept nogil:
    return <float*>values + index


cdef inline void moved_edges(Problem* p, Batch* batch, floats* move, floats* edges) noexcept nogil:
    cdef floats[24] corners
    cdef int n, c
    for n in range(8):
        gather_nodes(<float*>move, batch.unknowns[n], corners + 3 * n)
        for c in range(3):
            corners[3 * n + c] += batch.corners[3 * n + c]
    edges_of(corners, p.steps, edges)


cdef inline floats shortfall(Problem* p, Batch* batch, int n, floats coefficient) noexcept nogil:
    """From a coefficient, shifted by its multiplier, to the nearest value within the bounds."""
    cdef floats shifted = coefficient * p.scales[n] - batch.shifts[n]
    return min_s(max_s(shifted, batch.lower), batch.upper) - shifted


cdef inline floats spring_energy(Problem* p, Batch* batch, floats* edges, floats* by_edge) noexcept nogil:
    """Twice the energy that untwists stuck cells. Its derivative is added to `by_edge`.

    It draws parallel edges toward their mean, which leaves stretch and rotation free. Only a very stiff
    spring also draws that mean toward the field's affine part, which makes the cell's problem convex.
    """
    cdef floats mean, strain, twist, energy = splat_s(0)
    cdef floats straightening = batch.spring * batch.spring * splat_s(0.001)
    cdef int n, edge, first
    for n in range(9):
        first = n // 3 * 12 + n % 3
        mean = splat_s(0.25) * (edges[first] + edges[first + 3] + edges[first + 6] + edges[first + 9])
        strain = mean - p.affine_steps[n]
        energy = energy + splat_s(4) * straightening * strain * strain
        for edge in range(4):
            twist = edges[first + 3 * edge] - mean
            energy = energy + batch.spring * twist * twist
            by_edge[first + 3 * edge] += batch.spring * twist + straightening * strain
    return energy


cdef inline double augmented_lagrangian(void* problem, floats* move, floats* gradient) noexcept nogil:
    cdef Problem* p = <Problem*>problem
    cdef Batch* batch
    cdef floats[36] edges
    cdef floats[36] normals
    cdef floats[36] by_edge
    cdef floats[27] weights
    cdef floats[24] by_corner
    cdef floats gap, pull, squares, total = splat_s(0)
    cdef floats[3] energy
    cdef Py_ssize_t k
    cdef int n, i
    # The constant square of the earlier move is left out: it would drown this round's in rounding.
    for k in range(p.length):
        gradient[k] = move[k] + p.earlier_move[k]
        total = total + move[k] * (gradient[k] + p.earlier_move[k])
    cdef double value = total_s(total)
    for k in range(p.batch_count):
        batch = p.batches + k
        moved_edges(p, batch, move, edges)
        coefficients_of(edges, normals, weights)
        energy[0] = energy[1] = energy[2] = splat_s(0)
        pull = -batch.penalty
        for n in range(9):
            for i in range(3):
                gap = shortfall(p, batch, 3 * n + i, weights[3 * n + i])
                energy[i] += gap * gap
                weights[3 * n + i] = gap * pull * p.scales[3 * n + i]
        squares = (energy[0] + energy[1] + energy[2]) * batch.penalty
        edge_gradient(edges, normals, weights, by_edge)
        if batch.has_springs:
            squares += spring_energy(p, batch, edges, by_edge)
        value += total_s(squares)
        if p.planar:
            # Both ends of an edge along z are one node, and their sum would leave rounding outside the plane.
            for n in range(24, 36):
                by_edge[n] = splat_s(0)
        corner_gradient(by_edge, by_corner)
        for n in range(8):
            add_to_nodes(<float*>gradient, batch.unknowns[n], by_corner + 3 * n)
    memset(gradient, 0, 4 * STILL_NODES * sizeof(float))
    return 0.5 * value
