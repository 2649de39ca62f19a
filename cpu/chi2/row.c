/* Makes a row's halos and tables ready. */
#include "cpu/chi2/row.h"

static struct lens_table carve_table(void *memory, size_t *used, int count)
{
    int stride = lens_stride_for(count);
    return (struct lens_table){LENS_CARVE(memory, used, double, (size_t)stride *TABLE_ROWS),
                               stride};
}

void cpu_row_place(struct cpu_row *row, const struct cpu_kernels *kernels,
                   const struct lens_resident *model, const struct cpu_tables *tables,
                   struct lens_chi2_options options, void *memory)
{
    row->base = (struct lens_row){model, options, NULL, lens_workspace_in(model, memory)};
    row->kernels = kernels;
    row->tables = tables;
    row->bytes = row->base.work.bytes;
    bool patches = tables && tables->has_patches && lens_in_image_plane(options.method);
    size_t *used = &row->bytes, points = row->base.work.point_stride;
    int near = patches ? tables->near_count : 0;
    row->runs = LENS_CARVE(memory, used, struct cpu_run, model->run_count + CPU_MOST_LAYERS);
    row->outlines =
        LENS_CARVE(memory, used, struct cpu_outlines, model->run_count + CPU_MOST_LAYERS);
    row->first_run = LENS_CARVE(memory, used, int, model->plane_count);
    row->end_run = LENS_CARVE(memory, used, int, model->plane_count);
    row->near = carve_table(memory, used, near);
    row->pairs = LENS_CARVE(memory, used, double, (size_t)row->near.stride *(2 + FIELD_PSI));
    row->patches = LENS_CARVE(memory, used, struct cpu_patch, patches ? model->image_count : 0);
    row->x = LENS_CARVE(memory, used, double, points);
    row->y = LENS_CARVE(memory, used, double, points);
    row->fields = LENS_CARVE(memory, used, double, points *FIELD_ROWS);
    row->owners = LENS_CARVE(memory, used, int, points);
    row->sources = LENS_CARVE(memory, used, int, points);
    row->beams = LENS_CARVE(memory, used, struct beam, points);
    row->walks = LENS_CARVE(memory, used, struct lens_walk, model->image_count);
    if (!options.gradient && !options.jacobian)
        return;
    row->moved = carve_table(memory, used, model->halo_count);
    row->near_moved = carve_table(memory, used, near);
    row->unmoved = LENS_CARVE(memory, used, double, points *FIELD_ROWS);
    row->lanes = lens_lanes_in(model, &row->base.work, kernels->terms->width,
                               memory ? (char *)memory + row->bytes : NULL);
    row->bytes += row->lanes.bytes;
}

void cpu_row_store_stratum(struct cpu_row *row, struct cpu_stratum *stratum)
{
    const struct lens_run *run = stratum->layer->run;
    for (int slot = run->begin; slot < run->end && !stratum->stored; slot++)
        lens_row_store(&row->base, slot, false);
    stratum->stored = true;
}

void cpu_row_store_near(const struct cpu_row *row, const struct cpu_layer *layer,
                        const struct cpu_blend *blend, struct lens_table to)
{
    const struct cpu_near *near = row->tables->near;
    int first = layer->near_begin[0], end = layer->near_begin[row->base.model->image_count];
    for (int entry = first; entry < end; entry++) {
        if (near[entry].earlier >= 0)
            continue;
        struct lens_halo halo = row->tables->halos[near[entry].slot];
        halo.cut *= blend->cut;
        lens_table_store(to, entry, &halo);
    }
    for (int entry = first; entry < end; entry++)
        for (int i = 0; near[entry].earlier >= 0 && i < TABLE_ROWS; i++)
            lens_table_row(to, i)[entry] = lens_table_row(to, i)[near[entry].earlier];
}

int cpu_patch_terms(const struct cpu_layer *layer, int image, const struct cpu_blend *blend,
                    const struct cpu_patch_term **terms, double *weights, int count)
{
    size_t index = (size_t)image * layer->pieces + blend->piece;
    for (int k = 0; k < layer->kept[index]; k++) {
        terms[count] = &layer->patches[index * layer->terms + k];
        weights[count++] = blend->weights[k];
    }
    return count;
}

static void prepare_patches(struct cpu_row *row)
{
    const struct lens_resident *model = row->base.model;
    for (int i = 0; i < row->stratum_count; i++)
        cpu_row_store_near(row, row->strata[i].layer, &row->strata[i].blend, row->near);
    for (int image = 0; image < model->image_count; image++) {
        const struct cpu_patch_term *terms[CPU_MOST_LAYERS * CPU_CUT_TERMS];
        double weights[CPU_MOST_LAYERS * CPU_CUT_TERMS], reach = row->tables->reaches[image];
        struct cpu_patch *patch = &row->patches[image];
        int count = 0;
        for (int i = 0; i < row->stratum_count && reach > 0; i++)
            count = cpu_patch_terms(row->strata[i].layer, image, &row->strata[i].blend, terms,
                                    weights, count);
        row->kernels->fields->blend(patch, terms, weights, count);
        patch->x = model->images[image].x;
        patch->y = model->images[image].y;
        patch->inverse_reach = reach > 0 ? 1 / reach : 0;
    }
}

/* Whether the tables stand in for a run. */
static bool take_stratum(struct cpu_row *row, const struct lens_run *run)
{
    for (int i = 0; row->tables && i < row->tables->layer_count; i++) {
        const struct cpu_layer *layer = &row->tables->layers[i];
        if (layer->run != run)
            continue;
        struct lens_group group = {0};
        if (run->group >= 0)
            group = lens_row_group(row->base.model, row->base.parameters, run->group);
        if (!cpu_layer_covers(layer, &group))
            return false;
        struct cpu_stratum *stratum = &row->strata[row->stratum_count++];
        *stratum = (struct cpu_stratum){layer, cpu_layer_blend(layer, &group, -1), false};
        return true;
    }
    return false;
}

/* Runs of one kind that follow each other are summed as one. */
static bool prepare_plane(struct cpu_row *row, int plane, int *count)
{
    const struct lens_resident *model = row->base.model;
    row->first_run[plane] = *count;
    for (int i = model->planes[plane].first_run; i < model->planes[plane].end_run; i++) {
        const struct lens_run *run = &model->runs[i];
        if (take_stratum(row, run))
            continue;
        for (int slot = run->begin; slot < run->end; slot++)
            if (!lens_row_store(&row->base, slot, lens_row_searches(&row->base)))
                return false;
        int last = *count - 1;
        if (last >= row->first_run[plane] && row->runs[last].kind == run->kind &&
            row->runs[last].end == run->begin)
            row->runs[last].end = run->end;
        else
            row->runs[(*count)++] =
                cpu_run_of(row->base.work.table, run->kind, run->begin, run->end, 1);
    }
    row->end_run[plane] = *count;
    for (int i = row->first_run[plane]; i < *count; i++)
        row->outlines[i] = (struct cpu_outlines){row->base.work.outlines,
                                                 row->runs[i].stride,
                                                 row->runs[i].begin,
                                                 row->runs[i].end,
                                                 1,
                                                 1};
    return true;
}

int cpu_row_prepare(struct cpu_row *row, const double *parameters)
{
    const struct lens_resident *model = row->base.model;
    row->base.parameters = parameters;
    row->stratum_count = 0;
    int status = lens_row_check(&row->base), runs = 0;
    if (status != ROW_OK)
        return status;
    for (int source = 0; source < model->source_count; source++)
        if (!lens_row_place_source(&row->base, source))
            return ROW_BAD_REDSHIFT;
    for (int plane = model->plane_count - 1; plane >= 0; plane--)
        if (!prepare_plane(row, plane, &runs))
            return ROW_BAD_HALO;
    row->has_patches = row->stratum_count > 0 && row->tables->has_patches &&
                       lens_in_image_plane(row->base.options.method);
    if (row->has_patches)
        prepare_patches(row);
    return ROW_OK;
}
