#include "cpu/maps/band.h"

void cpu_band_store(const struct cpu_engine *cpu, const struct lens_plan *plan,
                    const struct engine_band *band, int plane, struct lens_window part,
                    struct cpu_matrix from)
{
    size_t at = cpu_band_offset(band, plane, part);
    bool as_float = plan->map.float_output;
    cpu->kernels->arrays->store((char *)band->values + at * (as_float ? 4 : 8),
                                band->window.columns, as_float, from, part.rows, part.columns);
}

void cpu_block_bound(const struct cpu_engine *cpu, struct cpu_block *block)
{
    cpu->kernels->arrays->range((struct cpu_matrix){(double *)block->x, 0}, 1, block->columns,
                                &block->x_low, &block->x_high);
    cpu->kernels->arrays->range((struct cpu_matrix){(double *)block->y, 0}, 1, block->columns,
                                &block->y_low, &block->y_high);
}
