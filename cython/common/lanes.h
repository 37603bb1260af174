/* `floats`, `ints` and `doubles` fill one vector register of the instruction set being compiled for.
   A compiler without GNU vector types gets one lane, which SITKTOPO_ONE_LANE tries out on any other.
   SITKTOPO_SIXTEEN_LANES tries out the width of AVX-512 on any processor, in a build of the baseline. */
#ifndef SITKTOPO_LANES_H
#define SITKTOPO_LANES_H
#include <math.h>
#include <string.h>

#if defined(__GNUC__) && !defined(SITKTOPO_ONE_LANE)
#  define GNU_VECTORS
#  if defined(SITKTOPO_SIXTEEN_LANES)
#    define VECTOR_BYTES 64
#  elif defined(__AVX512F__)
#    define VECTOR_BYTES 64
#    define X86(name) _mm512_##name
#  elif defined(__AVX2__)
#    define VECTOR_BYTES 32
#    define X86(name) _mm256_##name
#  else
#    define VECTOR_BYTES 16
#    if defined(__SSE2__)
#      define X86(name) _mm_##name
#    endif
#  endif
typedef float floats __attribute__((vector_size(VECTOR_BYTES)));
typedef int ints __attribute__((vector_size(VECTOR_BYTES)));
typedef unsigned words __attribute__((vector_size(VECTOR_BYTES)));
typedef double doubles __attribute__((vector_size(VECTOR_BYTES)));
#else
typedef float floats;
typedef int ints;
typedef unsigned words;
typedef double doubles;
#endif

enum { FLOAT_LANES = sizeof(floats) / sizeof(float), DOUBLE_LANES = sizeof(doubles) / sizeof(double) };

#define EACH_LANE(pack, scalar, value)                          \
    pack r;                                                     \
    for (size_t i = 0; i < sizeof(pack) / sizeof(scalar); i++)  \
        ((scalar *)&r)[i] = (value);                            \
    return r;
#define LANE(scalar, x) ((scalar *)&x)[i]

#ifdef X86
#  include <immintrin.h>
#  define CHOOSE(pack, scalar, intrinsic, order) return X86(intrinsic)(a, b);
#  define SPLAT(pack, scalar, intrinsic) return X86(intrinsic)(a);
#else
#  define CHOOSE(pack, scalar, intrinsic, order) \
    EACH_LANE(pack, scalar, LANE(scalar, a) order LANE(scalar, b) ? LANE(scalar, a) : LANE(scalar, b))
#  define SPLAT(pack, scalar, intrinsic) EACH_LANE(pack, scalar, a)
#endif

#define DEFINE_LANES(pack, scalar, letter)                                                        \
    static inline pack splat_##letter(scalar a) { SPLAT(pack, scalar, set1_p##letter) }           \
    static inline pack min_##letter(pack a, pack b) { CHOOSE(pack, scalar, min_p##letter, <) }    \
    static inline pack max_##letter(pack a, pack b) { CHOOSE(pack, scalar, max_p##letter, >) }    \
    static inline pack load_##letter(const scalar *p) { pack r; memcpy(&r, p, sizeof r); return r; } \
    static inline void store_##letter(scalar *p, pack a) { memcpy(p, &a, sizeof a); }             \
    static inline double total_##letter(pack a) {                                                 \
        double sum = 0;                                                                           \
        for (size_t i = 0; i < sizeof(pack) / sizeof(scalar); i++) sum += LANE(scalar, a);        \
        return sum;                                                                               \
    }

DEFINE_LANES(floats, float, s)
DEFINE_LANES(doubles, double, d)

static inline floats gather_at(const float *p, ints index) {
#if defined(X86) && defined(__AVX512F__)
    return _mm512_i32gather_ps((__m512i)index, p, 4);
#elif defined(X86) && defined(__AVX2__)
    return _mm256_i32gather_ps(p, (__m256i)index, 4);
#else
    EACH_LANE(floats, float, p[LANE(int, index)])
#endif
}

/* Returns p[index], and stores p[index + step] in `next`. The step is 0 or 1. */
static inline floats gather_pair(const float *p, ints index, int step, floats *next) {
#if defined(X86) && defined(__AVX2__) && !defined(__AVX512F__)
    /* Eight loads of two floats are quicker than two gathers. */
    if (step) {
#define TWO_PAIRS(a, b) \
    _mm_loadh_pi(_mm_castsi128_ps(_mm_loadu_si64(p + index[a])), (const __m64 *)(p + index[b]))
        __m256 even = _mm256_set_m128(TWO_PAIRS(4, 5), TWO_PAIRS(0, 1));
        __m256 odd = _mm256_set_m128(TWO_PAIRS(6, 7), TWO_PAIRS(2, 3));
        *next = _mm256_shuffle_ps(even, odd, 0xdd);
        return _mm256_shuffle_ps(even, odd, 0x88);
    }
#endif
    *next = gather_at(p + step, index);
    return gather_at(p, index);
}

/* A node takes four floats, of which three count. Each lane has the node at p + index[lane]. */
static inline void gather_nodes(const float *p, const int *index, floats *out) {
#if defined(X86) && defined(__AVX2__) && !defined(__AVX512F__)
#define TWO_NODES(a) _mm256_set_m128(_mm_loadu_ps(p + index[a + 4]), _mm_loadu_ps(p + index[a]))
    __m256 a = TWO_NODES(0), b = TWO_NODES(1), c = TWO_NODES(2), d = TWO_NODES(3);
    __m256 first = _mm256_unpacklo_ps(a, b), second = _mm256_unpacklo_ps(c, d);
    out[0] = _mm256_shuffle_ps(first, second, 0x44);
    out[1] = _mm256_shuffle_ps(first, second, 0xee);
    out[2] = _mm256_shuffle_ps(_mm256_unpackhi_ps(a, b), _mm256_unpackhi_ps(c, d), 0x44);
#else
    ints lanes;
    memcpy(&lanes, index, sizeof lanes);
    for (int c = 0; c < 3; c++) out[c] = gather_at(p + c, lanes);
#endif
}

/* Several lanes may have the same node. */
static inline void add_to_nodes(float *p, const int *index, const floats *values) {
    const float *x = (const float *)values, *y = x + FLOAT_LANES, *z = y + FLOAT_LANES;
#if defined(X86) && defined(__AVX2__)
    for (int i = 0; i < FLOAT_LANES; i += 8) {
        __m256 a = _mm256_loadu_ps(x + i), b = _mm256_loadu_ps(y + i), c = _mm256_loadu_ps(z + i);
        __m256 low = _mm256_unpacklo_ps(a, b), low_z = _mm256_unpacklo_ps(c, _mm256_setzero_ps());
        __m256 high = _mm256_unpackhi_ps(a, b), high_z = _mm256_unpackhi_ps(c, _mm256_setzero_ps());
        __m256 nodes[4] = {_mm256_shuffle_ps(low, low_z, 0x44), _mm256_shuffle_ps(low, low_z, 0xee),
                           _mm256_shuffle_ps(high, high_z, 0x44), _mm256_shuffle_ps(high, high_z, 0xee)};
        for (int n = 0; n < 4; n++) {
            float *first = p + index[i + n], *second = p + index[i + n + 4];
            _mm_storeu_ps(first, _mm_loadu_ps(first) + _mm256_castps256_ps128(nodes[n]));
            _mm_storeu_ps(second, _mm_loadu_ps(second) + _mm256_extractf128_ps(nodes[n], 1));
        }
    }
#else
    for (int i = 0; i < FLOAT_LANES; i++) {
        float *node = p + index[i];
        node[0] += x[i], node[1] += y[i], node[2] += z[i];
    }
#endif
}

/* Two floats in the room of one, each rounded to 8 bits of precision. */
static inline floats pack_pair(floats high, floats low) {
    words a, b;
    memcpy(&a, &high, sizeof a), memcpy(&b, &low, sizeof b);
    a = ((a + 0x8000u) & 0xffff0000u) | (b + 0x8000u) >> 16;
    memcpy(&high, &a, sizeof a);
    return high;
}

/* Returns the first of them. */
static inline floats unpack_pair(floats pair, floats *low) {
    words a, b;
    memcpy(&a, &pair, sizeof a);
    b = a << 16, a &= 0xffff0000u;
    memcpy(low, &b, sizeof b), memcpy(&pair, &a, sizeof a);
    return pair;
}

static inline ints splat_i(int a) { EACH_LANE(ints, int, a) }
static inline floats lane_numbers(void) { EACH_LANE(floats, float, (float)i) }
/* 1 in the lanes above zero, else 0. */
static inline floats positive_s(floats a) {
    return min_s(max_s(a, splat_s(0)) * splat_s(1e30f), splat_s(1));
}

#ifdef GNU_VECTORS
#  define truncate_s(a) __builtin_convertvector(a, ints)
#  define float_of(a) __builtin_convertvector(a, floats)
#else
#  define truncate_s(a) ((int)(a))
#  define float_of(a) ((float)(a))
#endif

#if defined(__GNUC__)
#  define prefetch __builtin_prefetch
#else
#  define prefetch(address)
#endif

/* Of a positive normal number, good to 1e-5. The exponent is taken so that the rest lies about 1. */
static inline floats rough_log_s(floats a) {
    ints bits, exponent;
    memcpy(&bits, &a, sizeof a);
    exponent = (bits - 0x3f3504f3) >> 23;
    bits -= exponent * (1 << 23);
    memcpy(&a, &bits, sizeof a);
    floats t = (a - 1.0f) / (a + 1.0f), square = t * t;
    return float_of(exponent) * 0.69314718f + t * (2.0f + square * (0.66666667f + square * 0.4f));
}

/* Subnormal numbers cost x86 a hundredfold. Between these calls they count as zero; never around a proof. */
#ifdef X86
static inline unsigned flush_subnormals(void) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
    return mode;
}
#  define restore_subnormals _mm_setcsr
#else
#  define flush_subnormals() 0
#  define restore_subnormals(mode)
#endif

/* rough_inverse_root_s is good to 12 bits. */
#ifdef X86
#  define sqrt_s X86(sqrt_ps)
#  if defined(__AVX512F__)
#    define rough_inverse_root_s _mm512_rsqrt14_ps
#  else
#    define rough_inverse_root_s X86(rsqrt_ps)
#  endif
#else
static inline floats sqrt_s(floats a) { EACH_LANE(floats, float, sqrtf(LANE(float, a))) }
static inline floats rough_inverse_root_s(floats a) { return splat_s(1) / sqrt_s(a); }
#endif
#endif
