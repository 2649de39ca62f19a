/* Bands through the device, three at a time. While the CPU and the device share the recompute of
 * one band, the next is summed in single precision and the last is copied back, each on its own
 * stream.
 */
#include "gpu/device.h"

#include "lens/maps/rounding.h"

#include <omp.h>
#include <string.h>

/* Both sides keep a little of the work, so that their rates stay measured. */
#define LEAST_SHARE 0.005

/* The CPU's side and the copy that follows it should take as long as the device's side. */
double gpu_offload_share(const struct gpu_engine *gpu, double pairs)
{
    if (gpu->base.on_trial)
        return 0.5;
    if (gpu->options.offload >= 0)
        return gpu->options.offload;
    double share =
        (1 / gpu->gpu_rate - gpu->copy_seconds / pairs) / (1 / gpu->gpu_rate + 1 / gpu->cpu_rate);
    return fmin(fmax(share, LEAST_SHARE), 1 - LEAST_SHARE);
}

static bool record(struct gpu_engine *gpu, struct gpu_slot *slot, enum gpu_event event,
                   enum gpu_stream stream)
{
    return CHECK(gpu, cudaEventRecord(slot->events[event], gpu->streams[stream]));
}

static bool await(struct gpu_engine *gpu, struct gpu_slot *slot, enum gpu_event event)
{
    return CHECK(gpu, cudaEventSynchronize(slot->events[event]));
}

static size_t values_bytes(const struct lens_plan *plan, struct lens_window window)
{
    return lens_window_pixels(window) * lens_map_pixel_bytes(&plan->map);
}

static bool furnish(struct gpu_engine *gpu, const struct lens_plan *plan, struct gpu_slot *slot,
                    struct lens_window window)
{
    int margin = plan->arithmetic == LENS_MIXED;
    struct lens_window wider = {window.row - margin, window.rows + 2 * margin,
                                window.column - margin, window.columns + 2 * margin};
    size_t pixels = lens_window_pixels(window), plane = lens_window_pixels(wider);
    size_t patches = (size_t)lens_criteria_patches(window).count;
    if (!gpu_reserve(gpu, &slot->planes, gpu->plan.planes * plane * sizeof(double)) ||
        !gpu_reserve_mirror(gpu, &slot->out, values_bytes(plan, window) + pixels) ||
        (margin && (!gpu_reserve_mirror(gpu, &slot->limits, patches * sizeof(double)) ||
                    !gpu_reserve_mirror(gpu, &slot->list, (pixels + 1) * sizeof(int)) ||
                    !gpu_reserve_mirror(gpu, &slot->pairs, 2 * pixels * sizeof(double)))))
        return false;
    double *values = (double *)slot->planes.data;
    int *count = (int *)slot->list.device.data;
    slot->band = (struct gpu_band){gpu->plan,
                                   window,
                                   {wider, values, values + plane},
                                   (const double *)slot->limits.device.data,
                                   (uint8_t *)slot->out.device.data + values_bytes(plan, window),
                                   margin ? count + 1 : NULL,
                                   count};
    slot->selected = slot->offloaded = 0;
    return true;
}

static bool queue_selection(struct gpu_engine *gpu, const struct lens_plan *plan,
                            struct gpu_slot *slot)
{
    const struct gpu_band *band = &slot->band;
    cudaStream_t stream = gpu->streams[STREAM_SUM];
    struct lens_lattice patches = lens_criteria_patches(band->window);
    double *limits = (double *)slot->limits.host.data;
    for (int i = 0; i < patches.count; i++)
        limits[i] = lens_patch_criteria(plan, lens_lattice_patch(&patches, i)).t1;
    return gpu_upload(gpu, &slot->limits, patches.count * sizeof *limits, STREAM_SUM) &&
           CHECK(gpu, cudaMemsetAsync(band->mask, 0, lens_window_pixels(band->window), stream)) &&
           CHECK(gpu, cudaMemsetAsync(band->count, 0, sizeof(int), stream)) &&
           (band->plan.square_count == 0 || CHECK(gpu, gpu_mark_squares(band, stream))) &&
           CHECK(gpu, gpu_select(band, stream)) &&
           gpu_download(gpu, &slot->list, 0, sizeof(int), STREAM_SUM) &&
           record(gpu, slot, EVENT_SELECTED, STREAM_SUM);
}

static bool queue_sum(struct gpu_engine *gpu, const struct lens_plan *plan, struct gpu_slot *slot)
{
    const struct gpu_band *band = &slot->band;
    cudaStream_t stream = gpu->streams[STREAM_SUM];
    bool single = plan->arithmetic != LENS_DOUBLE;
    slot->stage = STAGE_SUMMING;
    return CHECK(gpu, gpu_sum_band(band, single ? &band->plan.coarse : &band->plan.all, single,
                                   false, stream)) &&
           (!single || lens_set_size(&plan->fine) == 0 ||
            CHECK(gpu, gpu_sum_band(band, &band->plan.fine, false, true, stream))) &&
           (plan->arithmetic == LENS_MIXED ? queue_selection(gpu, plan, slot)
                                           : record(gpu, slot, EVENT_READY, STREAM_SUM));
}

/* The slot that holds a window, after starting it in an empty one if none does. NULL on failure. */
static struct gpu_slot *start(struct gpu_engine *gpu, const struct lens_plan *plan,
                              struct lens_window window)
{
    struct gpu_slot *empty = NULL;
    for (int i = GPU_SLOTS - 1; i >= 0; i--)
        if (gpu->slots[i].stage == STAGE_EMPTY)
            empty = &gpu->slots[i];
        else if (lens_window_equal(gpu->slots[i].band.window, window))
            return &gpu->slots[i];
    return empty && furnish(gpu, plan, empty, window) && queue_sum(gpu, plan, empty) ? empty : NULL;
}

static bool recompute_on_cpu(struct gpu_engine *gpu, const struct lens_plan *plan,
                             struct gpu_slot *slot)
{
    struct lens_window window = slot->band.window;
    const int *list = (const int *)slot->list.host.data + 1;
    double *xy =
        cpu_buffer_reserve(&gpu->offload_points, 2 * lens_window_pixels(window) * sizeof(double));
    if (!xy)
        return gpu_check(gpu, cudaErrorMemoryAllocation, "malloc");
    double start_time = omp_get_wtime();
    for (size_t i = 0; i < (size_t)slot->offloaded; i++) {
        if ((size_t)list[i] >= lens_window_pixels(window))
            return gpu_check(gpu, cudaErrorUnknown, "listing the selected pixels");
        xy[2 * i] = plan->x[window.column + list[i] % window.columns];
        xy[2 * i + 1] = plan->y[window.row + list[i] / window.columns];
    }
    cpu_points(gpu->base.host, plan, LENS_DOUBLE, false,
               &(struct engine_points){xy, slot->offloaded, (double *)slot->pairs.host.data});
    slot->cpu_seconds = omp_get_wtime() - start_time;
    return true;
}

/* The head of the list goes to the CPU and the rest to the device, which is launched first. */
static bool recompute(struct gpu_engine *gpu, const struct lens_plan *plan, struct gpu_slot *slot)
{
    if (!await(gpu, slot, EVENT_SELECTED))
        return false;
    slot->selected = *(const int *)slot->list.host.data;
    if (!lens_is_index(slot->selected, (int)lens_window_pixels(slot->band.window) + 1))
        return gpu_check(gpu, cudaErrorUnknown, "counting the selected pixels");
    if (slot->selected > 0)
        gpu->share = gpu_offload_share(gpu, slot->selected * lens_set_cost(&plan->all));
    int offloaded = slot->offloaded = (int)lround(gpu->share * slot->selected);
    /* Blocks of staged halos take 512 pixels each, and a list may be too short to fill the card. */
    bool by_warps = slot->selected - offloaded < (gpu->base.on_trial ? 128 : 512 * gpu->processors);
    bool ok =
        gpu_download(gpu, &slot->list, sizeof(int), offloaded * sizeof(int), STREAM_RECOMPUTE) &&
        record(gpu, slot, EVENT_LISTED, STREAM_RECOMPUTE) &&
        (offloaded == slot->selected ||
         CHECK(gpu, gpu_recompute(&slot->band, offloaded, slot->selected, by_warps,
                                  gpu->streams[STREAM_RECOMPUTE]))) &&
        record(gpu, slot, EVENT_READY, STREAM_RECOMPUTE);
    if (!ok || offloaded == 0)
        return ok;
    return await(gpu, slot, EVENT_LISTED) && recompute_on_cpu(gpu, plan, slot) &&
           gpu_upload(gpu, &slot->pairs, 2 * sizeof(double) * offloaded, STREAM_COPY) &&
           CHECK(gpu, gpu_scatter(&slot->band, (const double *)slot->pairs.device.data, offloaded,
                                  gpu->streams[STREAM_COPY]));
}

/* Takes a band as far as it goes without waiting for its end. A band to search stays on the device.
 */
static bool advance(struct gpu_engine *gpu, const struct lens_plan *plan, struct gpu_slot *slot,
                    bool searching)
{
    if (slot->stage == STAGE_COPYING)
        return true;
    slot->stage = STAGE_COPYING;
    struct lens_window window = slot->band.window;
    cudaStream_t stream = gpu->streams[STREAM_COPY];
    bool mixed = plan->arithmetic == LENS_MIXED;
    size_t bytes =
        values_bytes(plan, window) + (mixed && plan->map.mask ? lens_window_pixels(window) : 0);
    return (!mixed || recompute(gpu, plan, slot)) &&
           CHECK(gpu, cudaStreamWaitEvent(stream, slot->events[EVENT_READY], 0)) &&
           (searching || (CHECK(gpu, gpu_pack(&slot->band, slot->out.device.data,
                                              plan->map.float_output, stream)) &&
                          gpu_download(gpu, &slot->out, 0, bytes, STREAM_COPY))) &&
           record(gpu, slot, EVENT_COPIED, STREAM_COPY);
}

static bool finish(struct gpu_engine *gpu, const struct lens_plan *plan, struct gpu_slot *slot)
{
    float milliseconds = 0;
    if (!await(gpu, slot, EVENT_COPIED) ||
        (slot->selected > slot->offloaded &&
         !CHECK(gpu, cudaEventElapsedTime(&milliseconds, slot->events[EVENT_LISTED],
                                          slot->events[EVENT_READY]))))
        return false;
    double cost = lens_set_cost(&plan->all);
    gpu_follow(&gpu->gpu_rate, cost * (slot->selected - slot->offloaded) / (milliseconds / 1e3));
    gpu_follow(&gpu->cpu_rate, cost * slot->offloaded / slot->cpu_seconds);
    slot->stage = STAGE_EMPTY;
    return true;
}

static struct lens_window pixels_of(const struct lens_plan *plan, struct lens_window window,
                                    bool searching)
{
    return searching && window.rows > 0 ? engine_cell_corners(plan, window) : window;
}

/* Completes a window, in a slot whose contents last until the next call. NULL on failure.
 *
 * It works ahead only if the call before was for the same map: when maps take turns, each would
 * throw away what the other had started. */
static struct gpu_slot *compute(struct gpu_engine *gpu, const struct lens_plan *plan,
                                struct lens_window window, bool searching, bool whole)
{
    bool same = gpu->plan_serial == plan->serial && gpu->plan_searches == searching, held = false;
    for (int i = 0; i < GPU_SLOTS; i++)
        held |= gpu->slots[i].stage != STAGE_EMPTY &&
                lens_window_equal(gpu->slots[i].band.window, pixels_of(plan, window, searching));
    if ((!(same && held) && !gpu_drain(gpu)) || !gpu_use_plan(gpu, plan))
        return NULL;
    gpu->plan_searches = searching;

    struct gpu_slot *slots[GPU_SLOTS] = {NULL};
    int depth = same && whole && gpu->most_pixels == SIZE_MAX ? GPU_SLOTS : 1;
    for (int i = 0; i < depth && window.rows > 0; i++, window = lens_plan_next(plan, window)) {
        slots[i] = start(gpu, plan, pixels_of(plan, window, searching));
        if (!slots[i])
            return NULL;
    }
    bool ok = slots[0] && advance(gpu, plan, slots[0], searching) &&
              (!slots[1] || advance(gpu, plan, slots[1], searching)) && finish(gpu, plan, slots[0]);
    return ok ? slots[0] : NULL;
}

/* The rows of `window` from `row` on that fit in memory at once. */
static struct lens_window part_of(const struct gpu_engine *gpu, struct lens_window window, int row)
{
    size_t fitting = gpu->most_pixels / window.columns,
           left = (size_t)(window.row + window.rows - row);
    return (struct lens_window){row,
                                (int)(fitting < 1      ? 1
                                      : fitting < left ? fitting
                                                       : left),
                                window.column, window.columns};
}

static void deliver(const struct lens_plan *plan, const struct gpu_slot *slot,
                    struct engine_band *band)
{
    struct lens_window part = slot->band.window;
    size_t planes = (size_t)lens_map_planes(&plan->map);
    size_t size = lens_map_pixel_bytes(&plan->map) / planes, pixels = lens_window_pixels(part);
    size_t skipped = (size_t)(part.row - band->window.row) * part.columns;
    const char *from = slot->out.host.data;
    for (size_t plane = 0; plane < planes; plane++, from += pixels * size)
        memcpy((char *)band->values + (plane * lens_window_pixels(band->window) + skipped) * size,
               from, pixels * size);
    band->recomputed += plan->arithmetic == LENS_DOUBLE ? pixels : (size_t)slot->selected;
    if (band->mask && plan->arithmetic == LENS_MIXED)
        memcpy(band->mask + skipped, from, pixels);
    else if (band->mask)
        memset(band->mask + skipped, plan->arithmetic == LENS_DOUBLE, pixels);
}

bool gpu_map_band(struct gpu_engine *gpu, const struct lens_plan *plan, struct engine_band *band)
{
    struct lens_window window = band->window;
    band->recomputed = 0;
    for (int row = window.row; row < window.row + window.rows;) {
        struct lens_window part = part_of(gpu, window, row);
        const struct gpu_slot *slot = compute(gpu, plan, part, false, part.rows == window.rows);
        if (!slot)
            return false;
        double start_time = omp_get_wtime();
        deliver(plan, slot, band);
        gpu->copy_seconds = (gpu->copy_seconds + omp_get_wtime() - start_time) / 2;
        row += part.rows;
    }
    return true;
}

/* The output mirror holds the count, and then the hits. Only those found are copied back. */
static bool search_part(struct gpu_engine *gpu, const struct gpu_slot *slot,
                        struct engine_search *search)
{
    const size_t head = sizeof(struct lens_hit),
                 sources = search->source_count * sizeof *search->sources;
    cudaStream_t stream = gpu->streams[STREAM_BATCH];
    if (lens_block_count(slot->band.window) == 0)
        return true;
    if (!gpu_reserve_mirror(gpu, &gpu->input, sources) ||
        !gpu_reserve_mirror(gpu, &gpu->output, head * (1 + ENGINE_MAX_HITS)))
        return false;
    memcpy(gpu->input.host.data, search->sources, sources);
    char *output = gpu->output.device.data;
    if (!gpu_upload(gpu, &gpu->input, sources, STREAM_BATCH) ||
        !CHECK(gpu, cudaMemsetAsync(output, 0, sizeof(int), stream)) ||
        !CHECK(gpu, gpu_search(&slot->band, (const struct lens_source *)gpu->input.device.data,
                               search->source_count, (struct lens_hit *)(output + head),
                               (int *)output, stream)) ||
        !gpu_download(gpu, &gpu->output, 0, sizeof(int), STREAM_BATCH) ||
        !gpu_wait(gpu, STREAM_BATCH))
        return false;
    int found = *(const int *)gpu->output.host.data;
    int kept = lens_min(found, ENGINE_MAX_HITS - search->hit_count);
    if (kept > 0) {
        if (!gpu_download(gpu, &gpu->output, head, kept * head, STREAM_BATCH) ||
            !gpu_wait(gpu, STREAM_BATCH))
            return false;
        memcpy(search->hits + search->hit_count, gpu->output.host.data + head, kept * head);
    }
    search->hit_count += found;
    return true;
}

bool gpu_search_band(struct gpu_engine *gpu, const struct lens_plan *plan,
                     struct engine_search *search)
{
    struct lens_window window = search->window;
    search->hit_count = 0;
    for (int row = window.row; row < window.row + window.rows;) {
        struct lens_window part = part_of(gpu, window, row);
        const struct gpu_slot *slot = compute(gpu, plan, part, true, part.rows == window.rows);
        if (!slot || !search_part(gpu, slot, search))
            return false;
        row += part.rows;
    }
    return true;
}
