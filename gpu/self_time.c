/* The timings of lensd --report. */
#include "gpu/self_test.h"

#include "cpu/cpu_engine.h"
#include "gpu/sample.h"

#include <omp.h>
#include <stdio.h>
#include <stdlib.h>

#define SECONDS 0.3
enum { SIDE = 4096, MOST_ROWS = 2048, DRAWS = 4 };

struct task {
    const char *name;
    int precision, rows; /* a map's, or else a batch's */
    bool derivatives, chains;
};

struct bench {
    struct lens_halo halos[SAMPLE_HALOS];
    struct lens_resident *model;
    struct cpu_tables *tables;
    double values[LENS_BAND_BYTES / sizeof(double)], vectors[MOST_ROWS][SAMPLE_PARAMETERS],
        gradients[MOST_ROWS][2 * SAMPLE_PARAMETERS];
    struct lens_row_result results[MOST_ROWS];
};

/* Pairs or rows a second, leaving out a first call if there is time for more; 0 on failure. */
static double rate_of(struct engine *engine, struct bench *bench, const struct task *task,
                      struct fault *fault)
{
    struct lens_map map = {.grid = {SIDE, SIDE, -60, 60, -60, 60},
                           .precision = task->precision,
                           .derivatives = task->derivatives,
                           .halos = bench->halos,
                           .halo_count = SAMPLE_HALOS};
    struct engine_batch batch = {bench->model,           {LENS_CHI2_JOINT, .gradient = true},
                                 *bench->vectors,        task->chains ? 1 : task->rows,
                                 bench->results,         .gradients = *bench->gradients,
                                 .tables = bench->tables};
    struct lens_plan *plan = lens_plan_new(&map);
    struct engine_band band = {.values = bench->values};
    bool ok = plan || fail_memory(fault);
    double start = omp_get_wtime(), end = start + SECONDS, done = 0, rate = 0;
    for (int call = 0; ok && omp_get_wtime() < end; call++) {
        band.window = lens_plan_next(plan, band.window);
        if (band.window.rows == 0)
            band.window = lens_plan_band(plan, 0, 0);
        int rows = task->chains
                       ? sample_chains(engine, &batch, task->rows, DRAWS, bench->values, fault)
                       : task->rows;
        ok = task->chains ? rows > 0
             : task->rows ? engine->ops->chi2(engine, &batch, fault)
                          : engine->ops->map(engine, plan, &band, fault);
        done += task->rows ? rows : (double)lens_window_pixels(band.window) * SAMPLE_HALOS;
        rate = done / (omp_get_wtime() - start);
        if (call == 0) {
            start = omp_get_wtime();
            done = 0;
        }
    }
    lens_plan_destroy(plan);
    return ok ? rate : 0;
}

bool self_time(struct engine *engine, void (*print)(const char *line), struct fault *fault)
{
    struct engine_report before, after;
    engine->ops->report(engine, &before);
    int many = lens_min(4 * before.batch_rows, MOST_ROWS);
    const struct task tasks[] = {
        {"map, single: pairs", LENS_SINGLE},
        {"map, mixed: pairs", LENS_MIXED},
        {"map, double: pairs", LENS_DOUBLE},
        {"second derivatives: pairs", LENS_DOUBLE, .derivatives = true},
        {"one gradient at a time: rows", .rows = 1},
        {"a batch of gradients: rows", .rows = many},
        {"chains that fill it: rows", .rows = lens_min(before.chains, MOST_ROWS), .chains = true}};
    struct bench *bench = malloc(sizeof *bench);
    if (!bench)
        return fail_memory(fault);
    sample_halos(bench->halos);
    for (int i = 0; i < MOST_ROWS; i++)
        for (int p = 0; p < SAMPLE_PARAMETERS; p++)
            bench->vectors[i][p] = sample_vector[p] * (1 + 1e-3 * sin(i + p));
    bench->model = sample_model(SAMPLE_LARGE, fault);
    bench->tables = bench->model ? sample_tables(bench->model, engine, fault) : NULL;
    bool ok = bench->tables;
    char line[160];
    snprintf(line, sizeof line, "%-30s %12s %12s", "In a second", before.device, "CPU alone");
    print(line);
    for (size_t i = 0; ok && i < sizeof tasks / sizeof *tasks; i++) {
        engine->on_trial = tasks[i].rows > 0; /* so that routing does not hide the device */
        double own = rate_of(engine, bench, &tasks[i], fault);
        engine->on_trial = false;
        double host = own > 0 ? rate_of(&engine->host->base, bench, &tasks[i], fault) : 0;
        snprintf(line, sizeof line, "%-30s %12.3g %12.3g", tasks[i].name, own, host);
        print(line);
        ok = host > 0;
    }
    cpu_tables_destroy(bench->tables);
    lens_resident_destroy(bench->model);
    free(bench);
    engine->ops->report(engine, &after);
    return ok && (after.fallbacks == before.fallbacks ||
                  fail(fault, FAULT_DEVICE, "the CPU did some of the device's work: %s",
                       after.description));
}
