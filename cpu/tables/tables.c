/* Which of a model's halos get tables, and where a row lies in them. */
#include "cpu/tables/tables.h"

#include <stdlib.h>

/* Below these costs, in SIE pairs, a layer and all layers are quicker to sum than to look up. */
#define LEAST_LAYER_COST 20
#define LEAST_TOTAL_COST 100
/* The most work to build the patches of one image, and of all. */
#define MOST_PATCH_WORK 4e8
#define MOST_BUILD_WORK 2e10
#define MOST_BYTES ((size_t)64 << 20)

static double run_cost(const struct lens_run *run)
{
    return (double)(run->end - run->begin) * lens_kind_cost(run->kind);
}

struct lens_halo cpu_layer_halo(const struct lens_resident *model, const struct cpu_layer *layer,
                                int slot, double at)
{
    int index = model->halo_of_slot[slot];
    struct lens_halo halo = lens_row_halo(model, NULL, index);
    if (layer->run->group < 0)
        return halo;
    struct lens_group group = lens_row_group(model, NULL, layer->run->group);
    group.sigma = layer->most_sigma;
    group.cut = layer->terms > 1 ? layer->low * pow(layer->high / layer->low, at / layer->pieces)
                                 : layer->low;
    int cell = model->first_cell[MODEL_HALOS] + index * MODEL_HALO_COLUMNS + HALO_MAGNITUDE;
    lens_apply_scaling(&group, model->cells[cell], &halo);
    return halo;
}

/* A prior may start at a cut of 0, but the tables start where every member is physical. */
static void choose_cuts(const struct lens_resident *model, const struct lens_freedom *prior,
                        struct cpu_layer *layer)
{
    double least = fmax(prior->low, prior->high * exp(-CPU_MOST_PIECES));
    layer->low = layer->high = prior->high;
    for (int slot = layer->run->begin; slot < layer->run->end; slot++) {
        struct lens_halo halo = cpu_layer_halo(model, layer, slot, 0);
        least = fmax(least, 1.01 * prior->high * fmax(halo.core, LENS_MIN_RADIUS) / halo.cut);
    }
    layer->low = least;
    layer->terms = CPU_CUT_TERMS;
    layer->pieces = (int)fmin(fmax(ceil(log(layer->high / layer->low)), 1), CPU_MOST_PIECES);
}

static bool plan_layer(const struct lens_resident *model, const struct lens_run *run,
                       struct cpu_layer *layer)
{
    *layer = (struct cpu_layer){.run = run, .pieces = 1, .terms = 1};
    if (run->group == RUN_LOOSE || !lens_kind_is_plain(run->kind) ||
        run_cost(run) < LEAST_LAYER_COST)
        return false;
    if (run->group == RUN_FIXED)
        return true;
    if (!lens_kind_has_velocity(run->kind))
        return false;
    int cell = model->first_cell[MODEL_GROUPS] + run->group * GROUP_COLUMNS;
    int sigma = model->drivers[cell + GROUP_SIGMA], cut = model->drivers[cell + GROUP_CUT];
    layer->most_sigma = sigma < 0 ? model->cells[cell + GROUP_SIGMA] : model->freedoms[sigma].high;
    layer->low = layer->high = model->cells[cell + GROUP_CUT];
    if (cut >= 0)
        choose_cuts(model, &model->freedoms[cut], layer);
    bool ok = layer->most_sigma > 0 && (cut < 0 || (layer->low > 0 && layer->low < layer->high));
    for (int i = 0; ok && i < 2 * (run->end - run->begin); i++) {
        struct lens_halo halo =
            cpu_layer_halo(model, layer, run->begin + i / 2, i % 2 ? layer->pieces : 0);
        ok = lens_halo_bad_column(&halo) < 0;
    }
    return ok;
}

static size_t place_arrays(struct cpu_tables *tables)
{
    const struct lens_resident *model = tables->model;
    size_t used = 0, images = tables->has_patches ? (size_t)model->image_count : 0, near = 0;
    void *block = tables->block;
    for (int i = 0; i < tables->layer_count; i++) {
        struct cpu_layer *layer = &tables->layers[i];
        size_t terms = (size_t)layer->pieces * layer->terms;
        layer->points = LENS_CARVE(block, &used, double, terms *FIELD_PSI * tables->stride);
        layer->patches = LENS_CARVE(block, &used, struct cpu_patch_term, images * terms);
        layer->kept = LENS_CARVE(block, &used, uint8_t, images * layer->pieces);
        layer->far_nonlinearity = LENS_CARVE(block, &used, float, images);
        layer->near_begin = LENS_CARVE(block, &used, int, images + 1);
        near += images * lens_min(CPU_MOST_NEAR, layer->run->end - layer->run->begin);
    }
    tables->reaches = LENS_CARVE(block, &used, double, model->image_count);
    tables->near = LENS_CARVE(block, &used, struct cpu_near, near);
    tables->outlines =
        LENS_CARVE(block, &used, float, (size_t)OUTLINE_ROWS *lens_stride_for(model->halo_count));
    tables->near_stride = (size_t)lens_stride_for((int)near);
    tables->near_outlines = LENS_CARVE(block, &used, float, tables->near_stride *OUTLINE_ROWS);
    tables->halos = LENS_CARVE(block, &used, struct lens_halo, model->halo_count);
    tables->entry_of_slot = LENS_CARVE(block, &used, int, model->halo_count);
    return used + sizeof *tables;
}

/* Rays reach later planes at places that change, so only the first has layers. */
static bool plan(struct cpu_tables *tables, size_t most_bytes)
{
    const struct lens_resident *model = tables->model;
    double cost = 0, work = 0, most_work = 0;
    for (int run = 0; run < model->planes[0].end_run && tables->layer_count < CPU_MOST_LAYERS;
         run++)
        if (plan_layer(model, &model->runs[run], &tables->layers[tables->layer_count])) {
            cost += run_cost(&model->runs[run]);
            tables->layer_count++;
        }
    for (int i = 0; i < tables->layer_count; i++) {
        struct cpu_layer *layer = &tables->layers[i];
        double patch = 100.0 * layer->pieces * layer->terms * run_cost(layer->run);
        layer->allowed =
            CPU_TABLE_ERROR * (0.2 / tables->layer_count + 0.8 * run_cost(layer->run) / cost);
        most_work = fmax(most_work, patch);
        work += patch * model->image_count;
    }
    tables->has_patches = most_work < MOST_PATCH_WORK && work < MOST_BUILD_WORK;
    most_bytes = most_bytes < MOST_BYTES ? most_bytes : MOST_BYTES;
    if (place_arrays(tables) > most_bytes)
        tables->has_patches = false;
    tables->bytes = place_arrays(tables);
    return cost >= LEAST_TOTAL_COST && tables->bytes <= most_bytes;
}

struct cpu_tables *cpu_tables_new(const struct lens_resident *model, size_t most_bytes)
{
    /* With nothing free, every row is the same, and one is all that anybody asks for. Time delays
     * need the potential, which the tables do not hold. */
    bool useful = model->parameter_count > 0 && model->image_count > 0 && !lens_is_timed(model);
    struct cpu_tables *tables = useful ? calloc(1, sizeof *tables) : NULL;
    if (!tables)
        return NULL;
    tables->model = model;
    tables->stride = (size_t)lens_divide_up(model->image_count, 8) * 8;
    if (plan(tables, most_bytes))
        tables->block = calloc(tables->bytes, 1);
    if (!tables->block) {
        free(tables);
        return NULL;
    }
    void *block = tables->block; /* the arrays start on a cache line, within the spare sizeof */
    tables->block = (char *)block + -(uintptr_t)block % 64;
    place_arrays(tables);
    tables->block = block;
    return tables;
}

void cpu_tables_destroy(struct cpu_tables *tables)
{
    if (tables)
        free(tables->block);
    free(tables);
}

bool cpu_layer_covers(const struct cpu_layer *layer, const struct lens_group *group)
{
    return layer->run->group < 0 || (lens_within(group->sigma, 0, layer->most_sigma) &&
                                     lens_within(group->cut, layer->low, layer->high));
}

struct cpu_blend cpu_layer_blend(const struct cpu_layer *layer, const struct lens_group *group,
                                 int piece)
{
    struct cpu_blend blend = {.strength = 1, .cut = 1};
    if (layer->run->group >= 0)
        blend.strength = group->sigma * group->sigma / (layer->most_sigma * layer->most_sigma);
    blend.weights[0] = blend.strength;
    if (layer->terms == 1)
        return blend;
    double at = layer->pieces * log(group->cut / layer->low) / log(layer->high / layer->low);
    blend.cut = group->cut / layer->high;
    blend.piece = piece >= 0 ? piece : lens_min((int)at, layer->pieces - 1);
    double t = 2 * (at - blend.piece) - 1;
    blend.weights[1] = t * blend.strength;
    for (int k = 2; k < layer->terms; k++)
        blend.weights[k] = 2 * t * blend.weights[k - 1] - blend.weights[k - 2];
    return blend;
}

void cpu_layer_add(const struct cpu_tables *tables, const struct cpu_kernels *kernels,
                   const struct cpu_layer *layer, const struct cpu_blend *blend,
                   const struct cpu_spots *spots)
{
    size_t term = FIELD_PSI * tables->stride;
    const double *piece = layer->points + (size_t)blend->piece * layer->terms * term;
    /* The tables are padded with zeros, so whole vectors change nothing past the last image. */
    for (int i = 0; i < FIELD_PSI; i++)
        kernels->fields->combine(spots->out + i * spots->stride, piece + i * tables->stride, term,
                                 blend->weights, layer->terms, (int)tables->stride);
}
