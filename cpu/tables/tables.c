/* Which of a model's halos get tables, over what ranges, and in how much memory. */
#include "cpu/tables/tables.h"

#include <stdlib.h>

/* Below these costs, in SIE pairs, a layer and all layers are quicker to sum than to look up. */
#define LEAST_LAYER_COST 20
#define LEAST_TOTAL_COST 100
/* The most work to build one patch, which is one slice, and all of them. */
#define MOST_PATCH_WORK 1e9
#define MOST_BUILD_WORK 1e11
#define MOST_BYTES ((size_t)128 << 20)
/* A prior may start at a cut of 0, or reach a slope of 0. The tables stop short of both. */
#define MOST_E_FOLDS 10
#define LEAST_SLOPE 1.0

static double run_cost(const struct lens_run *run)
{
    return (double)(run->end - run->begin) * lens_kind_cost(run->kind);
}

struct lens_halo cpu_layer_halo(const struct lens_resident *model, const struct cpu_layer *layer,
                                int slot, double *light)
{
    int index = model->halo_of_slot[slot];
    struct lens_halo halo = lens_row_halo(model, NULL, index);
    double magnitude =
        model->cells[model->first_cell[MODEL_HALOS] + index * MODEL_HALO_COLUMNS + HALO_MAGNITUDE];
    *light = 0;
    if (layer->run->group >= 0) {
        lens_apply_scaling(&layer->reference, magnitude, &halo);
        *light = lens_log_light(&layer->reference, magnitude);
    }
    return halo;
}

double cpu_layer_spread(const struct lens_resident *model, const struct cpu_layer *layer,
                        double slope)
{
    double faint, bright;
    cpu_layer_halo(model, layer, layer->extremes[0], &faint);
    cpu_layer_halo(model, layer, layer->extremes[1], &bright);
    return fabs(slope) * fmax(fabs(faint), fabs(bright));
}

/* The prior of a group's column, or NULL if that is fixed. */
static const struct lens_freedom *prior_of(const struct lens_resident *model, int group, int column)
{
    int driver = model->drivers[model->first_cell[MODEL_GROUPS] + group * GROUP_COLUMNS + column];
    return driver < 0 ? NULL : &model->freedoms[driver];
}

/* A member's strength or cut goes as its light to the power 2 / slope. Sets the slope for the
 * middle of that power's range, and returns half the range. */
static double centre_slope(const struct lens_freedom *prior, double *slope)
{
    if (!prior || !(prior->high > LEAST_SLOPE))
        return 0;
    double least = 2 / prior->high, most = 2 / fmax(prior->low, LEAST_SLOPE);
    *slope = 4 / (least + most);
    return (most - least) / 2 * (1 + 1e-12);
}

/* Finds the extremes, and keeps the reference physical. False if it cannot be. */
static bool survey_members(const struct lens_resident *model, struct cpu_layer *layer)
{
    double lights[2] = {INFINITY, -INFINITY}, fastest = 0;
    for (int slot = layer->run->begin; slot < layer->run->end; slot++) {
        double light;
        struct lens_halo halo = cpu_layer_halo(model, layer, slot, &light);
        fastest = fmax(fastest, halo.v_disp);
        halo.v_disp = fmin(halo.v_disp, LENS_MAX_V_DISP);
        if (lens_halo_bad_column(&halo) >= 0)
            return false;
        for (int i = 0; i < 2; i++)
            if (i ? light > lights[i] : light < lights[i]) {
                lights[i] = light;
                layer->extremes[i] = slot;
            }
    }
    layer->reference.sigma *= fmin(LENS_MAX_V_DISP / fastest, 1);
    /* Interpolation in the light gains about a digit for each node, and more are needed as the
     * slopes change the members more. The building measures how many are enough. */
    double change = (lights[1] - lights[0]) * (layer->most_strength_slope + layer->most_cut_slope);
    layer->most_parts = change > 0 ? (int)fmin(8 + 3 * change, CPU_MOST_PARTS) : 1;
    return isfinite(fastest);
}

static bool plan_group(const struct lens_resident *model, struct cpu_layer *layer)
{
    int group = layer->run->group;
    bool has_cut = lens_kind_has_cut(layer->run->kind);
    const struct lens_freedom *sigma = prior_of(model, group, GROUP_SIGMA);
    const struct lens_freedom *cut = has_cut ? prior_of(model, group, GROUP_CUT) : NULL;
    const struct lens_freedom *slope = has_cut ? prior_of(model, group, GROUP_SLOPE) : NULL;
    struct lens_group *reference = &layer->reference;
    *reference = lens_row_group(model, NULL, group);
    reference->sigma = sigma ? sigma->high : reference->sigma;
    reference->cut = cut ? cut->high : reference->cut;
    layer->most_strength_slope =
        centre_slope(prior_of(model, group, GROUP_VDSLOPE), &reference->vdslope);
    layer->most_cut_slope = centre_slope(slope, &reference->slope);
    if (!(reference->sigma > 0) || !survey_members(model, layer) ||
        (slope && layer->most_cut_slope == 0) ||
        (prior_of(model, group, GROUP_VDSLOPE) && layer->most_strength_slope == 0))
        return false;
    if (!cut && !slope)
        return true;
    if (cut)
        layer->least_cut =
            cut->low > 0 ? fmax(log(cut->low / cut->high), -MOST_E_FOLDS) : -MOST_E_FOLDS;
    for (int i = 0; cut && !slope && i < 2; i++) { /* no row has a cut inside a core */
        double light;
        struct lens_halo halo = cpu_layer_halo(model, layer, layer->extremes[i], &light);
        layer->least_cut = fmax(layer->least_cut, log(fmax(halo.core, LENS_MIN_RADIUS) / halo.cut));
    }
    layer->least_cut -= 1e-9;
    layer->high = cpu_layer_spread(model, layer, layer->most_cut_slope) + 1e-9;
    layer->low = layer->least_cut - layer->high;
    layer->pieces = (int)ceil(fmin(layer->high - layer->low, 4 * MOST_E_FOLDS));
    layer->terms = CPU_CUT_TERMS;
    return layer->high - layer->low < 4 * MOST_E_FOLDS;
}

static bool plan_layer(const struct lens_resident *model, const struct lens_run *run,
                       struct cpu_layer *layer)
{
    *layer = (struct cpu_layer){.run = run,
                                .pieces = 1,
                                .terms = 1,
                                .parts = 1,
                                .most_parts = 1,
                                .extremes = {run->begin, run->begin}};
    if (run->group == RUN_LOOSE || !lens_kind_is_plain(run->kind) ||
        run_cost(run) < LEAST_LAYER_COST)
        return false;
    return run->group == RUN_FIXED ||
           (lens_kind_has_velocity(run->kind) && plan_group(model, layer));
}

/* Near members have a common store, which the smaller patches draw on first. */
static int member_room(const struct cpu_tables *tables)
{
    const int spare = CPU_MAX_LANES / 2;
    double all = 0, each = 0;
    for (int i = 0; i < tables->layer_count; i++) {
        int count = tables->layers[i].run->end - tables->layers[i].run->begin;
        all += count + spare;
        each += fmin(tables->levels * (count + spare), 64 + count / 4.0);
    }
    double images = tables->levels ? tables->model->image_count : 0;
    return (int)(all + fmin(images * each, fmax(80000, 64 * images)));
}

static size_t place_arrays(struct cpu_tables *tables, void *memory)
{
    size_t used = 0, patches = (size_t)tables->levels * tables->model->image_count;
    for (int i = 0; i < tables->layer_count; i++) {
        struct cpu_layer *layer = &tables->layers[i];
        size_t pieces = (size_t)layer->most_parts * layer->pieces, terms = pieces * layer->terms;
        layer->points = LENS_CARVE(memory, &used, double, terms * tables->rows * tables->stride);
        layer->patches = LENS_CARVE(memory, &used, struct cpu_layer_patch, patches);
        layer->terms_of_patches = LENS_CARVE(memory, &used, struct cpu_patch_term, patches * terms);
        layer->kept = LENS_CARVE(memory, &used, uint8_t, patches * pieces);
    }
    tables->room = member_room(tables);
    tables->outline_stride = (size_t)lens_stride_for(tables->room);
    tables->slots = LENS_CARVE(memory, &used, int, tables->room);
    tables->reaches = LENS_CARVE(memory, &used, double, patches);
    tables->members = LENS_CARVE(memory, &used, double, (size_t)tables->room *MEMBER_ROWS);
    tables->outlines = LENS_CARVE(memory, &used, float, tables->outline_stride *(OUTLINE_ROWS + 1));
    return used + sizeof *tables;
}

/* A distant member is sampled at about a dozen points of a patch, and any other at sixty. */
static double patch_work(const struct cpu_tables *tables)
{
    double work = 0;
    for (int i = 0; i < tables->layer_count; i++) {
        const struct cpu_layer *layer = &tables->layers[i];
        double count = layer->run->end - layer->run->begin;
        work += (12 * count + 60 * fmin(count, 1000)) * lens_kind_cost(layer->run->kind) *
                layer->pieces * layer->terms;
    }
    return work;
}

/* Gives up what matters least: parts beyond a dozen, the larger patches, parts beyond half a dozen,
 * and the smaller patches. Fewer parts cover less of a slope's prior. False if nothing is left. */
static bool shrink(struct cpu_tables *tables)
{
    struct cpu_layer *most = tables->layers;
    for (int i = 1; i < tables->layer_count; i++)
        most = tables->layers[i].most_parts > most->most_parts ? &tables->layers[i] : most;
    if (most->most_parts > (tables->levels == CPU_LEVELS ? 12 : 6))
        most->most_parts--;
    else if (tables->levels-- == 0)
        return false;
    return true;
}

static void take_points(struct cpu_tables *tables, int placed)
{
    tables->placed_count = placed;
    tables->stride = (size_t)lens_divide_up(tables->model->image_count + placed, 8) * 8;
}

/* Rays reach later planes at places that change, so only the first has layers. */
static bool plan(struct cpu_tables *tables, size_t most_bytes)
{
    const struct lens_resident *model = tables->model;
    double cost = 0;
    for (int run = 0; run < model->planes[0].end_run && tables->layer_count < CPU_MOST_LAYERS;
         run++)
        if (plan_layer(model, &model->runs[run], &tables->layers[tables->layer_count])) {
            cost += run_cost(&model->runs[run]);
            tables->layer_count++;
        }
    if (cost < LEAST_TOTAL_COST)
        return false;
    for (int i = 0; i < tables->layer_count; i++)
        tables->layers[i].allowed =
            CPU_TABLE_ERROR *
            (0.2 / tables->layer_count + 0.8 * run_cost(tables->layers[i].run) / cost);
    double work = patch_work(tables);
    tables->levels = work < MOST_PATCH_WORK
                         ? (int)fmin(MOST_BUILD_WORK / (work * model->image_count), CPU_LEVELS)
                         : 0;
    most_bytes = most_bytes < MOST_BYTES ? most_bytes : MOST_BYTES;
    size_t without = place_arrays(tables, NULL);
    take_points(tables, model->placed_count);
    if (place_arrays(tables, NULL) - without > most_bytes / 2)
        take_points(tables, 0);
    while ((tables->bytes = place_arrays(tables, NULL)) > most_bytes)
        if (!shrink(tables))
            return false;
    return true;
}

struct cpu_tables *cpu_tables_new(const struct lens_resident *model, size_t most_bytes)
{
    /* With nothing free, every row is the same, and one is all that anybody asks for. */
    bool useful = model->parameter_count > 0 && model->image_count > 0;
    struct cpu_tables *tables = useful ? calloc(1, sizeof *tables) : NULL;
    if (!tables)
        return NULL;
    tables->model = model;
    take_points(tables, 0);
    tables->rows = lens_is_timed(model) ? FIELD_ROWS : FIELD_PSI;
    if (plan(tables, most_bytes))
        tables->block = calloc(tables->bytes, 1);
    if (!tables->block) {
        free(tables);
        return NULL;
    }
    /* The arrays start on a cache line, within the spare sizeof. */
    place_arrays(tables, (char *)tables->block + -(uintptr_t)tables->block % 64);
    return tables;
}

void cpu_tables_destroy(struct cpu_tables *tables)
{
    if (tables)
        free(tables->block);
    free(tables);
}
