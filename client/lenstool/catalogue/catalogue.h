/* Catalogues of members, of images, of measurements, and of any objects on the sky. */
#ifndef CLIENT_LENSTOOL_CATALOGUE_CATALOGUE_H
#define CLIENT_LENSTOOL_CATALOGUE_CATALOGUE_H

#include "client/lenstool/catalogue/columns.h"
#include "client/lenstool/catalogue/table.h"
#include "client/lenstool/read/par.h"

/* What is not known is NaN. */
struct catalogue_row {
    const char *id; /* NULL if the catalogue has none */
    double x, y;    /* arcsec from the model's reference */
    double a, b, angle, z, magnitude, weight;
    double e1, e2, var1, var2, response, error, magnification, dispersion, aperture, scatter;
    int line;
};

struct catalogue {
    struct text text;
    const struct cluster_options *options;
    struct par_list rows;
    bool has_errors; /* a column of errors, or of variances */
    struct sky_point reference;
    unsigned named_found; /* a bit for each of the named columns that it has */
    struct text_table table;
    /* If the options keep them: the names, the units (each may be NULL), and then each row. */
    struct par_list cells;
    int kept_columns, source_of[ROLES];
};

enum catalogue_kind {
    OF_IMAGES,
    OF_WEIGHTED_IMAGES,
    OF_MEMBERS,
    OF_OBJECTS,
    OF_ARCLETS, /* and the next two: LENSTOOL's formats 1 to 3 */
    OF_SHEARS = OF_ARCLETS + 3,
    OF_MAGNIFICATIONS,
    OF_DISPERSIONS,
    CATALOGUE_KINDS
};

struct catalogue_format {
    int kind;
    bool relative; /* with no #REFERENCE line, positions are arcsec and not degrees */
    struct sky_point reference;
    const struct cluster_options *options;
    const char *columns;    /* a naming that must hold, beside the options'; may be NULL */
    bool finds_reference;   /* if it is unknown: the catalogue's own, or its first position */
    bool without_redshifts; /* a header need not name any */
};

/* Surveys mark a missing one by 0, a negative number, 99 or nan. */
bool catalogue_is_redshift(double z);

/* Close it whether or not this succeeds. */
bool catalogue_read(struct catalogue *catalogue, const char *path, struct catalogue_format format,
                    struct fault *fault);

/* The same for a file that a parameter file names, relative to itself. */
bool catalogue_read_named(struct catalogue *catalogue, const struct par *par, struct par_file file,
                          struct catalogue_format format, struct fault *fault);

/* Counts a named file among the inputs, though it may never be read. */
void catalogue_note_named(const struct par *par, struct par_file file);
void catalogue_close(struct catalogue *catalogue);

#endif
