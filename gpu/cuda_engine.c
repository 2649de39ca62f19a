/* The CUDA engine's life: opening the device, choosing a side for each call, and recovering. */
#include "gpu/device.h"

#include <omp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* After a shortage, how many calls pass before full-sized bands are tried again. */
enum { MOST_SHRINKS = 24, CALLS_TO_REGROW = 1024 };

enum { USUAL_BUNCHES = 4 }; /* of a cluster's images */

static void release_memory(struct gpu_engine *gpu)
{
    gpu_drain(gpu);
    for (int i = 0; i < GPU_MODELS; i++)
        gpu_forget_model(gpu, &gpu->models[i]);
    for (struct gpu_slot *slot = gpu->slots; slot < gpu->slots + GPU_SLOTS; slot++) {
        gpu_release(gpu, &slot->planes);
        gpu_release_mirror(gpu, &slot->limits);
        gpu_release_mirror(gpu, &slot->list);
        gpu_release_mirror(gpu, &slot->pairs);
        gpu_release_mirror(gpu, &slot->out);
    }
    gpu_release_mirror(gpu, &gpu->plan_memory);
    gpu_release_mirror(gpu, &gpu->input);
    gpu_release_mirror(gpu, &gpu->output);
    gpu_release(gpu, &gpu->workspace);
    gpu->plan_serial = 0;
}

static void use_full_size(struct gpu_engine *gpu)
{
    gpu->most_pixels = SIZE_MAX;
    gpu->halvings = 0;
}

/* Starts a call: whether to try the device at all. */
static bool suits_device(struct gpu_engine *gpu, bool possible, bool small)
{
    gpu->attempts = 0;
    if (++gpu->calls_since_shortage == CALLS_TO_REGROW)
        use_full_size(gpu);
    gpu->on_host = gpu->lost || !possible || (small && !gpu->options.always && !gpu->base.on_trial);
    gpu->fallbacks += gpu->lost;
    return !gpu->on_host;
}

/* Ends an attempt on the device: whether to make another. The first shortage of memory evicts all
 * that is kept, and later ones halve the band or the round of rows. Any other error loses the
 * device, since most of CUDA's errors last as long as the process. `pixels` is 0 but for a band. */
static bool again(struct gpu_engine *gpu, bool succeeded, size_t pixels)
{
    if (succeeded && gpu->status == cudaSuccess)
        return false;
    if (gpu->status == cudaErrorMemoryAllocation)
        release_memory(gpu);
    gpu->lost = gpu->status != cudaErrorMemoryAllocation;
    gpu->on_host = gpu->lost || ++gpu->attempts > MOST_SHRINKS;
    gpu->fallbacks += gpu->on_host;
    if (gpu->lost)
        return false;
    gpu->status = cudaSuccess;
    gpu->calls_since_shortage = 0;
    if (gpu->attempts > 1 && pixels > 0)
        gpu->most_pixels = (pixels < gpu->most_pixels ? pixels : gpu->most_pixels) / 2 + 1;
    else if (gpu->attempts > 1)
        gpu->halvings = lens_min(gpu->halvings + 1, MOST_SHRINKS);
    return !gpu->on_host;
}

static bool suits_plan(struct gpu_engine *gpu, const struct lens_plan *plan, double points)
{
    return suits_device(gpu, plan->map.summation == LENS_DIRECT && points > 0,
                        points * lens_set_cost(&plan->all) < ENGINE_SMALL_WORK);
}

static double pixels_of(const struct lens_plan *plan)
{
    return (double)plan->map.grid.nx * plan->map.grid.ny;
}

static bool map(struct engine *engine, struct lens_plan *plan, struct engine_band *band,
                struct fault *fault)
{
    struct gpu_engine *gpu = (struct gpu_engine *)engine;
    struct engine *cpu = &engine->host->base;
    for (bool trying = suits_plan(gpu, plan, pixels_of(plan)); trying;)
        trying = again(gpu, gpu_map_band(gpu, plan, band), lens_window_pixels(band->window));
    return !gpu->on_host || cpu->ops->map(cpu, plan, band, fault);
}

static bool search(struct engine *engine, struct lens_plan *plan, struct engine_search *request,
                   struct fault *fault)
{
    struct gpu_engine *gpu = (struct gpu_engine *)engine;
    struct engine *cpu = &engine->host->base;
    for (bool trying = suits_plan(gpu, plan, pixels_of(plan)); trying;)
        trying =
            again(gpu, gpu_search_band(gpu, plan, request), lens_window_pixels(request->window));
    return !gpu->on_host || cpu->ops->search(cpu, plan, request, fault);
}

static bool points(struct engine *engine, const struct lens_plan *plan,
                   const struct engine_points *request, struct fault *fault)
{
    struct gpu_engine *gpu = (struct gpu_engine *)engine;
    struct engine *cpu = &engine->host->base;
    for (bool trying = suits_plan(gpu, plan, request->count); trying;)
        trying = again(gpu, gpu_points(gpu, plan, request), 0);
    return !gpu->on_host || cpu->ops->points(cpu, plan, request, fault);
}

/* Adds the rows that it did to *done, if the batch may stop early. */
static bool rows_on_host(struct gpu_engine *gpu, struct engine_batch rows, struct fault *fault)
{
    struct engine *cpu = &gpu->base.host->base;
    int *total = rows.done, done = rows.rows;
    double start = omp_get_wtime();
    rows.done = total ? &done : NULL;
    if (rows.rows > 0 && !cpu->ops->chi2(cpu, &rows, fault))
        return false;
    rows.rows = done;
    gpu_route_learn(gpu, &rows, ON_HOST, omp_get_wtime() - start);
    if (total)
        *total += done;
    return true;
}

/* The driver enlarges every thread's stack when a kernel first needs that. */
static bool count_stacks(struct gpu_engine *gpu)
{
    size_t each = 0;
    bool ok = CHECK(gpu, cudaDeviceGetLimit(&each, cudaLimitStackSize));
    gpu->stack_bytes = each * gpu->resident_threads;
    return ok;
}

/* The device takes the first rows, and the CPU works on the rest meanwhile. */
static bool chi2(struct engine *engine, const struct engine_batch *batch, struct fault *fault)
{
    struct gpu_engine *gpu = (struct gpu_engine *)engine;
    struct engine_batch whole = *batch, first = *batch;
    first.rows = gpu_route(gpu, &whole);
    first.done = NULL;
    if (batch->done)
        *batch->done = first.rows;
    bool trying = suits_device(gpu, first.rows > 0, false);
    bool started = trying && gpu_batch_start(gpu, &first);
    bool ok = rows_on_host(gpu, engine_batch_from(&whole, first.rows), fault);
    double seconds = 0;
    while (trying &&
           again(gpu, started && gpu_batch_finish(gpu, &first, &seconds) && count_stacks(gpu), 0))
        started = gpu_batch_start(gpu, &first);
    if (gpu->on_host)
        return ok && rows_on_host(gpu, first, fault);
    gpu_route_learn(gpu, &first, ON_DEVICE, seconds);
    return ok;
}

static bool sample(struct engine *engine, struct engine_chains *chains)
{
    struct gpu_engine *gpu = (struct gpu_engine *)engine;
    int steps = gpu_route_chains(gpu, chains);
    double start = omp_get_wtime();
    for (bool trying = suits_device(gpu, steps > 0, false); trying;)
        trying = again(gpu, gpu_move(gpu, chains, steps), 0);
    if (gpu->on_host)
        return false;
    struct engine_batch step = chains->like;
    int busy = 1; /* steps in which some chain wanted a row */
    for (step.rows = 0; step.rows < chains->count; step.rows++)
        busy = lens_max(busy, chains->chains[step.rows].rows);
    gpu_route_learn(gpu, &step, ON_DEVICE, (omp_get_wtime() - start) / busy);
    return true;
}

static void describe_failure(const struct gpu_engine *gpu, char *to, size_t size)
{
    snprintf(to, size, "%s (CUDA error %d in %.*s)", cudaGetErrorString(gpu->status),
             (int)gpu->status, (int)strcspn(gpu->failed_call, "("), gpu->failed_call);
}

static void report(const struct engine *engine, struct engine_report *out)
{
    const struct gpu_engine *gpu = (const struct gpu_engine *)engine;
    const struct engine *cpu = &engine->host->base;
    cpu->ops->report(cpu, out);
    out->failed = gpu->lost;
    out->fallbacks = gpu->fallbacks;
    if (gpu->lost) {
        char cause[192];
        describe_failure(gpu, cause, sizeof cause);
        snprintf(out->description, sizeof out->description,
                 "the CPU has taken over from cuda:%d: %s", gpu->options.device, cause);
        return;
    }
    snprintf(out->device, sizeof out->device, "cuda:%d", gpu->options.device);
    snprintf(out->description, sizeof out->description, "%s, with %d CPU threads", gpu->name,
             out->threads);
    out->on_host = gpu->on_host;
    if (gpu->options.route != ROUTE_TO_CPU && !gpu->has_watchdog)
        out->batch_rows = out->chains = GPU_RESIDENT_WARPS / USUAL_BUNCHES * gpu->processors;
    out->offload_share = gpu->options.offload >= 0 ? gpu->options.offload : gpu->share;
    out->double_penalty = gpu->double_penalty;
    out->device_bytes = gpu_memory_used(gpu);
    for (int i = 0; i < GPU_MODELS; i++)
        out->device_models += gpu->models[i].memory.data != NULL;
}

static void close_device(struct gpu_engine *gpu)
{
    release_memory(gpu);
    for (int i = 0; i < GPU_SLOTS * GPU_EVENTS; i++)
        if (gpu->slots[i / GPU_EVENTS].events[i % GPU_EVENTS])
            CHECK(gpu, cudaEventDestroy(gpu->slots[i / GPU_EVENTS].events[i % GPU_EVENTS]));
    for (int i = 0; i < 2; i++)
        if (gpu->batch_events[i])
            CHECK(gpu, cudaEventDestroy(gpu->batch_events[i]));
    for (int i = 0; i < GPU_STREAMS; i++)
        if (gpu->streams[i])
            CHECK(gpu, cudaStreamDestroy(gpu->streams[i]));
    free(gpu->offload_points.data);
    free(gpu);
}

static void destroy(struct engine *engine)
{
    struct engine *cpu = &engine->host->base;
    close_device((struct gpu_engine *)engine);
    engine_destroy(cpu);
}

static bool open_device(struct gpu_engine *gpu)
{
    int device = gpu->options.device, count = 0, kilohertz = 0, ratio = 0, watchdog = 0, driver = 0,
        threads = 0;
    struct cudaDeviceProp properties;
    /* Waiting must block, not spin on a core that the offload needs. */
    if (!CHECK(gpu, cudaGetDeviceCount(&count)) || !CHECK(gpu, cudaSetDevice(device)) ||
        !CHECK(gpu, cudaSetDeviceFlags(cudaDeviceScheduleBlockingSync)) ||
        !CHECK(gpu, cudaGetDeviceProperties(&properties, device)) ||
        !CHECK(gpu,
               cudaDeviceGetAttribute(&gpu->processors, cudaDevAttrMultiProcessorCount, device)) ||
        !CHECK(gpu,
               cudaDeviceGetAttribute(&threads, cudaDevAttrMaxThreadsPerMultiProcessor, device)) ||
        !CHECK(gpu, cudaDriverGetVersion(&driver)) ||
        !CHECK(gpu, cudaDeviceGetAttribute(&watchdog, cudaDevAttrKernelExecTimeout, device)) ||
        !CHECK(gpu, cudaDeviceGetAttribute(&kilohertz, cudaDevAttrClockRate, device)) ||
        !CHECK(gpu,
               cudaDeviceGetAttribute(&ratio, cudaDevAttrSingleToDoublePrecisionPerfRatio, device)))
        return false;
    snprintf(gpu->name, sizeof gpu->name,
             "%.80s, sm_%d%d, %d processors, doubles at 1/%d, driver for CUDA %d.%d%s",
             properties.name, properties.major, properties.minor, gpu->processors, ratio,
             driver / 1000, driver % 1000 / 10, watchdog ? ", a display's watchdog" : "");
    gpu->has_watchdog = watchdog;
    gpu->resident_threads = (size_t)threads * gpu->processors;
    /* First guesses: 64 single-precision lanes a processor, and 20 instructions a pair. */
    gpu->gpu_rate = gpu->nominal_rate =
        1e3 * kilohertz * gpu->processors * 64 / lens_max(ratio, 1) / 20;
    gpu->cpu_rate = 1.5e9 * gpu->base.host->threads;
    gpu->share = gpu_offload_share(gpu, 1);
    gpu->double_penalty = (1 - 1.0 / lens_max(ratio, 2)) / fmax(1 - gpu->share, 0.1);
    use_full_size(gpu);
    bool ok = count_stacks(gpu);
    for (int i = 0; ok && i < 2; i++)
        ok = CHECK(gpu, cudaEventCreateWithFlags(&gpu->batch_events[i], cudaEventBlockingSync));
    for (int i = 0; ok && i < GPU_STREAMS; i++)
        ok = CHECK(gpu, cudaStreamCreateWithFlags(&gpu->streams[i], cudaStreamNonBlocking));
    for (int i = 0; ok && i < GPU_SLOTS * GPU_EVENTS; i++)
        ok = CHECK(gpu, cudaEventCreateWithFlags(&gpu->slots[i / GPU_EVENTS].events[i % GPU_EVENTS],
                                                 cudaEventBlockingSync));
    return ok;
}

static void explain_unusable(const struct gpu_engine *gpu, struct fault *fault)
{
    char cause[192];
    int driver = 0, device = gpu->options.device;
    describe_failure(gpu, cause, sizeof cause);
    if (gpu->status != cudaErrorInsufficientDriver)
        fail(fault, gpu->status == cudaErrorNoDevice ? FAULT_UNREACHABLE : FAULT_DEVICE,
             "cuda:%d is not usable: %s", device, cause);
    else if (cudaDriverGetVersion(&driver) != cudaSuccess || driver == 0)
        fail(fault, FAULT_UNREACHABLE, "cuda:%d is not usable: there is no NVIDIA driver", device);
    else
        fail(fault, FAULT_DEVICE,
             "cuda:%d is not usable: the NVIDIA driver is too old. It serves CUDA %d.%d, and this "
             "build needs CUDA %d (driver %d or later)",
             device, driver / 1000, driver % 1000 / 10, CUDART_VERSION / 1000,
             CUDART_VERSION >= 13000 ? 580 : 525);
}

struct engine *gpu_engine_new(struct engine *cpu, const struct gpu_options *options,
                              struct fault *fault)
{
    static const struct engine_ops ops = {map, search, points, chi2, report, destroy, sample};
    struct gpu_engine *gpu = calloc(1, sizeof *gpu);
    if (!gpu) {
        fail_memory(fault);
        return NULL;
    }
    gpu->base = (struct engine){&ops, cpu->host};
    gpu->options = *options;
    bool measures = options->route == ROUTE_BY_COST && !options->always;
    if (open_device(gpu) && (!measures || gpu_calibrate(gpu, fault)))
        return &gpu->base;
    if (gpu->status != cudaSuccess)
        explain_unusable(gpu, fault);
    close_device(gpu);
    return NULL;
}
