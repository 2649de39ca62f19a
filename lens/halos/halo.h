/* A halo as astronomers describe it, and the ranges in which it is physical. */
#ifndef LENS_HALOS_HALO_H
#define LENS_HALOS_HALO_H

#include "base/fault.h"
#include "lens/portable.h"

/* All doubles: an array of halos is also the table that travels on the wire. */
struct lens_halo {
    lens_number profile; /* LENSTOOL's number */
    lens_number x, y;    /* arcsec */
    lens_number ellipticity;
    lens_number angle;  /* degrees, counter-clockwise from +x */
    lens_number core;   /* arcsec; the scale radius of an NFW halo */
    lens_number cut;    /* arcsec */
    lens_number v_disp; /* km/s */
    lens_number gamma, kappa;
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
#define LENS_MIN_RADIUS 1e-6
#define LENS_MAX_RADIUS 1e7
#define LENS_MAX_ELLIPTICITY 0.999
#define LENS_MAX_ANGLE 1e6
#define LENS_MAX_V_DISP 3e4
#define LENS_MAX_SHEET 100.0

/* On failure, names the field and its range. *column, if given, receives the field. */
#ifndef __cplusplus
bool lens_halo_check(const struct lens_halo *halo, int *column, struct fault *fault);
#endif

#endif
