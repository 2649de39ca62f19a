/* A map request made ready for any engine: prepared halos, the precision of each, the squares
 * around their centres, and the size of a band. A plan copies all that it is given.
 */
#ifndef LENS_PLAN_H
#define LENS_PLAN_H

#include "lens/criteria.h"
#include "lens/grid.h"
#include "lens/table.h"

enum lens_precision { LENS_MIXED, LENS_DOUBLE, LENS_SINGLE };
enum lens_summation { LENS_DIRECT, LENS_TREE };

enum {
    LENS_MAX_HALOS = 200000,
    LENS_MAX_EFFICIENCIES = 4096,
    LENS_BAND_BYTES = 4 << 20,
};

#define LENS_MAX_EFFICIENCY 10.0
#define LENS_MIN_TOLERANCE 1e-9
#define LENS_DEFAULT_TOLERANCE 1e-5
/* The most work between two chances to serve somebody else, in SIE pairs. */
#define LENS_SLICE_PAIRS 3e8

struct lens_map {
    struct lens_grid grid;
    int precision;    /* enum lens_precision */
    int summation;    /* enum lens_summation */
    double tolerance; /* of the tree, arcsec */
    bool derivatives; /* add planes of kappa, gamma1 and gamma2; always direct and double */
    bool float_output;
    bool mask;
    bool paper_only; /* the paper's four delta tests, without the fifth */
    int band_rows;   /* an upper limit; 0 for none */
    const double *efficiencies;
    int efficiency_count; /* 0 means k = 1 */
    const struct lens_halo *halos;
    int halo_count;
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
    struct lens_set coarse;    /* what a single-precision pass sums in floats */
    struct lens_set fine;      /* and what it must sum in doubles all the same */
    double anchor_x, anchor_y; /* the origin of single precision for scattered points */
    double *x, *y;             /* the grid's coordinates, from index -1 */
    struct lens_criteria criteria;
    struct lens_square *squares;
    int square_count;
    int band_rows, band_columns;
    /* An engine may keep state here between bands. It is released with the plan. */
    void *attachment;
    void (*release)(void *attachment);
};

bool lens_map_check(const struct lens_map *map, struct fault *fault);
bool lens_halos_check(const struct lens_halo *halos, int count, struct fault *fault);

/* The time of a list of halos at one point, and of a whole map, in SIE pairs. */
double lens_halos_cost(const struct lens_halo *halos, int count);
double lens_map_work(const struct lens_map *map);

LENS_FN int lens_map_planes(const struct lens_map *map)
{
    return map->derivatives ? 5 : 2;
}

LENS_FN size_t lens_map_pixel_bytes(const struct lens_map *map)
{
    return lens_map_planes(map) * (map->float_output ? sizeof(float) : sizeof(double));
}

/* The map must have passed its check. For points, its grid is not read. NULL if out of memory. */
struct lens_plan *lens_plan_new(const struct lens_map *map);
struct lens_plan *lens_plan_for_points(const struct lens_map *map);
void lens_plan_destroy(struct lens_plan *plan);

/* The band that starts at a pixel, and the one after a band. Past the end, `rows` is 0. */
struct lens_window lens_plan_band(const struct lens_plan *plan, int row, int column);
struct lens_window lens_plan_next(const struct lens_plan *plan, struct lens_window band);

/* Whether the gradient jumps anywhere within `reach` arcsec of a point. */
bool lens_plan_near_singularity(const struct lens_plan *plan, double x, double y, double reach);

uint64_t lens_next_serial(void);

#endif
