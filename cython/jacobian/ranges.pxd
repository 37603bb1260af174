# The determinant of a matrix whose entries are known only to within a radius each.

from lanes cimport cross, dot, doubles, floats, max_d, max_s, pack


cdef inline pack magnitude(pack a) noexcept nogil:
    if pack is floats:
        return max_s(a, -a)
    elif pack is doubles:
        return max_d(a, -a)


cdef inline pack determinant_range(pack* centre, pack* radius, pack* spread) noexcept nogil:
    """That of the centres. Its spread is the first-order change around it, and a permanent for the rest."""
    cdef pack[3] normal
    cdef pack* u
    cdef pack* v
    cdef pack reach, term
    cdef int axis, c
    for axis in range(3):
        cross(centre + (axis + 1) % 3 * 3, centre + (axis + 2) % 3 * 3, normal)
        u, v = radius + (axis + 1) % 3 * 3, radius + (axis + 2) % 3 * 3
        for c in range(3):
            reach = magnitude(centre[3 * axis + c])
            if axis == 0:
                reach = reach + radius[c]
            term = magnitude(normal[c]) * radius[3 * axis + c] + reach * (
                u[(c + 1) % 3] * v[(c + 2) % 3] + u[(c + 2) % 3] * v[(c + 1) % 3])
            spread[0] = spread[0] + term if axis or c else term
    return dot(centre + 6, normal)
