/* From a halo to the constants of its formula. lens/dual/model.h includes this a second time. */
#ifndef LENS_HALOS_PREPARE_H
#define LENS_HALOS_PREPARE_H

#include "lens/halos/halo.h"

enum { LENS_CONSTANTS = 21 };

/* A symmetric matrix. */
struct lens_metric {
    lens_number xx, xy, yy;
};

/* The matrix with eigenvalue `along` in the direction `angle`, and `across` at right angles. */
LENS_FN struct lens_metric lens_metric_rotated(lens_number along, lens_number across,
                                               lens_number angle)
{
    lens_number mean = (along + across) / 2, half = (along - across) / 2;
    lens_number c = cos(2 * LENS_DEGREE * angle), s = sin(2 * LENS_DEGREE * angle);
    struct lens_metric metric = {mean + half * c, half * s, mean - half * c};
    return metric;
}

/* B = pi (v_disp / c)^2 in arcsec. The floor keeps slow subnormal floats out of the kernels. */
LENS_FN lens_number lens_halo_strength(const struct lens_halo *halo)
{
    lens_number beta = halo->v_disp * (1 / LENS_LIGHT_KM_S);
    lens_number strength = LENS_PI / LENS_ARCSEC * beta * beta;
    return strength < 1e-14 ? 0 : strength;
}

#define LENS_PREPARE
#include "lens/profiles/all.h"
#undef LENS_PREPARE

/* The halo must be physical. Fills the first lens_kind_constants() of `c`. */
LENS_FN void lens_halo_prepare(const struct lens_halo *halo, lens_number *c)
{
#define X(name, number, constants, cost)                                                           \
    if (halo->profile == (number))                                                                 \
        name##_prepare(halo, c);
    LENS_PROFILES(X)
#undef X
}

#endif
