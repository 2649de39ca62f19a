#include "daemon/jobs/chains.h"

#include "cpu/tables/tables.h"

#include <stdlib.h>

static bool begin_chains(struct job *job)
{
    const struct proto_request *request = &job->request;
    if (!job->chains)
        job->chains = cpu_chains_new(&request->task, request->values, request->count,
                                     (double *)job->payload->data);
    return job->chains;
}

static struct engine_batch row_of(struct job *job)
{
    return (struct engine_batch){.model = job->model->resident,
                                 .options = job->request.chi2,
                                 .rows = 1,
                                 .tables = job->model->tables,
                                 .tally = &job->slice_tally};
}

bool job_advance_chains(struct job *job, struct engine *engine, bool *done, struct fault *fault)
{
    const struct proto_request *request = &job->request;
    if (!begin_chains(job))
        return fail_memory(fault);
    const struct engine_batch like = row_of(job);
    const struct model *whole = request->task.guided ? job->model->whole : NULL;
    const struct engine_batch exact = {
        .model = whole ? whole->resident : NULL,
        .options = {request->chi2.method, .softening = request->chi2.softening},
        .rows = 1,
        .tables = whole ? whole->tables : NULL};
    double start = proto_now();
    if (!cpu_chains_advance(job->chains, engine->host, &like, whole ? &exact : NULL,
                            &job->slice_rows, done, fault))
        return false;
    if (job_suits_device(job) && job->slice_rows > 0)
        job->model->host_seconds = (proto_now() - start) / job->slice_rows *
                                   lens_min(engine->host->threads, request->count);
    return true;
}

bool job_suits_device(const struct job *job)
{
    return job->request.op == OP_SAMPLE && !job->request.task.guided &&
           job->model->resident->parameter_count > 0 && !job_awaits_tables(job);
}

bool jobs_move_together(struct job *const *jobs, int count, struct engine *engine)
{
    struct engine_chains all = {row_of(*jobs), calloc(FIT_MAX_CHAINS, sizeof *all.chains), 0,
                                jobs[0]->model->host_seconds};
    jobs[0]->model->host_seconds = 0;
    for (int i = 0; i < count; i++) {
        jobs[i]->slice_rows = 0;
        jobs[i]->slice_tally = (struct engine_tally){0, 0};
        if (all.chains && begin_chains(jobs[i]))
            all.count += cpu_chains_list(jobs[i]->chains, all.chains + all.count,
                                         FIT_MAX_CHAINS - all.count);
    }
    bool moved = all.count > 0 && engine->ops->sample(engine, &all);
    for (int i = 0, at = 0; moved && i < count; i++)
        for (; at < all.count && all.chains[at].task == &jobs[i]->request.task; at++) {
            jobs[i]->slice_rows += all.chains[at].rows;
            jobs[i]->used_device = true;
        }
    free(all.chains);
    return moved;
}
