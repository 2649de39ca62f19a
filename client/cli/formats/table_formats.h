/* The formats in which a table can be written. */
#ifndef CLIENT_CLI_FORMATS_TABLE_FORMATS_H
#define CLIENT_CLI_FORMATS_TABLE_FORMATS_H

#include "base/fault.h"

#include <jansson.h>
#include <stdio.h>

/* A list of them ends with a NULL key. One that no row has is left out. */
struct column {
    const char *key;
    int width;
    int decimals; /* or if negative, that many significant digits; 0 for text and whole numbers */
    bool wide;    /* for files only */
    bool carried; /* from the input, as text that may be of numbers */
    const char *unit; /* may be NULL */
};

struct table {
    const json_t *rows;
    const struct column *columns;
    int count;
};

enum cell_type { CELL_REAL, CELL_WHOLE, CELL_BOOLEAN, CELL_TEXT };

enum cell_type table_type_of(const struct table *table, int column);

/* Returns the cell as text, which is empty if it has no value. */
const char *table_cell(const struct table *table, size_t row, int column, char room[32]);

typedef bool table_writer(FILE *file, const struct table *table, struct fault *fault);
table_writer table_write_csv, table_write_tsv, table_write_ecsv, table_write_latex,
    table_write_votable, table_write_json, table_write_fits;

#endif
