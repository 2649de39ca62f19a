/* Builds one patch of the tables. */
#ifndef CPU_TABLES_PATCH_H
#define CPU_TABLES_PATCH_H

#include "cpu/tables/tables.h"

/* Chooses each layer's near members, and fits the rest. `index` is level x images + image. Where
 * that cannot be done within the bound, the patch's reach becomes 0. False if out of memory. */
bool cpu_patch_build(struct cpu_tables *tables, const struct cpu_kernels *kernels, int index);

#endif
