/* lens/halos/formulas.h for one CUDA thread, in namespaces f32 and f64; and the launch that all
 * share. */
#ifndef GPU_REAL_CUH
#define GPU_REAL_CUH

#include <cuda_runtime.h>

#include "gpu/kernels.h"

enum { WARP = 32, THREADS = 256 };
#define ALL_LANES 0xffffffffU

#define r_of(value) ((real)(value))
#define r_either(a, b) ((a) || (b))
#define r_rsqrt_rough r_rsqrt
#define R_SINGLE (sizeof(real) == sizeof(float))
#define R_DUAL 0
#define R_TINY (R_SINGLE ? LENS_TINY_SINGLE : LENS_TINY_DOUBLE)
typedef bool r_mask;

namespace f32
{
typedef float real, scalar;
typedef uint32_t real_bits;
#define MATH(name) name##f
#include "gpu/primitives.cuh"
#undef MATH
} // namespace f32

namespace f64
{
typedef double real, scalar;
typedef uint64_t real_bits;
#define MATH(name) name
#include "gpu/primitives.cuh"
#undef MATH
} // namespace f64

template <typename T> LENS_HOT T warp_total(T value)
{
    for (int step = WARP / 2; step > 0; step /= 2)
        value += __shfl_xor_sync(ALL_LANES, value, step);
    return value;
}

/* Every kernel takes one struct, and runs in blocks of THREADS. */
#define LAUNCH(kernel, blocks, arguments, stream)                                                  \
    void *pointers[] = {&(arguments)};                                                             \
    return cudaLaunchKernel(kernel, dim3(blocks), dim3(THREADS), pointers, 0, stream)

#endif
