/* lensctl: reads the model that a command names, and runs the command. */
#include "client/cli/cli.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>

static void print_warning(void *user, const char *message)
{
    (void)user;
    cli_note("warning: %s", message);
}

static bool read_model(struct cli *cli, bool halos_only)
{
    const struct options *options = &cli->options;
    lensd_read_options reading = {
        sizeof reading, options->best, options->images, options->sigma.values[0], halos_only,
        print_warning,  NULL};
    cli->model = lensd_model_read(options->files[0], &reading, &cli->error);
    if (!cli->model)
        return false;
    cli->parts = lensd_model_describe(cli->model);
    if (options->command == REPLAY)
        return true;
    cli->halos = calloc(cli->parts->rows[LENSD_HALOS], sizeof *cli->halos);
    if (!cli->halos)
        return cli_fail_memory(cli);
    return lensd_model_halos(cli->model, NULL, cli->halos, &cli->error) == LENSD_OK;
}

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
    switch (cli->options.command) {
    case STATUS:
        return command_status(cli);
    case KEYGEN:
        return command_keygen(cli);
    case CHI2:
        return read_model(cli, false) && command_chi2(cli);
    case REPLAY:
        return read_model(cli, false) && command_replay(cli);
    case LOAD:
        return read_model(cli, false) && command_load(cli);
    case IMAGES:
        return read_model(cli, true) && command_images(cli);
    default:
        return read_model(cli, true) && command_maps(cli);
    }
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
