/* lensctl init. */
#include "client/cli/cli.h"

bool command_init(struct cli *cli)
{
    const struct options *options = &cli->options;
    lensd_read_options reading = cli_catalogue_options(cli);
    reading.images = options->images;
    reading.sigma = options->sigma.values[0];
    reading.z_lens = options->z_lens.values[0];
    cli->model = lensd_model_start(options->members, options->output, &reading, &cli->error);
    if (!cli->model)
        return false;
    const lensd_model_parts *parts = lensd_model_describe(cli->model);
    if (options->json)
        cli_print_json(json_pack("{so si si si si}", "output", cli_text(options->output), "halos",
                                 parts->rows[LENSD_HALOS], "images", parts->rows[LENSD_IMAGES],
                                 "families", parts->rows[LENSD_FAMILIES], "parameters",
                                 parts->parameter_count));
    else
        printf("Wrote %s: %d halos, %d images in %d families, and %d free parameters. Fit it with "
               "lensd-fit.\n",
               options->output, parts->rows[LENSD_HALOS], parts->rows[LENSD_IMAGES],
               parts->rows[LENSD_FAMILIES], parts->parameter_count);
    return true;
}
