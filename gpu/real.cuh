/* lens/formulas.h for one CUDA thread, in namespaces f32 and f64; and the launch that all share. */
#ifndef GPU_REAL_CUH
#define GPU_REAL_CUH

#include <cuda_runtime.h>

#include "gpu/kernels.h"

enum { WARP = 32, THREADS = 256 };
#define ALL_LANES 0xffffffffU

#define r_of(value) ((real)(value))
#define r_less(a, b) ((a) < (b))
#define r_either(a, b) ((a) | (b))
#define r_select(mask, yes, no) ((mask) ? (yes) : (no))
#define r_rsqrt_rough r_rsqrt
#define r_atan(n, d) r_atan_small((n) / (d))
#define r_atanh(n, d) r_atanh_small((n) / (d))
typedef bool r_mask;

/* CUDA's own functions take any argument, so the "small" forms are the general ones. */
#define PRIMITIVES(suffix)                                                                         \
    LENS_HOT real r_fma(real a, real b, real c)                                                    \
    {                                                                                              \
        return fma##suffix(a, b, c);                                                               \
    }                                                                                              \
    PRIMITIVE(r_abs, fabs##suffix)                                                                 \
    PRIMITIVE(r_log, log##suffix)                                                                  \
    PRIMITIVE(r_rsqrt, rsqrt##suffix)                                                              \
    PRIMITIVE(r_atan_small, atan##suffix)                                                          \
    PRIMITIVE(r_atanh_small, atanh##suffix)
#define PRIMITIVE(name, function)                                                                  \
    LENS_HOT real name(real x)                                                                     \
    {                                                                                              \
        return function(x);                                                                        \
    }

namespace f32
{
typedef float real;
#define R_TINY LENS_TINY_SINGLE
PRIMITIVES(f)
#include "lens/formulas.h"
#undef R_TINY
} // namespace f32

namespace f64
{
typedef double real;
#define R_TINY LENS_TINY_DOUBLE
PRIMITIVES()
#include "lens/formulas.h"
#undef R_TINY
} // namespace f64

/* Every kernel takes one struct, and runs in blocks of THREADS. */
#define LAUNCH(kernel, blocks, arguments, stream)                                                  \
    void *pointers[] = {&(arguments)};                                                             \
    return cudaLaunchKernel(kernel, dim3(blocks), dim3(THREADS), pointers, 0, stream)

#endif
