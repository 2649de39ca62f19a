/* What translated PTX needs of a GPU: its approximations, shared memory, and a list of kernels. */
#ifndef TESTS_GPU_PTX_MACHINE_H
#define TESTS_GPU_PTX_MACHINE_H

#include "standin.h"

#include <float.h>
#include <tgmath.h>

#define PTX_FN static inline __attribute__((always_inline))

/* A stream's thread runs one block at a time. */
extern __thread char ptx_shared[];
extern __thread unsigned ptx_carry;

#ifdef PTX_COUNTS
#include "ptx/count.h"
#define PTX_BLOCK(instructions, doubles)                                                           \
    {                                                                                              \
        static struct ptx_block block = {instructions, doubles};                                   \
        ptx_count(&block);                                                                         \
    }
#else
#define PTX_BLOCK(instructions, doubles)
#endif

void ptx_register(void (*entry)(char *), const char *name, const char *space);

#define PTX_ENTRY(entry, name, space)                                                              \
    __attribute__((constructor)) static void register##entry(void)                                 \
    {                                                                                              \
        ptx_register(entry, name, space);                                                          \
    }

#define PTX_CAST(from, to, value)                                                                  \
    (((union {                                                                                     \
         from a;                                                                                   \
         to b;                                                                                     \
     }){.a = (value)})                                                                             \
         .b)
#define bits_of_f32(value) PTX_CAST(float, uint32_t, value)
#define bits_of_f64(value) PTX_CAST(double, uint64_t, value)
#define f32_of_bits(value) PTX_CAST(uint32_t, float, value)
#define f64_of_bits(value) PTX_CAST(uint64_t, double, value)

PTX_FN float ptx_flush(float value)
{
    return fabsf(value) < FLT_MIN ? copysignf(0, value) : value;
}

PTX_FN double ptx_upper_half(double value)
{
    return f64_of_bits(bits_of_f64(value) >> 32 << 32);
}

/* Wrong by up to `ulps`, and alike each time for the same value, as hardware is. */
float ptx_blur_f32(float exact, int ulps);
double ptx_blur_f64(double exact, int ulps);

int64_t ptx_saturate(double value, int64_t most);
uint32_t ptx_permute(uint32_t low, uint32_t high, uint32_t selector);
uint32_t ptx_ballot(bool predicate);

#endif
