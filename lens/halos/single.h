/* One halo at one point, in plain doubles: for corrections that are too few to send to an engine.
 */
#ifndef LENS_HALOS_SINGLE_H
#define LENS_HALOS_SINGLE_H

#include "lens/halos/table.h"

struct lens_single {
    int kind;
    double x, y;
    double core; /* within which it is smooth: 0 for a cusp, and infinite for a sheet */
    double constants[LENS_CONSTANTS];
};

/* The halo must be physical. */
struct lens_single lens_single_of(const struct lens_halo *halo);

/* At an offset from its centre, before the efficiency. */
struct lens_field lens_single_field(const struct lens_single *halo, double dx, double dy);

/* Half the flux of its gradient out through the segment from a to b, which are offsets that go
 * anticlockwise. Around a polygon these add up to the integral of its convergence, in arcsec^2. */
double lens_single_flux(const struct lens_single *halo, const double a[2], const double b[2]);

/* That integral within a circle, whose centre is at an offset. */
double lens_single_disc(const struct lens_single *halo, double dx, double dy, double radius);

#endif
