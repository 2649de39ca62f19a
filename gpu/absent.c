/* The CUDA engine of a build that has none. */
#include "gpu/gpu.h"

struct engine *gpu_engine_new(struct engine *cpu, const struct gpu_options *options,
                              struct fault *fault)
{
    (void)cpu;
    (void)options;
    fail(fault, FAULT_UNREACHABLE, "this lensd was built without CUDA");
    return NULL;
}
