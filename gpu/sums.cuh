/* Sums of halos over pixels and points. sum_kernels.cu includes this once in each namespace. */

/* Halos go through shared memory this many at a time; each thread has this many points. */
enum {
    STAGED = 128,
    POINTS = sizeof(real) == 4 ? 4 : 2,
    PATCH_ROWS = THREADS * POINTS / LENS_PATCH_COLUMNS
};

/* A compensated sum (Kahan), so that floats can total very many lots without a double. */
struct total {
    real sum, excess;
};

LENS_HOT void total_add(struct total *total, real value)
{
    real corrected = value - total->excess, sum = total->sum + corrected;
    total->excess = (sum - total->sum) - corrected;
    total->sum = sum;
}

struct points {
    real x[POINTS], y[POINTS];
    struct total gx[POINTS], gy[POINTS];
};

/* The inner loop. On a grid a thread's points share a row, and so half of the work. */
LENS_HOT void add_staged(int kind, bool one_row, const real (*halos)[STAGED], int first, int end,
                         struct points *points)
{
    struct sum sums[POINTS];
#pragma unroll
    for (int p = 0; p < POINTS; p++)
        sums[p] = sum_zero();
    for (int h = first; h < end; h++) {
        real c[LENS_CONSTANTS];
#pragma unroll
        for (int i = 0; i < lens_kind_constants(kind); i++)
            c[i] = halos[TABLE_CONSTANTS + i][h];
#pragma unroll
        for (int p = 0; p < POINTS; p++)
            halo_add(kind, c, points->x[p] - halos[TABLE_X][h],
                     points->y[one_row ? 0 : p] - halos[TABLE_Y][h], 1, &sums[p]);
    }
#pragma unroll
    for (int p = 0; p < POINTS; p++) {
        total_add(&points->gx[p], sums[p].gx);
        total_add(&points->gy[p], sums[p].gy);
    }
}

/* Every thread of the block must call this, and one that is `idle` only helps to stage. */
LENS_HOT void add_halos(const struct job *job, double anchor_x, double anchor_y, bool one_row,
                        bool idle, struct points *points)
{
    __shared__ real halos[TABLE_ROWS][STAGED];
    for (int kind = 0; kind < LENS_KINDS; kind++)
        for (int first = job->set.begin[kind]; first < job->set.begin[kind + 1]; first += STAGED) {
            int count = lens_min(STAGED, job->set.begin[kind + 1] - first);
            int rows = TABLE_CONSTANTS + lens_kind_constants(kind);
            for (int i = (int)threadIdx.x; i < rows * STAGED; i += THREADS) {
                int row = i / STAGED, h = i % STAGED;
                double anchor = row == TABLE_X ? anchor_x : row == TABLE_Y ? anchor_y : 0;
                if (h < count)
                    halos[row][h] = (real)(lens_table_row(job->band.plan.table,
                                                          row)[job->set.index[first + h]] -
                                           anchor);
            }
            __syncthreads();
            int lot = R_SINGLE ? lens_kind_single_lot(kind) : STAGED;
            for (int h = 0; !idle && h < count; h += lot) {
#define X(name, profile, constants, cost)                                                          \
    if (lens_kind_profile(kind) == LENS_KIND_##name)                                               \
        add_staged(LENS_KIND_##name, one_row, halos, h, lens_min(h + lot, count), points);
                LENS_PROFILES(X)
#undef X
            }
            __syncthreads();
        }
}

LENS_HOT void put(double *to, struct total total, bool add)
{
    *to = (add ? *to : 0) + ((double)total.sum - (double)total.excess);
}

/* A block takes a patch of a lattice that is fixed to the grid, and measures from its middle. */
static __global__ void sum_patches(struct job job)
{
    enum { ACROSS = LENS_PATCH_COLUMNS / POINTS };
    const struct gpu_plan *plan = &job.band.plan;
    const struct gpu_planes *planes = &job.band.planes;
    struct lens_lattice lattice = lens_lattice_over(planes->window, -1, PATCH_ROWS);
    struct lens_window patch = lens_lattice_patch(&lattice, (int)blockIdx.x);
    struct lens_window part = lens_window_overlap(patch, planes->window);
    double anchor_x = 0, anchor_y = 0;
    if (sizeof(real) == 4) {
        anchor_x = plan->x[lens_min(patch.column + patch.columns / 2, plan->nx - 1)];
        anchor_y = plan->y[lens_min(patch.row + patch.rows / 2, plan->ny - 1)];
    }
    int row = patch.row + (int)threadIdx.x / ACROSS,
        column = patch.column + (int)threadIdx.x % ACROSS;
    struct points points = {};
    points.y[0] = (real)(plan->y[lens_min(row, plan->ny)] - anchor_y);
#pragma unroll
    for (int p = 0; p < POINTS; p++)
        points.x[p] = (real)(plan->x[lens_min(column + p * ACROSS, plan->nx)] - anchor_x);
    /* A warp lies in one row, so the rows that a band cuts off cost no arithmetic. */
    add_halos(&job, anchor_x, anchor_y, true, row < part.row || row >= part.row + part.rows,
              &points);
#pragma unroll
    for (int p = 0; p < POINTS; p++, column += ACROSS)
        if (lens_window_has(part, row, column)) {
            put(&planes->gx[gpu_offset(planes, row, column)], points.gx[p], job.add);
            put(&planes->gy[gpu_offset(planes, row, column)], points.gy[p], job.add);
        }
}

static __global__ void sum_scattered(struct job job)
{
    const struct gpu_band *band = &job.band;
    double anchor_x = sizeof(real) == 4 ? band->plan.anchor_x : 0;
    double anchor_y = sizeof(real) == 4 ? band->plan.anchor_y : 0;
    int first = job.first + (int)(blockIdx.x * THREADS * POINTS + threadIdx.x);
    struct points points = {};
#pragma unroll
    for (int p = 0; p < POINTS; p++) {
        struct place place = place_of(&job, lens_min(first + p * THREADS, job.end - 1));
        points.x[p] = (real)(*place.x - anchor_x);
        points.y[p] = (real)(*place.y - anchor_y);
    }
    add_halos(&job, anchor_x, anchor_y, false, false, &points);
#pragma unroll
    for (int p = 0; p < POINTS; p++)
        if (first + p * THREADS < job.end) {
            struct place place = place_of(&job, first + p * THREADS);
            put(place.out, points.gx[p], job.add);
            put(place.out + place.stride, points.gy[p], job.add);
        }
}

static cudaError_t launch_patches(struct job job, cudaStream_t stream)
{
    LAUNCH(sum_patches, lens_lattice_over(job.band.planes.window, -1, PATCH_ROWS).count, job,
           stream);
}

static cudaError_t launch_scattered(struct job job, cudaStream_t stream)
{
    LAUNCH(sum_scattered, lens_divide_up(job.end - job.first, THREADS * POINTS), job, stream);
}
