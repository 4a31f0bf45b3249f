/* A `vec` holds one value for each of LANES neighbouring columns.
 *
 * The sources are compiled once for each instruction set, with its own LANES. All lanes get the
 * same operations, so a column's result does not depend on the lane it falls in. */
#ifndef CLOUD_VECTOR_H
#define CLOUD_VECTOR_H

#include <math.h>
#include <string.h>

#include "cloud.h"

#if defined(CLOUD_SANITIZE) || defined(CLOUD_COMPLEX) /* for tests, which are to compile quickly */
#define INLINE static inline
#elif defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static inline
#undef LANES
#define LANES 1
#endif

#if LANES == 1
typedef real vec;
#else
typedef scalar vec __attribute__((vector_size(LANES * sizeof(scalar))));
typedef scalar unaligned_vec __attribute__((vector_size(sizeof(vec)), aligned(sizeof(scalar))));
#endif

#if LANES == 1
INLINE vec load(const real *from) { return *from; }
INLINE void store(real *to, vec value) { *to = value; }
#else
INLINE vec load(const scalar *from) { return *(const unaligned_vec *)from; }
INLINE void store(scalar *to, vec value) { *(unaligned_vec *)to = value; }
#endif

INLINE vec splat(scalar value) { return value - (vec){0}; }

/* where_above(a, b, x, y) is a > b ? x : y, and larger(a, b) is where_above(a, b, a, b). */
#if defined(CLOUD_COMPLEX)
#include <complex.h>
INLINE vec where_above(vec a, vec b, vec x, vec y) { return creal(a) > creal(b) ? x : y; }
INLINE vec root(vec a) { return csqrt(a); }
INLINE vec magnitude(vec a) { return where_above(a, 0, a, where_above(0, a, -a, 0)); }
INLINE vec larger(vec a, vec b) { return where_above(a, b, a, b); }
#elif LANES == 1
INLINE vec where_above(vec a, vec b, vec x, vec y) { return a > b ? x : y; }
INLINE vec root(vec a) { return sqrt(a); }
INLINE vec magnitude(vec a) { return fabs(a); }
INLINE vec larger(vec a, vec b) { return a > b ? a : b; }
#else
typedef __typeof__((vec){0} > 0) bits;
INLINE vec magnitude(vec a) { return (vec)((bits)a & ~(bits)splat(-0.0)); }
INLINE vec where_above(vec a, vec b, vec x, vec y) {
    const bits above = (bits)(a > b);
    return (vec)(((bits)x & above) | ((bits)y & ~above));
}

#if defined(__x86_64__)
#include <immintrin.h>
#if defined(CLOUD_SINGLE) && LANES == 16
#define NATIVE(operation) _mm512_##operation##_ps
#elif defined(CLOUD_SINGLE)
#define NATIVE(operation) _mm256_##operation##_ps
#elif LANES == 8
#define NATIVE(operation) _mm512_##operation##_pd
#elif LANES == 4
#define NATIVE(operation) _mm256_##operation##_pd
#else
#define NATIVE(operation) _mm_##operation##_pd
#endif
INLINE vec root(vec a) { return NATIVE(sqrt)(a); }
INLINE vec larger(vec a, vec b) { return NATIVE(max)(a, b); }
INLINE vec smaller(vec a, vec b) { return NATIVE(min)(a, b); }
#else
INLINE vec root(vec a) {
    for (int lane = 0; lane < LANES; lane++)
        a[lane] = sqrt(a[lane]);
    return a;
}
INLINE vec larger(vec a, vec b) { return where_above(a, b, a, b); }
#endif
#endif

/* In single precision, numbers near 1e-38 are common and slow. This treats them as zero on the
 * calling thread, and returns the mode to restore. */
#if defined(CLOUD_SINGLE)
INLINE unsigned flush_subnormals(void) {
    const unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | _MM_FLUSH_ZERO_ON | _MM_DENORMALS_ZERO_ON);
    return mode;
}
INLINE void restore_mode(unsigned mode) { _mm_setcsr(mode); }
#else
INLINE unsigned flush_subnormals(void) { return 0; }
INLINE void restore_mode(unsigned mode) { (void)mode; }
#endif

#ifndef NATIVE
INLINE vec smaller(vec a, vec b) { return -larger(-a, -b); }
#endif
INLINE vec positive(vec a) { return larger(splat(0), a); }
INLINE vec if_positive(vec a, vec x) { return where_above(a, splat(0), x, splat(0)); }
INLINE void add(real *to, vec value) { store(to, load(to) + value); }

#endif
