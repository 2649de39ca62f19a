/* What a kernel sees of CUDA, for compiling the .cu files as C++ against the stand-in. */
#ifndef TESTS_GPU_CUDA_RUNTIME_H
#define TESTS_GPU_CUDA_RUNTIME_H

#include "standin.h"

#include <math.h>
#include <string.h>

#define __global__
#define __launch_bounds__(threads, blocks)
/* A stream's thread runs one block at a time, so its own statics are that block's. */
#define __shared__ static thread_local

#define threadIdx (standin_place.thread)
#define blockIdx (standin_place.block)
#define gridDim (standin_place.grid)
#define __syncthreads() standin_barrier(false, __FILE__, __LINE__)
#define __syncthreads_or(predicate) standin_barrier(predicate, __FILE__, __LINE__)
#define __syncwarp() standin_exchange(0)
#define __popc __builtin_popcount
#define rsqrt(x) (1 / sqrt(x))
#define rsqrtf(x) (1 / sqrtf(x))
#define dim3(count) ((int)(count))
#define cudaLaunchKernel(kernel, ...)                                                              \
    standin_launch_as(#kernel, __PRETTY_FUNCTION__, kernel, __VA_ARGS__)

static inline int atomicAdd(int *address, int value)
{
    return __atomic_fetch_add(address, value, __ATOMIC_RELAXED);
}

template <typename T> static inline T __shfl_sync(unsigned, T value, int lane)
{
    uint64_t bits = 0;
    memcpy(&bits, &value, sizeof value);
    memcpy(&value, standin_exchange(bits) + lane, sizeof value);
    return value;
}

template <typename T> static inline T __shfl_xor_sync(unsigned lanes, T value, int step)
{
    return __shfl_sync(lanes, value, (int)(threadIdx.x % 32) ^ step);
}

static inline unsigned __ballot_sync(unsigned, bool predicate)
{
    const uint64_t *all = standin_exchange(predicate);
    unsigned lanes = 0;
    for (int lane = 0; lane < 32; lane++)
        lanes |= (unsigned)all[lane] << lane;
    return lanes;
}

template <typename T>
static cudaError_t standin_launch_as(const char *name, const char *caller, void (*kernel)(T),
                                     int blocks, int threads, void **arguments, size_t,
                                     cudaStream_t stream)
{
    struct standin_kernel launch = {name,
                                    (void (*)(void))kernel,
                                    [](void (*function)(void), const void *argument) {
                                        ((void (*)(T))function)(*(const T *)argument);
                                    },
                                    blocks,
                                    threads,
                                    caller};
    if (standin.substitute)
        standin.substitute(&launch);
    return standin_launch(&launch, arguments[0], sizeof(T), stream);
}

#endif
