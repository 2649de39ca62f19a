/* The pixels of an image that show an arc, and where each comes from in the source plane. */
#ifndef CLIENT_LIB_ARC_H
#define CLIENT_LIB_ARC_H

#include "client/lib/study.h"

struct arc {
    double z;
    struct lens_window window;
    double *values;       /* NaN where a pixel is blank, or outside the region */
    double (*places)[2];  /* of their centres, and of one more row and column on each side */
    double (*sources)[2]; /* of their corners: (rows + 1) x (columns + 1) */
    double pixel_area;    /* arcsec^2 */
};

/* Reads only the box around the region, and traces it through the central model. Clear it either
 * way. */
bool arc_read(struct arc *arc, struct study *study, const lensd_image *image,
              const lensd_delens_options *options);
void arc_clear(struct arc *arc);

/* Of a pixel, counted row by row. */
static inline const double *arc_place(const struct arc *arc, size_t pixel)
{
    size_t columns = (size_t)arc->window.columns;
    return arc->places[(pixel / columns + 1) * (columns + 2) + pixel % columns + 1];
}

/* Its corners go round it. */
static inline const double *arc_source(const struct arc *arc, size_t pixel, int corner)
{
    size_t columns = (size_t)arc->window.columns;
    return arc->sources[(pixel / columns + corner / 2) * (columns + 1) + pixel % columns +
                        (corner == 1 || corner == 2)];
}

#endif
