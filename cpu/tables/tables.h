/* What a model holds fixed, computed once: the fields of its members and fixed halos at and around
 * the observed images. docs/chi2.md has the method and the bound.
 *
 * A layer is a run of such halos. Its field is sigma^2 times a function of the logarithm of its
 * cut, which is tabulated by Chebyshev terms in pieces: at each observed image, and for its far
 * halos as a polynomial over a square patch around each. Its near halos are summed in every row.
 *
 * The tables depend on the model alone, and are complete before any row reads them.
 */
#ifndef CPU_TABLES_TABLES_H
#define CPU_TABLES_TABLES_H

#include "cpu/kernels/kernels.h"
#include "lens/chi2/workspace.h"

enum { CPU_CUT_TERMS = 10, CPU_MOST_PIECES = 5, CPU_MOST_NEAR = 256, CPU_MOST_LAYERS = 32 };

/* The most that the tables add to the error of a gradient, in arcsec. */
#define CPU_TABLE_ERROR 5e-6

struct cpu_layer {
    const struct lens_run *run;
    double most_sigma;              /* the tables are for this; 0 if the layer is fixed */
    double low, high;               /* the range of the cut */
    int pieces, terms;              /* both 1 if the cut is fixed */
    double allowed;                 /* its share of the error */
    double *points;                 /* pieces x terms x 5 x the tables' stride */
    struct cpu_patch_term *patches; /* images x pieces x terms */
    uint8_t *kept;                  /* images x pieces: how many of those terms matter */
    float *far_nonlinearity;        /* by image: of the far halos, as cpu_nonlinearity gives it */
    int *near_begin;                /* by image, and one more: its entries in `near` */
};

struct cpu_near {
    int slot;
    int image;
    int earlier; /* an entry for the same slot, or -1 */
};

struct cpu_tables {
    const struct lens_resident *model;
    size_t bytes; /* fixed from the start */
    void *block;
    struct cpu_layer layers[CPU_MOST_LAYERS];
    int layer_count;
    size_t stride;
    bool has_patches;
    double *reaches; /* half the side of each image's patch; 0 if it has none */
    struct cpu_near *near;
    int near_count;
    /* Halos at each layer's most_sigma and highest cut: by slot, and by entry of `near`. */
    struct lens_halo *halos;
    float *outlines, *near_outlines;
    size_t near_stride;
    int *entry_of_slot;
    int points_done, patches_done;
};

/* Plans tables of at most `most_bytes`, in a time that is linear in the halos. NULL if none would
 * pay, or if out of memory: rows then take the direct sum. The model must outlive them. */
struct cpu_tables *cpu_tables_new(const struct lens_resident *model, size_t most_bytes);
void cpu_tables_destroy(struct cpu_tables *tables);

/* Whether rows by this method may read them. NULL tables are ready. */
bool cpu_tables_ready(const struct cpu_tables *tables, int method);

/* Builds about one slice more. False if out of memory. */
bool cpu_tables_build(struct cpu_tables *tables, const struct cpu_kernels *kernels, int method);

/* A layer's place in its tables, for one row. */
struct cpu_blend {
    int piece;
    double strength, cut; /* sigma^2 and the cut, over those of the outlines */
    double weights[CPU_CUT_TERMS];
};

/* False if the row's sigma or cut is outside the tables. */
bool cpu_layer_covers(const struct cpu_layer *layer, const struct lens_group *group);

/* `piece` is -1 for the one that holds the cut. */
struct cpu_blend cpu_layer_blend(const struct cpu_layer *layer, const struct lens_group *group,
                                 int piece);

/* Adds the tabled field to that at the observed images. */
void cpu_layer_add(const struct cpu_tables *tables, const struct cpu_kernels *kernels,
                   const struct cpu_layer *layer, const struct cpu_blend *blend,
                   const struct cpu_spots *spots);

/* A layer's halo at most_sigma, and at `at` pieces along the range of its cut. */
struct lens_halo cpu_layer_halo(const struct lens_resident *model, const struct cpu_layer *layer,
                                int slot, double at);

#endif
