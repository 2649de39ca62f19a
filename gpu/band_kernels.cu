/* What happens to a band besides summing: choosing pixels, packing them, and searching triangles.
 */
#include "gpu/real.cuh"

LENS_HOT int thread_index(void)
{
    return (int)(blockIdx.x * THREADS + threadIdx.x);
}

LENS_HOT size_t offset_of_pixel(const struct gpu_band *band, int pixel)
{
    return gpu_offset(&band->planes, band->window.row + pixel / band->window.columns,
                      band->window.column + pixel % band->window.columns);
}

static int blocks_for(const struct gpu_band *band)
{
    return lens_divide_up((int)lens_window_pixels(band->window), THREADS);
}

/* A block for each square. Where squares overlap, both write the same value. */
static __global__ void mark_squares(struct gpu_band band)
{
    struct lens_window part =
        lens_window_overlap(lens_square_window(band.plan.squares[blockIdx.x]), band.window);
    for (int i = (int)threadIdx.x; part.rows > 0 && i < part.rows * part.columns; i += THREADS)
        band.mask[(part.row - band.window.row + i / part.columns) * band.window.columns +
                  part.column - band.window.column + i % part.columns] = 1;
}

cudaError_t gpu_mark_squares(const struct gpu_band *band, cudaStream_t stream)
{
    struct gpu_band job = *band;
    LAUNCH(mark_squares, band->plan.square_count, job, stream);
}

/* The differences are taken in doubles, and tested in floats. Each warp appends to the list once.
 */
static __global__ void select_pixels(struct gpu_band band)
{
    int pixel = thread_index(), lane = (int)threadIdx.x % WARP;
    bool selected = false;
    if (pixel < (int)lens_window_pixels(band.window)) {
        const double *gx = band.planes.gx + offset_of_pixel(&band, pixel);
        const double *gy = band.planes.gy + offset_of_pixel(&band, pixel);
        int below = -band.planes.window.columns;
        struct f32::deltas back = {(float)(gx[0] - gx[-1]), (float)(gy[0] - gy[below]),
                                   (float)(gx[0] - gx[below]), (float)(gy[0] - gy[-1])};
        struct f32::deltas ahead = {(float)(gx[1] - gx[0]), (float)(gy[-below] - gy[0]),
                                    (float)(gx[-below] - gx[0]), (float)(gy[1] - gy[0])};
        struct lens_criteria criteria = band.plan.criteria;
        struct lens_lattice patches = lens_criteria_patches(band.window);
        int row = band.window.row + pixel / band.window.columns - patches.first.row;
        int column = band.window.column + pixel % band.window.columns - patches.first.column;
        criteria.t1 =
            band.limits[row / LENS_PATCH_ROWS * patches.across + column / LENS_PATCH_COLUMNS];
        selected = band.mask[pixel];
        for (int e = 0; e < band.plan.efficiency_count && !selected; e++)
            selected = f32::needs_double(&criteria, back, ahead, (float)band.plan.efficiencies[e]);
        band.mask[pixel] = selected;
    }
    unsigned chosen = __ballot_sync(ALL_LANES, selected);
    int first = lane == 0 && chosen ? atomicAdd(band.count, __popc(chosen)) : 0;
    first = __shfl_sync(ALL_LANES, first, 0);
    if (selected)
        band.list[first + __popc(chosen & ((1U << lane) - 1))] = pixel;
}

cudaError_t gpu_select(const struct gpu_band *band, cudaStream_t stream)
{
    struct gpu_band job = *band;
    LAUNCH(select_pixels, blocks_for(band), job, stream);
}

struct scatter_job {
    struct gpu_band band;
    const double *pairs;
    int count;
};

static __global__ void scatter(struct scatter_job job)
{
    int i = thread_index();
    if (i < job.count) {
        size_t at = offset_of_pixel(&job.band, job.band.list[i]);
        job.band.planes.gx[at] = job.pairs[2 * (size_t)i];
        job.band.planes.gy[at] = job.pairs[2 * (size_t)i + 1];
    }
}

cudaError_t gpu_scatter(const struct gpu_band *band, const double *pairs, int count,
                        cudaStream_t stream)
{
    struct scatter_job job = {*band, pairs, count};
    LAUNCH(scatter, lens_divide_up(count, THREADS), job, stream);
}

struct pack_job {
    struct gpu_band band;
    void *out;
    bool as_float;
};

static __global__ void pack(struct pack_job job)
{
    int pixel = thread_index(), pixels = (int)lens_window_pixels(job.band.window);
    for (int plane = 0; plane < job.band.plan.planes && pixel < pixels; plane++) {
        double value = job.band.planes.gx[plane * lens_window_pixels(job.band.planes.window) +
                                          offset_of_pixel(&job.band, pixel)];
        if (job.as_float)
            ((float *)job.out)[plane * pixels + pixel] = (float)value;
        else
            ((double *)job.out)[plane * pixels + pixel] = value;
    }
}

cudaError_t gpu_pack(const struct gpu_band *band, void *out, bool as_float, cudaStream_t stream)
{
    struct pack_job job = {*band, out, as_float};
    LAUNCH(pack, blocks_for(band), job, stream);
}

struct search_job {
    struct gpu_band band;
    const struct lens_source *sources;
    int source_count;
    struct lens_hit *hits;
    int *count;
};

LENS_HOT double warp_least(double value)
{
    for (int step = WARP / 2; step > 0; step /= 2)
        value = fmin(value, __shfl_xor_sync(ALL_LANES, value, step));
    return value;
}

/* Over the corners of the warp's cells: the least for a `sign` of 1, and the greatest for -1. */
LENS_HOT double warp_extreme(const double *corners, double sign)
{
    return sign * warp_least(fmin(fmin(sign * corners[0], sign * corners[1]),
                                  fmin(sign * corners[2], sign * corners[3])));
}

/* A thread for each cell. A warp skips, as one, the sources outside its cells' bounds. */
static __global__ void search(struct search_job job)
{
    static_assert(LENS_BLOCK_CELLS * LENS_BLOCK_CELLS == THREADS, "a thread a cell");
    const struct gpu_plan *plan = &job.band.plan;
    const struct gpu_planes *planes = &job.band.planes;
    struct lens_window cells = lens_block_cells(job.band.window, (int)blockIdx.x);
    int row = cells.row + (int)threadIdx.x / LENS_BLOCK_CELLS;
    int column = cells.column + (int)threadIdx.x % LENS_BLOCK_CELLS;
    bool inside = lens_window_has(cells, row, column);
    row = inside ? row : cells.row;
    column = inside ? column : cells.column;
    size_t at = gpu_offset(planes, row, column);
    struct lens_cell cell = lens_cell_at(plan->x, plan->y, row, column, planes->gx + at,
                                         planes->gy + at, planes->window.columns);

    struct lens_bounds bounds = {warp_least(cell.x0),      -warp_least(-cell.x1),
                                 warp_least(cell.y0),      -warp_least(-cell.y1),
                                 warp_extreme(cell.gx, 1), warp_extreme(cell.gx, -1),
                                 warp_extreme(cell.gy, 1), warp_extreme(cell.gy, -1)};
    for (int source = 0; inside && source < job.source_count; source++) {
        if (!lens_bounds_admit(&bounds, job.sources[source], 0))
            continue;
        for (int upper = 0; upper < 2; upper++) {
            struct lens_hit hit = {};
            hit.source = source;
            int slot = lens_triangle_hit(&cell, upper, job.sources[source], &hit)
                           ? atomicAdd(job.count, 1)
                           : -1;
            if (slot >= 0 && slot < ENGINE_MAX_HITS)
                job.hits[slot] = hit;
        }
    }
}

cudaError_t gpu_search(const struct gpu_band *band, const struct lens_source *sources,
                       int source_count, struct lens_hit *hits, int *count, cudaStream_t stream)
{
    struct search_job job = {*band, sources, source_count, hits, count};
    LAUNCH(search, lens_block_count(band->window), job, stream);
}
