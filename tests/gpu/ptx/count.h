/* Counts the PTX instructions that warps execute, for the benchmark.
 *
 * Between two warp operations, a warp is charged for each basic block as often as its busiest lane
 * runs that. So idle lanes are counted, and lanes are taken to meet again as early as they could.
 */
#ifndef TESTS_GPU_PTX_COUNT_H
#define TESTS_GPU_PTX_COUNT_H

#include <stdint.h>

struct ptx_block {
    int instructions, doubles;
    uint64_t turn;
    unsigned lane, own, most;
};

struct ptx_tally {
    const char *kernel;
    double instructions, doubles; /* of warps */
    double serial;                /* the sum over its launches of the longest warp's */
};

enum { PTX_MOST_KERNELS = 48 };

/* Ends with one that has no kernel. Read and clear them only while the device is idle. */
extern struct ptx_tally ptx_tallies[PTX_MOST_KERNELS + 1];

/* For standin.on_kernel. One stream may run at a time. */
void ptx_count_launch(const char *kernel);

void ptx_count(struct ptx_block *block);

#endif
