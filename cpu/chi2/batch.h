/* Rows of chi-squared by every method but the grid. */
#ifndef CPU_CHI2_BATCH_H
#define CPU_CHI2_BATCH_H

#include "cpu/resources.h"

bool cpu_chi2(struct engine *engine, const struct engine_batch *batch, struct fault *fault);

struct cpu_row;

/* A batch's first row, in a thread's own workspace. After its last, the thread adds up the tally.
 */
void cpu_chi2_row(struct cpu_row *row, const struct engine_batch *batch);
void cpu_chi2_tally(const struct cpu_row *row, const struct engine_batch *batch);

/* One row on the calling thread, which also gives each family's barycentre. */
bool cpu_chi2_with_sources(struct cpu_engine *cpu, const struct engine_batch *batch,
                           struct lens_source *sources, struct fault *fault);

#endif
