/* Chi-squared by the image and source methods: a row to a thread, with vectors over halos. */
#include "cpu/cpu_engine.h"

#include "lens/chi2/workspace.h"

#include <omp.h>
#include <string.h>

struct row {
    const struct cpu_kernels *kernels;
    const struct lens_resident *model;
    struct lens_workspace work;
};

static void probe(const struct row *row, bool precise, double x, double y, struct lens_field *field)
{
    const struct lens_resident *model = row->model;
    struct cpu_slots slots = {row->work.table.values, row->work.table.stride, model->slot_begin,
                              model->slot_end};
    if (precise) {
        row->kernels->twice->probe(&slots, x, y, field);
    } else {
        slots.values = row->work.floats;
        row->kernels->single->probe(&slots, x - model->anchor_x, y - model->anchor_y, field);
    }
}

static struct lens_image_result trace_image(const struct row *row, int index, bool details)
{
    const struct lens_image *image = &row->model->images[index];
    struct lens_trace trace =
        lens_trace_begin(row->work.sources[(int)image->family], image->x, image->y,
                         &row->work.fields[index], TRACE_FIRST_RADIUS);
    struct lens_field field;
    while (!lens_trace_done(&trace)) {
        probe(row, trace.precise, trace.next_x, trace.next_y, &field);
        lens_trace_feed(&trace, &field);
    }
    if (details) {
        probe(row, true, trace.at.x, trace.at.y, &field);
        lens_trace_refresh(&trace, &field);
    }
    return lens_traced_term(image, &trace);
}

static int prepare(const struct row *row, const double *parameters)
{
    const struct lens_resident *model = row->model;
    if (!lens_parameters_finite(model, parameters))
        return ROW_BAD_PARAMETER;
    for (int family = 0; family < model->family_count; family++)
        if (!lens_workspace_source(model, &row->work, parameters, family))
            return ROW_BAD_REDSHIFT;
    for (int slot = 0; slot < model->slot_begin[LENS_KINDS]; slot++)
        if (!lens_row_store(model, parameters, slot, row->work.table))
            return ROW_BAD_HALO;
    return ROW_OK;
}

static struct lens_row_result evaluate(const struct row *row, struct lens_chi2_options options,
                                       const double *parameters)
{
    const struct lens_resident *model = row->model;
    const struct lens_workspace *work = &row->work;
    int status = prepare(row, parameters);
    if (status != ROW_OK)
        return lens_row_refused(status);
    for (int i = 0; i < model->image_count; i++)
        probe(row, true, model->images[i].x, model->images[i].y, &work->fields[i]);
    for (int family = 0; family < model->family_count; family++)
        lens_workspace_barycentre(model, work, options.method, family);
    if (options.method != LENS_CHI2_SOURCE) {
        lens_workspace_round(model, work, 0, model->slot_begin[LENS_KINDS]);
        for (int i = 0; i < model->image_count; i++)
            work->images[i] = trace_image(row, i, options.details);
        for (int family = 0; family < model->family_count; family++)
            lens_flag_shared(model, family, work->images);
    }
    return lens_row_total(work->images, model->image_count, options.forbid_lost);
}

static void run_row(const struct cpu_engine *cpu, const struct engine_batch *batch, int index,
                    int thread)
{
    const struct lens_resident *model = batch->model;
    struct row row = {cpu->kernels, model, lens_workspace_at(model, cpu->rows.data, thread)};
    batch->results[index] =
        evaluate(&row, batch->options, batch->parameters + (size_t)index * model->parameter_count);
    if (batch->options.details)
        engine_batch_put_images(batch, index, row.work.images);
}

bool cpu_chi2(struct engine *engine, const struct engine_batch *batch, struct fault *fault)
{
    struct cpu_engine *cpu = engine->host;
    double work = batch->rows * lens_chi2_work(batch->model, batch->options.method);
    int team = lens_min(cpu_team(cpu, work), batch->rows);
    if (!cpu_buffer_reserve(&cpu->rows, team * lens_workspace_bytes(batch->model)))
        return fail_memory(fault);
    if (team <= 1) {
        for (int row = 0; row < batch->rows; row++)
            run_row(cpu, batch, row, 0);
        return true;
    }
#pragma omp parallel for num_threads(team) schedule(dynamic)
    for (int row = 0; row < batch->rows; row++)
        run_row(cpu, batch, row, omp_get_thread_num());
    return true;
}

bool cpu_chi2_with_sources(struct cpu_engine *cpu, const struct engine_batch *batch,
                           struct lens_source *sources, struct fault *fault)
{
    if (!cpu_chi2(&cpu->base, batch, fault))
        return false;
    memcpy(sources, lens_workspace_at(batch->model, cpu->rows.data, 0).sources,
           batch->model->family_count * sizeof *sources);
    return true;
}
