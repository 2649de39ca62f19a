/* Makes a row's halos and tables ready. */
#include "cpu/chi2/row.h"

void cpu_row_place(struct cpu_row *row, const struct cpu_kernels *kernels,
                   const struct lens_resident *model, const struct cpu_tables *tables,
                   struct lens_chi2_options options, void *memory)
{
    row->base = (struct lens_row){model, options, NULL, lens_workspace_in(model, memory)};
    row->kernels = kernels;
    row->tables = tables;
    row->bytes = row->base.work.bytes;
    size_t *used = &row->bytes, points = row->base.work.point_stride;
    size_t patches = tables ? (size_t)tables->levels * model->image_count : 0;
    row->tally = (struct engine_tally){0, 0};
    row->strata = LENS_CARVE(memory, used, struct cpu_stratum, tables ? tables->layer_count : 0);
    row->runs = LENS_CARVE(memory, used, struct cpu_run, model->run_count + CPU_MOST_LAYERS);
    row->outlines =
        LENS_CARVE(memory, used, struct cpu_outlines, model->run_count + CPU_MOST_LAYERS);
    row->first_run = LENS_CARVE(memory, used, int, model->plane_count);
    row->end_run = LENS_CARVE(memory, used, int, model->plane_count);
    row->patches = LENS_CARVE(memory, used, struct cpu_patch, patches);
    row->blended = LENS_CARVE(memory, used, bool, patches);
    row->x = LENS_CARVE(memory, used, double, points);
    row->y = LENS_CARVE(memory, used, double, points);
    row->fields = LENS_CARVE(memory, used, double, points *FIELD_ROWS);
    row->owners = LENS_CARVE(memory, used, int, points);
    row->sources = LENS_CARVE(memory, used, int, points);
    row->beams = LENS_CARVE(memory, used, struct beam, points);
    row->walks = LENS_CARVE(memory, used, struct lens_walk, model->image_count);
    if (!options.gradient && !options.jacobian)
        return;
    lens_adjoints_in(model, &row->base.work, &options, memory, used, row->base.adjoints);
    row->kept_fields = LENS_CARVE(memory, used, double, points *FIELD_ROWS *CPU_KEPT_FIELDS);
    if (options.jacobian)
        row->lanes = lens_lanes_in(model, &row->base.work, kernels->terms->lanes, memory, used);
}

/* Whether the tables stand in for a run. */
static bool take_stratum(struct cpu_row *row, const struct lens_run *run)
{
    for (int i = 0; row->tables && i < row->tables->layer_count; i++)
        if (row->tables->layers[i].run == run &&
            cpu_stratum_prepare(&row->strata[row->stratum_count], row->base.model,
                                &row->tables->layers[i], row->base.parameters)) {
            row->stratum_count++;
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
        row->direct_members += run->members;
        if (last >= row->first_run[plane] && row->runs[last].kind == run->kind &&
            row->runs[last].end == run->begin)
            row->runs[last].end = run->end;
        else
            row->runs[(*count)++] = (struct cpu_run){row->base.work.table.values,
                                                     (size_t)row->base.work.table.stride,
                                                     run->kind,
                                                     run->begin,
                                                     run->end,
                                                     1};
    }
    row->end_run[plane] = *count;
    for (int i = row->first_run[plane]; i < *count; i++)
        row->outlines[i] = (struct cpu_outlines){row->base.work.outlines,
                                                 row->runs[i].stride,
                                                 row->runs[i].begin,
                                                 row->runs[i].end,
                                                 {1, 1, 0, 0}};
    return true;
}

int cpu_row_prepare(struct cpu_row *row, const double *parameters)
{
    const struct lens_resident *model = row->base.model;
    row->base.parameters = parameters;
    row->stratum_count = row->direct_members = 0;
    int status = lens_row_check(&row->base), runs = 0;
    if (status != ROW_OK)
        return status;
    for (int source = 0; source < model->source_count; source++)
        if (!lens_row_place_source(&row->base, source))
            return ROW_BAD_REDSHIFT;
    for (int plane = model->plane_count - 1; plane >= 0; plane--)
        if (!prepare_plane(row, plane, &runs))
            return ROW_BAD_HALO;
    bool patches = row->stratum_count > 0 && lens_in_image_plane(row->base.options.method);
    row->levels = patches ? row->tables->levels : 0;
    memset(row->blended, 0, (size_t)row->levels * model->image_count);
    return ROW_OK;
}
