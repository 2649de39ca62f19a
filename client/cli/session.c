/* The flags as the library's options, and the connection that they describe. */
#include "client/cli/cli.h"

#include "lens/maps/criteria.h"

#include <string.h>

lensd_client_options cli_client_options(const struct cli *cli)
{
    const struct options *options = &cli->options;
    return (lensd_client_options){.size = sizeof(lensd_client_options),
                                  .endpoint = options->endpoint,
                                  .key = options->key,
                                  .server_key = options->server_key,
                                  .timeout = options->timeout.values[0],
                                  .deadline = options->deadline.values[0]};
}

/* False only if the daemon could not be asked. */
static bool check_chain(struct cli *cli)
{
    int code = lensd_chain_check(cli->client, cli->sampled ? cli->sampled : cli->model,
                                 cli->samples, cli->recorded, cli->study.sample_count, &cli->error);
    if (code == LENSD_INVALID)
        cli_note("warning: %s: %s", cli->options.bayes, cli->error.message);
    return code == LENSD_OK || code == LENSD_INVALID || code == LENSD_LIMIT ||
           code == LENSD_UNSUPPORTED;
}

bool cli_connect(struct cli *cli)
{
    lensd_client_options options = cli_client_options(cli);
    cli->client = lensd_connect(&options, &cli->error);
    if (cli->client && lensd_is_private(cli->client))
        cli_note("no service is running, so a private daemon was started for this command");
    cli_label_progress(command_names[cli->options.command]);
    return cli->client && (!cli->samples || check_chain(cli));
}

lensd_map_options cli_map_options(const struct cli *cli)
{
    const struct options *options = &cli->options;
    lensd_map_options map = {.size = sizeof map,
                             .nx = options->size[0],
                             .ny = options->size[1],
                             .precision = options->precision,
                             .method = options->summation,
                             .tolerance = options->tolerance.values[0],
                             .paper_criteria = options->criteria == LENS_BY_PAPER,
                             .all_criteria = options->criteria == LENS_BY_ALL,
                             .efficiencies = options->efficiencies.values,
                             .efficiency_count = options->efficiencies.count};
    memcpy(map.field, options->field.values, sizeof map.field);
    return map;
}

lensd_chi2_options cli_chi2_options(const struct cli *cli, const lensd_map_options *grid)
{
    return (lensd_chi2_options){sizeof(lensd_chi2_options),       LENSD_IMAGE + cli->options.method,
                                cli->options.forbid_lost,         grid,
                                cli->options.softening.values[0], false};
}
