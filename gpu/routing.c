/* Divides rows of chi-squared between the CPU and the device, by what each has been seen to take.
 */
#include "gpu/device.h"

#include "gpu/sample.h"

#include <omp.h>

/* A first guess at what the CPU gains from a model's tables, which the device does not have. */
#define TABLES_GAIN 8
/* The device must promise this part of the CPU's time, since a split has costs of its own. */
#define WORTHWHILE 0.9
/* Far from a fit, an image may take this many looks at the lens. A display allows about 2 s. */
#define MOST_LOOKS 1000
#define WATCHDOG_SECONDS 0.5

static struct gpu_timing *timing_of(struct gpu_engine *gpu, const struct engine_batch *batch)
{
    const struct lens_chi2_options *options = &batch->options;
    uint64_t key = 2 * (batch->model->serial * LENS_CHI2_METHODS + options->method) +
                   (options->gradient || options->jacobian);
    struct gpu_timing *timing = &gpu->timings[key % GPU_TIMINGS];
    double work = lens_chi2_work(batch->model, options);
    if (timing->key != key)
        *timing =
            (struct gpu_timing){key, work * gpu->usual.thread / (batch->tables ? TABLES_GAIN : 1),
                                work * gpu->usual.block};
    return timing;
}

/* The time of some rows on one side, in units of one row's by one block or thread. */
static double length_of(const struct gpu_engine *gpu, const struct engine_batch *batch, int rows,
                        bool on_device)
{
    if (!on_device || rows == 0)
        return lens_divide_up(rows, gpu->base.host->threads);
    struct gpu_layout layout = gpu_batch_layout(gpu, batch, rows);
    int blocks = lens_min(rows, layout.round) * layout.spread;
    return (double)lens_divide_up(rows, layout.round) * lens_divide_up(blocks, gpu->processors) /
           layout.spread;
}

/* By the card's own figures and not by a measurement, so that it is the same in every run. */
static bool would_trip_watchdog(const struct gpu_engine *gpu, const struct engine_batch *batch)
{
    const struct lens_resident *model = batch->model;
    double looks =
        lens_in_image_plane(batch->options.method) || model->search_count ? MOST_LOOKS : 1;
    double pairs = 2 * model->cost * (looks + model->parameter_count) * model->image_count;
    return gpu->has_watchdog && pairs / gpu_batch_layout(gpu, batch, 1).spread >
                                    WATCHDOG_SECONDS * gpu->nominal_rate / gpu->processors;
}

int gpu_route(struct gpu_engine *gpu, const struct engine_batch *batch)
{
    if (gpu->base.on_trial)
        return batch->rows;
    if (gpu->options.route == ROUTE_TO_CPU || would_trip_watchdog(gpu, batch))
        return 0;
    if (gpu->options.route == ROUTE_TO_GPU || gpu->options.always)
        return batch->rows;
    const struct gpu_timing *timing = timing_of(gpu, batch);
    double least = WORTHWHILE * timing->thread * length_of(gpu, batch, batch->rows, false);
    int best = 0;
    for (int rows = batch->rows; rows > 0; rows -= 1 + rows / 64) {
        double seconds =
            fmax(gpu->launch_seconds + timing->block * length_of(gpu, batch, rows, true),
                 timing->thread * length_of(gpu, batch, batch->rows - rows, false));
        if (seconds < least) {
            least = seconds;
            best = rows;
        }
    }
    return best;
}

void gpu_route_learn(struct gpu_engine *gpu, const struct engine_batch *batch, bool on_device,
                     double seconds)
{
    struct gpu_timing *timing = timing_of(gpu, batch);
    if (on_device)
        seconds = fmax(seconds - gpu->launch_seconds, seconds / 10);
    gpu_follow(on_device ? &timing->block : &timing->thread,
               seconds / length_of(gpu, batch, batch->rows, on_device));
}

/* The least of a few, since the first loads the kernel. Infinite on failure. */
static double time_row(struct gpu_engine *gpu, const struct engine_batch *batch, bool on_device,
                       struct fault *fault)
{
    struct engine *cpu = &gpu->base.host->base;
    double least = INFINITY, unused;
    for (int i = 0; i < 3; i++) {
        double start = omp_get_wtime();
        if (!(on_device ? gpu_batch_start(gpu, batch) && gpu_batch_finish(gpu, batch, &unused)
                        : cpu->ops->chi2(cpu, batch, fault)))
            return INFINITY;
        least = fmin(least, omp_get_wtime() - start);
    }
    return least;
}

bool gpu_calibrate(struct gpu_engine *gpu, struct fault *fault)
{
    static const double refused = -1, velocity = SAMPLE_VELOCITY;
    struct lens_resident *model = sample_model(fault);
    if (!model)
        return false;
    struct lens_row_result result;
    struct engine_batch batch = {
        model, {.method = LENS_CHI2_IMAGE}, &refused, .rows = 1, .results = &result};
    double work = lens_chi2_work(model, &batch.options);
    gpu->launch_seconds = time_row(gpu, &batch, true, fault);
    batch.parameters = &velocity;
    double whole = time_row(gpu, &batch, true, fault);
    gpu->usual.block =
        fmax(whole - gpu->launch_seconds, whole / 10) / length_of(gpu, &batch, 1, true) / work;
    gpu->usual.thread = time_row(gpu, &batch, false, fault) / work;
    lens_resident_destroy(model);
    return isfinite(gpu->launch_seconds + whole + gpu->usual.thread);
}
