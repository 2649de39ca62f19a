#include "gpu/self_test.h"

#include "cpu/cpu_engine.h"
#include "cpu/grid_chi2.h"

#include <stdio.h>
#include <stdlib.h>

/* Large enough that no engine passes the work to the CPU as too small. */
enum { HALOS = 20, NX = 150, NY = 101, PIXELS = NX * NY, IMAGES = 3, ROWS = 4 };

struct trial {
    struct engine *engines[2]; /* the one on trial, and the reference */
    void (*print)(const char *line);
    struct fault *fault;
    struct lens_halo halos[HALOS];
    double values[2][2 * PIXELS];
    double xy[2 * PIXELS];
    bool agrees;
};

static void make_halos(struct lens_halo *halos)
{
    static const double profiles[] = {81, 1, 8, 12, 81};
    for (int h = 0; h < HALOS; h++)
        halos[h] = (struct lens_halo){.profile = profiles[h % 5],
                                      .x = 1.5 * h * cos(2.4 * h),
                                      .y = 1.5 * h * sin(2.4 * h),
                                      .ellipticity = 0.3 + 0.3 * sin(h),
                                      .angle = 37.0 * h,
                                      .core = h ? 0.1 * h : 4,
                                      .cut = 200.0 / (1 + h),
                                      .v_disp = h ? 90 : 900};
    halos[HALOS - 1] = (struct lens_halo){.profile = 14, .angle = 20, .gamma = 0.03, .kappa = 0.02};
}

static void judge(struct trial *trial, const char *what, int count, double limit)
{
    double largest = 0;
    for (int i = 0; i < count; i++) {
        double difference = fabs(trial->values[0][i] - trial->values[1][i]);
        largest = isnan(difference) ? INFINITY : fmax(largest, difference);
    }
    char line[160];
    snprintf(line, sizeof line, "%-22s differs by %8.2g (limit %g): %s", what, largest, limit,
             largest <= limit ? "ok" : "FAILED");
    if (trial->print)
        trial->print(line);
    if (largest > limit && trial->agrees)
        trial->agrees = fail(trial->fault, FAULT_DEVICE, "the self-test failed: %s", line);
}

static bool compare_map(struct trial *trial, int precision, const char *what, double limit)
{
    for (int side = 0; side < 2; side++) {
        struct lens_map map = {.grid = {NX, NY, -30, 29.6, -20, 20},
                               .precision = side ? LENS_DOUBLE : precision,
                               .halos = trial->halos,
                               .halo_count = HALOS};
        struct engine *engine = trial->engines[side];
        struct lens_plan *plan = lens_plan_new(&map);
        struct engine_band band = {.window = {0, NY, 0, NX}, .values = trial->values[side]};
        bool ok =
            plan ? engine->ops->map(engine, plan, &band, trial->fault) : fail_memory(trial->fault);
        lens_plan_destroy(plan);
        if (!ok)
            return false;
    }
    judge(trial, what, 2 * PIXELS, limit);
    return true;
}

static bool compare_points(struct trial *trial)
{
    struct lens_map map = {.precision = LENS_DOUBLE, .halos = trial->halos, .halo_count = HALOS};
    struct lens_plan *plan = lens_plan_for_points(&map);
    bool ok = plan || fail_memory(trial->fault);
    for (int i = 0; i < 2 * PIXELS; i++)
        trial->xy[i] = 40 * sin(0.7 * i + 1);
    for (int side = 0; ok && side < 2; side++) {
        struct engine_points points = {trial->xy, PIXELS, trial->values[side]};
        ok = trial->engines[side]->ops->points(trial->engines[side], plan, &points, trial->fault);
    }
    lens_plan_destroy(plan);
    if (ok)
        judge(trial, "points", 2 * PIXELS, 1e-9);
    return ok;
}

static struct lens_resident *make_model(const struct lens_halo *halos, struct fault *fault)
{
    static const struct lens_image images[IMAGES] = {{0, 2, 17, 1}, {0, -1, -13, 1}, {0, 14, 2, 1}};
    struct lens_model model = {.z_lens = 0.3};
    bool ok =
        lens_model_append(&model, MODEL_COSMOLOGY, &(struct lens_cosmology){70, 0.3, 0.7, -1, 0, 1},
                          1) &&
        lens_model_append(&model, MODEL_FAMILIES, &(double){2}, 1) &&
        lens_model_append(&model, MODEL_IMAGES, images, IMAGES) &&
        lens_model_append(&model, MODEL_BINDINGS,
                          &(struct lens_binding){0, MODEL_HALOS, 0, HALO_V_DISP}, 1) &&
        lens_model_add_parameter(&model, &(struct lens_parameter){"v", PRIOR_UNIFORM, 800, 1000});
    for (int h = 0; ok && h < HALOS; h++)
        ok = lens_model_append(&model, MODEL_HALOS,
                               &(struct lens_model_halo){.halo = halos[h], .group = -1}, 1);
    struct lens_resident *resident =
        ok || fail_memory(fault) ? lens_resident_new(&model, fault) : NULL;
    lens_model_clear(&model);
    return resident;
}

static bool compare_chi2(struct trial *trial, const struct lens_resident *model, int method,
                         const char *what)
{
    static const double velocities[ROWS] = {900, 880, 920, 950};
    const struct lens_map grid = {.grid = {NX, NY, -30, 30, -30, 30}, .precision = LENS_DOUBLE};
    struct lens_row_result results[ROWS];
    struct engine_batch batch = {.model = model,
                                 .options.method = method,
                                 .parameters = velocities,
                                 .rows = method == LENS_CHI2_GRID ? 1 : ROWS,
                                 .results = results};
    for (int side = 0; side < 2; side++) {
        struct engine *engine = trial->engines[side];
        if (!(method == LENS_CHI2_GRID ? grid_chi2_whole(engine, &batch, &grid, trial->fault)
                                       : engine->ops->chi2(engine, &batch, trial->fault)))
            return false;
        for (int row = 0; row < batch.rows; row++)
            trial->values[side][row] = results[row].rms;
    }
    judge(trial, what, batch.rows, 1e-6);
    return true;
}

static bool compare_all(struct trial *trial)
{
    make_halos(trial->halos);
    struct lens_resident *model = make_model(trial->halos, trial->fault);
    bool ok = model && compare_map(trial, LENS_DOUBLE, "map, double", 1e-9) &&
              compare_map(trial, LENS_SINGLE, "map, single", LENS_SINGLE_ERROR) &&
              compare_map(trial, LENS_MIXED, "map, mixed", LENS_SINGLE_ERROR) &&
              compare_points(trial) &&
              compare_chi2(trial, model, LENS_CHI2_IMAGE, "rms by image") &&
              compare_chi2(trial, model, LENS_CHI2_SOURCE, "rms by source") &&
              compare_chi2(trial, model, LENS_CHI2_GRID, "rms by grid");
    lens_resident_destroy(model);
    return ok && trial->agrees;
}

bool self_test(struct engine *engine, void (*print)(const char *line), struct fault *fault)
{
    struct engine_report report;
    char line[sizeof report.description + 96];
    engine->ops->report(engine, &report);
    snprintf(line, sizeof line,
             "%s (%s) against the CPU's baseline kernels, in arcsec:", report.device,
             report.description);
    if (print)
        print(line);
    struct trial *trial = malloc(sizeof *trial);
    if (!trial)
        return fail_memory(fault);
    *trial = (struct trial){
        {engine, cpu_engine_new(1, "baseline", fault)}, print, fault, .agrees = true};
    bool ok = trial->engines[1] && compare_all(trial);
    engine_destroy(trial->engines[1]);
    free(trial);
    /* An engine that lost its device has answered from the CPU, which proves nothing. */
    engine->ops->report(engine, &report);
    return ok && (!report.failed || fail(fault, FAULT_DEVICE, "%s", report.description));
}
