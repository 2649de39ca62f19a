/* Somebody's image of the sky, whatever its projection, rotation and distortion. */
#ifndef CLIENT_LENSTOOL_FITS_SKY_IMAGE_H
#define CLIENT_LENSTOOL_FITS_SKY_IMAGE_H

#include "client/lenstool/cluster.h"
#include "client/lenstool/fits/header.h"

struct sky_image {
    fitsfile *file;
    struct wcsprm *wcs; /* of its two celestial axes */
    int systems;        /* that wcslib counts there */
    struct sky_point reference;
    double to_icrs[2];     /* degrees to add to its RA and Dec */
    char *cards;           /* that describe its sky, and nothing else */
    struct lens_grid grid; /* its size, and the box around it in the model's frame */
    double steps[2][2];    /* at its middle, along each pixel axis: the change of x and y */
};

/* The extension that the name ends with, or the first that has sky coordinates. Close it either
 * way. */
bool sky_image_open(struct sky_image *image, const char *path, struct sky_point reference,
                    const struct cluster_options *options, struct fault *fault);
void sky_image_close(struct sky_image *image);

/* Fills x and y of each pixel. False if one is not on the sky. */
bool sky_image_place(const struct sky_image *image, struct lens_window window, double *xy);

/* Turns x and y into a column and a row, counted from 0. False if they have none. */
bool sky_image_locate(const struct sky_image *image, const double xy[2], double pixel[2]);

/* The pixels of a window, in its first plane. A blank one is NaN. */
bool sky_image_read(const struct sky_image *image, struct lens_window window, double *values,
                    struct fault *fault);

/* Its BUNIT, or nothing. */
void sky_image_unit(const struct sky_image *image, char unit[FLEN_VALUE]);

/* Adds its sky to the header of an image or a cube. */
void sky_image_describe(const struct sky_image *image, bool cube, struct header *header);

/* Mends a header's cards in place, so that wcslib reads the sky as astropy does. False if the
 * header has no RA and Dec on its first two axes; and then with a fault, if it cannot be used. */
bool sky_cards_prepare(char *cards, const char *path, const struct cluster_options *options,
                       struct fault *fault);

/* Keeps only the cards of the sky's coordinates. */
void sky_cards_filter(char *cards);

#endif
