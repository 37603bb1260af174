"""Linear interpolation of volumes at displaced, affinely mapped positions."""

from libc.limits cimport INT_MAX

from lanes cimport float_of, floats, gather_pair, ints, max_s, min_s, positive_s, splat_i, splat_s, truncate_s
from rows cimport Cursor, advance, columns, load, store, walk

cdef struct Source:
    Py_ssize_t[3] sizes
    Py_ssize_t[3] strides
    float[12] matrix

# Where a vector of positions falls in the source. `depth` is the distance inside its faces, along each axis.
cdef struct Lookup:
    ints node
    floats[3] shares
    floats[3] depth


cdef Source source_of(const float[:, :, :, ::1] source, const float[:, ::1] matrix) except *:
    cdef Source s
    cdef int n
    s.sizes = [source.shape[3], source.shape[2], source.shape[1]]
    s.strides = [1, s.sizes[0], s.sizes[0] * s.sizes[1]]
    # Wider indices would slow every registration by a tenth. The output and the channels have no such limit.
    if s.strides[2] * s.sizes[2] > INT_MAX:
        raise ValueError("a lane can't number the source's voxels")
    for n in range(3):
        s.strides[n] *= s.sizes[n] > 1
    for n in range(12):
        s.matrix[n] = matrix[n // 4, n % 4]
    return s


cdef inline void look_up(const Source* s, const Cursor* at, floats* move, Lookup* found) noexcept nogil:
    cdef floats x = columns(at, 0) + move[0], y = splat_s(at.y) + move[1], z = splat_s(at.z) + move[2]
    cdef floats position, last
    cdef const float* row
    cdef ints cell
    cdef int axis
    found.node = splat_i(0)
    for axis in range(3):
        row = s.matrix + 4 * axis
        last = splat_s(s.sizes[axis] - 1)
        position = splat_s(row[0]) * x + splat_s(row[1]) * y + splat_s(row[2]) * z + splat_s(row[3])
        found.depth[axis] = min_s(position, last - position)
        # In this order NaN becomes 0, so no position can index outside the source.
        position = min_s(max_s(position, splat_s(0)), last)
        cell = truncate_s(min_s(position, splat_s(max(s.sizes[axis] - 2, 0))))
        found.shares[axis] = position - float_of(cell)
        found.node = found.node + cell * splat_i(<int>s.strides[axis])


cdef inline floats in_plane(const float* plane, const Source* s, Lookup* found, floats* slopes) noexcept nogil:
    cdef floats near_slope, far_slope
    cdef floats near = gather_pair(plane, found.node, s.strides[0], &near_slope)
    cdef floats far = gather_pair(plane + s.strides[1], found.node, s.strides[0], &far_slope)
    near_slope, far_slope = near_slope - near, far_slope - far
    near, far = near + found.shares[0] * near_slope, far + found.shares[0] * far_slope
    slopes[0], slopes[1] = near_slope + found.shares[1] * (far_slope - near_slope), far - near
    return near + found.shares[1] * slopes[1]


cdef inline floats interpolate(const float* volume, const Source* s, Lookup* found, floats* slopes) noexcept nogil:
    cdef floats[2] far_slopes
    cdef floats value = in_plane(volume, s, found, slopes)
    cdef int axis
    slopes[2] = splat_s(0)
    if not s.strides[2]:
        return value
    slopes[2] = in_plane(volume + s.strides[2], s, found, far_slopes) - value
    for axis in range(2):
        slopes[axis] = slopes[axis] + found.shares[2] * (far_slopes[axis] - slopes[axis])
    return value + found.shares[2] * slopes[2]


def sample(const float[:, :, :, ::1] source, const float[:, ::1] matrix, const float[:, :, :, ::1] displacement,
           bint compose, float[:, :, :, ::1] out, float[:, :, ::1] inside, Py_ssize_t first_row,
           Py_ssize_t end_row):
    """out(i) = source(matrix (i + displacement(i))) in each channel; beyond a face the source repeats it.

    `compose` adds the displacement to the result. `inside` gets 1 within the source, fading to 0 one voxel
    outside. Both it and the displacement may be None.
    """
    cdef Cursor at = walk(&out.shape[1], first_row, end_row)
    cdef Source s = source_of(source, matrix)
    cdef bint displaced = displacement is not None, wants_inside = inside is not None
    cdef floats[3] move, slopes
    cdef floats value
    cdef Lookup found
    cdef int c
    with nogil:
        while advance(&at):
            for c in range(3):
                move[c] = load(&displacement[c, 0, 0, 0], &at) if displaced else splat_s(0)
            look_up(&s, &at, move, &found)
            if wants_inside:
                value = min_s(min_s(found.depth[0], found.depth[1]), min_s(found.depth[2], splat_s(0)))
                store(&inside[0, 0, 0], &at, max_s(value + splat_s(1), splat_s(0)))
            for c in range(source.shape[0]):
                value = interpolate(&source[c, 0, 0, 0], &s, &found, slopes)
                store(&out[c, 0, 0, 0], &at, value + move[c] if compose else value)


def sample_with_gradient(const float[:, :, :, ::1] source, const float[:, ::1] matrix,
                         const float[:, :, :, ::1] displacement, const float[::1] scales,
                         float[:, :, :, :, ::1] out, Py_ssize_t first_row, Py_ssize_t end_row):
    """For each channel: the sample's derivatives by the displacement, times `scales`, and then the sample."""
    cdef Cursor at = walk(&out.shape[2], first_row, end_row)
    cdef Source s = source_of(source, matrix)
    cdef floats[3] move, slopes
    cdef Lookup found
    cdef int channel, c
    with nogil:
        while advance(&at):
            for c in range(3):
                move[c] = load(&displacement[c, 0, 0, 0], &at)
            look_up(&s, &at, move, &found)
            for channel in range(source.shape[0]):
                store(&out[channel, 3, 0, 0, 0], &at, interpolate(&source[channel, 0, 0, 0], &s, &found, slopes))
                for c in range(3):
                    slopes[c] = slopes[c] * positive_s(found.depth[c] + splat_s(1e-4))
                for c in range(3):
                    store(&out[channel, c, 0, 0, 0], &at, splat_s(scales[c]) * (
                        splat_s(s.matrix[c]) * slopes[0] + splat_s(s.matrix[4 + c]) * slopes[1]
                        + splat_s(s.matrix[8 + c]) * slopes[2]))
