/* The SIMD kernels: one table for each instruction set, all from the same sources.
 * They are single-threaded, allocate nothing and cannot fail.
 */
#ifndef CPU_KERNELS_KERNELS_H
#define CPU_KERNELS_KERNELS_H

#include "lens/maps/plan.h"

struct lens_chi2_options;
struct lens_lanes;
struct lens_row;
struct lens_workspace;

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
    /* Bounds on the points. They choose between formulas that round differently, so they must not
     * depend on which of a patch's pixels are wanted. */
    double x_low, x_high, y_low, y_high;
    bool derivatives;          /* five planes, not two; in double precision only */
    double anchor_x, anchor_y; /* subtracted from every position before it is rounded */
    double *out;
    size_t row_stride, plane_stride;
};

struct cpu_sums {
    /* Vectors run over points. */
    void (*add)(const struct lens_plan *plan, const struct lens_set *set,
                const struct cpu_block *block);
};

/* Slots of one kind in a table that has lens_stride_for() its halos, and a factor on their field.
 */
struct cpu_run {
    const double *values;
    size_t stride;
    int kind, begin, end;
    double scale;
};

/* Points, and the rows of their fields. Every array has room for whole vectors. */
struct cpu_spots {
    const double *x, *y;
    int count;
    double *out;
    size_t stride;
};

enum { CPU_PATCH_SIDE = 8 };

/* The gradient around (x, y), as a polynomial in the offsets times inverse_reach. */
struct cpu_patch {
    _Alignas(64) double terms[2][CPU_PATCH_SIDE][CPU_PATCH_SIDE]; /* component, power of y, of x */
    double x, y, inverse_reach;
};

/* The same as it is stored. Only the constants are large enough to need doubles. */
struct cpu_patch_term {
    float terms[2][CPU_PATCH_SIDE][CPU_PATCH_SIDE];
    _Alignas(32) double constants[2];
};

struct cpu_fields {
    /* Adds a run to points, with vectors over the points. */
    void (*at_points)(const struct cpu_run *run, const struct cpu_spots *spots, int order);
    /* The same for the potential, which goes to row FIELD_PSI. */
    void (*potential)(const struct cpu_run *run, const struct cpu_spots *spots);
    /* Writes the field of each slot at the point of the same number. */
    void (*at_pairs)(const struct cpu_run *run, const struct cpu_spots *spots);
    /* Writes the field of some runs and a patch, which may be NULL, with vectors over the halos. */
    void (*at_point)(const struct cpu_run *runs, int count, const struct cpu_patch *patch, double x,
                     double y, double *field);
    /* Adds `count` rows of `length`, each times its weight. */
    void (*combine)(double *out, const double *rows, size_t stride, const double *weights,
                    int count, int length);
    /* Sets a patch's terms to a weighted sum. */
    void (*blend)(struct cpu_patch *patch, const struct cpu_patch_term *const *terms,
                  const double *weights, int count);
    /* The gradient alone of such a sum, at offsets that are already times inverse_reach. */
    void (*blend_at)(const struct cpu_patch_term *const *terms, const double *weights, int count,
                     double u, double v, double *gradient);
};

/* Some slots of an array of outlines, and factors on their amplitudes and extents. */
struct cpu_outlines {
    const float *values;
    size_t stride;
    int begin, end;
    float strength, extent;
};

struct cpu_nonlinearity {
    /* The sums of outline_nonlinearity(). */
    struct lens_nonlinearity (*bound)(const struct cpu_outlines *outlines, int count, double x,
                                      double y, double radius);
};

struct cpu_terms {
    int width; /* lanes */
    /* The change of chi-squared and of ln L's normalisation in each lane. */
    void (*step)(const struct lens_row *row, const struct lens_lanes *lanes, double *chi2,
                 double *normalisation);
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
    const struct cpu_fields *fields;
    const struct cpu_nonlinearity *nonlinearity;
    const struct cpu_terms *terms;
};

/* "avx512", "avx2" or "baseline"; NULL or "auto" for the best that this processor has. */
const struct cpu_kernels *cpu_kernels_find(const char *name, struct fault *fault);

#define CPU_PASTE(a, b, c) a##b##_##c
#define CPU_SYMBOL(a, b, c) CPU_PASTE(a, b, c)

#endif
