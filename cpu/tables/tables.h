/* What a model holds fixed, computed once: the fields of its members and fixed halos at and around
 * the observed images. docs/chi2.md has the method and the bound.
 *
 * A layer is a run of such halos. Its field is sigma^2 times a function of the logarithm of its
 * cut, which is tabulated by Chebyshev terms in pieces: at each observed image and each
 * point that an item has placed, and for its far
 * halos as a polynomial over two discs around each, the patches. Its near halos are summed in every
 * row.
 *
 * A free slope scales each member's strength or cut by a power of its light. The layer is then a
 * sum of parts, one for each node of an interpolation in that light, and each part scales as a
 * whole.
 *
 * The tables depend on the model alone, and are complete before any row reads them.
 */
#ifndef CPU_TABLES_TABLES_H
#define CPU_TABLES_TABLES_H

#include "cpu/kernels/kernels.h"
#include "lens/chi2/workspace.h"

enum {
    CPU_CUT_TERMS = 10,
    CPU_MOST_NEAR = 512,
    CPU_MOST_LAYERS = 32,
    CPU_LEVELS = 2, /* of patches around an image, the smaller first */
};

/* The most that the tables add to the error of a gradient, in arcsec. */
#define CPU_TABLE_ERROR 5e-6

/* Some blocks of the tables' members. */
struct cpu_blocks {
    int first, count;
};

/* What one layer has of one patch. */
struct cpu_layer_patch {
    struct cpu_blocks near;
    float far_nonlinearity; /* as struct cpu_nonlinearity gives it */
};

struct cpu_layer {
    const struct lens_run *run;
    /* The members are stored for these values: the largest sigma and cut, and the middle slopes. */
    struct lens_group reference;
    /* What a row's struct cpu_scaling may be: the least logarithm of its cut, and its slopes. */
    double least_cut, most_strength_slope, most_cut_slope;
    double low, high;  /* of the logarithm of a part's cut, which the pieces cover */
    int pieces, terms; /* both 1 if no cut changes */
    int parts, most_parts;
    double lights[CPU_MOST_PARTS]; /* of the parts */
    int extremes[2];               /* the slots of the faintest and the brightest member */
    double allowed;                /* its share of the error */
    struct cpu_blocks all;
    double *points;                  /* parts x pieces x terms x rows x the tables' stride */
    struct cpu_layer_patch *patches; /* levels x images */
    struct cpu_patch_term *terms_of_patches; /* levels x images x parts x pieces x terms */
    uint8_t *kept; /* levels x images x parts x pieces: how many of those terms matter */
};

struct cpu_tables {
    const struct lens_resident *model;
    size_t bytes; /* fixed from the start */
    void *block;
    struct cpu_layer layers[CPU_MOST_LAYERS];
    int layer_count;
    size_t stride;    /* of a row of the images, and then of the placed points */
    int placed_count; /* all of the model's, or 0 if there is no room for them */
    int rows;         /* of a field: with the potential, if the model is timed */
    int levels;       /* 0 if there are no patches */
    double *reaches;  /* levels x images: each patch's radius; 0 if it could not be made */
    /* Each layer's members, and then the near ones of each patch, in blocks of `lanes`. */
    double *members;
    float *outlines; /* of the same, and their light */
    size_t outline_stride;
    int *slots;                   /* of the near ones, and -1 for padding */
    int lanes, block_count, room; /* `room` is in members */
    int stage, done;              /* of the building */
};

/* Plans tables of at most `most_bytes`, in a time that is linear in the halos. NULL if none would
 * pay, or if out of memory: rows then take the direct sum. The model must outlive them. */
struct cpu_tables *cpu_tables_new(const struct lens_resident *model, size_t most_bytes);
void cpu_tables_destroy(struct cpu_tables *tables);

/* Whether rows by this method may read them. NULL tables are ready. */
bool cpu_tables_ready(const struct cpu_tables *tables, int method);

/* Builds about one slice more. False if out of memory. Rows must use the same kernels. */
bool cpu_tables_build(struct cpu_tables *tables, const struct cpu_kernels *kernels, int method);

/* A layer's halo at its reference values, and the logarithm of its light. */
struct lens_halo cpu_layer_halo(const struct lens_resident *model, const struct cpu_layer *layer,
                                int slot, double *light);

/* The most that a layer's slope can multiply a member's strength or cut by, as a logarithm. */
double cpu_layer_spread(const struct lens_resident *model, const struct cpu_layer *layer,
                        double slope);

static inline struct cpu_members cpu_members_of(const struct cpu_tables *tables,
                                                const struct cpu_layer *layer,
                                                struct cpu_blocks blocks,
                                                const struct cpu_scaling *scaling)
{
    return (struct cpu_members){tables->members +
                                    (size_t)blocks.first * MEMBER_ROWS * tables->lanes,
                                blocks.count, layer->run->kind, scaling};
}

/* Where a point of the workspace is in the tables' rows, or -1 if it is not. */
LENS_FN int cpu_tables_place(const struct cpu_tables *tables, int point)
{
    const struct lens_resident *model = tables->model;
    int placed = point - lens_first_placed(model);
    if (point < model->image_count)
        return point;
    return placed >= 0 && placed < tables->placed_count ? model->image_count + placed : -1;
}

/* Within half as much again as a patch, its far halos are still far enough to count as one. */
#define CPU_FAR_WIDENING 1.5

/* The smallest of the first `levels` patches of an image that holds a circle once it is widened, or
 * -1. `owner` is that image, or -1. */
LENS_FN int cpu_tables_patch(const struct cpu_tables *tables, int levels, int owner, double x,
                             double y, double radius, double widening)
{
    if (owner < 0 || levels == 0)
        return -1;
    const struct lens_resident *model = tables->model;
    double dx = x - model->images[owner].x, dy = y - model->images[owner].y;
    for (int level = 0, index = owner; level < levels; level++, index += model->image_count) {
        double room = widening * tables->reaches[index] - radius;
        if (room > 0 && dx * dx + dy * dy < room * room)
            return index;
    }
    return -1;
}

LENS_SHARED size_t cpu_patch_index(const struct cpu_layer *layer, int patch, int part, int piece)
{
    return ((size_t)patch * layer->parts + part) * layer->pieces + piece;
}

#endif
