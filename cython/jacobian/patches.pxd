# The Jacobian determinant of a spline's patch in Bernstein's form, one patch a lane.
#
# Of order n it has 3n coefficients along each axis, x fastest. Factors are kept multiplied by their binomials,
# which makes a product of polynomials a plain convolution. docs/methods/proof.md derives the rounding bound.

from libc.math cimport INFINITY, fabs

from lanes cimport DOUBLE_LANES, doubles, max_d, min_d, splat_d
from lattice cimport component
from net cimport Net, first_node_of
from ranges cimport determinant_range

cdef struct Patches:
    doubles[3][64] nodes       # by component, then 4 x 4 x 4
    doubles[9][64] columns     # by axis and component
    doubles[3][6][6][7] normal
    doubles[729] coefficients
    doubles[3] squared_lengths  # of the longest derivative along each axis
    doubles[9] least           # of each component of each derivative
    doubles[9] most
    doubles rounding
    doubles low
    doubles high
    double[6][16] to_bezier    # by order; then Catmull-Rom's, from differences and from nodes
    double[9][9] binomials


cdef inline void prepare(Patches* p) noexcept nogil:
    """Fill the tables of zeroed memory."""
    cdef int n, i
    p.to_bezier[0][0] = p.to_bezier[1][0] = p.to_bezier[1][5] = p.to_bezier[2][5] = 1
    p.to_bezier[2][0] = p.to_bezier[2][1] = p.to_bezier[2][9] = p.to_bezier[2][10] = 0.5
    p.to_bezier[3][0] = p.to_bezier[3][2] = p.to_bezier[3][13] = p.to_bezier[3][15] = 1.0 / 6
    p.to_bezier[3][1] = p.to_bezier[3][5] = p.to_bezier[3][10] = p.to_bezier[3][14] = 2.0 / 3
    p.to_bezier[3][6] = p.to_bezier[3][9] = 1.0 / 3
    p.to_bezier[4][0] = p.to_bezier[4][1] = p.to_bezier[4][9] = p.to_bezier[4][10] = 0.5
    p.to_bezier[4][4] = p.to_bezier[4][6] = -0.5
    p.to_bezier[4][5] = 2
    p.to_bezier[5][1] = p.to_bezier[5][5] = p.to_bezier[5][10] = p.to_bezier[5][14] = 1
    p.to_bezier[5][6] = p.to_bezier[5][9] = 1.0 / 6
    p.to_bezier[5][4] = p.to_bezier[5][11] = -1.0 / 6
    for n in range(9):
        p.binomials[n][0] = 1
        for i in range(1, n + 1):
            p.binomials[n][i] = p.binomials[n - 1][i - 1] + p.binomials[n - 1][i]


cdef inline int terms_along(const Net* net, int axis) noexcept nogil:
    return max(3 * net.orders[axis], 1)


cdef inline void convert(doubles* line, int stride, const double* matrix) noexcept nogil:
    cdef doubles a = line[0], b = line[stride], c = line[2 * stride], d = line[3 * stride]
    cdef int i
    for i in range(4):
        line[i * stride] = (splat_d(matrix[4 * i]) * a + splat_d(matrix[4 * i + 1]) * b
                            + splat_d(matrix[4 * i + 2]) * c + splat_d(matrix[4 * i + 3]) * d)


cdef inline doubles form_column(const Net* net, Patches* p, int axis) noexcept nogil:
    """The Bézier net of the derivative along an axis. Returns a bound on the size of what it was made from."""
    cdef int[3] top = [net.orders[0], net.orders[1], net.orders[2]]
    cdef int i, j, k, c, at, table = 2 * net.interpolating, stride = (1 << 2 * axis) * (top[axis] > 0)
    cdef const double* step = net.nodes.steps + 3 * axis
    cdef doubles* column
    cdef doubles scale, square, largest = splat_d(0), longest = splat_d(0)
    top[axis] = max(top[axis] - 1, 0)
    for c in range(3):
        column = p.columns[3 * axis + c]
        for k in range(top[2] + 1):
            for j in range(top[1] + 1):
                for at in range(16 * k + 4 * j, 16 * k + 4 * j + top[0] + 1):
                    column[at] = splat_d(step[c]) + (p.nodes[c][at + stride] - p.nodes[c][at])
                    largest = max_d(largest, max_d(column[at], -column[at]))
                convert(column + 16 * k + 4 * j, 1, p.to_bezier[top[0] + table])
            for i in range(top[0] + 1):
                convert(column + 16 * k + i, 4, p.to_bezier[top[1] + table])
        for j in range(top[1] + 1 if top[2] > 1 else 0):
            for i in range(top[0] + 1):
                convert(column + 4 * j + i, 16, p.to_bezier[top[2] + table])
        p.least[3 * axis + c] = p.most[3 * axis + c] = column[0]
    for k in range(top[2] + 1):
        for j in range(top[1] + 1):
            for i in range(top[0] + 1):
                scale = splat_d(p.binomials[top[0]][i] * p.binomials[top[1]][j] * p.binomials[top[2]][k])
                square = splat_d(0)
                for c in range(3):
                    column = &p.columns[3 * axis + c][16 * k + 4 * j + i]
                    square = square + column[0] * column[0]
                    p.least[3 * axis + c] = min_d(p.least[3 * axis + c], column[0])
                    p.most[3 * axis + c] = max_d(p.most[3 * axis + c], column[0])
                    column[0] = column[0] * scale
                longest = max_d(longest, square)
    p.squared_lengths[axis] = longest
    return largest + splat_d(max(fabs(step[0]), fabs(step[1]), fabs(step[2])))


cdef inline void multiply_normal(Patches* p, int n, int m) noexcept nogil:
    """The cross product of the y and z columns. n is the order, and m the order along z."""
    cdef doubles[7] sums
    cdef int c, k, j, k1, j1, i1, i2, y, z, u, v
    for c in range(3):
        u, v = (c + 1) % 3, (c + 2) % 3
        for k in range(max(2 * m, 1)):
            for j in range(2 * n):
                for i1 in range(2 * n + 1):
                    sums[i1] = splat_d(0)
                for k1 in range(max(k + 1 - max(m, 1), 0), min(k, m) + 1):
                    for j1 in range(max(j - n, 0), min(j, n - 1) + 1):
                        y, z = 16 * k1 + 4 * j1, 16 * (k - k1) + 4 * (j - j1)
                        for i1 in range(n + 1):
                            for i2 in range(n + 1):
                                sums[i1 + i2] = (sums[i1 + i2] + p.columns[3 + u][y + i1] * p.columns[6 + v][z + i2]
                                                 - p.columns[3 + v][y + i1] * p.columns[6 + u][z + i2])
                for i1 in range(2 * n + 1):
                    p.normal[c][k][j][i1] = sums[i1]


cdef inline void multiply_determinant(Patches* p, int n, int m, double inverse_volume) noexcept nogil:
    """The x column times the normal."""
    cdef doubles[9] sums
    cdef double[9] per_binomial
    cdef doubles* x
    cdef doubles* normal
    cdef doubles value, low = splat_d(INFINITY), high = splat_d(-INFINITY)
    cdef double scale
    cdef int c, k, j, k1, j1, i1, i2, depth = max(3 * m, 1)
    for i1 in range(3 * n):
        per_binomial[i1] = 1 / p.binomials[3 * n - 1][i1]
    for k in range(depth):
        for j in range(3 * n):
            for i1 in range(3 * n):
                sums[i1] = splat_d(0)
            for k1 in range(max(k + 1 - max(2 * m, 1), 0), min(k, m) + 1):
                for j1 in range(max(j + 1 - 2 * n, 0), min(j, n) + 1):
                    for c in range(3):
                        x, normal = &p.columns[c][16 * k1 + 4 * j1], p.normal[c][k - k1][j - j1]
                        for i1 in range(n):
                            for i2 in range(2 * n + 1):
                                sums[i1 + i2] = sums[i1 + i2] + x[i1] * normal[i2]
            scale = inverse_volume * per_binomial[j] * (per_binomial[k] if m else 1)
            for i1 in range(3 * n):
                value = sums[i1] * splat_d(scale * per_binomial[i1])
                p.coefficients[(k * 3 * n + j) * 3 * n + i1] = value
                low, high = min_d(low, value), max_d(high, value)
    p.low, p.high = low - p.rounding, high + p.rounding


cdef inline void extrapolate(double* nodes, int axis, bint has_before, bint has_after) noexcept nogil:
    """One lane's missing layers: those that make Catmull-Rom's cubic a parabola, or with two nodes a line."""
    cdef int line, side, stride = (1 << 2 * axis) * DOUBLE_LANES
    cdef double* n
    for line in range(3 * 64):
        if line >> 2 * axis & 3:
            continue
        for side in range(2):
            n, stride = nodes + line * DOUBLE_LANES + 3 * side * abs(stride), abs(stride) * (1 - 2 * side)
            if not (has_after if side else has_before):
                n[0] = 3 * (n[stride] - n[2 * stride]) + n[3 * stride] if has_before or has_after else (
                    2 * n[stride] - n[2 * stride])


cdef inline void load_patch(const Net* net, Py_ssize_t patch, double* nodes) noexcept nogil:
    cdef Py_ssize_t first = first_node_of(net, patch), row
    cdef int[3] low = [0, 0, 0]
    cdef int[3] high = [net.orders[0] + 1, net.orders[1] + 1, net.orders[2] + 1]
    cdef double[3] base = [0, 0, 0]
    cdef int i, j, k, c
    for c in range(3 * net.interpolating):
        # Relative to the cell's first node, so that extrapolating rounds no more than differences do.
        base[c] = component(&net.nodes, first_node_of(net, patch), c)
    for c in range(3 * net.interpolating):
        if net.orders[c]:
            low[c], high[c] = patch % net.patches[c] == 0, 4 - (patch % net.patches[c] == net.patches[c] - 1)
            first, patch = first - net.strides[c], patch // net.patches[c]
    for k in range(low[2], high[2]):
        for j in range(low[1], high[1]):
            row = first + k * net.strides[2] + j * net.strides[1]
            for i in range(low[0], high[0]):
                for c in range(3):
                    nodes[(64 * c + 16 * k + 4 * j + i) * DOUBLE_LANES] = component(&net.nodes, row + i, c) - base[c]
    for c in range(3):
        if high[c] - low[c] <= net.orders[c]:
            extrapolate(nodes, c, low[c] == 0, high[c] == 4)


cdef inline int enclose_roughly(const Net* net, const Py_ssize_t* patches, Py_ssize_t remaining,
                                Patches* p) noexcept nogil:
    """Load as many of the listed patches as there are lanes, and return their number.

    J is enclosed from the ranges of the derivatives' components.
    """
    cdef int index, axis, c, count = <int>min(remaining, <Py_ssize_t>DOUBLE_LANES)
    cdef doubles[9] centre, radius
    cdef doubles middle, spread, volume = splat_d(net.nodes.inverse_volume)
    for index in range(count):
        load_patch(net, patches[index], <double*>p.nodes + index)
    p.rounding = splat_d(fabs(net.nodes.inverse_volume) / (2.0 ** 26 if net.interpolating else 2.0 ** 40))
    for axis in range(3):
        p.rounding = p.rounding * form_column(net, p, axis)
    for c in range(9):
        centre[c], radius[c] = splat_d(0.5) * (p.most[c] + p.least[c]), splat_d(0.5) * (p.most[c] - p.least[c])
    middle = determinant_range(centre, radius, &spread) * volume
    spread = spread * max_d(volume, -volume) + p.rounding
    p.low, p.high = middle - spread, middle + spread
    return count


cdef inline void enclose_closely(const Net* net, Patches* p) noexcept nogil:
    """The loaded patches, by their coefficients."""
    # With constant bounds the compiler keeps the sums in registers.
    if net.orders[0] == 3:
        multiply_normal(p, 3, net.orders[2])
        multiply_determinant(p, 3, net.orders[2], net.nodes.inverse_volume)
    else:
        multiply_normal(p, net.orders[0], net.orders[2])
        multiply_determinant(p, net.orders[0], net.orders[2], net.nodes.inverse_volume)
