/* The coordinates in which a fit moves, as a request describes them. docs/protocol.md defines them.
 *
 *     point -> (a matrix, the tails, a valley) -> units -> (the priors) -> parameters
 */
#ifndef LENS_FIT_COORDINATES_H
#define LENS_FIT_COORDINATES_H

#include "base/fault.h"

#include <stddef.h>

#define FIT_MAX_VALUE 1e30 /* of any number of a description */
#define FIT_NO_WALL 1e6    /* a wall this far off, or further, is none */

enum { FIT_GAUSSIAN, FIT_BOUNDED, FIT_PERIODIC };

struct fit_axis {
    double kind, origin, scale, walls[2];
};

/* Stretches a coordinate x to middle + width (exp(upper t) - exp(-lower t)) / (upper + lower), for
 * t = (x - middle) / width. With both rates 0 it stays. */
struct fit_tails {
    double middle, width, lower, upper;
};

/* A function of one unit u, with a = rate u + phase: gain (Phi(a) + offset)^exponent + shift, or
 * for an exponent of 0, gain sin a + shift. */
struct fit_feature {
    double column, rate, phase, offset, exponent, gain, shift;
};

struct fit_coordinates {
    int dims, feature_count, shifted_count;
    bool tilted;
    const struct fit_axis *axes;
    const double *centre, *matrix; /* NULL where the points are the units */
    const struct fit_tails *tails;
    const struct fit_feature *features;
    const double *shifted; /* the columns that the valley moves */
    const double *weights; /* features x features x shifted, symmetric in the first two */
    const double *tilt; /* added to the gradient of an approximate ln L; NULL unless it is tilted */
};

/* What the priors make of one unit. */
struct fit_place {
    double value, slope;    /* of the parameter */
    double log_prior, pull; /* of the unit, less a constant, and its derivative */
};

/* The doubles of a description whose three counts are set. */
size_t fit_coordinates_size(const struct fit_coordinates *coordinates, bool shaped);

/* Points the arrays into a description of that size. */
void fit_coordinates_place(struct fit_coordinates *coordinates, bool shaped, const double *values);

bool fit_coordinates_check(const struct fit_coordinates *coordinates, struct fault *fault);

#endif
