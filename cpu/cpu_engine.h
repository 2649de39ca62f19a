/* The CPU engine, and its parts for the engine that hands it work. */
#ifndef CPU_CPU_ENGINE_H
#define CPU_CPU_ENGINE_H

#include "cpu/chi2/batch.h"
#include "cpu/maps/maps.h"

/* threads 0 means one for each core; see cpu_kernels_find() for `isa`. NULL on failure. */
struct engine *cpu_engine_new(int threads, const char *isa, struct fault *fault);

#endif
