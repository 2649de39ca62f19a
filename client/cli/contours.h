/* Critical lines and caustics as a DS9 region file, by marching squares over rows as they come. */
#ifndef CLIENT_CLI_CONTOURS_H
#define CLIENT_CLI_CONTOURS_H

#include "client/lenstool/sky.h"
#include "client/lenstool/staged.h"
#include "lens/chi2/point.h"
#include "lens/maps/grid.h"

struct contours {
    struct staged staged;
    struct lens_grid grid;
    struct sky_point reference;
    struct lens_point *rows; /* the last two */
    long segments;
};

/* Commit `staged` when done, and close it in any case. */
bool contours_open(struct contours *contours, const char *path, struct lens_grid grid,
                   struct sky_point reference, struct fault *fault);

/* Points must come in order, along rows. Their source is the origin. No line is drawn
 * next to one whose a11 is NaN. */
void contours_add(struct contours *contours, int row, int column, const struct lens_point *point);
void contours_close(struct contours *contours);

#endif
