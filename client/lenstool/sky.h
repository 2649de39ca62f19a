/* LENSTOOL's frame: arcsec west and north of a reference point, linear in RA and Dec. */
#ifndef CLIENT_LENSTOOL_SKY_H
#define CLIENT_LENSTOOL_SKY_H

#include "base/fault.h"

struct sky_point {
    bool known;
    double ra, dec; /* degrees */
};

/* Reads "3 RA Dec" or "1 hh:mm:ss dd:mm:ss". Mode 0 leaves the point unknown. */
bool sky_parse_reference(char **words, struct sky_point *point, struct fault *fault);

/* Whether it has the marks of 12:30:00, 12h30m00s or -30d15m00s, and not those of a number. */
bool sky_is_sexagesimal(const char *word);

/* Degrees, from either form. A sexagesimal RA is in hours unless it is marked as degrees. */
bool sky_parse_angle(const char *word, bool is_ra, const char *what, double *degrees,
                     struct fault *fault);

void sky_to_offset(struct sky_point reference, struct sky_point point, double *x, double *y);
struct sky_point sky_from_offset(struct sky_point reference, double x, double y);

/* Whether an offset in arcsec would, as RA and Dec, lie in the cluster. */
bool sky_looks_like_degrees(struct sky_point reference, double x, double y);

#endif
