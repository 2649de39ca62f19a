#include "cpu/cpu_engine.h"

#include "lens/maps/tree_rule.h"

#include <omp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* The band is looked at only if the bound on all gradients is too large to settle the matter. */
static bool check_rounding(const struct cpu_engine *cpu, const struct lens_plan *plan,
                           const struct engine_band *band, struct fault *fault)
{
    if (plan->tolerance_is_safe)
        return true;
    enum { PIECE = 1 << 14 };
    size_t count = 2 * lens_window_pixels(band->window),
           size = lens_map_pixel_bytes(&plan->map) / lens_map_planes(&plan->map);
    double largest = 0;
#pragma omp parallel for reduction(max : largest) num_threads(cpu_team(cpu, (double)count / 4))
    for (size_t at = 0; at < count; at += PIECE)
        largest = fmax(largest, cpu->kernels->arrays->largest(
                                    (char *)band->values + at * size, plan->map.float_output,
                                    count - at < PIECE ? count - at : PIECE));
    return lens_tree_check_rounding(&plan->map, largest, fault);
}

static bool map(struct engine *engine, struct lens_plan *plan, struct engine_band *band,
                struct fault *fault)
{
    if (plan->arithmetic != LENS_MIXED) {
        bool twice = plan->arithmetic == LENS_DOUBLE;
        band->recomputed = twice ? lens_window_pixels(band->window) : 0;
        if (band->mask)
            memset(band->mask, twice, lens_window_pixels(band->window));
    }
    bool ok = plan->uses_tree ? cpu_tree_map(engine->host, plan, band, fault)
                              : cpu_direct_map(engine->host, plan, band, fault);
    return ok &&
           (plan->map.summation != LENS_TREE || check_rounding(engine->host, plan, band, fault));
}

static bool points(struct engine *engine, const struct lens_plan *plan,
                   const struct engine_points *request, struct fault *fault)
{
    (void)fault;
    cpu_points(engine->host, plan, plan->arithmetic, plan->map.derivatives, request);
    return true;
}

static void report(const struct engine *engine, struct engine_report *out)
{
    const struct cpu_engine *cpu = engine->host;
    *out = (struct engine_report){.device = "cpu",
                                  .isa = cpu->kernels->name,
                                  .threads = cpu->threads,
                                  .batch_rows = cpu->threads,
                                  .chains = cpu->threads};
    snprintf(out->description, sizeof out->description, "%d thread%s, %s", cpu->threads,
             cpu->threads == 1 ? "" : "s", cpu->kernels->name);
}

static void destroy(struct engine *engine)
{
    struct cpu_engine *cpu = engine->host;
    free(cpu->single_pass.data);
    free(cpu->searched.data);
    free(cpu->rows.data);
    free(cpu);
}

struct engine *cpu_engine_new(int threads, const char *isa, struct fault *fault)
{
    static const struct engine_ops ops = {map, cpu_search, points, cpu_chi2, report, destroy};
    const struct cpu_kernels *kernels = cpu_kernels_find(isa, fault);
    if (!kernels)
        return NULL;
    struct cpu_engine *cpu = calloc(1, sizeof *cpu);
    if (!cpu) {
        fail_memory(fault);
        return NULL;
    }
    cpu->base = (struct engine){&ops, cpu};
    cpu->kernels = kernels;
    cpu->most_row_bytes = CPU_MOST_ROW_BYTES;
    cpu->threads = threads > 0 ? threads : omp_get_num_procs();
    return &cpu->base;
}
