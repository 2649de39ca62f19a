#include "ptx/count.h"

#include "standin.h"

#include <string.h>

enum { MOST_WARPS = 8 };

struct ptx_tally ptx_tallies[PTX_MOST_KERNELS + 1];

static struct ptx_tally *tally;
static double lengths[MOST_WARPS], longest; /* of the warps of the running block, and of any */
static unsigned running;

void ptx_count_launch(const char *kernel)
{
    for (tally = ptx_tallies; tally->kernel && strcmp(tally->kernel, kernel) != 0;)
        tally++;
    standin_require(tally < ptx_tallies + PTX_MOST_KERNELS, "too many kernels");
    tally->kernel = kernel;
    longest = 0;
    running = ~0U;
}

void ptx_count(struct ptx_block *block)
{
    if (block->turn != standin_place.turn)
        block->most = block->own = 0;
    if (block->lane != standin_place.thread.x)
        block->own = 0;
    block->turn = standin_place.turn;
    block->lane = standin_place.thread.x;
    if (++block->own <= block->most || !tally)
        return;
    block->most++;
    tally->instructions += block->instructions;
    tally->doubles += block->doubles;
    if (running != standin_place.block.x)
        memset(lengths, 0, sizeof lengths);
    running = standin_place.block.x;
    double length = lengths[block->lane / 32] += block->instructions;
    if (length > longest) {
        tally->serial += length - longest;
        longest = length;
    }
}
