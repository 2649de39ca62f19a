/* How a launch is divided: each row has `count` tasks, and each task is a thread's or a warp's. */
#ifndef GPU_CHI2_TASKS_CUH
#define GPU_CHI2_TASKS_CUH

#include "gpu/real.cuh"

#include "gpu/chi2/rows.h"

/* Blocks are small, so that a long task keeps few others from starting. */
enum { ROW_THREADS = 64, ROW_WARPS = ROW_THREADS / WARP };
#define ROW_KERNEL                                                                                 \
    static __global__ void __launch_bounds__(ROW_THREADS, GPU_RESIDENT_WARPS / ROW_WARPS)

#define LAUNCH_TASKS(kernel, rows, tasks, lanes, stream)                                           \
    ((rows).count = (tasks), launch_tasks(rows, lanes, [&](int blocks, void **arguments) {         \
         return cudaLaunchKernel(kernel, dim3(blocks), dim3(ROW_THREADS), arguments, 0, stream);   \
     }))

template <typename Launch>
static cudaError_t launch_tasks(struct gpu_rows rows, int lanes, Launch launch)
{
    size_t threads = (size_t)rows.batch.rows * rows.count * lanes;
    void *arguments[] = {&rows};
    return threads ? launch((int)((threads + ROW_THREADS - 1) / ROW_THREADS), arguments)
                   : cudaSuccess;
}

struct task {
    struct gpu_row *row; /* NULL if there is nothing to do */
    int number, index;   /* of the row, and within it */
};

LENS_HOT int lane_index(void)
{
    return (int)threadIdx.x % WARP;
}

/* `lanes` is 1 or WARP. */
LENS_HOT struct task any_task(const struct gpu_rows &rows, unsigned lanes)
{
    unsigned at = blockIdx.x * (ROW_THREADS / lanes) + threadIdx.x / lanes;
    int number = (int)(at / rows.count);
    char *memory = number < rows.batch.rows ? rows.workspace + number * rows.row_bytes : NULL;
    return {(struct gpu_row *)memory, number, (int)(at % rows.count)};
}

LENS_HOT int status_of(const struct gpu_row *row)
{
    return row->status != ROW_OK ? row->status
           : row->bad_source     ? ROW_BAD_REDSHIFT
           : row->bad_halo       ? ROW_BAD_HALO
                                 : ROW_OK;
}

/* The same, if its row is physical. */
LENS_HOT struct task own_task(const struct gpu_rows &rows, unsigned lanes)
{
    struct task task = any_task(rows, lanes);
    task.row = task.row && status_of(task.row) == ROW_OK ? task.row : NULL;
    return task;
}

/* How many lanes before this one are in a mask. */
LENS_HOT int rank_in(unsigned mask)
{
    return __popc(mask & ((1U << lane_index()) - 1));
}

/* The lane that has a rank in a mask. */
LENS_HOT int lane_of_rank(unsigned mask, int rank)
{
    int lane = 0;
#pragma unroll
    for (int step = WARP / 2; step > 0; step /= 2)
        lane += __popc(mask & ((1U << (lane + step)) - 1)) <= rank ? step : 0;
    return lane;
}

#endif
