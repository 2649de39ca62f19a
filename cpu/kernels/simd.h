/* The number type and primitives of lens/halos/formulas.h, as a SIMD vector.
 *
 * The compiler's flags choose the instruction set, and REAL_BITS (32 or 64) the precision.
 */
#ifndef CPU_KERNELS_SIMD_H
#define CPU_KERNELS_SIMD_H

#include "lens/halos/table.h"

#include <string.h>

#ifdef __x86_64__
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#else
#error "lensd's kernels need x86-64 or AArch64"
#endif
#include <sleef.h>

#if REAL_BITS == 32
typedef float scalar;
typedef int32_t scalar_bits;
#define BY_PRECISION(single, twice) single
#else
typedef double scalar;
typedef int64_t scalar_bits;
#define BY_PRECISION(single, twice) twice
#endif

#define R_SINGLE (REAL_BITS == 32)
#define R_DUAL 0
#define R_TINY BY_PRECISION(LENS_TINY_SINGLE, LENS_TINY_DOUBLE)

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#define INTRINSIC(name) BY_PRECISION(_mm512_##name##_ps, _mm512_##name##_pd)
#define SLEEF(name, error)                                                                         \
    BY_PRECISION(Sleef_##name##f16_##error##avx512f, Sleef_##name##d8_##error##avx512f)
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#define INTRINSIC(name) BY_PRECISION(_mm256_##name##_ps, _mm256_##name##_pd)
#define SLEEF(name, error)                                                                         \
    BY_PRECISION(Sleef_##name##f8_##error##avx2, Sleef_##name##d4_##error##avx2)
#else
#define VECTOR_BYTES 16
#define INTRINSIC(name) BY_PRECISION(_mm_##name##_ps, _mm_##name##_pd)
#define SLEEF(name, error) BY_PRECISION(Sleef_##name##f4_##error, Sleef_##name##d2_##error)
#endif

enum { LANES = VECTOR_BYTES / sizeof(scalar) };

typedef scalar real __attribute__((vector_size(VECTOR_BYTES)));
typedef scalar_bits real_bits __attribute__((vector_size(VECTOR_BYTES)));

/* Subtracting zero is the portable broadcast: it changes nothing, not even a sign. */
#define r_of(value) ((scalar)(value) - (real){0})

LENS_HOT real r_load(const scalar *from)
{
    real value;
    memcpy(&value, from, sizeof value);
    return value;
}

LENS_HOT void r_store(scalar *to, real value)
{
    memcpy(to, &value, sizeof value);
}

/* Hides that all lanes are alike. GCC would compute with one lane and then broadcast it, which
 * takes a vector port twice where the plain vector operation takes it once. */
LENS_HOT real r_opaque(real value)
{
#ifdef __x86_64__
    __asm__("" : "+v"(value));
#endif
    return value;
}

LENS_HOT real r_abs(real x)
{
    return (real)((real_bits)x & ~(real_bits)r_of(-0.0));
}

LENS_HOT real r_times_sign(real x, real sign)
{
    return (real)((real_bits)x ^ ((real_bits)sign & (real_bits)r_of(-0.0)));
}

LENS_HOT real r_fma(real a, real b, real c)
{
#if VECTOR_BYTES > 16
    return INTRINSIC(fmadd)(a, b, c);
#else
    return a * b + c;
#endif
}

LENS_HOT double r_total(real value)
{
#if VECTOR_BYTES == 64
    return INTRINSIC(reduce_add)(value);
#elif VECTOR_BYTES == 32 && REAL_BITS == 64
    __m128d halves = _mm256_castpd256_pd128(value) + _mm256_extractf128_pd(value, 1);
    return halves[0] + halves[1];
#elif VECTOR_BYTES == 32
    __m128 halves = _mm256_castps256_ps128(value) + _mm256_extractf128_ps(value, 1);
    halves += _mm_movehl_ps(halves, halves);
    return halves[0] + halves[1];
#else
    double total = 0;
    for (int i = 0; i < LANES; i++)
        total += value[i];
    return total;
#endif
}

LENS_HOT real r_log(real x)
{
    return SLEEF(log, u35)(x);
}

LENS_HOT real r_exp(real x)
{
    return SLEEF(exp, u10)(x);
}

#if VECTOR_BYTES == 64

typedef BY_PRECISION(__mmask16, __mmask8) r_mask;

LENS_HOT r_mask r_less(real a, real b)
{
    return BY_PRECISION(_mm512_cmp_ps_mask, _mm512_cmp_pd_mask)(a, b, _CMP_LT_OQ);
}

LENS_HOT real r_select(r_mask mask, real yes, real no)
{
    return INTRINSIC(mask_blend)(mask, no, yes);
}

LENS_HOT unsigned r_lanes(r_mask mask)
{
    return mask;
}

LENS_HOT real r_exponent(real power_of_two)
{
    return INTRINSIC(getexp)(power_of_two);
}

#else

typedef real_bits r_mask;

LENS_HOT r_mask r_less(real a, real b)
{
    return (r_mask)(a < b);
}

LENS_HOT real r_select(r_mask mask, real yes, real no)
{
    return (real)((mask & (real_bits)yes) | (~mask & (real_bits)no));
}

LENS_HOT unsigned r_lanes(r_mask mask)
{
#ifdef __x86_64__
    return (unsigned)INTRINSIC(movemask)((real)mask);
#else
    unsigned lanes = 0;
    for (int i = 0; i < LANES; i++)
        lanes |= (mask[i] & 1U) << i;
    return lanes;
#endif
}

/* Moves the exponent's bits under the last place of a large power of two, and subtracts that. */
LENS_HOT real r_exponent(real power_of_two)
{
    typedef BY_PRECISION(uint32_t, uint64_t) unsigned_bits
        __attribute__((vector_size(VECTOR_BYTES)));
    real large = r_of(BY_PRECISION(0x1p23, 0x1p52));
    unsigned_bits biased = (unsigned_bits)power_of_two >> BY_PRECISION(23, 52);
    return (real)(biased | (unsigned_bits)large) - (large + r_of(BY_PRECISION(127, 1023)));
}

#endif

LENS_HOT r_mask r_either(r_mask a, r_mask b)
{
    return a | b;
}

#ifdef __aarch64__

LENS_HOT real r_rsqrt(real x)
{
    return r_of(1) / BY_PRECISION(vsqrtq_f32, vsqrtq_f64)(x);
}

#else

LENS_HOT real r_rsqrt_estimate(real x)
{
#if VECTOR_BYTES == 64
    return INTRINSIC(rsqrt14)(x);
#elif VECTOR_BYTES == 32
    return BY_PRECISION(_mm256_rsqrt_ps(x), _mm256_cvtps_pd(_mm_rsqrt_ps(_mm256_cvtpd_ps(x))));
#else
    return BY_PRECISION(_mm_rsqrt_ps(x), _mm_cvtps_pd(_mm_rsqrt_ps(_mm_cvtpd_ps(x))));
#endif
}

/* With e = 1 - x y^2 for the estimate y, the root is y (1 - e)^-1/2: we sum as much of that series
 * as the estimate's 14 bits (12 without AVX-512) need. It is far quicker than the divider. */
LENS_HOT real r_rsqrt(real x)
{
#if VECTOR_BYTES == 16 && REAL_BITS == 64
    return r_of(1) / _mm_sqrt_pd(x);
#else
    real y = r_rsqrt_estimate(x);
#if REAL_BITS == 32
    return y * r_fma(x * y, r_of(-0.5) * y, r_of(1.5));
#else
    real e = r_fma(-(x * y), y, r_of(1));
    real series = VECTOR_BYTES == 64 ? r_of(5. / 16) : r_fma(e, r_of(35. / 128), r_of(5. / 16));
    series = r_fma(e, r_fma(e, series, r_of(3. / 8)), r_of(0.5));
    return r_fma(y * e, series, y);
#endif
#endif
}

#endif

/* Fewer terms of that series, less a constant factor that is left for the end of the sum. */
#if VECTOR_BYTES == 64 && REAL_BITS == 32
#define R_ROUGH_FACTOR 1
#define r_rsqrt_rough r_rsqrt_estimate

#elif VECTOR_BYTES == 64
#define R_ROUGH_FACTOR 0.375
LENS_HOT real r_rsqrt_rough(real x)
{
    real y = r_rsqrt_estimate(x), w = r_fma(x * y, y, r_of(-5. / 3));
    return y * r_fma(w, w, r_of(20. / 9));
}

#elif defined(__x86_64__) && REAL_BITS == 32
#define R_ROUGH_FACTOR (-0.5)
LENS_HOT real r_rsqrt_rough(real x)
{
    real y = r_rsqrt_estimate(x);
    return y * r_fma(x * y, y, r_of(-3));
}

#elif VECTOR_BYTES == 32
#define R_ROUGH_FACTOR (-0.3125)
LENS_HOT real r_rsqrt_rough(real x)
{
    real y = r_rsqrt_estimate(x), z = x * y * y;
    return y * r_fma(r_fma(z - r_of(4.2), z, r_of(7)), z, r_of(-7));
}

#else
#define R_ROUGH_FACTOR 1
#define r_rsqrt_rough r_rsqrt
#endif

/* The difference of two bit patterns is nearly the logarithm of their quotient. */
LENS_HOT real r_power_near(real a, real b)
{
    const scalar_bits exponent = BY_PRECISION(0x7f800000, 0x7ff0000000000000);
    return (real)(((real_bits)a - (real_bits)b + (real_bits)r_of(1.5)) & exponent);
}

#ifndef ARCS_FROM_SLEEF
#include "lens/halos/arcs.h"
#else

/* The benchmark builds the kernels again with these, and prints what our own gain. */
LENS_HOT real r_atan(real n, real d)
{
    return SLEEF(atan2, u35)(n, d);
}

LENS_HOT real r_atanh(real n, real d)
{
    return r_of(0.5) * SLEEF(log1p, u10)((n + n) / (d - n));
}

LENS_HOT real r_atan_small(real z)
{
    return SLEEF(atan, u35)(z);
}

LENS_HOT real r_atanh_small(real z)
{
    return r_atanh(z, r_of(1));
}

#endif

#endif
