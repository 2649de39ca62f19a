/* lensctl predict. */
#include "client/cli/formats/table.h"

#include "client/cli/formats/regions.h"
#include "lens/model/model.h"

#include <math.h>

static const struct column columns[] = {{"id", -12},
                                        {"ra", 12, 7},
                                        {"dec", 12, 7},
                                        {"x", 9, 3},
                                        {"y", 9, 3},
                                        {"z", 7, 4},
                                        {"magnification", 13, -5},
                                        {"low", 9, -4},
                                        {"high", 9, -4},
                                        {"parity", 6},
                                        {"delay_days", 11, 2},
                                        {"delay_low", 11, 2},
                                        {"delay_high", 11, 2},
                                        {"found", 5, 2},
                                        {"observed", 8},
                                        {"type", .wide = true},
                                        {"source", .wide = true},
                                        {"x_low", .wide = true},
                                        {"x_high", .wide = true},
                                        {"y_low", .wide = true},
                                        {"y_high", .wide = true},
                                        {"candidate_offset", 16, 3},
                                        {NULL}};

static double offset_of(const struct cli *cli, int candidate, const lensd_counterpart *image)
{
    int count;
    const struct lens_candidate *seen =
        (const struct lens_candidate *)lensd_model_table(cli->model, MODEL_CANDIDATES, &count) +
        candidate;
    return hypot(image->x.value - seen->x, image->y.value - seen->y);
}

/* The source of `point`, or if that is NULL of a family, whose observed images have their own ids.
 */
static bool add_source(struct cli *cli, const char *name, const double *point, int family,
                       int parts, json_t *rows)
{
    static const char *const kinds[] = {"minimum", "saddle", "maximum"};
    static lensd_counterpart images[LENSD_MAX_FOUND];
    int count, others = 0;
    cli_progress_part(family, parts);
    if (lensd_predict(cli->client, &cli->study, point, family, images, &count, &cli->error))
        return cli_refuse(cli, cli->error.code, "source %s: %s", name, cli->error.message);
    for (const lensd_counterpart *image = images; image < images + count; image++) {
        char id[256];
        int candidate = (int)image->observed - cli->parts->rows[LENSD_IMAGES];
        bool of_candidate = !point && candidate >= 0,
             observed = image->observed >= 0 && !of_candidate;
        if (observed && !point && !cli->options.all)
            continue;
        if (image->observed >= 0)
            snprintf(id, sizeof id, "%s",
                     point ? name : lensd_model_image_id(cli->model, (int)image->observed));
        else
            snprintf(id, sizeof id, "%.200s.p%d", name, ++others);
        json_t *row = json_pack("{so so sf si ss sb}", "id", cli_text(id), "source", cli_text(name),
                                "z", image->z, "parity", image->kind == 1 ? -1 : 1, "type",
                                kinds[(int)image->kind], "observed", observed);
        table_put_interval(cli, row, "x", "x_", image->x);
        table_put_interval(cli, row, "y", "y_", image->y);
        table_put_position(cli, row, image->x.value, image->y.value);
        table_put_interval(cli, row, "magnification", "", image->magnification);
        table_put_interval(cli, row, "delay_days", "delay_", image->days);
        if (of_candidate)
            json_object_set_new(row, "candidate_offset",
                                json_real(offset_of(cli, candidate, image)));
        if (cli->options.bayes)
            json_object_set_new(row, "found", json_real(image->share));
        json_array_append_new(rows, row);
    }
    return true;
}

static bool add_catalogue(struct cli *cli, json_t *rows)
{
    lensd_catalogue *catalogue = cli_read_objects(cli, cli->options.catalogue);
    const lensd_object *objects = catalogue ? catalogue->objects : NULL;
    bool ok = catalogue && cli_connect(cli);
    for (int i = 0; ok && i < catalogue->rows; i++)
        if (objects[i].z > cli->parts->z_front && objects[i].z < 99)
            ok =
                add_source(cli, objects[i].id, (double[]){objects[i].x, objects[i].y, objects[i].z},
                           i, catalogue->rows, rows);
        else
            cli_note("warning: %s:%d: %s is left out, since its redshift of %g is not that of a "
                     "source behind the lens",
                     cli->options.catalogue, objects[i].line, objects[i].id, objects[i].z);
    lensd_free(catalogue);
    return ok;
}

static bool add_families(struct cli *cli, json_t *rows)
{
    const double(*images)[4] = (const void *)cli->parts->tables[LENSD_IMAGES];
    bool ok = cli->parts->rows[LENSD_IMAGES] > 0
                  ? cli_connect(cli)
                  : cli_refuse(cli, FAULT_INVALID,
                               "the model has no images: give --image RA DEC Z, or --catalogue");
    for (int i = 0; ok && i < cli->parts->rows[LENSD_IMAGES]; i++)
        if (i == 0 || images[i][0] != images[i - 1][0])
            ok = add_source(cli, lensd_model_family_name(cli->model, i), NULL, (int)images[i][0],
                            cli->parts->rows[LENSD_FAMILIES], rows);
    return ok;
}

static bool write_regions(struct cli *cli, const json_t *rows)
{
    struct regions regions = {.reference = cli_reference(cli)};
    struct fault fault;
    if (!regions_open(&regions, cli->options.regions, &fault))
        return cli_fail(cli, &fault);
    for (size_t i = 0; i < json_array_size(rows); i++) {
        const json_t *row = json_array_get(rows, i);
        char label[320];
        snprintf(label, sizeof label, "%s (mu %.3g)", json_string_value(json_object_get(row, "id")),
                 json_number_value(json_object_get(row, "magnification")));
        regions_circle(&regions, json_number_value(json_object_get(row, "x")),
                       json_number_value(json_object_get(row, "y")), 0.6,
                       json_is_true(json_object_get(row, "observed")) ? "cyan" : "green", label);
    }
    return atomic_file_commit(&regions.output, &fault) || cli_fail(cli, &fault);
}

bool command_predict(struct cli *cli)
{
    const struct options *options = &cli->options;
    double point[3] = {0, 0, options->image.values[2]};
    if (options->regions && !cli->parts->has_reference)
        return cli_refuse(cli, FAULT_INVALID, "--regions needs a reference in the model's runmode");
    json_t *rows = json_array();
    bool ok = options->image.count ? cli_to_offset(cli, options->image.values, point) &&
                                         cli_check_behind(cli, point[2]) && cli_connect(cli) &&
                                         add_source(cli, "image", point, 0, 1, rows)
              : options->catalogue ? add_catalogue(cli, rows)
                                   : add_families(cli, rows);
    ok = ok && (!options->regions || write_regions(cli, rows)) && table_show(cli, rows, columns);
    if (ok)
        cli_print_study(cli, json_pack("{sO}", "images", rows));
    json_decref(rows);
    return ok;
}
