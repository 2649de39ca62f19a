/* The engine's own memory, and its writing into a band. */
#include "cpu/cpu_engine.h"

#include <stdlib.h>
#include <string.h>

void *cpu_buffer_reserve(struct cpu_buffer *buffer, size_t bytes)
{
    if (bytes > buffer->bytes || !buffer->data) {
        bytes = (bytes / 64 + 1) * 64;
        free(buffer->data);
        buffer->data = aligned_alloc(64, bytes);
        buffer->bytes = buffer->data ? bytes : 0;
        if (buffer->data)
            memset(buffer->data, 0, bytes);
    }
    return buffer->data;
}

void cpu_band_store(const struct cpu_engine *cpu, const struct lens_plan *plan,
                    const struct engine_band *band, int plane, struct lens_window part,
                    struct cpu_matrix from)
{
    size_t at = cpu_band_offset(band, plane, part);
    bool as_float = plan->map.float_output;
    cpu->kernels->arrays->store((char *)band->values + at * (as_float ? 4 : 8),
                                band->window.columns, as_float, from, part.rows, part.columns);
}
