/* The SIMD kernels: one table for each instruction set, all from the same sources.
 * They are single-threaded, allocate nothing and cannot fail.
 */
#ifndef CPU_KERNELS_H
#define CPU_KERNELS_H

#include "lens/maps/plan.h"

enum {
    CPU_MAX_LANES = 16,
    CPU_BLOCK_COLUMNS = 1024,
};

/* Points to add halos to: rows of a grid, or, if `scattered`, one row in which each x has its y.
 * The rows of `out` must have room for `columns` rounded up to CPU_MAX_LANES. */
struct cpu_block {
    const double *x, *y;
    int columns, rows;
    bool scattered;
    /* Bounds on the y of a grid's rows. They choose between formulas that round differently, so
     * they must not depend on how many of the rows are wanted. */
    double y_low, y_high;
    bool derivatives;          /* five planes, not two; in double precision only */
    double anchor_x, anchor_y; /* subtracted from every position before it is rounded */
    double *out;
    size_t row_stride, plane_stride;
};

/* A table whose kinds are padded to CPU_MAX_LANES, of floats or doubles. */
struct cpu_slots {
    const void *values;
    int stride;
    const int *begin, *end; /* of each kind */
};

struct cpu_sums {
    /* Vectors run over points. */
    void (*add)(const struct lens_plan *plan, const struct lens_set *set,
                const struct cpu_block *block);
    /* Vectors run over halos. */
    void (*probe)(const struct cpu_slots *slots, double x, double y, struct lens_field *field);
};

struct cpu_matrix {
    double *values;
    size_t stride;
};

struct cpu_arrays {
    /* Sets mask[i] where the delta tests select. It reads gx[-1] and gx[-stride], likewise gy, and
     * all three arrays need room for `count` rounded up to CPU_MAX_LANES. */
    void (*select)(const struct lens_criteria *criteria, const double *efficiencies,
                   int efficiency_count, const double *gx, const double *gy, size_t stride,
                   int count, uint8_t *mask);
    /* c = a b, where a is rows x inner and b is inner x columns, a multiple of 8. */
    void (*multiply)(struct cpu_matrix c, struct cpu_matrix a, struct cpu_matrix b, int rows,
                     int inner, int columns);
    /* Copies rows to floats or doubles. */
    void (*store)(void *to, size_t to_stride, bool as_float, struct cpu_matrix from, int rows,
                  int columns);
    /* The largest magnitude among floats or doubles. */
    double (*largest)(const void *values, bool as_float, size_t count);
    /* The least and the greatest value of a rectangle. */
    void (*range)(struct cpu_matrix from, int rows, int columns, double *least, double *greatest);
};

struct cpu_kernels {
    const char *name;
    const struct cpu_sums *single, *twice;
    const struct cpu_arrays *arrays;
};

/* "avx512", "avx2" or "baseline"; NULL or "auto" for the best that this processor has. */
const struct cpu_kernels *cpu_kernels_find(const char *name, struct fault *fault);

#define CPU_PASTE(a, b, c) a##b##_##c
#define CPU_SYMBOL(a, b, c) CPU_PASTE(a, b, c)

#endif
