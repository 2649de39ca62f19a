/* Runs the chains of a fit's task on the cores, a slice at a time. Each thread keeps to one chain
 * for a while, so that none waits for another's row.
 */
#ifndef CPU_FIT_CHAINS_H
#define CPU_FIT_CHAINS_H

#include "cpu/resources.h"
#include "lens/fit/task.h"

enum { CPU_CHAIN_OVERHEAD = 160 }; /* bytes, beyond its state */

struct cpu_chains;

/* The task, which must be bound, and the output must outlive them. NULL if out of memory. */
struct cpu_chains *cpu_chains_new(const struct fit_task *task, const double *inputs, int count,
                                  double *output);
void cpu_chains_destroy(struct cpu_chains *chains);

/* Lists up to `room` chains that want a row, and returns their number. */
int cpu_chains_list(const struct cpu_chains *chains, struct engine_chain *list, int room);

/* After a device has moved some of those. Returns whether all are done. */
bool cpu_chains_review(struct cpu_chains *chains);

/* `like` gives the model, its tables and the method, and its tally is added to. `whole` is the same
 * for a guided task's exact rows, and else NULL. Adds the rows that were computed to *rows, and
 * sets *done after the last. */
bool cpu_chains_advance(struct cpu_chains *chains, struct cpu_engine *cpu,
                        const struct engine_batch *like, const struct engine_batch *whole,
                        int *rows, bool *done, struct fault *fault);

#endif
