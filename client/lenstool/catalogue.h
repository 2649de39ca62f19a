/* Catalogues of members and of images: an id, a position and five more numbers a line. */
#ifndef CLIENT_LENSTOOL_CATALOGUE_H
#define CLIENT_LENSTOOL_CATALOGUE_H

#include "client/lenstool/par.h"

struct catalogue_row {
    const char *id;
    double x, y; /* arcsec from the model's reference */
    double a, b, angle;
    double value; /* a member's magnitude, or an image's redshift */
    int line;
};

struct catalogue {
    struct text text;
    struct par_list rows;
};

struct catalogue_format {
    const char *columns; /* their names, separated by spaces */
    int most_rows;
    bool relative; /* with no #REFERENCE line, positions are arcsec and not degrees */
    bool last_optional;
};

/* Close it whether or not this succeeds. */
bool catalogue_read(struct catalogue *catalogue, const char *path, struct catalogue_format format,
                    struct sky_point reference, struct fault *fault);

/* The same for a file that a parameter file names, relative to itself. */
bool catalogue_read_named(struct catalogue *catalogue, const struct par *par, struct par_file file,
                          struct catalogue_format format, struct sky_point reference,
                          struct fault *fault);
void catalogue_close(struct catalogue *catalogue);

#endif
