/* Qualifiers for the functions that are compiled for both the host and a CUDA device. */
#ifndef LENS_PORTABLE_H
#define LENS_PORTABLE_H

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __CUDACC__
#define LENS_FN static inline __device__
#define LENS_SHARED static inline __host__ __device__ /* that a launch needs too */
#define LENS_HOT static __forceinline__ __device__
#define LENS_APART static __noinline__ __device__ /* too large to copy to each caller */
#else
#define LENS_FN static inline
#define LENS_SHARED static inline
#define LENS_HOT static inline __attribute__((always_inline))
#define LENS_APART static inline
#endif

/* Code over this type is compiled again with dual numbers, which gives its derivatives. */
typedef double lens_number;

#define LENS_PI 3.14159265358979323846
#define LENS_DEGREE (LENS_PI / 180)
#define LENS_ARCSEC (LENS_DEGREE / 3600)
#define LENS_LIGHT_KM_S 299792.458

/* Both are false for NaN. */
LENS_FN bool lens_within(double value, double low, double high)
{
    return value >= low && value <= high;
}

#define LENS_MAX_COORDINATE 1e6 /* arcsec */

LENS_FN bool lens_is_coordinate(double arcsec)
{
    return fabs(arcsec) <= LENS_MAX_COORDINATE;
}

LENS_FN bool lens_is_index(double value, int count)
{
    return value >= 0 && value < count && value == floor(value);
}

/* With dual numbers: the value alone; the derivative alone; and whether a number is a constant, so
 * that a shortcut for that constant may be taken. */
LENS_FN double lens_value(double number)
{
    return number;
}

LENS_FN double lens_change(double number)
{
    (void)number;
    return 0;
}

LENS_FN bool lens_stays_at(double number, double constant)
{
    return number == constant;
}

LENS_SHARED int lens_min(int a, int b)
{
    return a < b ? a : b;
}

LENS_SHARED int lens_max(int a, int b)
{
    return a > b ? a : b;
}

LENS_SHARED int lens_divide_up(int count, int step)
{
    return (count + step - 1) / step;
}

/* A client's loop that is also compiled for AVX2, and chosen when it is loaded. */
#if defined(__x86_64__) && !defined(__SANITIZE_THREAD__) && !defined(__clang__)
#define LENS_CLONED __attribute__((target_clones("avx2", "default")))
#else
#define LENS_CLONED
#endif

#endif
