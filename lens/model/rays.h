/* What is asked and answered about rays through a whole model. */
#ifndef LENS_MODEL_RAYS_H
#define LENS_MODEL_RAYS_H

#include "lens/model/resident.h"

/* Both are all doubles, as on the wire. A redshift of 0 stands for the plane at z_lens alone, at an
 * efficiency of 1. */
struct lens_sight {
    double x, y, z;
};

struct lens_traced {
    double x, y; /* the source */
    double a11, a12, a21, a22;
    double potential; /* the sum of each plane's, times its efficiency; arcsec^2 */
    double days;      /* its arrival, after that of an unlensed ray from the same source */
};

struct lens_rays {
    int rows, count;
    bool own_sights; /* each row has `count` of its own */
    bool timed;      /* otherwise the potential and the time are left 0 */
    const double *parameters;
    const struct lens_sight *sights;
};

/* The time of one ray, in SIE pairs. */
LENS_FN double lens_ray_work(const struct lens_resident *model, bool timed)
{
    return (timed ? 5 : 2) * model->cost + 50.0 * model->plane_count;
}

#endif
