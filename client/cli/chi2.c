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
    return method == LENSD_SOURCE || (method == LENSD_BY_FORME && cli->parts->forme == 0);
}

static void print_json(const struct cli *cli, const lensd_row *row, const lensd_prediction *terms,
                       const lensd_report *report)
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
    cli_print_json(json_pack("{so so sf si si so sf ss}", "chi2", cli_number(row->chi2),
                             "log_likelihood", cli_number(row->log_likelihood), "rms", row->rms,
                             "lost", (int)row->lost, "shared", (int)row->shared, "images", images,
                             "compute_seconds", report->compute_seconds, "device", report->device));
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
    if (!terms)
        return cli_fail_memory(cli);
    lensd_row row;
    lensd_report report;
    bool ok = cli_connect(cli) && cli_wait(cli,
                                           lensd_chi2(cli->client, cli->model, &options, NULL, 1,
                                                      &row, terms, &cli->error),
                                           &report);
    if (ok && row.status != LENSD_ROW_OK && row.status != LENSD_ROW_LOST)
        ok = cli_fail(
            cli, &(struct fault){FAULT_INVALID, "a free redshift starts in front of the lens"});
    if (ok) {
        warn_about(cli, &row);
        if (cli->options.json)
            print_json(cli, &row, terms, &report);
        else
            print_table(cli, &row, terms);
    }
    free(terms);
    return ok;
}

static void print_replay(const struct cli *cli, const lensd_row *rows, const double *recorded,
                         int count, const lensd_report *report)
{
    json_t *computed = json_array(), *stated = json_array(), *lost = json_array();
    int agreeing = 0;
    if (!cli->options.json)
        printf("%8s %14s %14s %5s\n", "row", "chi2", "recorded", "lost");
    for (int i = 0; i < count; i++) {
        agreeing += fabs(rows[i].chi2 - recorded[i]) <= 0.01 * recorded[i];
        if (!cli->options.json) {
            printf("%8d %14.4f %14.4f %5d\n", i + 1, rows[i].chi2, recorded[i], (int)rows[i].lost);
            continue;
        }
        json_array_append_new(computed, cli_number(rows[i].chi2));
        json_array_append_new(stated, cli_number(recorded[i]));
        json_array_append_new(lost, json_integer((json_int_t)rows[i].lost));
    }
    json_t *all = json_pack("{so so so sf ss}", "chi2", computed, "recorded", stated, "lost", lost,
                            "compute_seconds", report->compute_seconds, "device", report->device);
    if (cli->options.json) {
        cli_print_json(all);
        return;
    }
    json_decref(all);
    printf("\n%d of %d rows are within 1%% of their record; %.3f s on %s\n", agreeing, count,
           report->compute_seconds, report->device);
}

bool command_replay(struct cli *cli)
{
    double *parameters, *recorded;
    int count;
    if (lensd_bayes_read(cli->model, cli->options.files[1], &parameters, &recorded, &count,
                         &cli->error))
        return false;
    lensd_map_options grid = cli_map_options(cli);
    lensd_chi2_options options = cli_chi2_options(cli, &grid);
    lensd_row *rows = calloc(count, sizeof *rows);
    lensd_report report;
    bool ok = (rows || cli_fail_memory(cli)) && cli_connect(cli) &&
              cli_wait(cli,
                       lensd_chi2(cli->client, cli->model, &options, parameters, count, rows, NULL,
                                  &cli->error),
                       &report);
    if (ok && rows)
        print_replay(cli, rows, recorded, count, &report);
    free(rows);
    lensd_free(parameters);
    lensd_free(recorded);
    return ok;
}
