/* Fills a model's tables, a slice of time at once. Where the slices end changes nothing in them. */
#include "cpu/tables/patch.h"
#include "cpu/tables/sampling.h"

#include <omp.h>

enum stage { STAGE_MEMBERS, STAGE_PARTS, STAGE_POINTS, STAGE_PATCHES, STAGE_DONE };

#define SLICE_SECONDS 0.02
/* Of a layer's error, what the interpolation in light may show where it is measured. */
#define PARTS_MEASURED_SHARE 0.15

static void store_members(struct cpu_tables *tables, struct cpu_layer *layer)
{
    int lanes = tables->lanes, count = layer->run->end - layer->run->begin;
    layer->all = (struct cpu_blocks){tables->block_count, lens_divide_up(count, lanes)};
    tables->block_count += layer->all.count;
    for (int i = 0; i < layer->all.count * lanes; i++) {
        double light,
            *block = tables->members + (size_t)(layer->all.first + i / lanes) * MEMBER_ROWS * lanes;
        struct lens_halo halo = cpu_layer_halo(tables->model, layer,
                                               layer->run->begin + lens_min(i, count - 1), &light);
        int at = layer->all.first * lanes + i;
        lens_table_store((struct lens_table){block, lanes}, i % lanes, &halo);
        block[MEMBER_LIGHT * lanes + i % lanes] = light;
        block[MEMBER_WEIGHT * lanes + i % lanes] = i < count;
        lens_outline_store(tables->outlines, tables->outline_stride, at, &halo);
        tables->outlines[OUTLINE_AMPLITUDE * tables->outline_stride + at] *= (float)(i < count);
        tables->outlines[OUTLINE_ROWS * tables->outline_stride + at] = (float)light;
    }
}

static void set_parts(const struct cpu_tables *tables, struct cpu_layer *layer, int parts)
{
    double faint, bright;
    cpu_layer_halo(tables->model, layer, layer->extremes[0], &faint);
    cpu_layer_halo(tables->model, layer, layer->extremes[1], &bright);
    layer->parts = parts;
    for (int i = 0; i < parts; i++)
        layer->lights[i] = (faint + bright + (bright - faint) * cos(chebyshev_angle(i, parts))) / 2;
}

static void sample_all(struct sample *sample)
{
    sample->count = 0;
    for (int i = 0; i < sample->layer->run->end - sample->layer->run->begin; i++)
        sample_add(sample, i);
}

/* How far the sum of the parts is from the members' own field at an image, for one scaling. */
static double parts_error(const struct sample *sample, const struct lens_image *image,
                          const struct cpu_scaling *scaling)
{
    const struct cpu_layer *layer = sample->layer;
    struct cpu_members members = cpu_members_of(sample->tables, layer, layer->all, scaling);
    double field[FIELD_ROWS], fields[CPU_MOST_PARTS][FIELD_ROWS];
    sample->kernels->fields->at_point(&(struct cpu_lens){.members = &members, .member_count = 1},
                                      image->x, image->y, field);
    for (int part = 0; part < layer->parts; part++) {
        double light = layer->lights[part], strength = exp(light * scaling->strength_slope);
        if (part == 0 || scaling->cut_slope != 0)
            sample_field(sample, log(scaling->cut) + light * scaling->cut_slope, image->x, image->y,
                         1, fields);
        field[FIELD_GX] -= strength * fields[part][FIELD_GX];
        field[FIELD_GY] -= strength * fields[part][FIELD_GY];
    }
    return lens_norm(field[FIELD_GX], field[FIELD_GY]);
}

/* At the corners of the slopes' ranges, for the largest cut and for one that is three times less.
 */
static bool parts_suffice(const struct sample *sample, const struct lens_image *image)
{
    const struct cpu_layer *layer = sample->layer;
    for (int i = 0; i < 8; i++) {
        struct cpu_scaling scaling = {1, i & 4 ? exp(fmax(layer->least_cut, -1.1)) : 1,
                                      (i & 1 ? -1 : 1) * layer->most_strength_slope,
                                      (i & 2 ? -1 : 1) * layer->most_cut_slope};
        if (!(parts_error(sample, image, &scaling) <= PARTS_MEASURED_SHARE * layer->allowed))
            return false;
    }
    return true;
}

/* Adds parts until they serve this image too. When there is room for no more, the layer covers less
 * of the slopes' priors instead. */
static void choose_parts(struct sample *sample, struct cpu_layer *layer, int image)
{
    if (image == 0)
        set_parts(sample->tables, layer, lens_min(4, layer->most_parts));
    for (int tries = 0; layer->most_parts > 1 && tries < 100; tries++) {
        sample_all(sample);
        if (parts_suffice(sample, &sample->tables->model->images[image]))
            return;
        if (layer->parts < layer->most_parts) {
            set_parts(sample->tables, layer, layer->parts + 1);
        } else {
            layer->most_strength_slope *= 0.85;
            layer->most_cut_slope *= 0.85;
        }
    }
}

static void tabulate_point(struct sample *sample, int point)
{
    const struct cpu_layer *layer = sample->layer;
    const struct cpu_tables *tables = sample->tables;
    int placed = point - tables->model->image_count;
    const double *xy =
        placed < 0 ? &tables->model->images[point].x : tables->model->places + 2 * (size_t)placed;
    double weights[CPU_CUT_TERMS][CPU_CUT_TERMS], fields[CPU_MOST_PARTS][FIELD_ROWS];
    chebyshev_weights(layer->terms, weights);
    sample_all(sample);
    for (int i = 0; i < layer->pieces * layer->terms; i++) {
        int piece = i / layer->terms, node = i % layer->terms;
        sample_field(sample, layer_cut_node(layer, piece, node), xy[0], xy[1],
                     tables->rows == FIELD_ROWS ? 3 : 2, fields);
        for (int part = 0; part < layer->parts; part++) {
            size_t first = cpu_patch_index(layer, 0, part, piece) * layer->terms * tables->rows;
            for (int k = 0; k < layer->terms * tables->rows; k++)
                layer->points[(first + k) * tables->stride + point] +=
                    weights[k / tables->rows][node] * fields[part][k % tables->rows];
        }
    }
}

/* Those that a stage visits for each layer. */
static int points_of(const struct cpu_tables *tables)
{
    return tables->model->image_count + (tables->stage == STAGE_POINTS ? tables->placed_count : 0);
}

static int steps_of(const struct cpu_tables *tables)
{
    int points = points_of(tables);
    return tables->stage == STAGE_MEMBERS   ? tables->layer_count
           : tables->stage == STAGE_PATCHES ? tables->levels * points
                                            : tables->layer_count * points;
}

static bool take_step(struct cpu_tables *tables, const struct cpu_kernels *kernels)
{
    int points = points_of(tables), step = tables->done;
    if (tables->stage == STAGE_PATCHES)
        return cpu_patch_build(tables, kernels, step);
    if (tables->stage == STAGE_MEMBERS) {
        tables->lanes = kernels->terms->lanes;
        store_members(tables, &tables->layers[step]);
        return true;
    }
    struct sample sample;
    struct cpu_layer *layer = &tables->layers[step / points];
    bool ok = sample_init(&sample, tables, kernels, layer);
    if (ok && tables->stage == STAGE_PARTS)
        choose_parts(&sample, layer, step % points);
    else if (ok)
        tabulate_point(&sample, step % points);
    sample_clear(&sample);
    return ok;
}

bool cpu_tables_ready(const struct cpu_tables *tables, int method)
{
    return !tables || __atomic_load_n(&tables->stage, __ATOMIC_ACQUIRE) >=
                          (lens_in_image_plane(method) ? STAGE_DONE : STAGE_PATCHES);
}

bool cpu_tables_build(struct cpu_tables *tables, const struct cpu_kernels *kernels, int method)
{
    double until = omp_get_wtime() + SLICE_SECONDS;
    while (!cpu_tables_ready(tables, method) && omp_get_wtime() < until) {
        if (tables->done >= steps_of(tables)) {
            __atomic_fetch_add(&tables->stage, 1,
                               __ATOMIC_RELEASE); /* other threads ask if they are ready */
            tables->done = 0;
        } else if (take_step(tables, kernels)) {
            tables->done++;
        } else {
            return false;
        }
    }
    return true;
}
