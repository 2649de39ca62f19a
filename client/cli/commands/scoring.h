/* What lensctl chi2 and lensctl replay share. */
#ifndef CLIENT_CLI_COMMANDS_SCORING_H
#define CLIENT_CLI_COMMANDS_SCORING_H

#include "client/cli/cli.h"

#include "lens/model/model.h"

#include <stdlib.h>

/* Room for the gradients of some rows, or NULL if none are wanted or there is no memory. */
static inline double *new_gradients(const struct cli *cli, int rows)
{
    size_t count = 2 * (size_t)rows * cli->parts->parameter_count;
    return cli->options.gradient ? calloc(count + 1, sizeof(double)) : NULL;
}

/* A row with no finite chi-squared has no gradient either. */
static inline json_t *gradient_json(const struct cli *cli, const lensd_row *row,
                                    const double *gradient)
{
    json_t *list = json_array();
    for (int p = 0; p < cli->parts->parameter_count; p++)
        json_array_append_new(list, isfinite(row->chi2) ? json_real(gradient[p]) : json_null());
    return list;
}

static inline void add_gradient(const struct cli *cli, json_t *object, json_t *gradient)
{
    json_t *names = json_array();
    for (int p = 0; p < cli->parts->parameter_count; p++)
        json_array_append_new(names, cli_text(cli->parts->parameters[p].name));
    json_object_set_new(object, "parameters", names);
    json_object_set_new(object, "gradient", gradient);
}

/* The first source that some parameters put in front of the lens, or NULL. */
static inline const lensd_parameter *source_in_front(const struct cli *cli,
                                                     const double *parameters)
{
    const struct lens_binding *bindings = (const void *)cli->parts->tables[LENSD_BINDINGS];
    for (int i = 0; i < cli->parts->rows[LENSD_BINDINGS]; i++) {
        int p = (int)bindings[i].parameter;
        if (bindings[i].column == lens_schema_of((int)bindings[i].table)->redshift &&
            (parameters ? parameters[p] : cli->parts->parameters[p].stated) <= cli->parts->z_front)
            return &cli->parts->parameters[p];
    }
    return NULL;
}

/* Why a row has no finite chi-squared, or NULL if it has one. */
static inline const char *reason_of(const lensd_row *row)
{
    static const char *const reasons[] = {
        NULL, "a parameter is not finite, or sigma is not above 0", "a halo is unphysical",
        "a redshift or the cosmology is unphysical",
        "an image is lost, which --forbid-lost forbids"};
    return reasons[lens_is_index(row->status, 5) ? (int)row->status : 0];
}

#endif
