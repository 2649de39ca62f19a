/* What lensctl's commands share. Each command returns false after filling the error. */
#ifndef CLIENT_CLI_CLI_H
#define CLIENT_CLI_CLI_H

#include "client/cli/options.h"
#include "lensd.h"

#include <jansson.h>

struct cli {
    struct options options;
    lensd_client *client;
    lensd_model *model;
    const lensd_model_parts *parts;
    lensd_halo *halos; /* at the stated values, for the commands that need no images */
    lensd_error error;
};

bool command_status(struct cli *cli);
bool command_maps(struct cli *cli);
bool command_chi2(struct cli *cli);
bool command_replay(struct cli *cli);
bool command_images(struct cli *cli);
bool command_load(struct cli *cli);

/* Commands connect only once their files have been read, so that a bad file starts no daemon. */
bool cli_connect(struct cli *cli);
lensd_client_options cli_client_options(const struct cli *cli);
lensd_map_options cli_map_options(const struct cli *cli);
lensd_chi2_options cli_chi2_options(const struct cli *cli, const lensd_map_options *grid);

/* Waits for a call and ends it, with a progress bar on a terminal. A signal cancels it. */
bool cli_wait(struct cli *cli, lensd_call *call, lensd_report *report);

/* From here on, SIGINT, SIGTERM and SIGHUP only set a flag, so that outputs can be cleaned up. */
void cli_catch_signals(void);
int cli_caught_signal(void);

/* Always false. */
bool cli_fail(struct cli *cli, const struct fault *fault);

static inline bool cli_fail_memory(struct cli *cli)
{
    cli_fail(cli, &(struct fault){FAULT_MEMORY, "out of memory"});
    return false;
}

void cli_note(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Prints an object and frees it. */
void cli_print_json(json_t *object);

/* JSON has no infinity: that becomes null. Text is made printable. */
json_t *cli_number(double value);
json_t *cli_text(const char *text);

#endif
