/* lensctl: reads the model that a command names, and runs the command. */
#include "client/cli/formats/table.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>

static bool command_keygen(struct cli *cli)
{
    const char *name = cli->options.files[0];
    if (lensd_keygen(name, &cli->error) != LENSD_OK)
        return false;
    if (cli->options.json)
        cli_print_json(json_pack("{so}", "name", cli_text(name)));
    else
        printf("Wrote %s.key, which stays with you, and %s.pub, for the other side.\n", name, name);
    return true;
}

static bool run(struct cli *cli)
{
    static bool (*const commands[COMMANDS])(struct cli *) = {
        [STATUS] = command_status,   [GRADIENT] = command_gradient, [CHI2] = command_chi2,
        [REPLAY] = command_replay,   [IMAGES] = command_images,     [MAP] = command_map,
        [PREDICT] = command_predict, [MAGNIFY] = command_magnify,   [MASS] = command_mass,
        [ARCHIVE] = command_archive, [LOAD] = command_load,         [KEYGEN] = command_keygen,
        [CANCEL] = command_cancel,   [INIT] = command_init,         [REDSHIFT] = command_redshift,
        [AREA] = command_area,       [DELENS] = command_delens,     [COMPARE] = command_compare};
    const struct options *options = &cli->options;
    int command = options->command;
    bool with_images = command == CHI2 || command == REPLAY || command == LOAD ||
                       (command == REDSHIFT && !options->sigma.count) ||
                       (command == PREDICT && !options->image.count && !options->catalogue);
    bool of_table = command == PREDICT || command == MAGNIFY || command == MASS ||
                    command == REDSHIFT || command == AREA || command == COMPARE;
    return (!of_table || table_check_output(cli)) &&
           (!options_name_model(options) || cli_read_model(cli, with_images)) &&
           commands[command](cli);
}

int main(int argc, char **argv)
{
    static struct cli cli;
    struct fault fault;
    if (!options_parse(&cli.options, argc, argv, &fault)) {
        cli_note("%s (see lensctl --help)", fault.message);
        return 2;
    }
    bool ok = true;
    if (cli.options.help)
        options_print_help(cli.options.command, stdout);
    else if (cli.options.version)
        printf("lensctl %s\n", lensd_version());
    else
        ok = run(&cli);
    if (!ok)
        cli_note("%s", cli.error.message);
    lensd_disconnect(cli.client);
    lensd_model_destroy(cli.model);
    lensd_model_destroy(cli.sampled);
    lensd_free(cli.samples);
    lensd_free(cli.recorded);
    free(cli.halos);
    if (ok && (fflush(stdout) != 0 || ferror(stdout))) {
        cli_note("standard output: %s", strerror(errno));
        ok = false;
    }
    if (cli_caught_signal()) { /* so that a calling shell stops too */
        signal(cli_caught_signal(), SIG_DFL);
        raise(cli_caught_signal());
    }
    return ok ? 0 : 1;
}
