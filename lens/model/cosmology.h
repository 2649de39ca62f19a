/* Distances in a universe of matter, curvature and dark energy with w(z) = w0 + wa z / (1 + z). */
#ifndef LENS_MODEL_COSMOLOGY_H
#define LENS_MODEL_COSMOLOGY_H

#include "lens/portable.h"

#define LENS_MAX_REDSHIFT 1e4

struct lens_cosmology {
    lens_number h0; /* km/s/Mpc */
    lens_number omega_m, omega_x, w0, wa;
    lens_number flat; /* 1 replaces omega_x by 1 - omega_m */
};

enum { COSMO_H0, COSMO_OMEGA_M, COSMO_OMEGA_X, COSMO_W0, COSMO_WA, COSMO_FLAT, COSMO_COLUMNS };

LENS_FN lens_number lens_curvature(const struct lens_cosmology *cosmology)
{
    return cosmology->flat != 0 ? 0 : 1 - cosmology->omega_m - cosmology->omega_x;
}

LENS_FN bool lens_cosmology_in_range(const struct lens_cosmology *cosmology)
{
    return lens_within(cosmology->h0, 1, 1000) && lens_within(cosmology->omega_m, 0, 10) &&
           fabs(cosmology->omega_x) <= 10 && fabs(cosmology->w0) <= 10 && fabs(cosmology->wa) <= 10;
}

/* (H / H0)^2 a^3, at scale factor a. */
LENS_FN lens_number lens_expansion(const struct lens_cosmology *cosmology, lens_number a)
{
    lens_number curvature = lens_curvature(cosmology), dark = a * a * a;
    if (!lens_stays_at(cosmology->w0, -1) || !lens_stays_at(cosmology->wa, 0))
        dark = exp(-3 * ((cosmology->w0 + cosmology->wa) * log(a) + cosmology->wa * (1 - a)));
    return cosmology->omega_m + curvature * a + (1 - cosmology->omega_m - curvature) * dark;
}

/* The comoving distance in units of c / H0; NaN in a universe that never reached z. The integrand
 * is smooth in t = sqrt(a), so one 24-point Gauss-Legendre rule serves every redshift. */
LENS_FN lens_number lens_comoving(const struct lens_cosmology *cosmology, lens_number z)
{
    const double nodes[12] = {0.064056892862605626, 0.19111886747361631, 0.31504267969616337,
                              0.43379350762604514,  0.54542147138883954, 0.64809365193697557,
                              0.74012419157855436,  0.82000198597390292, 0.88641552700440103,
                              0.93827455200273276,  0.9747285559713095,  0.99518721999702136};
    const double weights[12] = {0.12793819534675216,  0.1258374563468283,   0.12167047292780339,
                                0.1155056680537256,   0.10744427011596563,  0.097618652104113888,
                                0.086190161531953276, 0.073346481411080306, 0.059298584915436781,
                                0.044277438817419806, 0.028531388628933663, 0.0123412297999872};
    lens_number half = (1 - 1 / sqrt(1 + z)) / 2, sum = 0;
    for (int i = 0; i < 24; i++) {
        lens_number t = 1 - half + (i % 2 ? half : -half) * nodes[i / 2];
        sum += weights[i / 2] / sqrt(lens_expansion(cosmology, t * t));
    }
    return 2 * half * sum;
}

/* Under this curvature times the squared distance, two terms of a series are exact. */
#define LENS_NEARLY_FLAT 1e-8

LENS_FN lens_number lens_transverse(const struct lens_cosmology *cosmology, lens_number comoving)
{
    lens_number curvature = lens_curvature(cosmology), square = curvature * comoving * comoving;
    if (fabs(square) < LENS_NEARLY_FLAT)
        return comoving * (1 + square / 6);
    lens_number root = sqrt(fabs(curvature));
    return (curvature > 0 ? sinh(root * comoving) : sin(root * comoving)) / root;
}

/* D_LS / D_OS, given the lens's comoving distance. */
LENS_FN lens_number lens_efficiency(const struct lens_cosmology *cosmology, lens_number lens,
                                    lens_number z_source)
{
    lens_number source = lens_comoving(cosmology, z_source);
    return lens_transverse(cosmology, source - lens) / lens_transverse(cosmology, source);
}

/* A plane, in units of c / H0. `depth` is its transverse comoving distance S, and `focus` is S' /
 * S. Then D_ij / D_j = depth_i (focus_i - focus_j) in any curvature, so that a ray crosses n planes
 * in n steps. */
struct lens_distance {
    lens_number depth, focus;
};

LENS_FN struct lens_distance lens_distance_to(const struct lens_cosmology *cosmology, lens_number z)
{
    lens_number comoving = lens_comoving(cosmology, z),
                depth = lens_transverse(cosmology, comoving);
    lens_number square = lens_curvature(cosmology) * comoving * comoving, slope = 1 + square / 2;
    if (!(fabs(square) < LENS_NEARLY_FLAT))
        slope = square > 0 ? cosh(sqrt(square)) : cos(sqrt(-square));
    struct lens_distance distance = {depth, slope / depth};
    return distance;
}

/* Days of delay for each arcsec^2 and unit of c / H0, times H0. */
#define LENS_DAYS_TIMES_H0 (3.0856775814913673e19 / 86400 * LENS_ARCSEC * LENS_ARCSEC)

LENS_FN lens_number lens_kpc_per_arcsec(const struct lens_cosmology *cosmology, lens_number z)
{
    lens_number hubble_kpc = 1000 * LENS_LIGHT_KM_S / cosmology->h0;
    return hubble_kpc * lens_transverse(cosmology, lens_comoving(cosmology, z)) / (1 + z) *
           LENS_ARCSEC;
}

/* H(z) in km/s/kpc. */
LENS_FN lens_number lens_hubble_rate(const struct lens_cosmology *cosmology, lens_number z)
{
    lens_number a = 1 / (1 + z);
    return cosmology->h0 / 1000 * sqrt(lens_expansion(cosmology, a) / (a * a * a));
}

#endif
