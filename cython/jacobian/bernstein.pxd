# The Jacobian determinant of a trilinear cell as 27 Bernstein coefficients, one cell a lane.
#
# corners: 8 vectors, x fastest.
# edges: 12 vectors: along x indexed (z, y), along y indexed (z, x), along z indexed (y, x).
# normals: 12 vectors indexed (z, y, i): the product (y edges) x (z edges), of degree 2 in x.
# coefficients: indexed (k, j, i), each `multiplicity` times its true value.

from lanes cimport add_cross, cross, dot, floats, pack


cdef inline double multiplicity(int index) noexcept nogil:
    """How many of the 64 determinants a coefficient sums."""
    return (1 + index % 3 % 2) * (1 + index // 3 % 3 % 2) * (1 + index // 9 % 2)


cdef inline int corner_coefficient(int corner) noexcept nogil:
    return 2 * (corner & 1) + 3 * (corner & 2) + 18 * (corner >> 2)


cdef inline void edges_of(pack* corners, pack* steps, pack* edges) noexcept nogil:
    """Edges of the deformed cell, from its corners' displacements and the grid's three steps."""
    cdef int n, c
    for n in range(4):
        for c in range(3):
            edges[3 * n + c] = steps[c] + (corners[6 * n + 3 + c] - corners[6 * n + c])
            edges[12 + 3 * n + c] = steps[3 + c] + (
                corners[3 * (n + (n & 2)) + 6 + c] - corners[3 * (n + (n & 2)) + c])
            edges[24 + 3 * n + c] = steps[6 + c] + (corners[3 * n + 12 + c] - corners[3 * n + c])


cdef inline void coefficients_of(pack* edges, pack* normals, pack* coefficients) noexcept nogil:
    cdef int n, i
    cdef pack* along_y
    cdef pack* along_z
    cdef pack* m
    for n in range(4):
        along_y = edges + 12 + 6 * (n >> 1)
        along_z = edges + 24 + 6 * (n & 1)
        cross(along_y, along_z, normals + 9 * n)
        cross(along_y, along_z + 3, normals + 9 * n + 3)
        add_cross(along_y + 3, along_z, normals + 9 * n + 3)
        cross(along_y + 3, along_z + 3, normals + 9 * n + 6)
    for i in range(3):
        m = normals + 3 * i
        coefficients[i] = dot(edges, m)
        coefficients[3 + i] = dot(edges, m + 9) + dot(edges + 3, m)
        coefficients[6 + i] = dot(edges + 3, m + 9)
        coefficients[9 + i] = dot(edges, m + 18) + dot(edges + 6, m)
        coefficients[12 + i] = (dot(edges, m + 27) + dot(edges + 3, m + 18)
                                + dot(edges + 6, m + 9) + dot(edges + 9, m))
        coefficients[15 + i] = dot(edges + 3, m + 27) + dot(edges + 9, m + 9)
        coefficients[18 + i] = dot(edges + 6, m + 18)
        coefficients[21 + i] = dot(edges + 6, m + 27) + dot(edges + 9, m + 18)
        coefficients[24 + i] = dot(edges + 9, m + 27)


cdef inline floats window_sum(floats* weights, floats* vectors, int stride) noexcept nogil:
    """One component of four vectors, weighted by a 2 x 2 window of coefficients in (k, j)."""
    return (weights[0] * vectors[0] + weights[3] * vectors[stride]
            + weights[9] * vectors[2 * stride] + weights[12] * vectors[3 * stride])


cdef inline void sum_of_crosses(floats* edges, floats* vectors, int stride, int sign, floats* out) noexcept nogil:
    """Of one axis's four edges with two pairs of vectors, `stride` apart."""
    cdef floats[3] total
    cdef int c
    cross(edges, vectors, total)
    add_cross(edges + 3, vectors + 3, total)
    add_cross(edges + 6, vectors + stride, total)
    add_cross(edges + 9, vectors + stride + 3, total)
    for c in range(3):
        out[c] = total[c] if sign > 0 else -total[c]


cdef inline void edge_gradient(floats* edges, floats* normals, floats* weights, floats* by_edge) noexcept nogil:
    """The derivative of sum(weights * coefficients) by the edges."""
    cdef floats[36] by_normal
    cdef floats* window
    cdef int n, i, c, x, side
    for n in range(4):
        window = weights + 9 * (n >> 1) + 3 * (n & 1)
        for c in range(3):
            by_edge[3 * n + c] = (window_sum(window, normals + c, 9) + window_sum(window + 1, normals + 3 + c, 9)
                                  + window_sum(window + 2, normals + 6 + c, 9))
            for i in range(3):
                by_normal[9 * n + 3 * i + c] = window_sum(window + i, edges + c, 3)
    for side in range(2):
        for x in range(2):
            sum_of_crosses(edges + 24, by_normal + 18 * side + 3 * x, 9, 1, by_edge + 12 + 6 * side + 3 * x)
            sum_of_crosses(edges + 12, by_normal + 9 * side + 3 * x, 18, -1, by_edge + 24 + 6 * side + 3 * x)


cdef inline void corner_gradient(floats* by_edge, floats* corners) noexcept nogil:
    """A derivative by the edges, as one by the corners."""
    cdef int c
    for c in range(3):
        corners[c] = -by_edge[c] - by_edge[12 + c] - by_edge[24 + c]
        corners[3 + c] = by_edge[c] - by_edge[15 + c] - by_edge[27 + c]
        corners[6 + c] = by_edge[12 + c] - by_edge[3 + c] - by_edge[30 + c]
        corners[9 + c] = by_edge[3 + c] + by_edge[15 + c] - by_edge[33 + c]
        corners[12 + c] = by_edge[24 + c] - by_edge[6 + c] - by_edge[18 + c]
        corners[15 + c] = by_edge[6 + c] - by_edge[21 + c] + by_edge[27 + c]
        corners[18 + c] = by_edge[18 + c] - by_edge[9 + c] + by_edge[30 + c]
        corners[21 + c] = by_edge[9 + c] + by_edge[21 + c] + by_edge[33 + c]
