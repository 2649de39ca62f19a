/* One row of chi-squared on one thread: its halos and tables made ready, and the lens at any point.
 */
#ifndef CPU_CHI2_ROW_H
#define CPU_CHI2_ROW_H

#include "cpu/tables/stratum.h"
#include "lens/chi2/row.h"
#include "lens/engine.h"

/* How many fields the derivatives keep at each point, to share between parameters. */
enum { CPU_KEPT_FIELDS = 5 + CPU_DIRECTIONS };

struct cpu_row {
    struct lens_row base;
    const struct cpu_kernels *kernels;
    const struct cpu_tables *tables; /* may be NULL */
    struct cpu_stratum *strata;      /* of the layers that cover this row */
    int stratum_count;
    int levels; /* of patches that it may use */
    /* The runs that are summed directly, by plane. Those of plane 0 come last, with room after. */
    struct cpu_run *runs;
    int *first_run, *end_run;
    struct cpu_outlines *outlines; /* of the same runs */
    struct cpu_patch *patches;     /* each is blended when it is first needed */
    bool *blended;
    int direct_members; /* in those runs */
    struct engine_tally tally;
    /* Scratch, for as many points as the workspace has. */
    double *x, *y, *fields;
    int *owners, *sources;
    struct beam *beams;
    struct lens_walk *walks;
    /* For derivatives only. */
    struct lens_lanes lanes;
    double *kept_fields;
    size_t bytes;
};

/* Lays a row out in `memory`, which may be NULL to learn its bytes. The tables must be ready. */
void cpu_row_place(struct cpu_row *row, const struct cpu_kernels *kernels,
                   const struct lens_resident *model, const struct cpu_tables *tables,
                   struct lens_chi2_options options, void *memory);

/* Takes the parameters. Returns a status. */
int cpu_row_prepare(struct cpu_row *row, const double *parameters);

/* The smallest patch of an image that holds a point, or -1. `owner` is that image, or -1. */
static inline int cpu_row_patch_at(const struct cpu_row *row, int owner, double x, double y)
{
    return cpu_tables_patch(row->tables, row->levels, owner, x, y, 0, 1);
}

/* A patch of that place and size, with no terms yet. */
void cpu_row_clear_patch(const struct cpu_row *row, int index, struct cpu_patch *patch);

/* A stratum's members that are not in a patch: all of them, for patch -1. */
static inline struct cpu_members cpu_row_members(const struct cpu_row *row,
                                                 const struct cpu_stratum *stratum, int patch)
{
    const struct cpu_layer *layer = stratum->layer;
    return cpu_members_of(row->tables, layer, patch < 0 ? layer->all : layer->patches[patch].near,
                          &stratum->scaling);
}

/* The field of one plane at one point. */
void cpu_row_field(struct cpu_row *row, int plane, int owner, double x, double y, double *field);

/* The sums of outline_nonlinearity() over a plane. */
struct lens_nonlinearity cpu_row_nonlinearity(struct cpu_row *row, int plane, int owner, double x,
                                              double y, double radius);

/* Follows `count` rays from the scratch arrays x, y, owners and sources, into `beams`. */
void cpu_row_trace(struct cpu_row *row, int count);

/* Follows points first to first + count of the workspace, and keeps their paths and beams. They
 * must all be of one kind: observed images, located points, placed points or predictions. */
void cpu_row_keep(struct cpu_row *row, int first, int count);

/* Keeps the slopes of kappa and gamma on those paths in one plane. */
void cpu_row_keep_slopes(struct cpu_row *row, int plane, int first, int count);

/* Fills the row's gradient and Jacobian, either of which may be NULL. */
void cpu_row_differentiate(struct cpu_row *row, double *gradient, double *jacobian);

#endif
