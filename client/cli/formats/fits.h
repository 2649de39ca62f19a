/* FITS images that are written band by band, and appear only when they are whole.
 *
 * Pixels go straight to their place in the file. CFITSIO would first fill with zeros all that lies
 * before a band, and on closing all that lies after it.
 */
#ifndef CLIENT_CLI_FORMATS_FITS_H
#define CLIENT_CLI_FORMATS_FITS_H

#include "client/lenstool/write/atomic_file.h"
#include "lens/maps/grid.h"

#include <sys/types.h>

enum { FITS_MOST_IMAGES = 3, FITS_BYTES = 8, FITS_FLOATS = -32, FITS_DOUBLES = -64 };

struct fits_image {
    const char *name; /* of an extension */
    int type;         /* BITPIX */
    int planes;       /* one makes a plain image, and more a cube */
    off_t start;      /* of its pixels */
};

struct fits_map {
    struct atomic_file output;
    bool swept; /* its folder, by atomic_file_sweep() */
    int nx, ny, count;
    struct fits_image images[FITS_MOST_IMAGES];
};

/* The caller has filled all but `output` and the starts. Every image gets the same `cards`, which
 * end with END. Commit or discard `output` afterwards. */
bool fits_map_create(struct fits_map *map, const char *path, const char *cards,
                     struct fault *fault);

/* A band is whole rows, or part of one. `values` are of `type`: the image's own, or doubles. */
bool fits_map_write(const struct fits_map *map, int image, int plane, struct lens_window band,
                    const void *values, int type, struct fault *fault);

#endif
