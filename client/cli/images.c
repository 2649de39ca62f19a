/* lensctl images. */
#include "client/cli/cli.h"

static void print_images(const struct cli *cli, const lensd_found *images, int count,
                         double efficiency, const lensd_report *report)
{
    if (!cli->options.json) {
        printf("%12s %12s %14s\n", "x", "y", "magnification");
        for (int i = 0; i < count; i++)
            printf("%12.6f %12.6f %14.6g\n", images[i].x, images[i].y, images[i].magnification);
        printf("\n%d image%s, at D_LS/D_OS = %.4f\n", count, count == 1 ? "" : "s", efficiency);
        return;
    }
    json_t *list = json_array();
    for (int i = 0; i < count; i++)
        json_array_append_new(list, json_pack("{sf sf sf}", "x", images[i].x, "y", images[i].y,
                                              "magnification", images[i].magnification));
    cli_print_json(json_pack("{so sf sf}", "images", list, "efficiency", efficiency,
                             "compute_seconds", report->compute_seconds));
}

bool command_images(struct cli *cli)
{
    const double *source = cli->options.source.values;
    lensd_map_options search = cli_map_options(cli);
    lensd_found images[LENSD_MAX_FOUND];
    lensd_report report;
    double efficiency;
    int count;
    if (lensd_model_efficiency(cli->model, NULL, source[2], &efficiency, &cli->error) != LENSD_OK ||
        !cli_connect(cli) ||
        !cli_wait(cli,
                  lensd_images(cli->client, cli->halos, cli->parts->rows[LENSD_HALOS], source[0],
                               source[1], efficiency, &search, images, &count, &cli->error),
                  &report))
        return false;
    print_images(cli, images, count, efficiency, &report);
    return true;
}
