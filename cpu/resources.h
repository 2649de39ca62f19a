/* What every part of the CPU engine works with: its kernels, threads and buffers. */
#ifndef CPU_RESOURCES_H
#define CPU_RESOURCES_H

#include "cpu/kernels/kernels.h"
#include "lens/engine.h"

#define CPU_MOST_ROW_BYTES ((size_t)256 << 20)

/* Memory that only grows, and so stays warm. */
struct cpu_buffer {
    void *data;
    size_t bytes;
};

struct cpu_engine {
    struct engine base;
    const struct cpu_kernels *kernels;
    int threads;
    size_t most_row_bytes;         /* rows that need more together get fewer threads */
    bool yields;                   /* it leaves one core to others */
    struct cpu_buffer single_pass; /* a band with its extra row and column */
    uint64_t single_serial;        /* of that band's plan */
    struct lens_window single_window;
    struct cpu_buffer searched; /* the band whose triangles are being searched */
    struct cpu_buffer rows;     /* each thread's tables for chi-squared */
};

/* The contents are lost when it grows, and are then zero. NULL if out of memory. */
void *cpu_buffer_reserve(struct cpu_buffer *buffer, size_t bytes);

/* Waking a team costs more than it saves on little work, here in SIE pairs. */
static inline int cpu_team(const struct cpu_engine *cpu, double work)
{
    return work < 1e5 ? 1 : lens_max(cpu->threads - cpu->yields, 1);
}

static inline int cpu_padded(int count)
{
    return lens_divide_up(count, CPU_MAX_LANES) * CPU_MAX_LANES;
}

#endif
