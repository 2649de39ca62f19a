/* Chi-squared of a whole batch in one launch: a block to a row, a warp to an image, and its lanes
 * over the halos. Traces iterate in single precision, and finish in double.
 */
#include "gpu/real.cuh"

#include "lens/chi2/workspace.h"

LENS_HOT double warp_total(double value)
{
    for (int step = WARP / 2; step > 0; step /= 2)
        value += __shfl_xor_sync(ALL_LANES, value, step);
    return value;
}

LENS_HOT float warp_total(float value)
{
    for (int step = WARP / 2; step > 0; step /= 2)
        value += __shfl_xor_sync(ALL_LANES, value, step);
    return value;
}

namespace f32
{
#include "gpu/probe.cuh"
}

namespace f64
{
#include "gpu/probe.cuh"
}

struct job {
    struct lens_resident model;
    struct engine_batch batch;
    char *workspace;
};

/* Every lane gets the same field, so the warp runs a trace in step. */
LENS_HOT struct lens_field probe(const struct lens_resident *model,
                                 const struct lens_workspace *work, bool precise, double x,
                                 double y)
{
    if (precise)
        return f64::probe(model, work->table.values, work->table.stride, x, y);
    return f32::probe(model, work->floats, work->table.stride, (float)(x - model->anchor_x),
                      (float)(y - model->anchor_y));
}

/* Whether this thread's part of the row is physical. */
LENS_HOT bool prepare_row(const struct lens_resident *model, const struct lens_workspace *work,
                          const double *parameters)
{
    bool ok = lens_parameters_finite(model, parameters);
    for (int family = (int)threadIdx.x; ok && family < model->family_count; family += THREADS)
        ok = lens_workspace_source(model, work, parameters, family);
    for (int slot = (int)threadIdx.x; ok && slot < model->slot_begin[LENS_KINDS]; slot += THREADS) {
        ok = lens_row_store(model, parameters, slot, work->table);
        lens_workspace_round(model, work, slot, slot + 1);
    }
    return ok;
}

LENS_HOT int why_unphysical(const struct lens_resident *model, const double *parameters)
{
    if (!lens_parameters_finite(model, parameters))
        return ROW_BAD_PARAMETER;
    for (int family = 0; family < model->family_count; family++)
        if (lens_row_efficiency(model, parameters, family) == 0)
            return ROW_BAD_REDSHIFT;
    return ROW_BAD_HALO;
}

LENS_HOT void trace_images(const struct lens_resident *model, const struct lens_workspace *work,
                           bool details)
{
    for (int i = (int)threadIdx.x / WARP; i < model->image_count; i += THREADS / WARP) {
        const struct lens_image *image = &model->images[i];
        struct lens_trace trace = lens_trace_begin(work->sources[(int)image->family], image->x,
                                                   image->y, &work->fields[i], TRACE_FIRST_RADIUS);
        while (!lens_trace_done(&trace)) {
            struct lens_field field = probe(model, work, trace.precise, trace.next_x, trace.next_y);
            lens_trace_feed(&trace, &field);
        }
        if (details) {
            struct lens_field field = probe(model, work, true, trace.at.x, trace.at.y);
            lens_trace_refresh(&trace, &field);
        }
        if (threadIdx.x % WARP == 0)
            work->images[i] = lens_traced_term(image, &trace);
    }
}

LENS_HOT void evaluate_row(const struct lens_resident *model, const struct lens_workspace *work,
                           struct lens_chi2_options options)
{
    for (int i = (int)threadIdx.x / WARP; i < model->image_count; i += THREADS / WARP) {
        struct lens_field field = probe(model, work, true, model->images[i].x, model->images[i].y);
        if (threadIdx.x % WARP == 0)
            work->fields[i] = field;
    }
    __syncthreads();
    for (int family = (int)threadIdx.x; family < model->family_count; family += THREADS)
        lens_workspace_barycentre(model, work, options.method, family);
    if (options.method != LENS_CHI2_SOURCE) {
        __syncthreads();
        trace_images(model, work, options.details);
        __syncthreads();
        for (int family = (int)threadIdx.x; family < model->family_count; family += THREADS)
            lens_flag_shared(model, family, work->images);
    }
    __syncthreads();
}

static __global__ void chi2_rows(struct job job)
{
    const struct lens_resident *model = &job.model;
    const struct engine_batch *batch = &job.batch;
    struct lens_workspace work = lens_workspace_at(model, job.workspace, (int)blockIdx.x);
    for (int row = (int)blockIdx.x; row < batch->rows; row += (int)gridDim.x) {
        const double *parameters = batch->parameters + (size_t)row * model->parameter_count;
        if (batch->options.details)
            work.images = batch->images + (size_t)row * model->image_count;
        bool unphysical = __syncthreads_or(!prepare_row(model, &work, parameters));
        if (!unphysical)
            evaluate_row(model, &work, batch->options);
        if (threadIdx.x == 0)
            batch->results[row] = unphysical ? lens_row_refused(why_unphysical(model, parameters))
                                             : lens_row_total(work.images, model->image_count,
                                                              batch->options.forbid_lost);
    }
}

cudaError_t gpu_chi2(const struct lens_resident *model, const struct engine_batch *batch,
                     char *workspace, int blocks, cudaStream_t stream)
{
    struct job job = {*model, *batch, workspace};
    job.batch.model = NULL;
    LAUNCH(chi2_rows, blocks, job, stream);
}
