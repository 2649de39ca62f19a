/* A halo made ready for summing: the constants of its formula, and the table of profiles.
 *
 * To add a profile, write lens/profiles/NAME.h and give it a row in lens/profiles/all.h.
 */
#ifndef LENS_HALOS_TERM_H
#define LENS_HALOS_TERM_H

#include "lens/halos/prepare.h"

/* Added under roots, so that a halo's centre gives 0 and not 0/0. Both are normal floats. */
#define LENS_TINY_SINGLE 1e-24
#define LENS_TINY_DOUBLE 1e-36

/* What the error estimates need to know about a halo. */
struct lens_shape {
    double amplitude; /* a bound on the gradient, arcsec */
    double extent;    /* beyond this radius the gradient falls as a point mass's */
    /* The formula is analytic except where d.metric.d + softening = 0, for complex offsets d. */
    struct lens_metric metric;
    double softening;
    bool also_round;     /* and also where that holds with the unit matrix for the metric */
    double conditioning; /* how much the formula amplifies rounding */
    bool linear;         /* no centre, and no bound either */
    bool singular;       /* the gradient jumps at the centre, or all but jumps */
    double remoteness;   /* a factor on the distance from which it can be interpolated */
    /* The formula's error in floats, in roundoffs of `amplitude`, and what that grows by out to
     * `extent`. Each is about twice the worst that sweeps have found. */
    double roundings, outer_roundings;
};

#define LENS_DESCRIBE
#include "lens/profiles/all.h"
#undef LENS_DESCRIBE

#define LENS_KIND_NAME(name, profile, constants, cost) LENS_KIND_##name,
enum lens_kind { LENS_FORMULAS(LENS_KIND_NAME) LENS_KINDS };

/* -1 for a profile that we do not have. */
LENS_FN int lens_kind_of(double number)
{
#define X(name, profile, constants, cost)                                                          \
    if (number == (profile))                                                                       \
        return LENS_KIND_##name;
    LENS_PROFILES(X)
#undef X
    return -1;
}

/* These are chains of comparisons, not arrays, so that a constant `kind` folds before unrolling. */

/* The profile that a substitute formula stands for. */
LENS_FN int lens_kind_profile(int kind)
{
#define X(name, profile, constants, cost) +(kind == LENS_KIND_##name) * (profile)
    return lens_kind_of(LENS_FORMULAS(X));
#undef X
}

/* The time of one halo at one point, in units of the SIE's. */
LENS_SHARED int lens_kind_cost(int kind)
{
#define X(name, profile, constants, cost) +(kind == LENS_KIND_##name) * (cost)
    return LENS_FORMULAS(X);
#undef X
}

LENS_FN int lens_kind_constants(int kind)
{
#define X(name, profile, constants, cost) +(kind == LENS_KIND_##name) * (constants)
    return LENS_FORMULAS(X);
#undef X
}

/* Whether its field goes as the square of v_disp. No other depends on v_disp at all. */
LENS_FN bool lens_kind_has_velocity(int kind)
{
    return kind != LENS_KIND_shear && kind != LENS_KIND_sheet && kind != LENS_KIND_point &&
           kind != LENS_KIND_sersic && kind != LENS_KIND_plummer;
}

/* Whether a file gives its strength as a mass or a density, which needs the lens's distance. */
LENS_FN bool lens_kind_has_amount(int kind)
{
    return kind == LENS_KIND_sheet || kind == LENS_KIND_point || kind == LENS_KIND_sersic;
}

/* Whether its field depends on the cut radius. */
LENS_FN bool lens_kind_has_cut(int kind)
{
    return kind == LENS_KIND_dpie;
}

/* The rest are always summed in double precision, and never from tables. */
LENS_FN bool lens_kind_is_plain(int kind)
{
    return kind != LENS_KIND_point && kind != LENS_KIND_sersic && kind != LENS_KIND_gnfw &&
           kind != LENS_KIND_plummer;
}

/* Floats sum at most this many halos from zero, which bounds what rounding adds up to. */
LENS_FN int lens_kind_single_lot(int kind)
{
    return kind == LENS_KIND_faint_sie ? 1024 : kind == LENS_KIND_sie ? 128 : 32;
}

/* The first unphysical column, or -1. */
LENS_FN int lens_halo_bad_column(const struct lens_halo *halo)
{
    if (!lens_is_coordinate(halo->x))
        return HALO_X;
    if (!lens_is_coordinate(halo->y))
        return HALO_Y;
    if (!lens_within(halo->ellipticity, 0, LENS_MAX_ELLIPTICITY))
        return HALO_ELLIPTICITY;
    if (!lens_within(halo->angle, -LENS_MAX_ANGLE, LENS_MAX_ANGLE))
        return HALO_ANGLE;
    if (!lens_within(halo->core, 0, LENS_MAX_RADIUS))
        return HALO_CORE;
    if (!lens_within(halo->cut, 0, LENS_MAX_RADIUS))
        return HALO_CUT;
    if (!lens_within(halo->v_disp, 0, LENS_MAX_V_DISP))
        return HALO_V_DISP;
    if (!lens_within(halo->gamma, -LENS_MAX_SHEET, LENS_MAX_SHEET))
        return HALO_GAMMA;
    if (!lens_within(halo->kappa, -LENS_MAX_SHEET, LENS_MAX_SHEET))
        return HALO_KAPPA;
#define X(name, number, constants, cost)                                                           \
    if (halo->profile == (number))                                                                 \
        return name##_bad_column(halo);
    LENS_PROFILES(X)
#undef X
    return HALO_PROFILE;
}

LENS_FN struct lens_shape lens_halo_shape(const struct lens_halo *halo)
{
    struct lens_shape shape = {
        0, 100 * LENS_MAX_RADIUS, {1, 0, 1}, 0, false, 1, false, false, 1, 10, 0};
#define X(name, number, constants, cost)                                                           \
    if (halo->profile == (number))                                                                 \
        name##_shape(halo, &shape);
    LENS_PROFILES(X)
#undef X
    return shape;
}

/* The first and second derivatives of the potential at a point, before the efficiency. */
struct lens_field {
    double gx, gy;
    double kappa, gamma1, gamma2;
};

/* The same as rows of an array, and then the potential itself. */
enum { FIELD_GX, FIELD_GY, FIELD_KAPPA, FIELD_GAMMA1, FIELD_GAMMA2, FIELD_PSI, FIELD_ROWS };

/* Order 1 is the gradient, 2 adds the second derivatives, and 3 the potential. */
LENS_FN int lens_order_rows(int order)
{
    return order == 3 ? FIELD_ROWS : order == 2 ? FIELD_PSI : 2 * order;
}

#endif
