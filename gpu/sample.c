#include "gpu/sample.h"

#include "cpu/cpu_engine.h"
#include "cpu/rays/finder.h"

#include <stdlib.h>

const double sample_vector[SAMPLE_PARAMETERS] = {900, 110, 8};

void sample_halos(struct lens_halo halos[SAMPLE_HALOS])
{
    static const double profiles[] = {81, 1, 8, 12, 81};
    for (int h = 0; h < SAMPLE_HALOS; h++) {
        double radius = 1.5 * (h % 20) + 0.01 * h;
        halos[h] = (struct lens_halo){.profile = h < 20 ? profiles[h % 5] : 1,
                                      .x = radius * cos(2.4 * h),
                                      .y = radius * sin(2.4 * h),
                                      .ellipticity = 0.3 + 0.3 * sin(h),
                                      .angle = 37.0 * h,
                                      .core = h ? 0.1 * (h % 20) : 4,
                                      .cut = 200.0 / (1 + h % 20),
                                      .v_disp = h ? (h < 20 ? 90 : 25) : sample_vector[0]};
    }
    halos[19] = (struct lens_halo){.profile = 14, .angle = 20, .gamma = 0.03, .kappa = 0.02};
}

/* The first few halos of the maps, and members in place of some others. */
static bool add_halos(struct lens_model *model, int count)
{
    static const struct lens_binding bindings[SAMPLE_PARAMETERS] = {
        {0, MODEL_HALOS, 0, HALO_V_DISP},
        {1, MODEL_GROUPS, 0, GROUP_SIGMA},
        {2, MODEL_GROUPS, 0, GROUP_CUT}};
    struct lens_halo halos[SAMPLE_HALOS];
    sample_halos(halos);
    bool ok =
        lens_model_append(model, MODEL_BINDINGS, bindings, SAMPLE_PARAMETERS) &&
        lens_model_append(model, MODEL_GROUPS, &(struct lens_group){110, 8, 0.05, 4, 4, 19}, 1);
    for (int p = 0; ok && p < SAMPLE_PARAMETERS; p++) {
        struct lens_parameter parameter = {"", PRIOR_UNIFORM, sample_vector[p] / 2,
                                           sample_vector[p] * 1.3};
        parameter.name[0] = (char)('a' + p);
        ok = lens_model_add_parameter(model, &parameter);
    }
    for (int h = 0; ok && h < count; h++) {
        struct lens_model_halo halo = {.halo = halos[h], .group = h < 5 ? -1 : 0};
        halo.halo.profile = h < 5 ? halo.halo.profile : 81;
        halo.halo.x *= h < 5 ? 1 : 1 + h / 40.0;
        halo.halo.y *= h < 5 ? 1 : 1 + h / 40.0;
        halo.magnitude = h < 5 ? 0 : 19.5 + 0.04 * h;
        ok = lens_model_append(model, MODEL_HALOS, &halo, 1);
    }
    return ok;
}

/* The source's brighter images, each a little out of place. */
static bool add_family(struct lens_model *model, const struct lens_resident *bare,
                       struct engine *cpu, int family, struct fault *fault)
{
    const struct lens_grid field = {48, 48, -45, 45, -45, 45};
    double radius = 1 + 0.2 * family;
    struct lens_sight source = {radius * cos(2.4 * family), radius * sin(2.4 * family), 2};
    struct finder *finder = finder_through(cpu, bare, sample_vector, source, &field, fault);
    bool ok = finder, done = false;
    while (ok && !done)
        ok = finder_step(finder, cpu, &done, fault);
    int count = 0;
    const struct found_image *found = ok ? finder_images(finder, &count) : NULL;
    bool stored = lens_model_append(model, MODEL_FAMILIES, &source.z, 1);
    for (int i = 0; stored && i < count; i++) {
        double turn = 5 * i + family;
        struct lens_image image = {family, found[i].x + 0.4 * cos(turn),
                                   found[i].y + 0.4 * sin(turn), 0.4};
        stored =
            fabs(found[i].magnification) < 1 || lens_model_append(model, MODEL_IMAGES, &image, 1);
    }
    finder_destroy(finder);
    return ok && (stored || fail_memory(fault));
}

struct lens_resident *sample_model(enum sample_kind kind, struct fault *fault)
{
    struct lens_model model = {.z_lens = 0.3};
    int families = kind == SAMPLE_LARGE ? 24 : kind == SAMPLE_RICH ? 1 : 2;
    bool ok =
        lens_model_append(&model, MODEL_COSMOLOGY, &(struct lens_cosmology){70, 0.3, 0.7, -1, 0, 1},
                          1) &&
        add_halos(&model, kind == SAMPLE_LARGE ? SAMPLE_HALOS : 28) &&
        (kind != SAMPLE_RICH ||
         lens_model_append(&model, MODEL_CRITICS, &(struct lens_critic){-2, 22, 90, 6, 2}, 1));
    struct lens_resident *bare = ok || fail_memory(fault) ? lens_resident_new(&model, fault) : NULL;
    struct engine *cpu = bare ? cpu_engine_new(1, "baseline", fault) : NULL;
    ok = cpu;
    for (int family = 0; ok && family < families; family++)
        ok = add_family(&model, bare, cpu, family, fault);
    struct lens_resident *resident = ok ? lens_resident_new(&model, fault) : NULL;
    engine_destroy(cpu);
    lens_resident_destroy(bare);
    lens_model_clear(&model);
    return resident;
}

struct cpu_tables *sample_tables(const struct lens_resident *model, const struct engine *engine,
                                 struct fault *fault)
{
    struct cpu_tables *tables = cpu_tables_new(model, SIZE_MAX);
    bool ok = tables;
    while (ok && !cpu_tables_ready(tables, LENS_CHI2_JOINT))
        ok = cpu_tables_build(tables, engine->host->kernels, LENS_CHI2_JOINT);
    if (ok)
        return tables;
    cpu_tables_destroy(tables);
    fail_memory(fault);
    return NULL;
}

/* Slices, until every chain is done. */
static int run_chains(struct engine *engine, const struct engine_batch *like,
                      struct cpu_chains *chains, struct engine_chain *list, int count,
                      struct fault *fault)
{
    int rows = 0;
    for (bool done = false; !done;) {
        struct engine_chains some = {*like, list, cpu_chains_list(chains, list, count)};
        if (engine->ops->sample && engine->ops->sample(engine, &some)) {
            for (int i = 0; i < some.count; i++)
                rows += list[i].rows;
            done = cpu_chains_review(chains);
        } else if (!cpu_chains_advance(chains, engine->host, like, NULL, &rows, &done, fault)) {
            return 0;
        }
    }
    return rows;
}

int sample_chains(struct engine *engine, const struct engine_batch *like, int count, int draws,
                  double *output, struct fault *fault)
{
    enum { DIMS = SAMPLE_PARAMETERS };
    struct {
        struct fit_axis axes[DIMS];
        double centre[DIMS], matrix[DIMS][DIMS];
        struct fit_tails tails[DIMS];
    } shape = {0};
    for (int i = 0; i < DIMS; i++) {
        shape.axes[i] =
            (struct fit_axis){FIT_BOUNDED, 0.999 * sample_vector[i], 0.002 * sample_vector[i]};
        shape.matrix[i][i] = shape.tails[i].width = 1;
    }
    struct fit_task task = {&fit_sampler, {DIMS}, .draws = draws, .length = 1.5};
    fit_coordinates_place(&task.coordinates, true, &shape.axes->kind);
    double(*inputs)[DIMS + 2] = calloc(count, sizeof *inputs);
    struct engine_chain *list = calloc(count, sizeof *list);
    for (int i = 0; inputs && i < count; i++) {
        inputs[i][DIMS] = 0.3;
        inputs[i][DIMS + 1] = i + 1;
    }
    struct cpu_chains *chains =
        inputs && list ? cpu_chains_new(&task, *inputs, count, output) : NULL;
    int rows = chains ? run_chains(engine, like, chains, list, count, fault) : fail_memory(fault);
    cpu_chains_destroy(chains);
    free(inputs);
    free(list);
    return rows;
}
