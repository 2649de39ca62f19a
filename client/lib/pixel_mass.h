/* The integral of the convergence over each pixel of a map.
 *
 * Far from every centre that is the value at the pixel's middle, times its area. Near a halo, that
 * halo's part is integrated instead, by Gauss's theorem where it may be singular. */
#ifndef CLIENT_LIB_PIXEL_MASS_H
#define CLIENT_LIB_PIXEL_MASS_H

#include "lens/maps/grid.h"
#include "lens/model/resident.h"

struct pixel_places {
    const struct lens_grid *grid;
    /* If the pixels are not the grid's: x and y of each in `padded`, which has the neighbours of
     * those that are weighed. `area` stands in where the map is one pixel wide. */
    const double *xy;
    struct lens_window padded;
    double area;
};

/* Turns the convergence of the main plane in a window into arcsec^2. A sample of a chain may be
 * `rough`: within 0.3% in a pixel, and not 0.03%. False if out of memory. */
bool pixel_mass_integrate(const struct lens_resident *model, const double *parameters,
                          const struct pixel_places *places, struct lens_window window, bool rough,
                          double *kappa);

#endif
