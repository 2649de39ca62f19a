/* The parts of the CPU engine, for each other and for the engine that hands it work. */
#ifndef CPU_CPU_ENGINE_H
#define CPU_CPU_ENGINE_H

#include "cpu/kernels.h"
#include "lens/engine.h"

/* Rows that need more than this together get fewer threads. */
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
    bool yields;                   /* it leaves one core to others */
    struct cpu_buffer single_pass; /* a band with its extra row and column */
    uint64_t single_serial;        /* of that band's plan */
    struct lens_window single_window;
    struct cpu_buffer searched; /* the band whose triangles are being searched */
    struct cpu_buffer rows;     /* each thread's tables for chi-squared */
};

/* threads 0 means one for each core; see cpu_kernels_find() for `isa`. NULL on failure. */
struct engine *cpu_engine_new(int threads, const char *isa, struct fault *fault);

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

bool cpu_direct_map(struct cpu_engine *cpu, const struct lens_plan *plan, struct engine_band *band,
                    struct fault *fault);
bool cpu_tree_map(struct cpu_engine *cpu, struct lens_plan *plan, struct engine_band *band,
                  struct fault *fault);
void cpu_points(const struct cpu_engine *cpu, const struct lens_plan *plan, int arithmetic,
                bool derivatives, const struct engine_points *points);
bool cpu_search(struct engine *engine, struct lens_plan *plan, struct engine_search *search,
                struct fault *fault);
bool cpu_chi2(struct engine *engine, const struct engine_batch *batch, struct fault *fault);

/* One row on the calling thread, which also gives each family's barycentre. */
bool cpu_chi2_with_sources(struct cpu_engine *cpu, const struct engine_batch *batch,
                           struct lens_source *sources, struct fault *fault);

/* The gradient at the corners of a window's cells, in the engine's own buffer. */
struct cpu_corners {
    struct lens_window window;
    double *gx, *gy;
};

bool cpu_corners_compute(struct cpu_engine *cpu, struct lens_plan *plan, struct lens_window cells,
                         struct cpu_corners *corners, struct fault *fault);

/* The cells of a block, and their bounds. */
struct lens_window cpu_corners_block(const struct cpu_engine *cpu, const struct lens_plan *plan,
                                     const struct cpu_corners *corners, int block,
                                     struct lens_bounds *bounds);
struct lens_cell cpu_corners_cell(const struct lens_plan *plan, const struct cpu_corners *corners,
                                  int row, int column);

#endif
