/* The suite on CUDA device 0: a real card, or the stand-in, as it was linked. The arguments are
 * the CPU's share of the recompute, and the groups of tests.
 */
#include "engine/suite.h"

#include "gpu/gpu.h"

#include <stdlib.h>

enum { SKIPPED = 77 };

int main(int argc, char **argv)
{
    struct fault fault;
    struct gpu_options options = {
        .offload = argc > 1 ? strtod(argv[1], NULL) : -1, .memory_budget = 1 << 30, .always = true};
    struct engine *cpu = cpu_engine_new(2, NULL, &fault);
    struct engine *gpu = gpu_engine_new(cpu, &options, &fault);
    if (!gpu) {
        print_message("skipped: %s\n", fault.message);
        engine_destroy(cpu);
        return SKIPPED;
    }
    struct engine_report report;
    gpu->ops->report(gpu, &report);
    thinning = strstr(report.description, "stand-in") ? 50 : 1;
    return run_suite(report.description, gpu, argc > 2 ? argv[2] : NULL) > 0;
}
