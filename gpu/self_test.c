#include "gpu/self_test.h"

#include "cpu/chi2/grid.h"
#include "cpu/cpu_engine.h"
#include "gpu/sample.h"

#include <stdio.h>
#include <stdlib.h>

/* Two patches across, and enough bands that all of a device's streams work at once. */
enum { NX = 136, NY = 36, BAND_ROWS = 9, PIXELS = NX * NY, POINTS = 600, ROWS = 2, CHAINS = 2 };

struct trial {
    struct engine *engines[2]; /* the one on trial, and the reference */
    void (*print)(const char *line);
    struct fault *fault;
    struct lens_halo halos[SAMPLE_HALOS];
    double values[2][5 * PIXELS]; /* band after band */
    uint8_t masks[2][PIXELS];
    double xy[2 * POINTS];
    struct lens_hit hits[ENGINE_MAX_HITS];
    bool agrees;
};

static void judge(struct trial *trial, const char *what, double difference, double limit)
{
    char line[160];
    snprintf(line, sizeof line, "%-28s differs by %8.2g (limit %g): %s", what, difference, limit,
             difference <= limit ? "ok" : "FAILED");
    if (trial->print)
        trial->print(line);
    if (difference > limit && trial->agrees)
        trial->agrees = fail(trial->fault, FAULT_DEVICE, "the self-test failed: %s", line);
}

static double difference_at(const struct trial *trial, int i)
{
    double difference = fabs(trial->values[0][i] - trial->values[1][i]);
    return isnan(difference) ? INFINITY : difference;
}

static void judge_values(struct trial *trial, const char *what, int count, double limit)
{
    double largest = 0;
    for (int i = 0; i < count; i++)
        largest = fmax(largest, difference_at(trial, i));
    judge(trial, what, largest, limit);
}

static bool make_map(struct trial *trial, int side, struct lens_map map)
{
    map.grid = (struct lens_grid){NX, NY, -3, 24, -3, 4};
    map.band_rows = BAND_ROWS;
    map.mask = true;
    map.halos = trial->halos;
    map.halo_count = SAMPLE_HALOS;
    struct engine *engine = trial->engines[side];
    struct lens_plan *plan = lens_plan_new(&map);
    bool ok = plan || fail_memory(trial->fault);
    for (size_t row = 0; ok && row < NY; row += BAND_ROWS) {
        struct engine_band band = {lens_plan_band(plan, (int)row, 0),
                                   trial->values[side] + lens_map_planes(&map) * row * NX,
                                   trial->masks[side] + row * NX};
        ok = engine->ops->map(engine, plan, &band, trial->fault);
    }
    lens_plan_destroy(plan);
    return ok;
}

static bool compare_map(struct trial *trial, struct lens_map map, const char *what, double limit)
{
    if (!make_map(trial, 0, map) || !make_map(trial, 1, map))
        return false;
    judge_values(trial, what, lens_map_planes(&map) * PIXELS, limit);
    return true;
}

/* Values alone cannot show a recompute that was left out: single precision is too nearly right. */
static bool compare_mixed(struct trial *trial, int criteria, const char *what)
{
    if (!compare_map(trial, (struct lens_map){.criteria = criteria}, what, LENS_SINGLE_ERROR))
        return false;
    double largest = 0, chosen = 0, disputed = 0;
    for (int i = 0; i < PIXELS; i++) {
        int at = i + i / (BAND_ROWS * NX) * BAND_ROWS * NX;
        chosen += trial->masks[1][i];
        disputed += trial->masks[0][i] != trial->masks[1][i];
        if (trial->masks[0][i] && trial->masks[1][i])
            largest = fmax(
                largest, fmax(difference_at(trial, at), difference_at(trial, at + BAND_ROWS * NX)));
    }
    judge(trial, "  its mask, as a share", chosen > 0 ? disputed / chosen : 1, 0.02);
    judge(trial, "  its recomputed pixels", largest, 1e-9);
    return true;
}

static bool compare_points(struct trial *trial, int precision, const char *what, double limit)
{
    struct lens_map map = {
        .precision = precision, .halos = trial->halos, .halo_count = SAMPLE_HALOS};
    struct lens_plan *plan = lens_plan_for_points(&map);
    bool ok = plan || fail_memory(trial->fault);
    for (int i = 0; i < 2 * POINTS; i++)
        trial->xy[i] = 40 * sin(0.7 * i + 1);
    for (int side = 0; ok && side < 2; side++) {
        struct engine_points points = {trial->xy, POINTS, trial->values[side]};
        ok = trial->engines[side]->ops->points(trial->engines[side], plan, &points, trial->fault);
    }
    lens_plan_destroy(plan);
    if (ok)
        judge_values(trial, what, 2 * POINTS, limit);
    return ok;
}

static bool compare_search(struct trial *trial)
{
    static const struct lens_source sources[] = {{0.5, 0.3, 0.7}, {-4, 6, 0.6}, {2, -9, 0.8}};
    struct lens_map map = {.grid = {64, 48, -30, 30, -30, 30},
                           LENS_DOUBLE,
                           .halos = trial->halos,
                           .halo_count = SAMPLE_HALOS};
    struct lens_plan *plan = lens_plan_new(&map);
    bool ok = plan || fail_memory(trial->fault);
    for (int side = 0; ok && side < 2; side++) {
        struct engine_search search = {{0, 48, 0, 64}, sources, 3, trial->hits, 0};
        ok = trial->engines[side]->ops->search(trial->engines[side], plan, &search, trial->fault);
        trial->values[side][0] = search.hit_count;
    }
    lens_plan_destroy(plan);
    if (ok)
        judge_values(trial, "number of triangles found", 1, 0);
    return ok;
}

/* Tables serve only the kernels that built them, which are those of the device's own CPU. */
static struct engine *engine_for(const struct trial *trial, const struct engine_batch *batch,
                                 int side)
{
    return side == 1 && batch->tables ? &trial->engines[0]->host->base : trial->engines[side];
}

/* Compares every output, as a share of its size. The second row is far from the first, and its
 * searches are long. */
static bool compare_rows(struct trial *trial, struct engine_batch batch,
                         struct lens_chi2_options options, const char *what)
{
    const double vectors[ROWS][SAMPLE_PARAMETERS] = {
        {sample_vector[0], sample_vector[1], sample_vector[2]}, {500, 140, 10}};
    const struct lens_map grid = {.grid = {64, 48, -30, 30, -30, 30}, .precision = LENS_DOUBLE};
    bool on_grid = options.method == LENS_CHI2_GRID;
    batch.options = options;
    batch.parameters = *vectors;
    batch.rows = options.method == LENS_CHI2_JOINT ? ROWS : 1;
    int count = (int)(batch.rows * engine_row_bytes(batch.model, &options) / sizeof(double));
    for (int side = 0; side < 2; side++) {
        struct engine *engine = engine_for(trial, &batch, side);
        engine_batch_place(&batch, (char *)trial->values[side], batch.rows);
        if (!(on_grid ? grid_chi2_whole(engine, &batch, &grid, trial->fault)
                      : engine->ops->chi2(engine, &batch, trial->fault)))
            return false;
        for (int i = 0; i < count; i++)
            trial->values[side][i] = asinh(trial->values[side][i]);
    }
    judge_values(trial, what, count, options.gradient ? 1e-5 : 1e-6);
    return trial->agrees || trial->print;
}

static bool compare_chains(struct trial *trial, struct engine_batch like)
{
    like.options = (struct lens_chi2_options){LENS_CHI2_TENSOR, .gradient = true};
    like.rows = 1;
    for (int side = 0; side < 2; side++) {
        if (!sample_chains(engine_for(trial, &like, side), &like, CHAINS, 2, trial->values[side],
                           trial->fault))
            return false;
    }
    judge_values(trial, "draws of chains", CHAINS * 2 * (SAMPLE_PARAMETERS + DRAW_FACTS), 1e-6);
    return true;
}

static bool compare_maps(struct trial *trial)
{
    sample_halos(trial->halos);
    return compare_map(trial, (struct lens_map){.precision = LENS_DOUBLE}, "map, double", 1e-9) &&
           compare_map(trial, (struct lens_map){.precision = LENS_SINGLE}, "map, single",
                       LENS_SINGLE_ERROR) &&
           compare_mixed(trial, LENS_BY_BOUND, "map, mixed") &&
           compare_mixed(trial, LENS_BY_ALL, "map, mixed by all criteria") &&
           compare_map(trial, (struct lens_map){.derivatives = true}, "map, second derivatives",
                       1e-9) &&
           compare_points(trial, LENS_DOUBLE, "points, double", 1e-9) &&
           compare_points(trial, LENS_SINGLE, "points, single", LENS_SINGLE_ERROR) &&
           compare_search(trial);
}

static bool compare_models(struct trial *trial)
{
    typedef struct lens_chi2_options by;
    struct lens_resident *plain = sample_model(SAMPLE_PLAIN, trial->fault);
    struct lens_resident *rich = plain ? sample_model(SAMPLE_RICH, trial->fault) : NULL;
    struct engine *engine = trial->engines[0];
    bool is_device = engine != &engine->host->base;
    struct cpu_tables *tables =
        rich && is_device ? sample_tables(plain, engine, trial->fault) : NULL;
    struct engine_batch tabled = {plain, .tables = tables}, direct = {rich};
    bool ok =
        rich && (tables || !is_device) &&
        compare_rows(trial, tabled, (by){LENS_CHI2_JOINT, .gradient = true}, "joint") &&
        compare_rows(trial, tabled, (by){LENS_CHI2_SMOOTH, .gradient = true}, "smooth") &&
        compare_rows(trial, tabled, (by){LENS_CHI2_TENSOR, .gradient = true, .jacobian = true},
                     "tensor, with its Jacobian") &&
        compare_rows(trial, direct, (by){LENS_CHI2_IMAGE, .details = true, .gradient = true},
                     "image, with a critical line") &&
        compare_rows(trial, direct, (by){LENS_CHI2_SOURCE, .gradient = true}, "source") &&
        compare_rows(trial, (struct engine_batch){plain}, (by){LENS_CHI2_GRID}, "grid") &&
        trial->agrees && compare_chains(trial, tabled);
    cpu_tables_destroy(tables);
    lens_resident_destroy(plain);
    lens_resident_destroy(rich);
    return ok;
}

bool self_test(struct engine *engine, void (*print)(const char *line), struct fault *fault)
{
    struct engine_report report;
    char line[sizeof report.description + 96];
    engine->ops->report(engine, &report);
    snprintf(line, sizeof line, "%s (%s) against the CPU:", report.device, report.description);
    if (print)
        print(line);
    struct trial *trial = calloc(1, sizeof *trial);
    if (!trial)
        return fail_memory(fault);
    trial->engines[0] = engine;
    trial->engines[1] = cpu_engine_new(1, "baseline", fault);
    trial->print = print;
    trial->fault = fault;
    trial->agrees = true;
    uint64_t fallbacks = report.fallbacks;
    engine->on_trial = true;
    bool ok = trial->engines[1] && compare_maps(trial) && (trial->agrees || print) &&
              compare_models(trial) && trial->agrees;
    engine->on_trial = false;
    engine_destroy(trial->engines[1]);
    free(trial);
    /* Answers that came from the CPU prove nothing. */
    engine->ops->report(engine, &report);
    if (report.failed)
        return fail(fault, FAULT_DEVICE, "%s", report.description);
    return ok && (report.fallbacks == fallbacks ||
                  fail(fault, FAULT_DEVICE,
                       "the self-test failed: %s had no memory for it, and the CPU answered",
                       report.device));
}
