/* A list of JSON objects as a table: for the terminal, or as a file. */
#ifndef CLIENT_CLI_FORMATS_TABLE_H
#define CLIENT_CLI_FORMATS_TABLE_H

#include "client/cli/cli.h"
#include "client/cli/formats/table_formats.h"

/* Adds x and y, and with a reference, ra and dec. */
void table_put_position(const struct cli *cli, json_t *row, double x, double y);

/* Adds the value under `key`, and with --bayes, its ends under `prefix`low and `prefix`high. */
void table_put_interval(const struct cli *cli, json_t *row, const char *key, const char *prefix,
                        lensd_interval interval);

/* Writes the rows to --output if it is given, and else prints them, unless --json is. */
bool table_show(struct cli *cli, const json_t *rows, const struct column *columns);

/* The same, where a file also gets the other columns of the catalogue that the rows are of. */
bool table_show_with(struct cli *cli, const json_t *rows, const struct column *columns,
                     const lensd_catalogue *input);

/* Whether --output names a format that can be written. */
bool table_check_output(struct cli *cli);

#endif
