/* What the names in a table's header say that its columns are. */
#ifndef CLIENT_LENSTOOL_CATALOGUE_COLUMNS_H
#define CLIENT_LENSTOOL_CATALOGUE_COLUMNS_H

#include "base/fault.h"
#include "client/lenstool/catalogue/fields.h"

enum role {
    ROLE_ID,
    ROLE_X,
    ROLE_Y,
    ROLE_A,
    ROLE_B,
    ROLE_ANGLE,
    ROLE_Z,
    ROLE_MAG,
    ROLE_WEIGHT,
    ROLE_SPARE,
    LENSTOOL_ROLES,
    ROLE_E1 = LENSTOOL_ROLES,
    ROLE_E2,
    ROLE_VAR1,
    ROLE_VAR2,
    ROLE_RESPONSE,
    ROLE_ERROR,
    ROLE_MAGNIFICATION,
    ROLE_DISPERSION,
    ROLE_APERTURE,
    ROLE_SCATTER,
    ROLE_SECOND_Z, /* for the rows that lack the first */
    ROLES
};

extern const char *const role_names[ROLES];

/* Where an angle is counted from. The first is LENSTOOL's way, and the last is taken for it. */
enum angle_origin { FROM_WEST, FROM_NORTH, FROM_EAST, FROM_PIXEL_X };

enum { MOST_NAMED = 32, NAMED_BYTES = 72 };

/* The user's choice of columns, as in "z=zspec/zphot,mag=F814W". A number counts from 1. */
struct naming {
    int count;
    struct named {
        int role;
        bool on_sky, from_north;
        char name[NAMED_BYTES];
    } items[MOST_NAMED];
};

/* Adds to a naming. `text` may be NULL. */
bool naming_read(struct naming *naming, const char *text, struct fault *fault);

/* Its names point into the table. */
struct table_header {
    int line, count;
    char separator;
    bool is_remark, is_numbered; /* the second, as SExtractor writes it */
    const char *names[MOST_FIELDS];
    const char *units[MOST_FIELDS]; /* each may be NULL */

    /* What header_resolve() makes of them. A column is -1 where there is none. */
    int column[ROLES];
    bool chosen[ROLES]; /* by the user */
    unsigned found;     /* a bit for each item of the naming */
    bool on_sky, in_pixels;
    enum angle_origin angle_origin;
    int other_z;  /* a redshift that is passed over */
    int band_z;   /* a column z among bands such as g, r and i */
    int bands[2]; /* the first two that may be magnitudes */
};

void header_add(struct table_header *header, const char *name, const char *unit);
void header_resolve(struct table_header *header, const struct naming *naming);

/* False, with the header unchanged, unless the fields are names and two of them a position's. */
bool header_read(struct table_header *header, const struct fields *fields, int line,
                 const struct naming *naming);

/* What a column's values are multiplied by, to be in the degrees or arcsec of its role. */
bool header_scale(const struct table_header *header, int role, double *scale, struct fault *fault);

#endif
