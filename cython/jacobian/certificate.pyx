"""The certificate of a linearly interpolated displacement field."""

from libc.math cimport INFINITY, nextafter

from enclosure cimport (
    CERTIFIED, UNDECIDED, UNDEFINED, VIOLATED, Enclosure, Search, enclose, lane, search_least, worse,
)
from lanes cimport DOUBLE_LANES, doubles
from lattice cimport (
    Bounds, Lattice, address_of, bounds_of, cell_bound, corners_at, lattice_of, load_cell_row, row_pitch,
)

import numpy as np

cdef struct Tally:
    Py_ssize_t cells
    Py_ssize_t violating
    Py_ssize_t undecided
    Py_ssize_t undefined
    Py_ssize_t inverted
    double[2] proved    # the least of J, and of -J
    double[2] attained
    double worst_excess
    Py_ssize_t worst_cell
    double[3] worst_place


cdef int judge_side(const Enclosure* e, int index, Py_ssize_t cell, int side, double bound,
                    Tally* t, double* proved) noexcept nogil:
    """Settle one cell against its lower (side 0) or upper (side 1) bound."""
    cdef Search s, afresh
    cdef double sign = 1 - 2 * side
    cdef int state = CERTIFIED
    proved[0] = -lane(&e.high, index) if side else lane(&e.low, index)
    if proved[0] <= sign * bound or proved[0] < t.proved[side]:
        state = search_least(e, index, sign, bound, t.attained[side], &s)
        proved[0] = s.proved
        t.proved[side] = min(t.proved[side], s.proved)
        t.attained[side] = min(t.attained[side], s.attained)
        if state == VIOLATED and s.bound - s.proved > t.worst_excess:
            # Searched afresh, so that the witness doesn't depend on which cells came before.
            if search_least(e, index, sign, bound, INFINITY, &afresh) == VIOLATED:
                s = afresh
            if s.bound - s.attained > t.worst_excess:
                t.worst_excess, t.worst_cell = s.bound - s.attained, cell
                t.worst_place = s.place
    return state


cdef int judge(const Lattice* f, const Bounds* b, const Enclosure* e, int index, Py_ssize_t cell, Tally* t,
               double* low) noexcept nogil:
    cdef double high
    cdef int state
    low[0] = lane(&e.low, index)
    if low[0] != low[0]:
        t.undefined += 1
        return UNDEFINED
    state = worse(judge_side(e, index, cell, 0, cell_bound(f, &b.lower, cell, 1), t, low),
                  judge_side(e, index, cell, 1, cell_bound(f, &b.upper, cell, -1), t, &high))
    t.cells += 1
    t.violating += state == VIOLATED
    t.undecided += state == UNDECIDED
    t.inverted += lane(&e.high, index) < 0
    return state


cdef inline bint mark_row(const Lattice* f, const unsigned char* mask, Py_ssize_t row,
                          unsigned char* marks) noexcept nogil:
    """At each x, whether the mask has one of the four nodes around a row of cells. Returns whether it has any."""
    cdef Py_ssize_t x, width = f.size[0], plane = f.corner_offset[4]
    cdef const unsigned char* near = mask + (row // f.cells[1] * f.size[1] + row % f.cells[1]) * width
    cdef unsigned char found = 0
    for x in range(width):
        marks[x] = near[x] | near[width + x] | near[plane + x] | near[plane + width + x]
        found |= marks[x]
    return found


cdef inline bint any_marked(const unsigned char* marks) noexcept nogil:
    """Among the nodes of a vector of cells."""
    cdef unsigned char found = 0
    cdef int i
    for i in range(DOUBLE_LANES + 1):
        found |= marks[i]
    return found


def scan(field, bounds, mask, states, lower_bounds, Py_ssize_t first_row, Py_ssize_t end_row):
    """Judge some rows of cells and return their tally.

    `mask`, and the outputs `states` (zeroed) and `lower_bounds`, have one entry a node, or are None.
    """
    cdef Lattice f = lattice_of(field)
    cdef Bounds b = bounds_of(bounds)
    cdef const unsigned char* inside = <unsigned char*>address_of(mask)
    cdef unsigned char* state_map = <unsigned char*>address_of(states)
    cdef double* low_map = <double*>address_of(lower_bounds)
    cdef Py_ssize_t row, first, cell, x, pitch = row_pitch(&f)
    cdef double[:, ::1] scratch = np.zeros((4, 3 * pitch))
    cdef unsigned char[::1] marks = np.zeros(pitch, np.uint8)
    cdef bint follows = False
    cdef double* rows[4]
    cdef doubles[24] corners
    cdef Enclosure e
    cdef Tally t = Tally(0, 0, 0, 0, 0, [INFINITY, INFINITY], [INFINITY, INFINITY], 0, -1, [0, 0, 0])
    cdef bint uniform = not (b.lower.varies or b.upper.varies)
    cdef double low, floor = INFINITY, ceiling = -INFINITY
    cdef int i, state
    with nogil:
        for i in range(4):
            rows[i] = &scratch[i, 0]
        for row in range(first_row, end_row):
            if inside and not mark_row(&f, inside, row, &marks[0]):
                follows = False
                continue
            first, follows = load_cell_row(&f, row, follows, rows), True
            for x in range((f.cells[0] + DOUBLE_LANES - 1) // DOUBLE_LANES):
                if inside and not any_marked(&marks[x * DOUBLE_LANES]):
                    continue
                corners_at(rows, pitch, x * DOUBLE_LANES, corners)
                enclose(&f, corners, &e)
                for i in range(min(<Py_ssize_t>DOUBLE_LANES, f.cells[0] - x * DOUBLE_LANES)):
                    cell = first + x * DOUBLE_LANES + i
                    if inside and not marks[cell - first] | marks[cell - first + 1]:
                        continue
                    low = lane(&e.low, i)
                    # Nearly every cell is within the bounds and within the range seen so far.
                    if low >= floor and lane(&e.high, i) <= ceiling:
                        t.cells += 1
                    else:
                        state = judge(&f, &b, &e, i, cell, &t, &low)
                        if state_map and state != CERTIFIED:
                            state_map[cell] = state
                        if uniform:
                            floor = max(nextafter(b.lower.values[0], INFINITY), t.proved[0])
                            ceiling = min(nextafter(b.upper.values[0], 0), -t.proved[1])
                    if low_map:
                        low_map[cell] = low
    return t
