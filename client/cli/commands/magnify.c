/* lensctl magnify. */
#include "client/cli/formats/table.h"

#include "client/lenstool/catalogue/catalogue.h"

#include <stdlib.h>

static const struct column columns[] = {{"id", -12},
                                        {"ra", 12, 7},
                                        {"dec", 12, 7},
                                        {"z", 7, 4},
                                        {"magnification", 13, -5},
                                        {"low", 10, -5},
                                        {"high", 10, -5},
                                        {"kappa", 8, 4},
                                        {"kappa_low", 9, 4},
                                        {"kappa_high", 10, 4},
                                        {"gamma", 8, 4},
                                        {"gamma_low", 9, 4},
                                        {"gamma_high", 10, 4},
                                        {"x", .wide = true},
                                        {"y", .wide = true},
                                        {NULL}};

static void warn_about(const struct cli *cli, const lensd_object *objects, int count)
{
    int unknown = 0, in_front = 0, lines[2] = {0};
    for (int i = count - 1; i >= 0; i--)
        if (!catalogue_is_redshift(objects[i].z)) {
            unknown++;
            lines[0] = objects[i].line;
        } else if (objects[i].z <= cli->parts->z_front) {
            in_front++;
            lines[1] = objects[i].line;
        }
    if (unknown)
        cli_note("warning: %s:%d: this row has no redshift, and so no values (%d in all)",
                 cli->options.files[1], lines[0], unknown);
    if (in_front)
        cli_note("warning: %s:%d: this object is in front of the lens, so its magnification is 1 "
                 "(%d in all)",
                 cli->options.files[1], lines[1], in_front);
}

static json_t *describe(const struct cli *cli, const lensd_object *object, lensd_magnified result)
{
    const lensd_interval none = {NAN, NAN, NAN};
    json_t *row = json_pack("{so so}", "id", cli_text(object->id), "z", cli_number(object->z));
    if (!catalogue_is_redshift(object->z))
        result = (lensd_magnified){none, none, none};
    table_put_position(cli, row, object->x, object->y);
    table_put_interval(cli, row, "magnification", "", result.magnification);
    table_put_interval(cli, row, "kappa", "kappa_", result.kappa);
    table_put_interval(cli, row, "gamma", "gamma_", result.gamma);
    return row;
}

bool command_magnify(struct cli *cli)
{
    lensd_catalogue *catalogue = cli_read_objects(cli, cli->options.files[1]);
    if (!catalogue)
        return false;
    const lensd_object *objects = catalogue->objects;
    int count = catalogue->rows;
    double(*points)[3] = calloc(count, sizeof *points);
    lensd_magnified *results = calloc(count, sizeof *results);
    bool ok = (points && results) || cli_fail_memory(cli);
    for (int i = 0; ok && i < count; i++) {
        points[i][0] = objects[i].x;
        points[i][1] = objects[i].y;
        points[i][2] = catalogue_is_redshift(objects[i].z) ? objects[i].z : 1e-6;
    }
    warn_about(cli, objects, count);
    ok = ok && cli_connect(cli) &&
         !lensd_magnify(cli->client, &cli->study, points[0], count, results, &cli->error);
    json_t *rows = json_array();
    for (int i = 0; ok && i < count; i++)
        json_array_append_new(rows, describe(cli, &objects[i], results[i]));
    ok = ok && table_show_with(cli, rows, columns, catalogue);
    if (ok)
        cli_print_study(cli, json_pack("{sO}", "objects", rows));
    json_decref(rows);
    lensd_free(catalogue);
    free(points);
    free(results);
    return ok;
}
