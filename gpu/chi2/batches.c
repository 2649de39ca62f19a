/* Batches of chi-squared, and the order of a row's phases. */
#include "gpu/device.h"

#include <string.h>

enum { LEAST_WORKSPACE = 16 << 20, MOST_WAVES = 4 };

#define WATCHDOG_SECONDS 0.5 /* a display allows about 2 */

/* By the card's own figures and not by a measurement, so that it is the same in every run. Far from
 * a fit, every search may spend its whole allowance, by direct sums. */
double gpu_safe_rows(const struct gpu_engine *gpu, const struct lens_resident *model, int method)
{
    if (!gpu->has_watchdog)
        return INFINITY;
    double allowance = lens_search_allowance(model),
           of_item = model->search_count ? 8 * allowance : 0;
    double of_image = 1 + lens_in_image_plane(method) * allowance;
    double looks = WATCHDOG_SECONDS * gpu->nominal_rate / (2 * model->cost + 1);
    double of_warp = fmax(of_image * lens_max(model->largest_family, 3), of_item) + GPU_WARP;
    if (of_warp > looks / gpu->processors)
        return 0;
    return looks / (of_image * model->image_count + of_item * model->search_count +
                    model->placed_count + 1);
}

struct gpu_layout gpu_batch_layout(const struct gpu_engine *gpu, const struct gpu_kept *model,
                                   const struct lens_chi2_options *options)
{
    const struct gpu_model *like = model->like;
    struct gpu_row sized;
    struct gpu_layout layout = {.row_bytes = gpu_row_place(&sized, like, options, NULL)};
    int images = like->resident.image_count;
    int warps = options->method == LENS_CHI2_JOINT     ? like->bunch_count
                : lens_in_image_plane(options->method) ? images
                                                       : lens_divide_up(images, GPU_WARP);
    layout.wave = lens_divide_up(GPU_RESIDENT_WARPS * gpu->processors, lens_max(warps, 1));
    double room =
        fmax(((double)gpu->options.memory_budget - (double)gpu->stack_bytes) / 2, LEAST_WORKSPACE);
    double most = fmin(fmin(room / (double)layout.row_bytes, layout.wave * MOST_WAVES),
                       gpu_safe_rows(gpu, &like->resident, options->method));
    layout.round = lens_max((int)ldexp(most, -gpu->halvings), 1);
    layout.wave = lens_min(layout.wave, layout.round);
    return layout;
}

bool gpu_begin_rows(struct gpu_engine *gpu, const struct engine_batch *batch, struct gpu_rows *rows,
                    const struct gpu_model **like, int *round)
{
    const struct gpu_kept *model = gpu_use_model(gpu, batch);
    if (!model)
        return false;
    /* Room for a whole round from the start, so that a larger batch allocates no more. */
    struct gpu_layout layout = gpu_batch_layout(gpu, model, &batch->options);
    size_t bytes = layout.round * layout.row_bytes;
    if (bytes > gpu->workspace.bytes)
        gpu_make_room(gpu, model, bytes - gpu->workspace.bytes);
    if (!gpu_reserve(gpu, &gpu->workspace, bytes))
        return false;
    *rows = (struct gpu_rows){(const struct gpu_model *)model->memory.data, *batch,
                              gpu->workspace.data, layout.row_bytes, !gpu->options.all_doubles};
    *like = model->like;
    *round = layout.round;
    return true;
}

bool gpu_queue_rows(struct gpu_engine *gpu, const struct gpu_model *like, struct gpu_rows rows)
{
    const struct lens_row shape = {&like->resident, rows.batch.options};
    int images = shape.model->image_count, own = shape.model->first_prediction - images;
    cudaStream_t stream = gpu->streams[STREAM_BATCH];
    return CHECK(gpu, gpu_prepare_rows(like, rows, stream)) &&
           CHECK(gpu, gpu_trace_points(rows, 0, images, stream)) &&
           (shape.options.method == LENS_CHI2_JOINT
                ? CHECK(gpu, gpu_descend_jointly(like, rows, stream))
                : CHECK(gpu, gpu_find_sources(like, rows, stream))) &&
           CHECK(gpu, gpu_search_rows(like, rows, stream)) &&
           CHECK(gpu,
                 gpu_trace_points(rows, images, own + lens_row_traces_predictions(&shape) * images,
                                  stream)) &&
           CHECK(gpu, gpu_score_rows(like, rows, stream)) &&
           (!(shape.options.gradient || shape.options.jacobian) ||
            CHECK(gpu, gpu_differentiate_rows(like, rows, stream)));
}

bool gpu_batch_start(struct gpu_engine *gpu, const struct engine_batch *batch)
{
    struct gpu_rows rows;
    const struct gpu_model *like;
    int round;
    size_t in = sizeof(double) * batch->rows * batch->model->parameter_count;
    size_t out = batch->rows * engine_row_bytes(batch->model, &batch->options);
    if (!gpu_reserve_mirror(gpu, &gpu->input, in) || !gpu_reserve_mirror(gpu, &gpu->output, out) ||
        !gpu_begin_rows(gpu, batch, &rows, &like, &round))
        return false;
    if (in > 0)
        memcpy(gpu->input.host.data, batch->parameters, in);
    struct engine_batch there = *batch;
    there.parameters = (const double *)gpu->input.device.data;
    engine_batch_place(&there, gpu->output.device.data, batch->rows);
    cudaStream_t stream = gpu->streams[STREAM_BATCH];
    bool ok = CHECK(gpu, cudaEventRecord(gpu->batch_events[0], stream)) &&
              gpu_upload(gpu, &gpu->input, in, STREAM_BATCH);
    for (int first = 0; ok && first < batch->rows; first += round) {
        rows.batch = engine_batch_from(&there, first);
        rows.batch.rows = lens_min(rows.batch.rows, round);
        ok = gpu_queue_rows(gpu, like, rows);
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
