/* Writing into a band, for the direct sum and the tree. */
#ifndef CPU_MAPS_BAND_H
#define CPU_MAPS_BAND_H

#include "cpu/resources.h"

/* Where the first pixel of `part` is among a band's values. */
static inline size_t cpu_band_offset(const struct engine_band *band, int plane,
                                     struct lens_window part)
{
    struct lens_window window = band->window;
    return ((size_t)plane * window.rows + part.row - window.row) * window.columns + part.column -
           window.column;
}

/* Writes a rectangle of one plane of a band, at the grid's row and column. */
void cpu_band_store(const struct cpu_engine *cpu, const struct lens_plan *plan,
                    const struct engine_band *band, int plane, struct lens_window part,
                    struct cpu_matrix from);

/* Sets the bounds of a scattered block from its points. */
void cpu_block_bound(const struct cpu_engine *cpu, struct cpu_block *block);

#endif
