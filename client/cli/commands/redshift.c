/* lensctl redshift. */
#include "client/cli/formats/table.h"

#include "client/cli/formats/regions.h"

#include <math.h>

static const struct column columns[] = {{"id", -12},    {"images", 6},  {"z", 7, 3},
                                        {"low", 7, 3},  {"high", 7, 3}, {"lower_limit", 11, 3},
                                        {"chi2", 8, 2}, {"dof", 4},     {NULL}};

static json_t *describe(const struct cli *cli, const lensd_redshift *family,
                        const lensd_counterpart *counterparts)
{
    double known = family->image_count > 1 ? 1 : NAN;
    json_t *row =
        json_pack("{so si so so so so so si}", "id", cli_text(family->id), "images",
                  family->image_count, "z", cli_number(known * family->z.value), "low",
                  cli_number(known * family->z.low), "high", cli_number(known * family->z.high),
                  "lower_limit", cli_number(family->lower_limit > 0 ? family->lower_limit : NAN),
                  "chi2", cli_number(known * family->chi2), "dof",
                  family->image_count > 1 ? 2 * family->image_count - 3 : 0);
    json_t *percentiles = json_array(), *images = json_array();
    for (int i = 0; family->image_count > 1 && i < 99; i++)
        json_array_append_new(percentiles, cli_number(family->percentiles[i]));
    for (int i = 0; i < family->counterpart_count; i++) {
        const lensd_counterpart *image = &counterparts[family->first_counterpart + i];
        json_t *entry =
            json_pack("{sf sf}", "z", image->z, "magnification", image->magnification.value);
        table_put_position(cli, entry, image->x.value, image->y.value);
        json_array_append_new(images, entry);
    }
    json_object_set_new(row, "percentiles", percentiles);
    json_object_set_new(row, "counter_images", images);
    return row;
}

/* A track has a small circle at each redshift, and a label at every fourth. */
static bool write_regions(struct cli *cli, const lensd_redshift *families, int count,
                          const lensd_counterpart *counterparts)
{
    struct regions regions = {.reference = cli_reference(cli)};
    struct fault fault;
    if (!regions_open(&regions, cli->options.regions, &fault))
        return cli_fail(cli, &fault);
    for (const lensd_redshift *family = families; family < families + count; family++)
        for (int i = 0, step = 0; i < family->counterpart_count; i++) {
            const lensd_counterpart *image = &counterparts[family->first_counterpart + i];
            bool on_track = family->image_count == 1;
            char label[96];
            step += i > 0 && image->z != image[-1].z;
            snprintf(label, sizeof label, "%s z=%.2f (mu %.3g)", family->id, image->z,
                     image->magnification.value);
            regions_circle(&regions, image->x.value, image->y.value, on_track ? 0.2 : 0.6,
                           on_track ? "magenta" : "green", step % 4 ? "" : label);
        }
    return atomic_file_commit(&regions.output, &fault) || cli_fail(cli, &fault);
}

static void print_counter_images(const struct cli *cli, const lensd_redshift *families, int count,
                                 const lensd_counterpart *counterparts)
{
    for (const lensd_redshift *family = families; family < families + count; family++) {
        if (family->image_count == 1)
            printf("%s is one image, and has no redshift. Its counter-images have a track of %d "
                   "points%s.\n",
                   family->id, family->counterpart_count,
                   cli->options.regions ? "" : ", which --regions writes");
        for (int i = 0; family->image_count > 1 && i < family->counterpart_count; i++) {
            const lensd_counterpart *image = &counterparts[family->first_counterpart + i];
            struct sky_point sky =
                sky_from_offset(cli_reference(cli), image->x.value, image->y.value);
            printf("%s has a counter-image at %.6f %.6f, of magnification %.3g.\n", family->id,
                   cli->parts->has_reference ? sky.ra : image->x.value,
                   cli->parts->has_reference ? sky.dec : image->y.value,
                   image->magnification.value);
        }
    }
}

bool command_redshift(struct cli *cli)
{
    const struct options *options = &cli->options;
    if (options->regions && !cli->parts->has_reference)
        return cli_refuse(cli, FAULT_INVALID, "--regions needs a reference in the model's runmode");
    lensd_read_options reading = cli_catalogue_options(cli);
    reading.without_redshifts = true;
    int images = 0, count = 0;
    lensd_object *objects =
        lensd_objects_read(cli->model, options->files[1], &reading, &images, &cli->error);
    lensd_redshift *families = NULL;
    lensd_counterpart *counterparts = NULL;
    for (int i = 0; i < images; i++)
        if (objects[i].z > 0) {
            cli_note("%s:%d: the catalogue's redshifts are not used", options->files[1],
                     objects[i].line);
            break;
        }
    bool ok = objects && cli_connect(cli) &&
              !lensd_redshifts(cli->client, &cli->study, objects, images, options->sigma.values[0],
                               &families, &count, &counterparts, &cli->error);
    json_t *rows = json_array();
    for (int f = 0; f < count; f++)
        json_array_append_new(rows, describe(cli, &families[f], counterparts));
    ok = ok && (!options->regions || write_regions(cli, families, count, counterparts)) &&
         table_show(cli, rows, columns);
    if (ok && !options->json)
        print_counter_images(cli, families, count, counterparts);
    if (ok)
        cli_print_study(cli, json_pack("{sO}", "families", rows));
    json_decref(rows);
    lensd_free(objects);
    lensd_free(families);
    lensd_free(counterparts);
    return ok;
}
