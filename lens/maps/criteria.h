/* The thresholds of mixed precision (Rexroth et al., section 3). docs/precision.md derives them. */
#ifndef LENS_MAPS_CRITERIA_H
#define LENS_MAPS_CRITERIA_H

#include "lens/maps/grid.h"

/* E, the bound on single precision's error away from halo centres, in arcsec. */
#define LENS_SINGLE_ERROR 2.3e-3

/* The relative error of an unrefined reciprocal square root. */
#define LENS_ROUGH_ERROR 0x1p-14

enum lens_tests {
    LENS_BY_BOUND, /* the smaller singular value, against a bound on each patch's own error */
    LENS_BY_ALL,   /* the paper's four tests and that value, against E */
    LENS_BY_PAPER,
};

struct lens_criteria {
    double step_x, step_y; /* the pixel, arcsec */
    double t1, t2;         /* by a bound, t1 is each patch's own */
    int tests;             /* enum lens_tests */
};

LENS_FN struct lens_criteria lens_criteria_for(double step_x, double step_y, int tests)
{
    double t1 = 4 * LENS_SINGLE_ERROR;
    struct lens_criteria criteria = {step_x, step_y, t1, (fmin(step_x, step_y) - t1) / 2, tests};
    return criteria;
}

/* Pixels this fine, in arcsec, would nearly all be selected. */
LENS_FN double lens_finest_pixel(const struct lens_criteria *criteria)
{
    return criteria->tests == LENS_BY_BOUND ? 1e-3 : criteria->t1;
}

/* The patches that each have a t1. They start at the row and column before the grid. */
LENS_FN struct lens_lattice lens_criteria_patches(struct lens_window window)
{
    return lens_lattice_over(window, -1, LENS_PATCH_ROWS);
}

/* Half the side of the paper's square around a centre, in arcsec. */
LENS_FN double lens_square_reach(double einstein_radius)
{
    return einstein_radius >= 2 ? 6 : 0.3;
}

/* The pixels of a square that is recomputed, ends included. */
struct lens_square {
    int x0, x1, y0, y1;
};

LENS_FN struct lens_window lens_square_window(struct lens_square square)
{
    struct lens_window window = {square.y0, square.y1 + 1 - square.y0, square.x0,
                                 square.x1 + 1 - square.x0};
    return window;
}

#endif
