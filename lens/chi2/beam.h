/* A ray and its Jacobian through the planes. lens/dual/terms.h includes this a second time. */
#ifndef LENS_CHI2_BEAM_H
#define LENS_CHI2_BEAM_H

#include "lens/halos/term.h"

struct ray {
    lens_number x, y;
    lens_number a11, a12, a21, a22;
};

/* `turn` sums the deflections so far, each times its plane's depth. */
struct beam {
    struct ray ray, turn;
    lens_number time; /* in arcsec^2 / H0 */
    lens_number leg;  /* the last difference of focuses */
    lens_number days; /* of a unit of `time` */
};

enum { RAY_COMPONENTS = 6, BEAM_COMPONENTS = 2 * RAY_COMPONENTS + 3 };

LENS_FN lens_number ray_det(const struct ray *ray)
{
    return ray->a11 * ray->a22 - ray->a12 * ray->a21;
}

LENS_FN void beam_begin(struct beam *beam, double x, double y)
{
    lens_number zero = 0, one = 1;
    struct ray ray = {x, y, one, zero, zero, one};
    struct ray none = {zero, zero, zero, zero, zero, zero};
    beam->ray = ray;
    beam->turn = none;
    beam->time = beam->leg = beam->days = zero;
}

/* Deflects the beam by the first five of `field`, and carries it over `leg` to the next plane. */
LENS_FN void beam_cross(struct beam *beam, bool first, lens_number depth, lens_number leg,
                        const lens_number *field)
{
    struct ray *ray = &beam->ray, *turn = &beam->turn;
    lens_number xx = depth * (field[FIELD_KAPPA] + field[FIELD_GAMMA1]),
                xy = depth * field[FIELD_GAMMA2];
    lens_number yy = depth * (field[FIELD_KAPPA] - field[FIELD_GAMMA1]);
    if (first) {
        struct ray kick = {depth * field[FIELD_GX], depth * field[FIELD_GY], xx, xy, xy, yy};
        *turn = kick;
    } else {
        turn->x += depth * field[FIELD_GX];
        turn->y += depth * field[FIELD_GY];
        turn->a11 += xx * ray->a11 + xy * ray->a21;
        turn->a12 += xx * ray->a12 + xy * ray->a22;
        turn->a21 += xy * ray->a11 + yy * ray->a21;
        turn->a22 += xy * ray->a12 + yy * ray->a22;
    }
    ray->x -= leg * turn->x;
    ray->y -= leg * turn->y;
    ray->a11 -= leg * turn->a11;
    ray->a12 -= leg * turn->a12;
    ray->a21 -= leg * turn->a21;
    ray->a22 -= leg * turn->a22;
    beam->leg = leg;
}

/* After a crossing: the time of the leg, and of the potential at its start. */
LENS_FN void beam_delay(struct beam *beam, lens_number depth, lens_number potential)
{
    const struct ray *turn = &beam->turn;
    beam->time += beam->leg * (turn->x * turn->x + turn->y * turn->y) * 0.5 - depth * potential;
}

#endif
