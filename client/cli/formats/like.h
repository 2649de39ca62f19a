/* The pixel grid of somebody's image, whatever its projection, rotation and distortion. */
#ifndef CLIENT_CLI_FORMATS_LIKE_H
#define CLIENT_CLI_FORMATS_LIKE_H

#include "client/lenstool/sky.h"
#include "lens/maps/grid.h"

struct like {
    struct wcsprm *wcs; /* of its two celestial axes */
    struct sky_point reference;
    char *cards;           /* that describe it */
    struct lens_grid grid; /* its size, and the box around it in the model's frame */
    double steps[2][2];    /* at its middle, along each pixel axis: the change of x and y */
};

/* From the first image in the file that has sky coordinates. Close it either way. */
bool like_open(struct like *like, const char *path, struct sky_point reference,
               struct fault *fault);
void like_close(struct like *like);

/* Fills x and y of each pixel. False if one is not on the sky. */
bool like_place(const struct like *like, struct lens_window window, double *xy);

#endif
