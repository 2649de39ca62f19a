/* Lists of points, batches of chi-squared, and the models that stay on the device for them. */
#include "gpu/device.h"

#include <string.h>

enum { MOST_WORKSPACE = 256 << 20 };

bool gpu_points(struct gpu_engine *gpu, const struct lens_plan *plan,
                const struct engine_points *points)
{
    size_t bytes = 2 * sizeof(double) * points->count;
    size_t out = lens_map_planes(&plan->map) * sizeof(double) * points->count;
    if (!gpu_use_plan(gpu, plan) || !gpu_reserve_mirror(gpu, &gpu->input, bytes) ||
        !gpu_reserve_mirror(gpu, &gpu->output, out))
        return false;
    memcpy(gpu->input.host.data, points->xy, bytes);
    struct engine_points there = {(double *)gpu->input.device.data, points->count,
                                  (double *)gpu->output.device.data};
    const struct gpu_plan *halos = &gpu->plan;
    cudaStream_t stream = gpu->streams[STREAM_BATCH];
    bool single = plan->arithmetic == LENS_SINGLE;
    if (!gpu_upload(gpu, &gpu->input, bytes, STREAM_BATCH) ||
        !CHECK(gpu, gpu_sum_points(halos, single ? &halos->coarse : &halos->all, single, false,
                                   &there, stream)) ||
        (single && lens_set_size(&halos->fine) > 0 &&
         !CHECK(gpu, gpu_sum_points(halos, &halos->fine, false, true, &there, stream))) ||
        !gpu_download(gpu, &gpu->output, 0, out, STREAM_BATCH) || !gpu_wait(gpu, STREAM_BATCH))
        return false;
    memcpy(points->out, gpu->output.host.data, out);
    return true;
}

/* A free entry, after evicting the least recently used until `bytes` more fit in the budget. */
static struct gpu_model *make_room(struct gpu_engine *gpu, size_t bytes)
{
    for (;;) {
        struct gpu_model *vacant = NULL, *oldest = NULL;
        size_t used = 0;
        for (struct gpu_model *entry = gpu->models; entry < gpu->models + GPU_MODELS; entry++) {
            used += entry->memory.bytes;
            if (!entry->memory.data)
                vacant = entry;
            else if (!oldest || entry->last_use < oldest->last_use)
                oldest = entry;
        }
        if (!oldest || (vacant && used + bytes <= gpu->options.model_budget))
            return vacant;
        gpu_release(gpu, &oldest->memory);
    }
}

/* NULL on failure. */
static const struct lens_resident *on_device(struct gpu_engine *gpu,
                                             const struct lens_resident *model)
{
    struct gpu_model *entry = gpu->models;
    while (entry < gpu->models + GPU_MODELS &&
           !(entry->memory.data && entry->moved.serial == model->serial))
        entry++;
    if (entry == gpu->models + GPU_MODELS) {
        entry = make_room(gpu, model->bytes);
        entry->moved.serial = 0;
        if (!gpu_reserve(gpu, &entry->memory, model->bytes) ||
            !gpu_reserve_mirror(gpu, &gpu->input, model->bytes))
            return NULL;
        memcpy(gpu->input.host.data, model->block, model->bytes);
        if (!gpu_upload(gpu, &(struct gpu_mirror){entry->memory, gpu->input.host}, model->bytes,
                        STREAM_BATCH) ||
            !gpu_wait(gpu, STREAM_BATCH))
            return NULL;
        entry->moved = lens_resident_moved(model, entry->memory.data);
    }
    entry->last_use = ++gpu->uses;
    return &entry->moved;
}

static int blocks_for(const struct gpu_engine *gpu, size_t block_bytes)
{
    return lens_min(gpu->most_blocks, lens_max((int)(MOST_WORKSPACE / block_bytes), 1));
}

/* Few rows share all the blocks. Under a watchdog so do many, which keeps each launch short. */
struct gpu_layout gpu_batch_layout(const struct gpu_engine *gpu, const struct engine_batch *batch,
                                   int rows)
{
    size_t each = gpu_block_in(batch->model, &batch->options, NULL, 0).bytes;
    int blocks = blocks_for(gpu, each), spare = gpu->has_watchdog ? blocks : blocks / rows;
    int spread = lens_max(lens_min(spare, gpu_widest_spread(batch->model)), 1);
    return (struct gpu_layout){spread, blocks / spread, each};
}

bool gpu_batch_start(struct gpu_engine *gpu, const struct engine_batch *batch)
{
    const struct lens_resident *model = on_device(gpu, batch->model);
    if (!model)
        return false;
    size_t rows = (size_t)batch->rows, in = rows * model->parameter_count * sizeof(double);
    size_t out = rows * engine_row_bytes(batch->model, &batch->options);
    struct gpu_layout layout = gpu_batch_layout(gpu, batch, batch->rows);
    /* Room for every block from the start, so that a larger batch allocates no more of it. */
    if (!gpu_reserve_mirror(gpu, &gpu->input, in) || !gpu_reserve_mirror(gpu, &gpu->output, out) ||
        !gpu_reserve(gpu, &gpu->workspace,
                     blocks_for(gpu, layout.block_bytes) * layout.block_bytes))
        return false;
    memcpy(gpu->input.host.data, batch->parameters, in);
    struct engine_batch there = *batch;
    there.parameters = (const double *)gpu->input.device.data;
    engine_batch_place(&there, gpu->output.device.data, rows);
    cudaStream_t stream = gpu->streams[STREAM_BATCH];
    bool ok = CHECK(gpu, cudaEventRecord(gpu->batch_events[0], stream)) &&
              gpu_upload(gpu, &gpu->input, in, STREAM_BATCH);
    for (int first = 0; ok && first < batch->rows; first += layout.round) {
        struct engine_batch round = engine_batch_from(&there, first);
        round.rows = lens_min(round.rows, layout.round);
        ok = CHECK(gpu, gpu_chi2(model, &round, gpu->workspace.data, layout.spread, stream));
    }
    return ok && gpu_download(gpu, &gpu->output, 0, out, STREAM_BATCH) &&
           CHECK(gpu, cudaEventRecord(gpu->batch_events[1], stream));
}

bool gpu_batch_finish(struct gpu_engine *gpu, const struct engine_batch *batch, double *seconds)
{
    float milliseconds = 0;
    if (!gpu_wait(gpu, STREAM_BATCH) ||
        !CHECK(gpu,
               cudaEventElapsedTime(&milliseconds, gpu->batch_events[0], gpu->batch_events[1])))
        return false;
    *seconds = milliseconds / 1e3;
    struct engine_batch there = *batch;
    engine_batch_place(&there, gpu->output.host.data, batch->rows);
    engine_batch_copy(batch, &there);
    for (int row = 0; row < batch->rows; row++) {
        struct engine_batch own = engine_batch_from(batch, row);
        if (own.images && !lens_row_has_images(own.results))
            memset(own.images, 0, batch->model->image_count * sizeof *own.images);
        if (own.results->status != ROW_OK)
            engine_batch_clear_derivatives(&own);
    }
    return true;
}
