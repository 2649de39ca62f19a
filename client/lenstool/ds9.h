/* Reads DS9's region files, in RA and Dec. */
#ifndef CLIENT_LENSTOOL_DS9_H
#define CLIENT_LENSTOOL_DS9_H

#include "base/text.h"
#include "client/lenstool/cluster.h"

enum { DS9_POINT, DS9_CIRCLE, DS9_ELLIPSE, DS9_BOX, DS9_POLYGON, DS9_SHAPES };
enum { DS9_MOST_VERTICES = 512 };

struct ds9_region {
    int shape, line;
    bool excluded;
    const char *label; /* "" if it has none */
    int count;         /* of its points: one, or a polygon's vertices */
    struct sky_point points[DS9_MOST_VERTICES];
    double a, b;  /* half its length and its width, in arcsec; 0 for a point or a polygon */
    double angle; /* of its length, as LENSTOOL counts it */
};

bool ds9_is_region_file(const struct text *text);

/* Gives each region to `take`, and warns of those that are of no shape above. */
bool ds9_read(struct text *text, const struct cluster_options *options,
              bool (*take)(void *user, const struct ds9_region *region, struct fault *fault),
              void *user, struct fault *fault);

#endif
