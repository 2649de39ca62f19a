/* The gradient at a list of points. */
#include "gpu/device.h"

#include <string.h>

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
