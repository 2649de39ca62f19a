/* lensctl images. */
#include "client/cli/formats/table.h"

#include <math.h>

static const struct column columns[] = {
    {"x", 12, 6},   {"y", 12, 6}, {"magnification", 14, -6}, {"delay_days", 12, 2}, {"ra", 12, 7},
    {"dec", 12, 7}, {NULL}};

static bool find_source(struct cli *cli, double *source)
{
    const struct options *options = &cli->options;
    if (options->source_sky.count) {
        source[2] = options->source_sky.values[2];
        return cli_to_offset(cli, options->source_sky.values, source);
    }
    for (int i = 0; i < 3; i++)
        source[i] = options->source.values[i];
    if (sky_looks_like_degrees(cli_reference(cli), source[0], source[1]))
        cli_note("warning: --source is in arcsec, but (%g, %g) looks like RA and Dec in degrees: "
                 "for those use "
                 "--source-sky, or for an observed image, predict --image",
                 source[0], source[1]);
    return true;
}

/* After the first to arrive. A daemon of version 1 has no rays, and so gives none. */
static bool find_delays(struct cli *cli, const lensd_found *images, int count, double z,
                        double *days)
{
    static double points[LENSD_MAX_FOUND][3];
    static lensd_ray rays[LENSD_MAX_FOUND];
    double first = INFINITY;
    for (int i = 0; i < count; i++) {
        points[i][0] = images[i].x;
        points[i][1] = images[i].y;
        points[i][2] = z;
        days[i] = NAN;
    }
    if (count > 0 && !cli_wait(cli,
                               lensd_rays(cli->client, cli->model, NULL, 1, points[0], count,
                                          LENSD_TIMED, rays, &cli->error),
                               NULL))
        return cli->error.code == LENSD_UNSUPPORTED;
    for (int i = 0; i < count; i++)
        first = fmin(first, rays[i].days);
    for (int i = 0; i < count; i++)
        days[i] = rays[i].days - first;
    return true;
}

bool command_images(struct cli *cli)
{
    lensd_map_options search = cli_map_options(cli);
    lensd_found images[LENSD_MAX_FOUND];
    double source[3], days[LENSD_MAX_FOUND], efficiency = NAN;
    int count;
    if (!find_source(cli, source) || !cli_check_behind(cli, source[2]) ||
        (cli->parts->planes == 1 &&
         lensd_model_efficiency(cli->model, NULL, source[2], &efficiency, &cli->error)) ||
        !cli_connect(cli) ||
        !cli_wait(cli,
                  lensd_model_images(cli->client, cli->model, NULL, source[0], source[1], source[2],
                                     &search, images, &count, &cli->error),
                  &cli->report) ||
        !find_delays(cli, images, count, source[2], days))
        return false;
    json_t *rows = json_array();
    for (int i = 0; i < count; i++) {
        json_t *row = json_pack("{sf so}", "magnification", images[i].magnification, "delay_days",
                                cli_number(days[i]));
        table_put_position(cli, row, images[i].x, images[i].y);
        json_array_append_new(rows, row);
    }
    table_show(cli, rows, columns);
    cli_print_study(cli,
                    json_pack("{so so}", "images", rows, "efficiency", cli_number(efficiency)));
    if (!cli->options.json)
        printf(isnan(efficiency) ? "\n%d image%s\n" : "\n%d image%s, at D_LS/D_OS = %.4f\n", count,
               count == 1 ? "" : "s", efficiency);
    return true;
}
