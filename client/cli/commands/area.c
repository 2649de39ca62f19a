/* lensctl area. */
#include "client/cli/formats/table.h"

#include <string.h>

#define UNRESOLVED 0.3

static const struct column columns[] = {{"magnification", 13, -5}, {"area_arcsec2", 12, -5},
                                        {"area_low", 10, -5},      {"area_high", 10, -5},
                                        {"volume_mpc3", 12, -5},   {"volume_low", 10, -5},
                                        {"volume_high", 11, -5},   {NULL}};

static json_t *describe(const struct cli *cli, const lensd_area *area, double magnification)
{
    const struct options *options = &cli->options;
    json_t *row = json_pack("{sf}", "magnification", magnification);
    if (options->z_source.count)
        table_put_interval(cli, row, "area_arcsec2", "area_",
                           options->all ? area->summed_area : area->area);
    if (options->z_range.count)
        table_put_interval(cli, row, "volume_mpc3", "volume_",
                           options->all ? area->summed_volume : area->volume);
    if (area->reaches_edge != 0 && !options->field.count)
        cli_note("warning: magnifications above %g reach the edge of the field, and only what is "
                 "inside counts: --field widens it",
                 magnification);
    if (area->unresolved > UNRESOLVED)
        cli_note("warning: the band above magnification %g is narrower than a pixel, so its area "
                 "is rough: raise --size",
                 magnification);
    return row;
}

bool command_area(struct cli *cli)
{
    const struct options *options = &cli->options;
    lensd_area areas[MAX_REPEATS];
    lensd_area_options asked = {sizeof asked,
                                options->z_source.values[0],
                                options->magnifications.values,
                                options->magnifications.count,
                                options->size[0],
                                options->size[1],
                                .mask = options->region,
                                .warn = cli_catalogue_options(cli).warn};
    memcpy(asked.field, options->field.values, sizeof asked.field);
    memcpy(asked.z_range, options->z_range.values, sizeof asked.z_range);
    if (!cli_connect(cli) || lensd_areas(cli->client, &cli->study, &asked, areas, &cli->error))
        return false;
    json_t *rows = json_array(), *lists = json_object(), *value;
    const char *key;
    for (int i = 0; i < asked.count; i++) {
        json_t *row = describe(cli, &areas[i], asked.magnifications[i]);
        json_object_foreach (row, key, value) {
            if (i == 0)
                json_object_set_new(lists, key, json_array());
            json_array_append(json_object_get(lists, key), value);
        }
        json_array_append_new(rows, row);
    }
    bool ok = table_show(cli, rows, columns);
    if (ok && !options->json && !options->output)
        printf("\nIn the source plane, %s.\n",
               options->all ? "summed over all images"
                            : "with each source counted once, by its brightest image");
    if (ok)
        cli_print_study(cli, json_incref(lists));
    json_decref(lists);
    json_decref(rows);
    return ok;
}
