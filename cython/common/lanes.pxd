# Cython takes these types for scalars and emits plain arithmetic, which C then does in every lane.
# Suffixes: _s for single precision, _d for double.

cdef extern from "lanes.h" nogil:
    ctypedef float floats
    ctypedef double doubles
    ctypedef int ints
    enum:
        FLOAT_LANES
        DOUBLE_LANES

    floats splat_s(float)
    floats min_s(floats, floats)
    floats max_s(floats, floats)
    floats load_s(const float*)
    void gather_nodes(const float* p, const int* index, floats* out)
    void add_to_nodes(float* p, const int* index, const floats* values)
    void store_s(float*, floats)
    double total_s(floats)
    floats positive_s(floats)
    floats sqrt_s(floats)
    floats rough_inverse_root_s(floats)
    floats rough_log_s(floats)
    floats lane_numbers()
    floats pack_pair(floats high, floats low)
    floats unpack_pair(floats pair, floats* low)

    void prefetch(const float*)
    unsigned flush_subnormals()
    void restore_subnormals(unsigned)

    ints splat_i(int)
    ints truncate_s(floats)
    floats float_of(ints)
    floats gather_at(const float*, ints)
    floats gather_pair(const float* p, ints index, int step, floats* next)

    doubles splat_d(double)
    doubles min_d(doubles, doubles)
    doubles max_d(doubles, doubles)
    doubles load_d(const double*)
    void store_d(double*, doubles)
    double total_d(doubles)

ctypedef fused pack:
    floats
    doubles


cdef inline void cross(pack* a, pack* b, pack* out) noexcept nogil:
    out[0] = a[1] * b[2] - a[2] * b[1]
    out[1] = a[2] * b[0] - a[0] * b[2]
    out[2] = a[0] * b[1] - a[1] * b[0]


cdef inline void add_cross(pack* a, pack* b, pack* out) noexcept nogil:
    out[0] = out[0] + a[1] * b[2] - a[2] * b[1]
    out[1] = out[1] + a[2] * b[0] - a[0] * b[2]
    out[2] = out[2] + a[0] * b[1] - a[1] * b[0]


cdef inline pack dot(pack* a, pack* b) noexcept nogil:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


cdef inline pack determinant(pack* a, pack* b, pack* c) noexcept nogil:
    cdef pack[3] normal
    cross(b, c, normal)
    return dot(a, normal)


cdef inline void* aligned(void* address) noexcept nogil:
    """The next address that suits any vector type; allocate 64 bytes more than needed."""
    return <void*>((<size_t>address + 63) & ~(<size_t>63))
