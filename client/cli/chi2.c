/* lensctl chi2 and lensctl replay. */
#include "client/cli/cli.h"

#include "lens/model/model.h"

#include <stdlib.h>

static const struct lens_image *image_of(const struct cli *cli, int index)
{
    return (const struct lens_image *)cli->parts->tables[LENSD_IMAGES] + index;
}

static double redshift_of(const struct cli *cli, int image)
{
    return cli->parts->tables[LENSD_FAMILIES][(int)image_of(cli, image)->family];
}

static bool in_source_plane(const struct cli *cli)
{
    int method = cli_chi2_options(cli, NULL).method;
    return method == LENSD_SOURCE || method == LENSD_TENSOR ||
           (method == LENSD_BY_FORME && cli->parts->forme == 0);
}

/* Room for the gradients of some rows, or NULL if none are wanted or there is no memory. */
static double *new_gradients(const struct cli *cli, int rows)
{
    size_t count = 2 * (size_t)rows * cli->parts->parameter_count;
    return cli->options.gradient ? calloc(count + 1, sizeof(double)) : NULL;
}

/* A row with no finite chi-squared has no gradient either. */
static json_t *gradient_json(const struct cli *cli, const lensd_row *row, const double *gradient)
{
    json_t *list = json_array();
    for (int p = 0; p < cli->parts->parameter_count; p++)
        json_array_append_new(list, isfinite(row->chi2) ? json_real(gradient[p]) : json_null());
    return list;
}

static void add_gradient(const struct cli *cli, json_t *object, json_t *gradient)
{
    json_t *names = json_array();
    for (int p = 0; p < cli->parts->parameter_count; p++)
        json_array_append_new(names, cli_text(cli->parts->parameters[p].name));
    json_object_set_new(object, "parameters", names);
    json_object_set_new(object, "gradient", gradient);
}

static void print_gradient(const struct cli *cli, const double *gradient)
{
    printf("\n%-24s %14s %16s\n", "parameter", "value", "dchi2/dvalue");
    for (int p = 0; p < cli->parts->parameter_count; p++) {
        const lensd_parameter *parameter = &cli->parts->parameters[p];
        printf("%-24s %14.6g %16.6g  %s\n", parameter->name, parameter->stated, gradient[p],
               parameter->unit);
    }
}

static void print_json(const struct cli *cli, const lensd_row *row, const lensd_prediction *terms,
                       const double *gradient, const lensd_report *report)
{
    json_t *images = json_array();
    for (int i = 0; i < cli->parts->rows[LENSD_IMAGES]; i++) {
        const lensd_prediction *term = &terms[i];
        json_array_append_new(images, json_pack("{ss ss sf sf sf sf sf sf sf sf sf sf sf sb sb}",
                                                "id", lensd_model_image_id(cli->model, i), "family",
                                                lensd_model_family_name(cli->model, i), "z",
                                                redshift_of(cli, i), "x", image_of(cli, i)->x, "y",
                                                image_of(cli, i)->y, "predicted_x", term->x,
                                                "predicted_y", term->y, "dx", term->dx, "dy",
                                                term->dy, "magnification", term->magnification,
                                                "miss", term->miss, "sigma", term->sigma, "chi2",
                                                term->chi2, "lost", term->flags == LENSD_IMAGE_LOST,
                                                "shared", term->flags == LENSD_IMAGE_SHARED));
    }
    json_t *all = json_pack("{so so sf si si so sf ss}", "chi2", cli_number(row->chi2),
                            "log_likelihood", cli_number(row->log_likelihood), "rms", row->rms,
                            "lost", (int)row->lost, "shared", (int)row->shared, "images", images,
                            "compute_seconds", report->compute_seconds, "device", report->device);
    if (gradient)
        add_gradient(cli, all, gradient_json(cli, row, gradient));
    cli_print_json(all);
}

static void print_table(const struct cli *cli, const lensd_row *row, const lensd_prediction *terms)
{
    static const char *const remarks[] = {"", "  lost", "  shared"};
    int count = cli->parts->rows[LENSD_IMAGES], members = 0;
    double chi2 = 0, squares = 0;
    printf("%-12s %7s %9s %9s %8s %8s %9s %9s\n", "image", "z", "x", "y", "dx", "dy", "magnif.",
           "chi2");
    for (int i = 0; i < count; i++) {
        const lensd_prediction *term = &terms[i];
        printf("%-12s %7.3f %9.3f %9.3f %8.3f %8.3f %9.2f %9.2f%s\n",
               lensd_model_image_id(cli->model, i), redshift_of(cli, i), image_of(cli, i)->x,
               image_of(cli, i)->y, term->dx, term->dy, term->magnification, term->chi2,
               remarks[lens_is_index(term->flags, 3) ? (int)term->flags : 0]);
        chi2 += term->chi2;
        squares += term->dx * term->dx + term->dy * term->dy;
        members++;
        if (i + 1 < count && image_of(cli, i + 1)->family == image_of(cli, i)->family)
            continue;
        printf("  family %-31s %8s %8.3f %9s %9.2f\n", lensd_model_family_name(cli->model, i),
               "rms", sqrt(squares / members), "", chi2);
        chi2 = squares = members = 0;
    }
    printf("\nchi2 %.3f over %d images in %d families; rms %.3f arcsec%s; ln L %.3f; %d lost\n",
           row->chi2, count, cli->parts->rows[LENSD_FAMILIES], row->rms,
           in_source_plane(cli) ? " in the source plane" : "", row->log_likelihood, (int)row->lost);
}

static void warn_about(const struct cli *cli, const lensd_row *row)
{
    if (cli->parts->parameter_count > 0)
        cli_note("the %d free parameters are at their starting values; --best takes a fitted model",
                 cli->parts->parameter_count);
    else if (cli->options.gradient)
        cli_note("no parameter is free, so the gradient is empty; replay gives it at any sample");
    if (row->lost > 0)
        cli_note("warning: %d images are lost in a fold, and charged at the nearest miss",
                 (int)row->lost);
    if (row->shared > 0)
        cli_note("warning: %d images share their prediction with another", (int)row->shared);
}

bool command_chi2(struct cli *cli)
{
    lensd_map_options grid = cli_map_options(cli);
    lensd_chi2_options options = cli_chi2_options(cli, &grid);
    lensd_prediction *terms = calloc((size_t)cli->parts->rows[LENSD_IMAGES] + 1, sizeof *terms);
    double *gradient = new_gradients(cli, 1);
    lensd_row row;
    lensd_report report;
    bool ok = ((terms && (gradient || !cli->options.gradient)) || cli_fail_memory(cli)) &&
              cli_connect(cli) &&
              cli_wait(cli,
                       lensd_chi2_derivatives(cli->client, cli->model, &options, NULL, 1, &row,
                                              terms, gradient, NULL, &cli->error),
                       &report);
    if (ok && row.status != LENSD_ROW_OK && row.status != LENSD_ROW_LOST)
        ok = cli_fail(
            cli, &(struct fault){FAULT_INVALID, "a free redshift starts in front of the lens"});
    if (ok) {
        warn_about(cli, &row);
        if (cli->options.json)
            print_json(cli, &row, terms, gradient, &report);
        else
            print_table(cli, &row, terms);
        if (gradient && !cli->options.json)
            print_gradient(cli, gradient);
    }
    free(gradient);
    free(terms);
    return ok;
}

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
    json_t *gradients = replay->gradients ? json_array() : NULL;
    for (int i = 0; i < replay->count; i++) {
        const lensd_row *row = &replay->rows[i];
        json_array_append_new(computed, cli_number(row->chi2));
        json_array_append_new(stated, cli_number(replay->recorded[i]));
        json_array_append_new(lost, json_integer((json_int_t)row->lost));
        if (gradients)
            json_array_append_new(gradients, gradient_json(cli, row, gradient_of(cli, replay, i)));
    }
    json_t *all = json_pack("{so so so sf ss}", "chi2", computed, "recorded", stated, "lost", lost,
                            "compute_seconds", replay->report.compute_seconds, "device",
                            replay->report.device);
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
    }
    printf("\n\n%d of %d rows are within 1%% of their record; %.3f s on %s\n", agreeing,
           replay->count, replay->report.compute_seconds, replay->report.device);
}

bool command_replay(struct cli *cli)
{
    struct replay replay;
    if (lensd_bayes_read(cli->model, cli->options.files[1], &replay.parameters, &replay.recorded,
                         &replay.count, &cli->error))
        return false;
    lensd_map_options grid = cli_map_options(cli);
    lensd_chi2_options options = cli_chi2_options(cli, &grid);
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
        (cli->options.json ? print_replay_json : print_replay)(cli, &replay);
    free(replay.rows);
    free(replay.gradients);
    lensd_free(replay.parameters);
    lensd_free(replay.recorded);
    return ok;
}
