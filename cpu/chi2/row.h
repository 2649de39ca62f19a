/* One row of chi-squared on one thread: its halos and tables made ready, and the lens at any point.
 */
#ifndef CPU_CHI2_ROW_H
#define CPU_CHI2_ROW_H

#include "cpu/tables/tables.h"
#include "lens/chi2/row.h"

/* What a row makes of a layer. */
struct cpu_stratum {
    const struct cpu_layer *layer;
    struct cpu_blend blend;
    bool stored; /* its halos are in the row's table as well */
};

struct cpu_row {
    struct lens_row base;
    const struct cpu_kernels *kernels;
    const struct cpu_tables *tables;            /* may be NULL */
    struct cpu_stratum strata[CPU_MOST_LAYERS]; /* of the layers that cover this row */
    int stratum_count;
    bool has_patches;
    /* The runs that are summed directly, by plane. Those of plane 0 come last, with room after. */
    struct cpu_run *runs;
    int *first_run, *end_run;
    struct cpu_outlines *outlines; /* of the same runs */
    struct lens_table near;
    struct cpu_patch *patches;
    /* Scratch: for points as many as the workspace has, and for the near halos. */
    double *x, *y, *fields, *pairs;
    int *owners, *sources;
    struct beam *beams;
    struct lens_walk *walks;
    /* For derivatives only. */
    struct lens_lanes lanes;
    struct lens_table moved, near_moved;
    double *unmoved;
    size_t bytes;
};

/* Lays a row out in `memory`, which may be NULL to learn its bytes. The tables must be ready. */
void cpu_row_place(struct cpu_row *row, const struct cpu_kernels *kernels,
                   const struct lens_resident *model, const struct cpu_tables *tables,
                   struct lens_chi2_options options, void *memory);

/* Takes the parameters. Returns a status. */
int cpu_row_prepare(struct cpu_row *row, const double *parameters);

/* Puts a stratum's halos in the row's table, unless they are there. */
void cpu_row_store_stratum(struct cpu_row *row, struct cpu_stratum *stratum);

/* Prepares a layer's near halos for a cut. Their fields are yet to be multiplied by its strength.
 */
void cpu_row_store_near(const struct cpu_row *row, const struct cpu_layer *layer,
                        const struct cpu_blend *blend, struct lens_table to);

/* Appends the terms of a layer's patch around an image. Returns their new number. */
int cpu_patch_terms(const struct cpu_layer *layer, int image, const struct cpu_blend *blend,
                    const struct cpu_patch_term **terms, double *weights, int count);

/* `owner` is the image whose patch a point may lie in, or -1. */
static inline bool cpu_row_in_patch(const struct cpu_row *row, int owner, double x, double y)
{
    if (owner < 0 || !row->has_patches)
        return false;
    double reach = row->tables->reaches[owner];
    return fabs(x - row->patches[owner].x) < reach && fabs(y - row->patches[owner].y) < reach;
}

static inline struct cpu_run cpu_run_of(struct lens_table table, int kind, int begin, int end,
                                        double scale)
{
    return (struct cpu_run){table.values, (size_t)table.stride, kind, begin, end, scale};
}

/* Adds to the first `rows` of the points that lie in their owners' patches `scale` times the field
 * of a layer's near halos. The owners are the row's, and no image may own two points. */
void cpu_row_add_near(const struct cpu_row *row, const struct cpu_layer *layer,
                      struct lens_table table, double scale, const struct cpu_spots *spots,
                      int rows);

/* The field of one plane at one point. */
void cpu_row_field(struct cpu_row *row, int plane, int owner, double x, double y, double *field);

/* The sums of outline_nonlinearity() over a plane. */
struct lens_nonlinearity cpu_row_nonlinearity(struct cpu_row *row, int plane, int owner, double x,
                                              double y, double radius);

/* Follows `count` rays from the scratch arrays x, y, owners and sources, into `beams`. */
void cpu_row_trace(struct cpu_row *row, int count);

/* The same for points first to first + count of the workspace, whose paths it keeps. The first
 * points must be all the observed images, and no more. */
void cpu_row_keep(struct cpu_row *row, int first, int count);

/* Fills the row's gradient and Jacobian, either of which may be NULL. */
void cpu_row_differentiate(struct cpu_row *row, double *gradient, double *jacobian);

#endif
