/* Chooses an instruction set at run time. */
#include "cpu/kernels/kernels.h"

#include <string.h>

#define DECLARE(isa)                                                                               \
    extern const struct cpu_sums cpu_sums32_##isa, cpu_sums64_##isa;                               \
    extern const struct cpu_arrays cpu_arrays64_##isa;                                             \
    extern const struct cpu_fields cpu_fields64_##isa;                                             \
    extern const struct cpu_nonlinearity cpu_nonlinearity32_##isa;                                 \
    extern const struct cpu_terms cpu_terms64_##isa;                                               \
    extern const struct cpu_tangents cpu_tangents64_##isa;                                         \
    static const struct cpu_kernels isa = {#isa,                                                   \
                                           &cpu_sums32_##isa,                                      \
                                           &cpu_sums64_##isa,                                      \
                                           &cpu_arrays64_##isa,                                    \
                                           &cpu_fields64_##isa,                                    \
                                           &cpu_nonlinearity32_##isa,                              \
                                           &cpu_terms64_##isa,                                     \
                                           &cpu_tangents64_##isa}

DECLARE(baseline);
#ifdef HAS_avx2
DECLARE(avx2);
#endif
#ifdef HAS_avx512
DECLARE(avx512);
#endif

const struct cpu_kernels *cpu_kernels_find(const char *name, struct fault *fault)
{
    const struct cpu_kernels *usable[] = {
#ifdef HAS_avx512
        __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? &avx512 : NULL,
#endif
#ifdef HAS_avx2
        __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? &avx2 : NULL,
#endif
        &baseline,
    };
    bool any = !name || strcmp(name, "auto") == 0;
    for (size_t i = 0; i < sizeof usable / sizeof(void *); i++)
        if (usable[i] && (any || strcmp(name, usable[i]->name) == 0))
            return usable[i];
    fail(fault, FAULT_UNSUPPORTED,
         "instruction set '%s' is not available here: the choices are auto, avx512, avx2 and "
         "baseline, as far as the processor has them",
         name);
    return NULL;
}
