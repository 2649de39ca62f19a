/* The gradient kernels, in single and double precision. */
#include "gpu/real.cuh"

struct job {
    struct gpu_band band;
    struct lens_set set;
    bool add; /* to what is there */
    struct engine_points points;
    int first, end;
};

/* Where a scattered point is read from and written to. */
struct place {
    const double *x, *y;
    double *gx, *gy;
};

LENS_HOT struct place place_of(const struct job *job, int index)
{
    const struct gpu_band *band = &job->band;
    if (job->points.xy) {
        const double *xy = job->points.xy + 2 * (size_t)index;
        double *out = job->points.out + 2 * (size_t)index;
        return {xy, xy + 1, out, out + 1};
    }
    int row = band->window.row + band->list[index] / band->window.columns;
    int column = band->window.column + band->list[index] % band->window.columns;
    size_t at = gpu_offset(&band->planes, row, column);
    return {band->plan.x + column, band->plan.y + row, band->planes.gx + at, band->planes.gy + at};
}

namespace f32
{
#include "gpu/sums.cuh"
}

namespace f64
{
#include "gpu/sums.cuh"
}

cudaError_t gpu_sum_band(const struct gpu_band *band, const struct lens_set *set, bool single,
                         bool add, cudaStream_t stream)
{
    struct job job = {*band, *set, add, {}, 0, 0};
    return single ? f32::launch_patches(job, stream) : f64::launch_patches(job, stream);
}

cudaError_t gpu_recompute(const struct gpu_band *band, int first, int end, cudaStream_t stream)
{
    return f64::launch_scattered({*band, band->plan.all, false, {}, first, end}, stream);
}

cudaError_t gpu_sum_points(const struct gpu_plan *plan, const struct lens_set *set, bool single,
                           bool add, const struct engine_points *points, cudaStream_t stream)
{
    struct job job = {{}, *set, add, *points, 0, points->count};
    job.band.plan = *plan;
    return single ? f32::launch_scattered(job, stream) : f64::launch_scattered(job, stream);
}
