/* lensctl replay. */
#include "client/cli/commands/scoring.h"

struct replay {
    double *parameters, *recorded, *gradients;
    lensd_row *rows;
    int count;
    lensd_report report;
};

static const double *gradient_of(const struct cli *cli, const struct replay *replay, int row)
{
    return replay->gradients + 2 * (size_t)row * cli->parts->parameter_count;
}

static void print_replay_json(const struct cli *cli, const struct replay *replay)
{
    json_t *computed = json_array(), *stated = json_array(), *lost = json_array();
    json_t *reasons = json_array(), *gradients = replay->gradients ? json_array() : NULL;
    for (int i = 0; i < replay->count; i++) {
        const lensd_row *row = &replay->rows[i];
        json_array_append_new(computed, cli_number(row->chi2));
        json_array_append_new(stated, cli_number(replay->recorded[i]));
        json_array_append_new(lost, json_integer((json_int_t)row->lost));
        json_array_append_new(reasons, reason_of(row) ? json_string(reason_of(row)) : json_null());
        if (gradients)
            json_array_append_new(gradients, gradient_json(cli, row, gradient_of(cli, replay, i)));
    }
    json_t *all = json_pack("{so so so sf ss}", "chi2", computed, "recorded", stated, "lost", lost,
                            "compute_seconds", replay->report.compute_seconds, "device",
                            replay->report.device);
    json_object_set_new(all, "reasons", reasons);
    if (gradients)
        add_gradient(cli, all, gradients);
    cli_print_json(all);
}

static void print_replay(const struct cli *cli, const struct replay *replay)
{
    int agreeing = 0, slopes = replay->gradients ? cli->parts->parameter_count : 0;
    printf("%8s %14s %14s %5s", "row", "chi2", "recorded", "lost");
    for (int p = 0; p < slopes; p++)
        printf(" %18s", cli->parts->parameters[p].name);
    for (int i = 0; i < replay->count; i++) {
        const lensd_row *row = &replay->rows[i];
        agreeing += fabs(row->chi2 - replay->recorded[i]) <= 0.01 * replay->recorded[i];
        printf("\n%8d %14.4f %14.4f %5d", i + 1, row->chi2, replay->recorded[i], (int)row->lost);
        for (int p = 0; p < slopes; p++)
            printf(" %18.6g", gradient_of(cli, replay, i)[p]);
        if (reason_of(row))
            printf("  %s", reason_of(row));
    }
    printf("\n\n%d of %d rows are within 1%% of their record; %.3f s on %s\n", agreeing,
           replay->count, replay->report.compute_seconds, replay->report.device);
}

static const double *parameters_of(const struct cli *cli, const struct replay *replay, int row)
{
    return replay->parameters + (size_t)row * cli->parts->parameter_count;
}

/* Returns how many rows have one. */
static int warn_of_sources_in_front(const struct cli *cli, const struct replay *replay)
{
    int count = 0, first = 0;
    for (int i = replay->count - 1; i >= 0; i--)
        if (source_in_front(cli, parameters_of(cli, replay, i))) {
            first = i;
            count++;
        }
    if (count)
        cli_note("warning: in row %d, '%s' is in front of the lens, so that source adds nothing "
                 "(%d such rows)",
                 first + 1, source_in_front(cli, parameters_of(cli, replay, first))->name, count);
    return count;
}

static void explain_refusals(const struct cli *cli, const struct replay *replay)
{
    lensd_halo *halos = calloc(cli->parts->rows[LENSD_HALOS], sizeof *halos);
    int count = 0;
    for (int i = 0; halos && i < replay->count; i++) {
        lensd_error error;
        if (!reason_of(&replay->rows[i]) || ++count > 5)
            continue;
        bool bad = lensd_model_halos(cli->model, parameters_of(cli, replay, i), halos, &error);
        cli_note("warning: row %d has no chi-squared: %s", i + 1,
                 bad ? error.message : reason_of(&replay->rows[i]));
    }
    if (count > 5)
        cli_note("warning: %d rows in all have none", count);
    free(halos);
}

bool command_replay(struct cli *cli)
{
    struct replay replay;
    if (lensd_bayes_read(cli->model, cli->options.files[1], &replay.parameters, &replay.recorded,
                         &replay.count, &cli->error))
        return false;
    lensd_map_options grid = cli_map_options(cli);
    lensd_chi2_options options = cli_chi2_options(cli, &grid);
    options.skip_front = warn_of_sources_in_front(cli, &replay) > 0;
    replay.rows = calloc(replay.count, sizeof *replay.rows);
    replay.gradients = new_gradients(cli, replay.count);
    bool ok =
        ((replay.rows && (replay.gradients || !cli->options.gradient)) || cli_fail_memory(cli)) &&
        cli_connect(cli) &&
        cli_wait(cli,
                 lensd_chi2_derivatives(cli->client, cli->model, &options, replay.parameters,
                                        replay.count, replay.rows, NULL, replay.gradients, NULL,
                                        &cli->error),
                 &replay.report);
    if (ok)
        explain_refusals(cli, &replay);
    if (ok)
        (cli->options.json ? print_replay_json : print_replay)(cli, &replay);
    free(replay.rows);
    free(replay.gradients);
    lensd_free(replay.parameters);
    lensd_free(replay.recorded);
    return ok;
}
