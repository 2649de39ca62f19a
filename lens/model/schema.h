/* The tables of a model, column by column: the one place that has their names, units and ranges.
 * The protocol, the checks and the Python package all go by it.
 */
#ifndef LENS_MODEL_SCHEMA_H
#define LENS_MODEL_SCHEMA_H

#include "lens/portable.h"

struct lens_column {
    const char *name, *unit;
    double low, high;
    const char *label; /* in bayes.dat; NULL if it cannot be free */
    bool zero_is_unknown;
};

struct lens_schema {
    const char *name;
    const struct lens_column *columns;
    int column_count, most_rows;
    int version;  /* of the protocol that brought it */
    int redshift; /* if each row has a source of its own, the column of its redshift; else -1 */
};

const struct lens_schema *lens_schema_of(int table);

/* As a halo of this profile uses it. The profile is ignored for any other table. */
struct lens_column lens_column_of(int table, int column, double profile);

#endif
