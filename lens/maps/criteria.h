/* The thresholds of mixed precision (Rexroth et al., section 3). docs/precision.md derives them. */
#ifndef LENS_MAPS_CRITERIA_H
#define LENS_MAPS_CRITERIA_H

#include "lens/portable.h"

/* E, the bound on single precision's error away from halo centres, in arcsec. */
#define LENS_SINGLE_ERROR 2.3e-3

/* The relative error of an unrefined reciprocal square root. */
#define LENS_ROUGH_ERROR 0x1p-14

struct lens_criteria {
    double step_x, step_y; /* the pixel, arcsec */
    double t1, t2;
    bool paper_only; /* leave out the singular value test */
};

LENS_FN struct lens_criteria lens_criteria_for(double step_x, double step_y, bool paper_only)
{
    double t1 = 4 * LENS_SINGLE_ERROR;
    struct lens_criteria criteria = {step_x, step_y, t1, (fmin(step_x, step_y) - t1) / 2,
                                     paper_only};
    return criteria;
}

/* Half the side of the square that is recomputed around a centre, in arcsec. */
LENS_FN double lens_square_reach(double einstein_radius)
{
    return einstein_radius >= 2 ? 6 : 0.3;
}

/* The pixels of such a square, ends included. */
struct lens_square {
    int x0, x1, y0, y1;
};

#endif
