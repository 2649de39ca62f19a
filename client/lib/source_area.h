/* The area of the source plane that is magnified by more than some factor, from a grid of rays. */
#ifndef CLIENT_LIB_SOURCE_AREA_H
#define CLIENT_LIB_SOURCE_AREA_H

#include "lens/maps/grid.h"

struct source_map {
    struct lens_grid grid;
    float *x, *y;        /* the source of each point: ny x nx */
    float *determinant;  /* room for as many */
    const uint8_t *mask; /* by cell, at its lower left point: 0 where images do not count */
    uint64_t *seen;      /* room for SOURCE_SEEN */
    uint8_t *cells;      /* room for one for each point */
};

enum { SOURCE_SEEN = 1 << 17 };

struct source_area {
    double summed, once; /* arcsec^2: over all images, and with each source counted once */
    double unresolved;   /* the share of the first that is in cells wider than their band */
    bool reaches_edge;
};

/* Once the sources are filled. */
void source_map_differentiate(const struct source_map *map);

/* A sample of a chain may be `rough`, with twice the noise in how its images overlap. */
struct source_area source_area_above(const struct source_map *map, double magnification,
                                     bool rough);

#endif
