/* With STANDIN_ALWAYS set, the stand-in's daemon sends even the smallest work to the device. */
#include "gpu/gpu.h"

#include <stdlib.h>

struct engine *__real_gpu_engine_new(struct engine *cpu, const struct gpu_options *options,
                                     struct fault *fault);

struct engine *__wrap_gpu_engine_new(struct engine *cpu, const struct gpu_options *options,
                                     struct fault *fault)
{
    struct gpu_options changed = *options;
    changed.always = getenv("STANDIN_ALWAYS");
    return __real_gpu_engine_new(cpu, &changed, fault);
}
