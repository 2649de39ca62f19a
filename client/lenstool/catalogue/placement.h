/* Which column of a catalogue holds what: by LENSTOOL's order, or by the header's names. */
#ifndef CLIENT_LENSTOOL_CATALOGUE_PLACEMENT_H
#define CLIENT_LENSTOOL_CATALOGUE_PLACEMENT_H

#include "client/lenstool/catalogue/catalogue.h"
#include "client/lenstool/catalogue/columns.h"

struct placement {
    struct catalogue *catalogue;
    struct catalogue_format format;
    struct naming naming;
    int required; /* how many of the naming's first items must be found */
    struct table_header header;
    bool has_reference_line, is_text;
    bool relative; /* positions are in arcsec */

    bool by_name;
    int column[ROLES], columns; /* a column is -1 where there is none */
    double scale[ROLES];
};

/* At the first row, which has `count` fields. */
bool placement_settle(struct placement *placement, int count, struct fault *fault);

/* What a row of this kind must have, for a message. */
const char *placement_expected(int kind);

#endif
