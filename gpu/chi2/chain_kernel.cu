/* One step of every chain, each by a thread. */
#include "gpu/chi2/tasks.cuh"

#include "lens/fit/trajectory.h"

struct chain_job {
    struct gpu_seat *seats;
    struct engine_batch batch;
};

ROW_KERNEL move_chains(struct chain_job job)
{
    size_t index = blockIdx.x * ROW_THREADS + threadIdx.x;
    struct gpu_seat *seat = &job.seats[index];
    if (index >= (size_t)job.batch.rows || !seat->chain->wanted)
        return;
    size_t dims = seat->task->coordinates.dims;
    const struct lens_row_result *result = &job.batch.results[index];
    struct fit_answer answer = {result->chi2, result->log_likelihood,
                                job.batch.gradients + (2 * index + 1) * dims};
    trajectory_feed(seat->task, seat->chain, &answer);
    seat->rows++;
    double *parameters = (double *)job.batch.parameters + index * dims;
    if (seat->chain->wanted)
        fit_copy(parameters, seat->chain->wanted, dims);
    else
        parameters[0] = INFINITY;
}

cudaError_t gpu_move_chains(struct gpu_seat *seats, const struct engine_batch *batch,
                            cudaStream_t stream)
{
    struct chain_job job = {seats, *batch};
    void *arguments[] = {&job};
    return cudaLaunchKernel(move_chains, dim3(lens_divide_up(batch->rows, ROW_THREADS)),
                            dim3(ROW_THREADS), arguments, 0, stream);
}
