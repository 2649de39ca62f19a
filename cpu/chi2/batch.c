#include "cpu/chi2/batch.h"

#include "cpu/chi2/locate.h"

#include <omp.h>

static struct lens_row_result evaluate(struct cpu_row *row, const double *parameters)
{
    int status = cpu_row_prepare(row, parameters);
    if (status != ROW_OK)
        return lens_row_refused(status);
    cpu_row_locate(row);
    for (int source = 0; source < row->base.model->source_count; source++)
        lens_row_score_source(&row->base, source);
    return lens_row_result(&row->base);
}

void cpu_chi2_row(struct cpu_row *row, const struct engine_batch *batch)
{
    *batch->results = evaluate(row, batch->parameters);
    if (batch->options.details)
        engine_batch_put_images(batch, 0, row->base.work.images);
    if (batch->results->status != ROW_OK)
        engine_batch_clear_derivatives(batch);
    else if (batch->gradients || batch->jacobians)
        cpu_row_differentiate(row, batch->gradients, batch->jacobians);
}

void cpu_chi2_tally(const struct cpu_row *row, const struct engine_batch *batch)
{
    if (!batch->tally)
        return;
#pragma omp atomic
    batch->tally->rays += row->tally.rays;
#pragma omp atomic
    batch->tally->direct += row->tally.direct;
}

/* Rows are taken in order, so those that are done when the time is up are the first. */
static void run_rows(const struct cpu_engine *cpu, const struct engine_batch *batch, void *memory,
                     double until, int *next)
{
    struct cpu_row row;
    cpu_row_place(&row, cpu->kernels, batch->model, batch->tables, batch->options, memory);
    do {
        int index;
#pragma omp atomic capture
        index = (*next)++;
        if (index >= batch->rows)
            break;
        struct engine_batch own = engine_batch_from(batch, index);
        cpu_chi2_row(&row, &own);
    } while (!batch->done || omp_get_wtime() < until);
    cpu_chi2_tally(&row, batch);
}

bool cpu_chi2(struct engine *engine, const struct engine_batch *batch, struct fault *fault)
{
    struct cpu_engine *cpu = engine->host;
    struct cpu_row sized;
    cpu_row_place(&sized, cpu->kernels, batch->model, batch->tables, batch->options, NULL);
    double work = batch->rows * lens_chi2_work(batch->model, &batch->options);
    int team = lens_min(cpu_team(cpu, batch->tables ? work / 10 : work), batch->rows), next = 0;
    team = (int)fmax(fmin(team, (double)cpu->most_row_bytes / (double)sized.bytes), 1);
    char *memory = cpu_buffer_reserve(&cpu->rows, team * sized.bytes);
    if (!memory)
        return fail_memory(fault);
    double until = omp_get_wtime() + ENGINE_BATCH_SECONDS;
    if (team == 1) {
        run_rows(cpu, batch, memory, until, &next);
    } else {
#pragma omp parallel num_threads(team)
        run_rows(cpu, batch, memory + omp_get_thread_num() * sized.bytes, until, &next);
    }
    if (batch->done)
        *batch->done = lens_min(next, batch->rows);
    return true;
}

bool cpu_chi2_with_sources(struct cpu_engine *cpu, const struct engine_batch *batch,
                           struct lens_source *sources, struct fault *fault)
{
    if (!cpu_chi2(&cpu->base, batch, fault))
        return false;
    struct lens_workspace work = lens_workspace_in(batch->model, cpu->rows.data);
    for (int i = 0; i < batch->model->family_count; i++)
        sources[i] =
            (struct lens_source){work.origins[i].x, work.origins[i].y,
                                 lens_plane_efficiency(work.planes[0], work.origins[i].focus)};
    return true;
}
