/* The SIMD kernels: one table for each instruction set, all from the same sources.
 * They are single-threaded, allocate nothing and cannot fail.
 */
#ifndef CPU_KERNELS_KERNELS_H
#define CPU_KERNELS_KERNELS_H

#include "lens/fit/system.h"
#include "lens/maps/plan.h"

struct lens_lanes;
struct lens_resident;
struct lens_row;

enum {
    CPU_MAX_LANES = 16,
    CPU_BLOCK_COLUMNS = 1024,
    CPU_MOST_PARTS = 24, /* of a layer of the tables */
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

/* Members are stored in blocks of one vector: the rows of a table, and then the logarithm of each
 * one's light, and a weight that is 0 for padding. */
enum { MEMBER_LIGHT = TABLE_ROWS, MEMBER_WEIGHT, MEMBER_ROWS };

/* A member's field is multiplied by strength x light^strength_slope, and its cut likewise. */
struct cpu_scaling {
    double strength, cut, strength_slope, cut_slope;
};

/* Derivatives by the logarithms of the first two of those, and by the slopes. */
enum cpu_direction { BY_STRENGTH, BY_CUT, BY_STRENGTH_SLOPE, BY_CUT_SLOPE, CPU_DIRECTIONS };

struct cpu_members {
    const double *blocks;
    int count, kind;
    const struct cpu_scaling *scaling;
};

enum { CPU_PATCH_DEGREE = 8, CPU_PATCH_SLOTS = 60, CPU_PATCH_LEADING = 8 };

/* Where the term in x^i y^j is. Four powers of x lie side by side for each power of y. */
LENS_SHARED int cpu_patch_slot(int i, int j)
{
    return (i < 4 ? 0 : i < 8 ? 36 : 56) + 4 * j + i % 4;
}

/* The potential around (x, y), as a polynomial in the offsets times inverse_reach. */
struct cpu_patch {
    double terms[CPU_PATCH_SLOTS];
    double x, y, inverse_reach, padding;
};

/* The same as it is stored. Only the lowest powers are large enough to need doubles. */
struct cpu_patch_term {
    double leading[CPU_PATCH_LEADING];
    float rest[CPU_PATCH_SLOTS - CPU_PATCH_LEADING];
};

/* All that makes the field at a point. */
struct cpu_lens {
    const struct cpu_run *runs;
    int run_count, member_count;
    const struct cpu_members *members;
    const struct cpu_patch *patch; /* may be NULL */
};

struct cpu_fields {
    /* Adds a run to points, with vectors over the points. */
    void (*at_points)(const struct cpu_run *run, const struct cpu_spots *spots, int order);
    /* The same for the potential, which goes to row FIELD_PSI. */
    void (*potential)(const struct cpu_run *run, const struct cpu_spots *spots);
    /* Writes the first five rows of a field, with vectors over the halos. */
    void (*at_point)(const struct cpu_lens *lens, double x, double y, double *field);
    /* Writes a field for each part. `shares` is blocks x parts x lanes; NULL for one whole part. */
    void (*by_parts)(const struct cpu_members *members, const double *shares, int parts, double x,
                     double y, int order, double (*fields)[FIELD_ROWS]);
    /* Adds `count` rows of `length`, each times its weight. */
    void (*combine)(double *out, const double *rows, size_t stride, const double *weights,
                    int count, int length);
    /* The sum of the products of some rows of the spots with as many others, of the same stride. */
    double (*dot)(const struct cpu_spots *spots, int rows, const double *others);
    /* Adds a weighted sum to a patch's terms. */
    void (*blend)(struct cpu_patch *patch, const struct cpu_patch_term *terms,
                  const double *weights, int count);
};

struct cpu_tangents {
    /* Writes the derivative of one halo's field, from those of its TABLE_ROWS values. It fills
     * whole vectors, and may fill more rows than `order` has. */
    void (*of_halo)(int kind, const double *values, const double *tangents,
                    const struct cpu_spots *spots, int order);
    /* Writes the derivatives of members' field along each enum cpu_direction. If `axis` is not -1,
     * BY_CUT receives instead the slope along x or y. */
    void (*of_members)(const struct cpu_members *members, double x, double y, int axis, int order,
                       double (*out)[FIELD_ROWS]);
};

/* Some slots of an array of outlines. Scaled members have their light in one more row. */
struct cpu_outlines {
    const float *values;
    size_t stride;
    int begin, end;
    struct cpu_scaling scaling;
};

struct cpu_nonlinearity {
    /* The sums of outline_nonlinearity(). */
    struct lens_nonlinearity (*bound)(const struct cpu_outlines *outlines, int count, double x,
                                      double y, double radius);
};

/* lens/dual/ has these. */
struct cpu_terms {
    int lanes; /* of a vector of doubles */
    /* Fills the row's adjoints, and starts the gradient. Raises each of `orders` to what matters
     * for the observed images, the items' located and placed points, and the predictions. */
    void (*reverse)(const struct lens_row *row, int *orders, double *gradient);
    /* Fills the lanes' residuals for the parameters from `first` on, given their changes. */
    void (*forward)(const struct lens_row *row, const struct lens_lanes *lanes, int first);
    void (*halo_tangent)(const struct lens_resident *model, const double *parameters, int parameter,
                         int index, struct lens_halo *halo, struct lens_halo *tangent);
    /* From those two to what of_halo() takes. */
    void (*prepare)(const struct lens_halo *halo, const struct lens_halo *tangent, double *values,
                    double *tangents);
};

struct cpu_matrix {
    double *values;
    size_t stride;
};

struct cpu_arrays {
    /* Sets mask[i] where the delta tests select. It reads each pixel's four neighbours, and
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
    fit_gram *gram;
};

struct cpu_kernels {
    const char *name;
    const struct cpu_sums *single, *twice;
    const struct cpu_arrays *arrays;
    const struct cpu_fields *fields;
    const struct cpu_nonlinearity *nonlinearity;
    const struct cpu_terms *terms;
    const struct cpu_tangents *tangents;
};

/* Writes the slope of one slot's field along x or y. */
static inline void cpu_halo_slopes(const struct cpu_kernels *kernels, const struct cpu_run *run,
                                   int slot, int axis, const struct cpu_spots *spots)
{
    double values[TABLE_ROWS], tangents[TABLE_ROWS] = {0};
    for (int i = 0; i < TABLE_ROWS; i++)
        values[i] = run->values[i * run->stride + slot];
    tangents[TABLE_X + axis] = -1;
    kernels->tangents->of_halo(run->kind, values, tangents, spots, 2);
}

/* "avx512", "avx2" or "baseline"; NULL or "auto" for the best that this processor has. */
const struct cpu_kernels *cpu_kernels_find(const char *name, struct fault *fault);

#define CPU_PASTE(a, b, c) a##b##_##c
#define CPU_SYMBOL(a, b, c) CPU_PASTE(a, b, c)

#endif
