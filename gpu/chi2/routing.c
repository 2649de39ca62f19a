/* Divides rows of chi-squared between the CPU and the device, by what each has been seen to take.
 */
#include "gpu/device.h"

#include "gpu/sample.h"

#include <omp.h>

/* A first guess at what either side gains from a model's tables. */
#define TABLES_GAIN 8
/* The device must promise this part of the CPU's time, since a split has costs of its own. */
#define WORTHWHILE 0.9
/* Calls after which a side that gets no rows is timed again. The wait doubles each time. */
enum { LEAST_PATIENCE = 8, MOST_PATIENCE = 512 };

static struct gpu_timing *timing_of(struct gpu_engine *gpu, const struct engine_batch *batch)
{
    const struct lens_chi2_options *options = &batch->options;
    uint64_t key = 3 * (batch->model->serial * LENS_CHI2_METHODS + options->method) +
                   (options->jacobian ? 2 : options->gradient);
    struct gpu_timing *timing = &gpu->timings[key % GPU_TIMINGS];
    double work = lens_chi2_work(batch->model, options) / (batch->tables ? TABLES_GAIN : 1);
    if (timing->key != key)
        *timing = (struct gpu_timing){key,
                                      {work * gpu->usual[ON_HOST], work * gpu->usual[ON_DEVICE]},
                                      .patience = LEAST_PATIENCE};
    return timing;
}

/* The time of some rows on one side, in units of one row's by a thread, or of one wave's. */
static double length_of(const struct gpu_engine *gpu, struct gpu_layout layout, int rows, int side)
{
    if (side == ON_HOST || rows == 0)
        return lens_divide_up(rows, gpu->base.host->threads);
    return fmax((double)rows / layout.wave, 1);
}

static double seconds_of(const struct gpu_engine *gpu, const struct gpu_timing *timing,
                         struct gpu_layout layout, int rows, int side)
{
    return (side == ON_DEVICE && rows > 0 ? gpu->launch_seconds : 0) +
           timing->seconds[side] * length_of(gpu, layout, rows, side);
}

/* False if the device cannot take such rows. */
static bool find_layout(struct gpu_engine *gpu, const struct engine_batch *batch,
                        struct gpu_layout *layout)
{
    if (gpu->lost ||
        (!gpu->base.on_trial && (gpu->options.route == ROUTE_TO_CPU ||
                                 gpu_safe_rows(gpu, batch->model, batch->options.method) < 1)))
        return false;
    const struct gpu_kept *model = gpu_know_model(gpu, batch);
    if (!model)
        return false;
    *layout = gpu_batch_layout(gpu, model, &batch->options);
    return gpu->base.on_trial || model->bytes + layout->row_bytes <= gpu->options.memory_budget;
}

static bool takes_all(const struct gpu_engine *gpu)
{
    return gpu->base.on_trial || gpu->options.route == ROUTE_TO_GPU || gpu->options.always;
}

/* Counts a call that would leave a side idle. Its cost may be from rows that were much harder, so
 * it is timed again at once if the other side's has fallen. */
static bool is_due(struct gpu_timing *timing, int idle)
{
    double other = timing->seconds[!idle];
    timing->dearest[!idle] = fmax(timing->dearest[!idle], other);
    bool eased = other < timing->dearest[!idle] / 2;
    if (++timing->idle_calls < timing->patience && !eased)
        return false;
    timing->patience = eased ? LEAST_PATIENCE : lens_min(2 * timing->patience, MOST_PATIENCE);
    timing->idle_calls = 0;
    timing->dearest[!idle] = other;
    timing->stale[idle] = true;
    return true;
}

int gpu_route(struct gpu_engine *gpu, struct engine_batch *batch)
{
    struct gpu_layout layout;
    if (!find_layout(gpu, batch, &layout))
        return 0;
    /* A launch cannot be called back, so a batch that may stop early gets one round. */
    int most = batch->done ? lens_min(batch->rows, layout.round) : batch->rows;
    if (takes_all(gpu))
        return batch->rows = most;
    struct gpu_timing *timing = timing_of(gpu, batch);
    if (most < batch->rows && timing->seconds[ON_DEVICE] < timing->seconds[ON_HOST] * layout.wave)
        batch->rows = (int)fmin(batch->rows,
                                most + gpu->base.host->threads *
                                           floor(seconds_of(gpu, timing, layout, most, ON_DEVICE) /
                                                 timing->seconds[ON_HOST]));
    double least = WORTHWHILE * seconds_of(gpu, timing, layout, batch->rows, ON_HOST);
    int best = 0;
    for (int rows = most; rows > 0; rows -= 1 + rows / 64) {
        double seconds = fmax(seconds_of(gpu, timing, layout, rows, ON_DEVICE),
                              seconds_of(gpu, timing, layout, batch->rows - rows, ON_HOST));
        if (seconds < least) {
            least = seconds;
            best = rows;
        }
    }
    if (best == 0)
        return is_due(timing, ON_DEVICE) ? lens_min(most, layout.wave) : 0;
    return best == batch->rows && is_due(timing, ON_HOST) ? best - 1 : best;
}

static void learn(struct gpu_timing *timing, int side, double seconds)
{
    if (timing->stale[side] || timing->seconds[side] == 0)
        timing->seconds[side] = seconds;
    gpu_follow(&timing->seconds[side], seconds);
    timing->stale[side] = false;
}

void gpu_route_learn(struct gpu_engine *gpu, const struct engine_batch *batch, int side,
                     double seconds)
{
    struct gpu_layout layout = {.wave = 1};
    if (batch->rows == 0 || (side == ON_DEVICE && !find_layout(gpu, batch, &layout)))
        return;
    if (side == ON_DEVICE)
        seconds = fmax(seconds - gpu->launch_seconds, seconds / 10);
    learn(timing_of(gpu, batch), side, seconds / length_of(gpu, layout, batch->rows, side));
}

int gpu_route_chains(struct gpu_engine *gpu, const struct engine_chains *chains)
{
    struct gpu_layout layout;
    if (!find_layout(gpu, &chains->like, &layout))
        return 0;
    struct gpu_timing *timing = timing_of(gpu, &chains->like);
    if (chains->host_seconds > 0)
        learn(timing, ON_HOST, chains->host_seconds);
    int rows = lens_min(chains->count, layout.round);
    double step = seconds_of(gpu, timing, layout, rows, ON_DEVICE);
    int side = step < WORTHWHILE * seconds_of(gpu, timing, layout, rows, ON_HOST);
    if (!takes_all(gpu) && (is_due(timing, !side) ? !side : side) == ON_HOST)
        return 0;
    return gpu_steps_for(chains, gpu->base.on_trial || gpu->options.always ? 0 : step);
}

/* The least of a few, since the first loads the kernels. Infinite on failure. */
static double time_row(struct gpu_engine *gpu, const struct engine_batch *batch, int side,
                       struct fault *fault)
{
    struct engine *cpu = &gpu->base.host->base;
    double least = INFINITY, unused;
    for (int i = 0; i < 3; i++) {
        double start = omp_get_wtime();
        if (!(side == ON_DEVICE
                  ? gpu_batch_start(gpu, batch) && gpu_batch_finish(gpu, batch, &unused)
                  : cpu->ops->chi2(cpu, batch, fault)))
            return INFINITY;
        least = fmin(least, omp_get_wtime() - start);
    }
    return least;
}

bool gpu_calibrate(struct gpu_engine *gpu, struct fault *fault)
{
    static const double refused[SAMPLE_PARAMETERS] = {NAN};
    struct lens_resident *model = sample_model(SAMPLE_PLAIN, fault);
    if (!model)
        return false;
    struct lens_row_result result;
    struct engine_batch batch = {
        model, {.method = LENS_CHI2_JOINT}, refused, .rows = 1, .results = &result};
    double work = lens_chi2_work(model, &batch.options);
    gpu->launch_seconds = time_row(gpu, &batch, ON_DEVICE, fault);
    batch.parameters = sample_vector;
    double whole = time_row(gpu, &batch, ON_DEVICE, fault);
    gpu->usual[ON_DEVICE] = fmax(whole - gpu->launch_seconds, whole / 10) / work;
    gpu->usual[ON_HOST] = time_row(gpu, &batch, ON_HOST, fault) / work;
    lens_resident_destroy(model);
    return isfinite(gpu->launch_seconds + whole + gpu->usual[ON_HOST]);
}
