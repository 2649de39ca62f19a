/* A list of JSON objects as a table: for the terminal, or as CSV. */
#ifndef CLIENT_CLI_FORMATS_TABLE_H
#define CLIENT_CLI_FORMATS_TABLE_H

#include "client/cli/cli.h"

/* A list of them ends with a NULL key. One that the first row lacks is left out. */
struct column {
    const char *key;
    int width;
    int decimals; /* or if negative, that many significant digits; 0 for text and whole numbers */
    bool wide;    /* for CSV only */
};

/* Adds x and y, and with a reference, ra and dec. */
void table_put_position(const struct cli *cli, json_t *row, double x, double y);

/* Adds the value under `key`, and with --bayes, its ends under `prefix`low and `prefix`high. */
void table_put_interval(const struct cli *cli, json_t *row, const char *key, const char *prefix,
                        lensd_interval interval);

/* Writes the rows to --output if it is given, and else prints them, unless --json is. */
bool table_show(struct cli *cli, const json_t *rows, const struct column *columns);

#endif
