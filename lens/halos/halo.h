/* A halo as astronomers describe it, and the ranges in which it is physical. */
#ifndef LENS_HALOS_HALO_H
#define LENS_HALOS_HALO_H

#include "base/fault.h"
#include "lens/portable.h"

/* All doubles: an array of halos is also the table that travels on the wire. */
struct lens_halo {
    double profile; /* LENSTOOL's number */
    double x, y;    /* arcsec */
    double ellipticity;
    double angle;  /* degrees, counter-clockwise from +x */
    double core;   /* arcsec; the scale radius of an NFW halo */
    double cut;    /* arcsec */
    double v_disp; /* km/s */
    double gamma, kappa;
};

enum lens_halo_column {
    HALO_PROFILE,
    HALO_X,
    HALO_Y,
    HALO_ELLIPTICITY,
    HALO_ANGLE,
    HALO_CORE,
    HALO_CUT,
    HALO_V_DISP,
    HALO_GAMMA,
    HALO_KAPPA,
    HALO_COLUMNS
};

/* Inside these ranges no formula overflows or divides by zero, even in single precision. */
#define LENS_MAX_COORDINATE 1e6
#define LENS_MIN_RADIUS 1e-6
#define LENS_MAX_RADIUS 1e7
#define LENS_MAX_ELLIPTICITY 0.999
#define LENS_MAX_ANGLE 1e6
#define LENS_MAX_V_DISP 3e4
#define LENS_MAX_SHEET 100.0

LENS_FN bool lens_is_coordinate(double arcsec)
{
    return fabs(arcsec) <= LENS_MAX_COORDINATE;
}

/* B = pi (v_disp / c)^2 in arcsec. The floor keeps slow subnormal floats out of the kernels. */
LENS_FN double lens_halo_strength(const struct lens_halo *halo)
{
    double beta = halo->v_disp * (1 / LENS_LIGHT_KM_S);
    double strength = LENS_PI / LENS_ARCSEC * beta * beta;
    return strength < 1e-14 ? 0 : strength;
}

/* On failure, names the field and its range. *column, if given, receives the field. */
bool lens_halo_check(const struct lens_halo *halo, int *column, struct fault *fault);

#endif
