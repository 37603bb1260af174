"""Linear interpolation of volumes at displaced, affinely mapped positions."""

from lanes cimport float_of, floats, gather_at, ints, max_s, min_s, splat_i, splat_s, truncate_s
from rows cimport Cursor, advance, columns, load, store, walk


cdef inline floats along_x(const float* source, ints node, Py_ssize_t stride, floats share) noexcept nogil:
    cdef floats first = gather_at(source, node)
    return first + share * (gather_at(source + stride, node) - first)


cdef inline floats in_plane(const float* source, ints node, Py_ssize_t* strides, floats* shares) noexcept nogil:
    cdef floats first = along_x(source, node, strides[0], shares[0])
    return first + shares[1] * (along_x(source + strides[1], node, strides[0], shares[0]) - first)


def sample(const float[:, :, :, ::1] source, const float[:, ::1] matrix, const float[:, :, :, ::1] displacement,
           bint compose, float[:, :, :, ::1] out, float[:, :, ::1] inside, Py_ssize_t first_row,
           Py_ssize_t end_row):
    """out(i) = source(matrix (i + displacement(i))) in each channel; beyond a face the source repeats it.

    `compose` adds the displacement to the result. `inside` gets 1 within the source, fading to 0 one voxel
    outside. Both it and the displacement may be None.
    """
    cdef Cursor at = walk(&out.shape[1], first_row, end_row)
    cdef bint displaced = displacement is not None, wants_inside = inside is not None
    cdef floats[3] index, move, shares
    cdef floats position, last, value, within
    cdef ints node, cell
    cdef Py_ssize_t[3] sizes = [source.shape[3], source.shape[2], source.shape[1]]
    cdef Py_ssize_t[3] strides = [1, sizes[0], sizes[0] * sizes[1]]
    cdef const float* channel
    cdef int axis, c
    with nogil:
        for axis in range(3):
            strides[axis] *= sizes[axis] > 1
        while advance(&at):
            index[0], index[1], index[2] = columns(&at, 0), splat_s(at.y), splat_s(at.z)
            for axis in range(3):
                move[axis] = load(&displacement[axis, 0, 0, 0], &at) if displaced else splat_s(0)
                index[axis] = index[axis] + move[axis]
            node, within = splat_i(0), splat_s(1)
            for axis in range(3):
                position = (splat_s(matrix[axis, 0]) * index[0] + splat_s(matrix[axis, 1]) * index[1]
                            + splat_s(matrix[axis, 2]) * index[2] + splat_s(matrix[axis, 3]))
                last = splat_s(sizes[axis] - 1)
                within = min_s(within, min_s(position, last - position) + splat_s(1))
                # In this order NaN becomes 0, so no position can index outside the source.
                position = min_s(max_s(position, splat_s(0)), last)
                cell = truncate_s(min_s(position, splat_s(max(sizes[axis] - 2, 0))))
                shares[axis] = position - float_of(cell)
                node = node + cell * splat_i(<int>strides[axis])
            if wants_inside:
                store(&inside[0, 0, 0], &at, max_s(within, splat_s(0)))
            for c in range(source.shape[0]):
                channel = &source[c, 0, 0, 0]
                value = in_plane(channel, node, strides, shares)
                if strides[2]:
                    value = value + shares[2] * (in_plane(channel + strides[2], node, strides, shares) - value)
                store(&out[c, 0, 0, 0], &at, value + move[c] if compose else value)
