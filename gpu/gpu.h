/* The CUDA engine. This header needs no CUDA, and its function exists in every build. */
#ifndef GPU_GPU_H
#define GPU_GPU_H

#include "lens/engine.h"

/* Where rows of chi-squared go. */
enum gpu_route { ROUTE_BY_COST, ROUTE_TO_CPU, ROUTE_TO_GPU };

struct gpu_options {
    int device;
    double offload; /* the CPU's share of the recompute; negative to follow the measured rates */
    size_t memory_budget; /* bytes */
    bool always;          /* use the device even for work too small to repay a launch */
    int route;
    bool all_doubles; /* chi-squared does not find its way in floats */
};

/* On success the engine owns `cpu`. NULL if there is no usable device: the fault is then
 * FAULT_UNREACHABLE if there is no sign of a card at all. */
struct engine *gpu_engine_new(struct engine *cpu, const struct gpu_options *options,
                              struct fault *fault);

#endif
