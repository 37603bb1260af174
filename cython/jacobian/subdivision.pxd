# The extremes of J in a spline's patch, bracketed by de Casteljau's subdivision.
#
# Side 0 is about the least of J, and side 1 about the least of -J.

from libc.math cimport INFINITY, fabs, sqrt

from enclosure cimport MAX_SPLITS, Search, decisive_level, lane
from lanes cimport DOUBLE_LANES, aligned, doubles, load_d, min_d, splat_d, store_d
from lattice cimport Bounds, address_of, bounds_of
from net cimport Net, net_of
from patches cimport Patches, prepare, terms_along

cdef enum:
    DEEPEST = 60

# sitktopo.jacobian.patches.RECORD has the same layout.
cdef struct Record:
    double[2] proved
    double[2] attained   # infinite where the patch was not searched
    double[2][3] place
    double[3] lengths    # no derivative along an axis is longer
    double rounding

cdef struct Part:
    double[744] coefficients  # followed by a vector of infinities
    double[3] start
    double[3] width
    double low

cdef struct Prover:
    Patches patches
    Part[DEEPEST + 2] parts
    Net net
    Bounds bounds
    int[3] terms
    int[3] strides
    int count
    double tolerance
    double leniency  # widens the tolerance by this share of a violation's depth


cdef inline Prover* prover_in(memory, spline, bounds) except NULL:
    """`memory` is a zeroed array of sizeof(Prover) + 64 bytes."""
    cdef Prover* p = <Prover*>aligned(address_of(memory))
    cdef int axis
    prepare(&p.patches)
    p.net, p.bounds, p.count = net_of(spline), bounds_of(bounds), 1
    for axis in range(3):
        p.terms[axis], p.strides[axis] = terms_along(&p.net, axis), p.count
        p.count *= p.terms[axis]
    return p


cdef inline double signed_bound(const Prover* p, Py_ssize_t patch, int side) noexcept nogil:
    if side:
        return -p.bounds.upper.values[patch * p.bounds.upper.varies]
    return p.bounds.lower.values[patch * p.bounds.lower.varies]


cdef inline double inset(const Prover* p, Py_ssize_t patch, int side, double share) noexcept nogil:
    """A distance inside a bound: a share of it, or of 1, but well short of the other bound."""
    cdef double room = -signed_bound(p, patch, 0) - signed_bound(p, patch, 1)
    return share * min(max(fabs(signed_bound(p, patch, side)), 1), 8 * room, 1e30)


cdef inline void find_low(const Prover* p, Part* part) noexcept nogil:
    cdef doubles low = splat_d(INFINITY)
    cdef int n
    for n in range(DOUBLE_LANES):
        part.coefficients[p.count + n] = INFINITY
    for n in range((p.count + DOUBLE_LANES - 1) // DOUBLE_LANES):
        low = min_d(low, load_d(part.coefficients + n * DOUBLE_LANES))
    part.low = INFINITY
    for n in range(DOUBLE_LANES):
        part.low = min(part.low, lane(&low, n))


cdef inline int axis_to_split(const Prover* p, const Part* part) noexcept nogil:
    """The one that bends most on the lines through the least coefficient."""
    cdef int axis, i, stride, least = 0, best = 0
    cdef const double* line
    cdef double bend, most = -1
    while least < p.count - 1 and part.coefficients[least] != part.low:
        least += 1
    for axis in range(3 if p.terms[2] > 1 else 2):
        stride = p.strides[axis]
        line = part.coefficients + least - least // stride % p.terms[axis] * stride
        # The width settles ties between flat lines.
        bend = 1e-12 * part.width[axis]
        for i in range(1, p.terms[axis] - 1):
            bend = max(bend, line[(i - 1) * stride] - 2 * line[i * stride] + line[(i + 1) * stride])
        if bend > most:
            most, best = bend, axis
    return best


cdef inline void halve_lines(double* lower, double* upper, int terms, int stride, int count) noexcept nogil:
    cdef doubles[9] lines
    cdef double[9] line
    cdef int block, first, i, level, end
    for block in range(count // (terms * stride)):
        first, end = block * terms * stride, block * terms * stride + stride
        while first + DOUBLE_LANES <= end:
            for i in range(terms):
                lines[i] = load_d(lower + first + i * stride)
            for level in range(terms):
                store_d(lower + first + level * stride, lines[0])
                store_d(upper + first + (terms - 1 - level) * stride, lines[terms - 1 - level])
                for i in range(terms - 1 - level):
                    lines[i] = splat_d(0.5) * (lines[i] + lines[i + 1])
            first += DOUBLE_LANES
        for first in range(first, end):
            for i in range(terms):
                line[i] = lower[first + i * stride]
            for level in range(terms):
                lower[first + level * stride] = line[0]
                upper[first + (terms - 1 - level) * stride] = line[terms - 1 - level]
                for i in range(terms - 1 - level):
                    line[i] = 0.5 * (line[i] + line[i + 1])


cdef inline void halve(const Prover* p, Part* part, int axis, Part* upper) noexcept nogil:
    """`part` becomes the lower half."""
    part.width[axis] *= 0.5
    upper.start, upper.width = part.start, part.width
    upper.start[axis] += part.width[axis]
    if p.terms[axis] == 9:
        halve_lines(part.coefficients, upper.coefficients, 9, p.strides[axis], p.count)
    else:
        halve_lines(part.coefficients, upper.coefficients, p.terms[axis], p.strides[axis], p.count)
    find_low(p, part)
    find_low(p, upper)


cdef inline void descend(Prover* p, Search* s, Part* part, int depth) noexcept nogil:
    cdef Part* upper = p.parts + depth + 1
    cdef double value
    cdef int n, axis
    for n in range(8):
        value = part.coefficients[(n & 1) * (p.terms[0] - 1) + (n >> 1 & 1) * (p.terms[1] - 1) * p.strides[1]
                                  + (n >> 2) * (p.terms[2] - 1) * p.strides[2]]
        if value < s.attained:
            s.attained = value
            for axis in range(3):
                s.place[axis] = part.start[axis] + (n >> axis & 1) * part.width[axis]
    value = max(p.tolerance, p.leniency * (s.bound - s.attained)) if p.leniency else p.tolerance
    if depth == DEEPEST or s.splits >= MAX_SPLITS or part.low >= s.attained - s.rounding / 64 or not (
            part.low <= decisive_level(s) or part.low < min(s.tighten_below, s.attained) - value):
        s.proved = min(s.proved, part.low - s.rounding)
        return
    s.splits += 1
    halve(p, part, axis_to_split(p, part), upper)
    if upper.low < part.low:
        part, upper = upper, part
    descend(p, s, part, depth + 1)
    descend(p, s, upper, depth + 1)


cdef inline void bracket(Prover* p, int index, int side, double bound, double tighten_below, double tolerance,
                         Record* record) noexcept nogil:
    """One side of an enclosed patch: far enough to judge the bound, and to `tolerance` below `tighten_below`."""
    cdef Search s
    cdef int n
    record.rounding = lane(&p.patches.rounding, index)
    for n in range(3):
        record.lengths[n] = sqrt(lane(&p.patches.squared_lengths[n], index))
    record.proved[side] = -lane(&p.patches.high, index) if side else lane(&p.patches.low, index)
    record.attained[side] = INFINITY
    if record.proved[side] > max(bound, tighten_below):
        return
    for n in range(p.count):
        p.parts[0].coefficients[n] = (1 - 2 * side) * lane(&p.patches.coefficients[n], index)
    for n in range(3):
        p.parts[0].start[n], p.parts[0].width[n] = 0, 1
    find_low(p, p.parts)
    s.bound, s.rounding, s.tighten_below, s.splits = bound, record.rounding, tighten_below, 0
    s.attained = s.proved = INFINITY
    p.tolerance = tolerance
    descend(p, &s, p.parts, 0)
    record.proved[side], record.attained[side], record.place[side] = s.proved, s.attained, s.place
