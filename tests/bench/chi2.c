/* The cost of chi-squared, and how it grows. */
#include "bench/bench.h"

#include "cpu/chi2/grid.h"
#include "cpu/cpu_engine.h"

#include <stdio.h>
#include <stdlib.h>

/* Seconds a row. */
static double time_batch(const struct bench *bench, struct engine *engine,
                         const struct lens_resident *model, int method, const double *vectors,
                         int rows)
{
    struct fault fault;
    struct lens_row_result *results = must_alloc(rows, sizeof *results);
    struct engine_batch batch = {.model = model,
                                 .options.method = method,
                                 .parameters = vectors,
                                 .rows = rows,
                                 .results = results};
    double best = INFINITY;
    for (int i = 0; i < 10 * bench->repeats; i++) {
        double start = proto_now();
        must(engine->ops->chi2(engine, &batch, &fault), &fault);
        best = fmin(best, proto_now() - start);
    }
    must(isfinite(results[rows - 1].chi2),
         &(struct fault){.message = "an unphysical row was timed"});
    free(results);
    return best / rows;
}

static void time_methods(struct bench *bench)
{
    enum { ROWS = 64 };
    const struct lens_resident *model = bench->free.model;
    double *vectors = bench_vectors(bench, ROWS);
    double baseline = bench_baseline(bench, 1);
    double one = time_batch(bench, bench->lone, model, LENS_CHI2_IMAGE, vectors, ROWS);
    double all = time_batch(bench, bench->engine, model, LENS_CHI2_IMAGE, vectors, ROWS);
    double source = time_batch(bench, bench->lone, model, LENS_CHI2_SOURCE, vectors, ROWS);
    report(bench, "chi-squared of the first vector",
           compute_chi2(bench->lone, model, LENS_CHI2_IMAGE, vectors, NULL, NULL).chi2, NULL, 0);
    report(bench, "image method on one thread, microseconds a row", 1e6 * one, NULL, 0);
    report(bench, "the same in baseline pairs", one * baseline, "<=", 50000 / bench->width);
    report(bench, "a batch on the whole engine, times one thread", one / all,
           ">=", 0.9 * bench->threads);
    report(bench, "source method on one thread, microseconds a row", 1e6 * source, NULL, 0);
    free(vectors);
}

static void time_grid(struct bench *bench)
{
    const struct lens_resident *model = bench->fitted.model;
    const double *field = bench->fitted.cluster.field;
    double efficiencies[LENS_MAX_EFFICIENCIES], best = INFINITY;
    for (int family = 0; family < model->family_count; family++)
        efficiencies[family] = lens_row_efficiency(model, NULL, family);
    struct lens_map map = {
        .grid = grid_chi2_field(
            model, (struct lens_grid){2000, 2000, field[0], field[1], field[2], field[3]}),
        .halos = bench->fitted.halos,
        .halo_count = bench->fitted.count};
    for (int i = 0; i < bench->repeats; i++) {
        double start = proto_now();
        compute_chi2(bench->engine, model, LENS_CHI2_GRID, NULL, &map, NULL);
        best = fmin(best, proto_now() - start);
    }
    double plain = time_map(bench->engine, &map, bench->repeats, NULL);
    map.efficiencies = efficiencies;
    map.efficiency_count = model->family_count;
    report(bench, "grid method at 2000 x 2000, times its own gradient map",
           best / time_map(bench->engine, &map, bench->repeats, NULL), "<=", 1.3);
    report(bench, "the same, times a map for efficiency 1 alone", best / plain, NULL, 0);
}

/* Each halo is split into equal parts, so that the lens and the paths of its images stay the same.
 */
static struct scene enlarged(const struct scene *scene, int halo_factor, int image_factor)
{
    struct lens_halo *halos = must_alloc((size_t)scene->count * halo_factor, sizeof *halos);
    for (int h = 0; h < scene->count * halo_factor; h++) {
        halos[h] = scene->halos[h % scene->count];
        halos[h].v_disp /= sqrt(halo_factor);
    }
    struct scene large = scene_of(halos, scene->count * halo_factor);
    struct lens_model *model = &large.cluster.model;
    model->z_lens = scene->model->z_lens;
    model->weighted = scene->model->weighted;
    for (int copy = 0; copy < image_factor; copy++) {
        for (int i = 0; i < scene->model->image_count; i++) {
            struct lens_image image = scene->model->images[i];
            image.family += copy * scene->model->family_count;
            must(lens_model_append(model, MODEL_IMAGES, &image, 1), NULL);
        }
        must(lens_model_append(model, MODEL_FAMILIES,
                               scene->cluster.model.tables[MODEL_FAMILIES].values,
                               scene->model->family_count),
             NULL);
    }
    free(halos);
    scene_compile(&large);
    return large;
}

static void measure(const struct bench *bench, int halo_factor, int image_factor, double *seconds,
                    double *bytes)
{
    struct fault fault;
    struct engine *engine = cpu_engine_new(1, bench->isa, &fault);
    must(engine, &fault);
    struct scene scene = enlarged(&bench->fitted, halo_factor, image_factor);
    *seconds = time_batch(bench, engine, scene.model, LENS_CHI2_IMAGE, bench->centre,
                          40 / halo_factor / image_factor);
    *bytes = (double)(scene.model->bytes + engine->host->rows.bytes);
    scene_free(&scene);
    engine_destroy(engine);
}

static void time_growth(struct bench *bench)
{
    double seconds[3], bytes[3];
    measure(bench, 1, 1, &seconds[0], &bytes[0]);
    measure(bench, 10, 1, &seconds[1], &bytes[1]);
    measure(bench, 1, 10, &seconds[2], &bytes[2]);
    report(bench, "ten times the halos: time", seconds[1] / seconds[0], "<=", 12);
    report(bench, "ten times the halos: memory of the model and the workspace", bytes[1] / bytes[0],
           "<=", 12);
    report(bench, "ten times the images: time", seconds[2] / seconds[0], "<=", 12);
    report(bench, "ten times the images: memory", bytes[2] / bytes[0], "<=", 12);
}

void bench_chi2(struct bench *bench)
{
    printf("\nChi-squared of %s: %d halos, %d images, %d free parameters\n", bench->name,
           bench->free.count, bench->free.model->image_count, bench->free.model->parameter_count);
    time_methods(bench);
    time_grid(bench);
    time_growth(bench);
}
