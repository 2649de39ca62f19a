/* A map request made ready for any engine: prepared halos, the precision of each, the squares
 * around their centres, and the size of a band. A plan copies all that it is given.
 */
#ifndef LENS_MAPS_PLAN_H
#define LENS_MAPS_PLAN_H

#include "lens/halos/table.h"
#include "lens/maps/criteria.h"
#include "lens/maps/map.h"

/* A halo's part in the bound of lens/maps/rounding.h, in arcsec, before it falls off beyond its
 * extent: steady + outer min(distance / extent, 1) + near / distance. */
struct lens_rounding {
    double steady, outer, near;
    double closest; /* the least distance that counts: its core's, or what its square leaves */
    double reach;   /* half the side of that square; 0 if it needs none */
};

struct lens_plan {
    struct lens_map map;
    uint64_t serial; /* unique in the process: engines key their caches by it */
    int arithmetic;  /* enum lens_precision: as asked, or double where nothing else can serve */
    bool uses_tree;  /* it was asked for, and is expected to beat the direct sum */
    bool tolerance_is_safe; /* no gradient can be so large that rounding it misses the tolerance */
    struct lens_table table;
    struct lens_shape *shapes;
    double *distant; /* the distance beyond which a dPIE may take its shorter formula */
    int *indices;    /* behind the three sets */
    struct lens_set all;
    struct lens_set coarse;    /* what a single-precision pass sums in floats, weakest first */
    struct lens_set fine;      /* and what it must sum in doubles all the same */
    double anchor_x, anchor_y; /* the origin of single precision for scattered points */
    double *x, *y;             /* the grid's coordinates, from index -1 */
    struct lens_criteria criteria;
    struct lens_rounding *roundings; /* by halo */
    double faint_error;              /* of all faint halos, anywhere */
    struct lens_square *squares;
    int square_count;
    int band_rows, band_columns;
    /* An engine may keep state here between bands. It is released with the plan. */
    void *attachment;
    void (*release)(void *attachment);
};

/* The time of a whole map, in SIE pairs. */
double lens_map_work(const struct lens_map *map);

/* The map must have passed its check. For points, its grid is not read. NULL if out of memory. */
struct lens_plan *lens_plan_new(const struct lens_map *map);
struct lens_plan *lens_plan_for_points(const struct lens_map *map);
void lens_plan_destroy(struct lens_plan *plan);

/* The band that starts at a pixel, and the one after a band. Past the end, `rows` is 0. */
struct lens_window lens_plan_band(const struct lens_plan *plan, int row, int column);
struct lens_window lens_plan_next(const struct lens_plan *plan, struct lens_window band);

/* Whether the gradient jumps anywhere within `reach` arcsec of a point. */
bool lens_plan_near_singularity(const struct lens_plan *plan, double x, double y, double reach);

#endif
