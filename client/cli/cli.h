/* What lensctl's commands share. Each command returns false after filling the error. */
#ifndef CLIENT_CLI_CLI_H
#define CLIENT_CLI_CLI_H

#include "client/cli/options.h"
#include "client/lenstool/sky.h"
#include "lensd.h"

#include <jansson.h>

struct cli {
    struct options options;
    lensd_client *client;
    lensd_model *model;
    const lensd_model_parts *parts;
    lensd_halo *halos;          /* at the stated values, for the commands that need no images */
    lensd_model *sampled;       /* with both --best and --bayes, the model of the chain */
    double *samples, *recorded; /* of the chain, and their chi-squared */
    int best_sample;
    lensd_study study;
    lensd_report report;
    lensd_error error;
};

bool command_status(struct cli *cli);
bool command_cancel(struct cli *cli);
bool command_gradient(struct cli *cli);
bool command_map(struct cli *cli);
bool command_archive(struct cli *cli);
bool command_predict(struct cli *cli);
bool command_magnify(struct cli *cli);
bool command_mass(struct cli *cli);
bool command_init(struct cli *cli);
bool command_redshift(struct cli *cli);
bool command_area(struct cli *cli);
bool command_delens(struct cli *cli);
bool command_compare(struct cli *cli);
bool command_chi2(struct cli *cli);
bool command_replay(struct cli *cli);
bool command_images(struct cli *cli);
bool command_load(struct cli *cli);

/* Also reads --bayes, and fills the study. */
bool cli_read_model(struct cli *cli, bool with_images);
lensd_catalogue *cli_read_objects(struct cli *cli, const char *path);

/* The options for reading a catalogue beside the model. */
lensd_read_options cli_catalogue_options(const struct cli *cli);
bool cli_check_output(struct cli *cli, const char *path);
bool cli_check_behind(struct cli *cli, double z);
struct sky_point cli_reference(const struct cli *cli);
bool cli_to_offset(struct cli *cli, const double *sky, double *xy);
void cli_note_main_plane(const struct cli *cli);

/* Commands connect only once their files have been read, so that a bad file starts no daemon. */
bool cli_connect(struct cli *cli);
lensd_client_options cli_client_options(const struct cli *cli);
lensd_map_options cli_map_options(const struct cli *cli);
lensd_chi2_options cli_chi2_options(const struct cli *cli, const lensd_map_options *grid);

/* Waits for a call and ends it, with a progress bar on a terminal. A signal cancels it. */
bool cli_wait(struct cli *cli, lensd_call *call, lensd_report *report);

/* The same for a study. Whatever is printed next must first end the bar. */
int cli_show_progress(void *unused, double share);
void cli_end_progress(void);

/* Starts the bar's clock. The shares that follow may be of one of several equal parts. */
void cli_label_progress(const char *label);
void cli_progress_part(int index, int count);

/* From here on, SIGINT, SIGTERM and SIGHUP only set a flag, so that outputs can be cleaned up. */
void cli_catch_signals(void);
int cli_caught_signal(void);

/* Always false. */
bool cli_fail(struct cli *cli, const struct fault *fault);

void cli_format_error(struct cli *cli, int code, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
#define cli_refuse(cli, code, ...) (cli_format_error(cli, code, __VA_ARGS__), fault_false())

static inline bool cli_fail_memory(struct cli *cli)
{
    cli_fail(cli, &(struct fault){FAULT_MEMORY, "out of memory"});
    return false;
}

void cli_note(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Prints an object and frees it. */
void cli_print_json(json_t *object);

/* With --json, prints it with what the study took. It is freed either way. */
void cli_print_study(const struct cli *cli, json_t *object);
void cli_print_map(const struct cli *cli, int nx, int ny);

/* JSON has no infinity: that becomes null. Text is made printable. */
json_t *cli_number(double value);
json_t *cli_text(const char *text);

#endif
