/* A part of the sky: the regions of a DS9 file, or the pixels of a FITS image that are not 0. */
#ifndef CLIENT_LENSTOOL_FOOTPRINT_H
#define CLIENT_LENSTOOL_FOOTPRINT_H

#include "client/lenstool/fits/sky_image.h"

struct footprint {
    struct sky_point reference;
    struct sky_image image; /* unless it is of regions */
    struct par_list shapes, vertices;
    double box[4]; /* xmin, xmax, ymin, ymax */
};

/* Close it either way. */
bool footprint_open(struct footprint *footprint, const char *path, struct sky_point reference,
                    const struct cluster_options *options, struct fault *fault);
void footprint_close(struct footprint *footprint);

bool footprint_holds(const struct footprint *footprint, double x, double y);

#endif
