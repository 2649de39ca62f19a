/* A FITS image that is written band by band, and appears only when it is whole. */
#ifndef CLIENT_CLI_FITS_H
#define CLIENT_CLI_FITS_H

#include "client/lenstool/sky.h"
#include "client/lenstool/staged.h"
#include "lens/maps/grid.h"

#include <fitsio.h>

struct fits_layout {
    struct lens_grid grid;
    struct sky_point reference;
    int planes; /* one makes a plain image, and more a cube */
    bool as_float, mask;
};

/* CFITSIO does nothing once `status` is set, so errors are collected by fits_map_check(). */
struct fits_map {
    struct staged staged;
    struct fits_layout layout;
    fitsfile *file;
    int status;
};

/* Discard it afterwards, whether or not this or the commit succeeds. */
bool fits_map_create(struct fits_map *map, const char *path, struct fits_layout layout,
                     struct fault *fault);

/* What FITS cannot hold in a string becomes '?'. */
void fits_map_text(struct fits_map *map, const char *key, const char *value, const char *comment);
void fits_map_number(struct fits_map *map, const char *key, double value, const char *comment);

/* A band is whole rows, or part of one. `values` are floats or doubles, as `floats` says. */
void fits_map_write(struct fits_map *map, int plane, struct lens_window band, const void *values,
                    bool floats);
void fits_map_write_mask(struct fits_map *map, struct lens_window band, const unsigned char *mask);

bool fits_map_check(const struct fits_map *map, struct fault *fault);
bool fits_map_commit(struct fits_map *map, struct fault *fault);
void fits_map_discard(struct fits_map *map);

#endif
