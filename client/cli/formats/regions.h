/* DS9 region files. */
#ifndef CLIENT_CLI_FORMATS_REGIONS_H
#define CLIENT_CLI_FORMATS_REGIONS_H

#include "client/lenstool/sky.h"
#include "client/lenstool/write/atomic_file.h"
#include "lens/maps/grid.h"
#include "lensd.h"

struct regions {
    struct atomic_file output;
    struct sky_point reference;
    struct lens_grid grid; /* whose pixels stand in for the sky, if there is no reference */
};

/* The caller has filled all but `output`, and commits or discards that afterwards. */
bool regions_open(struct regions *regions, const char *path, struct fault *fault);

/* Writes each line and its caustic as polygons. Returns how many lines there are. */
int regions_lines(const struct regions *regions, const lensd_vertex *vertices, int count);

void regions_circle(const struct regions *regions, double x, double y, double radius,
                    const char *colour, const char *label);

#endif
