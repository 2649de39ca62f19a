/* The CUDA engine. This header needs no CUDA, and its function exists in every build. */
#ifndef GPU_GPU_H
#define GPU_GPU_H

#include "lens/engine.h"

struct gpu_options {
    int device;
    double offload; /* the CPU's share of the recompute; negative to follow the measured rates */
    size_t model_budget; /* bytes */
    bool always;         /* use the device even for work too small to repay a launch */
};

/* On success the engine owns `cpu`. NULL if there is no usable device. */
struct engine *gpu_engine_new(struct engine *cpu, const struct gpu_options *options,
                              struct fault *fault);

#endif
