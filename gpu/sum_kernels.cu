/* The gradient kernels, in single and double precision. */
#include "gpu/real.cuh"

struct job {
    struct gpu_band band;
    struct lens_set set;
    bool add; /* to what is there */
    struct engine_points points;
    int first, end;
};

/* Where a scattered point is read from, and where its planes are written. */
struct place {
    const double *x, *y;
    double *out;
    size_t stride;
};

/* The points are the job's own; or if it has none, the band's list; or else all of its pixels. */
LENS_HOT struct place place_of(const struct job *job, int index)
{
    const struct gpu_band *band = &job->band;
    if (job->points.xy) {
        const double *xy = job->points.xy + 2 * (size_t)index;
        return {xy, xy + 1, job->points.out + band->plan.planes * (size_t)index, 1};
    }
    int pixel = band->list ? band->list[index] : index;
    int row = band->window.row + pixel / band->window.columns;
    int column = band->window.column + pixel % band->window.columns;
    return {band->plan.x + column, band->plan.y + row,
            band->planes.gx + gpu_offset(&band->planes, row, column),
            lens_window_pixels(band->planes.window)};
}

namespace f32
{
#include "gpu/sums.cuh"
}

namespace f64
{
#include "gpu/sums.cuh"
}

/* Every `step`th halo of each kind from `first`, in doubles and straight from the table. */
LENS_HOT f64::sum sum_unstaged(const struct job *job, struct place place, int first, int step,
                               int order)
{
    struct lens_table table = job->band.plan.table;
    f64::sum sum = f64::sum_zero();
    for (int kind = 0; kind < LENS_KINDS; kind++)
        for (int i = job->set.begin[kind] + first; i < job->set.begin[kind + 1]; i += step) {
            int h = job->set.index[i];
            double dx = *place.x - lens_table_row(table, TABLE_X)[h], c[LENS_CONSTANTS];
            double dy = *place.y - lens_table_row(table, TABLE_Y)[h];
#pragma unroll
            for (int row = 0; row < LENS_CONSTANTS; row++)
                c[row] = row < lens_kind_constants(kind)
                             ? lens_table_row(table, TABLE_CONSTANTS + row)[h]
                             : 0;
#define X(name, profile, constants, cost)                                                          \
    if (lens_kind_profile(kind) == LENS_KIND_##name)                                               \
        f64::halo_add(LENS_KIND_##name, c, dx, dy, order, &sum);
            LENS_PROFILES(X)
#undef X
        }
    return sum;
}

LENS_HOT void put_plane(const struct job *job, struct place place, int plane, double value)
{
    double *to = place.out + plane * place.stride;
    *to = (job->add ? *to : 0) + value;
}

/* A warp for each point, with its lanes over the halos. */
static __global__ void sum_by_warps(struct job job)
{
    int index = job.first + (int)(blockIdx.x * THREADS + threadIdx.x) / WARP;
    if (index >= job.end)
        return;
    struct place place = place_of(&job, index);
    f64::sum sum = sum_unstaged(&job, place, (int)threadIdx.x % WARP, WARP, 1);
    double gx = warp_total(sum.gx), gy = warp_total(sum.gy);
    if (threadIdx.x % WARP == 0) {
        put_plane(&job, place, FIELD_GX, gx);
        put_plane(&job, place, FIELD_GY, gy);
    }
}

/* With second derivatives: a thread for each point. */
static __global__ void sum_fields(struct job job)
{
    int index = job.first + (int)(blockIdx.x * THREADS + threadIdx.x);
    if (index >= job.end)
        return;
    struct place place = place_of(&job, index);
    f64::sum sum = sum_unstaged(&job, place, 0, 1, 2);
    put_plane(&job, place, FIELD_GX, sum.gx);
    put_plane(&job, place, FIELD_GY, sum.gy);
    put_plane(&job, place, FIELD_KAPPA, sum.kappa);
    put_plane(&job, place, FIELD_GAMMA1, sum.gamma1);
    put_plane(&job, place, FIELD_GAMMA2, sum.gamma2);
}

static cudaError_t launch_by_warps(struct job job, cudaStream_t stream)
{
    LAUNCH(sum_by_warps, lens_divide_up(job.end - job.first, THREADS / WARP), job, stream);
}

static cudaError_t launch_fields(struct job job, cudaStream_t stream)
{
    LAUNCH(sum_fields, lens_divide_up(job.end - job.first, THREADS), job, stream);
}

/* A block sums all of a launch's halos by itself, however few the points. To stay far inside a
 * display's watchdog on a card with slow doubles, a long list of halos takes several launches. */
static cudaError_t in_pieces(cudaError_t (*launch)(struct job, cudaStream_t), struct job job,
                             cudaStream_t stream)
{
    enum { MOST_COST = 20000 };
    const struct lens_set whole = job.set;
    int first = whole.begin[0];
    cudaError_t status;
    do {
        int end = first, room = MOST_COST;
        for (int kind = 0; kind < LENS_KINDS && end >= whole.begin[kind]; kind++) {
            int taken =
                lens_min(lens_max(whole.begin[kind + 1] - end, 0), room / lens_kind_cost(kind));
            end += taken;
            room -= taken * lens_kind_cost(kind);
        }
        for (int kind = 0; kind <= LENS_KINDS; kind++)
            job.set.begin[kind] = lens_min(lens_max(whole.begin[kind], first), end);
        status = launch(job, stream);
        job.add = true;
        first = end;
    } while (status == cudaSuccess && first < whole.begin[LENS_KINDS]);
    return status;
}

cudaError_t gpu_sum_band(const struct gpu_band *band, const struct lens_set *set, bool single,
                         bool add, cudaStream_t stream)
{
    struct job job = {*band, *set, add, {}, 0, (int)lens_window_pixels(band->window)};
    return in_pieces(band->plan.planes > 2 ? launch_fields
                     : single              ? f32::launch_patches
                                           : f64::launch_patches,
                     job, stream);
}

cudaError_t gpu_recompute(const struct gpu_band *band, int first, int end, bool by_warps,
                          cudaStream_t stream)
{
    return in_pieces(by_warps ? launch_by_warps : f64::launch_scattered,
                     {*band, band->plan.all, false, {}, first, end}, stream);
}

cudaError_t gpu_sum_points(const struct gpu_plan *plan, const struct lens_set *set, bool single,
                           bool add, const struct engine_points *points, cudaStream_t stream)
{
    struct job job = {{}, *set, add, *points, 0, points->count};
    job.band.plan = *plan;
    return in_pieces(plan->planes > 2 ? launch_fields
                     : single         ? f32::launch_scattered
                                      : f64::launch_scattered,
                     job, stream);
}
