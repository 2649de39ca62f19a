/* lensctl chi2. */
#include "client/cli/commands/scoring.h"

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
    method = method ? method : lensd_model_method(cli->model);
    return method == LENSD_SOURCE || method == LENSD_TENSOR;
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
    json_object_set_new(all, "dof", json_integer(cli->parts->degrees_of_freedom));
    if (gradient)
        add_gradient(cli, all, gradient_json(cli, row, gradient));
    cli_print_json(all);
}

static void print_worst(const struct cli *cli, const lensd_prediction *terms)
{
    enum { WORST = 5 };
    int count = cli->parts->rows[LENSD_IMAGES], last = -1;
    fputs("\nThe worst images:", stdout);
    for (int shown = 0; shown < lens_min(WORST, count); shown++) {
        int worst = -1;
        for (int i = 0; i < count; i++) {
            bool later = last < 0 || terms[i].chi2 < terms[last].chi2 ||
                         (terms[i].chi2 == terms[last].chi2 && i > last);
            worst = later && (worst < 0 || terms[i].chi2 > terms[worst].chi2) ? i : worst;
        }
        last = lens_max(worst, 0);
        printf("%s %s (%.2f)", shown ? "," : "", lensd_model_image_id(cli->model, last),
               terms[last].chi2);
    }
}

static void print_table(const struct cli *cli, const lensd_row *row, const lensd_prediction *terms)
{
    static const char *const remarks[] = {"", "  lost", "  shared", "", "  in front"};
    int count = cli->parts->rows[LENSD_IMAGES], members = 0;
    double chi2 = 0, squares = 0;
    printf("%-12s %7s %9s %9s %8s %8s %9s %9s\n", "image", "z", "x", "y", "dx", "dy", "magnif.",
           "chi2");
    for (int i = 0; i < count; i++) {
        const lensd_prediction *term = &terms[i];
        printf("%-12s %7.3f %9.3f %9.3f %8.3f %8.3f %9.2f %9.2f%s\n",
               lensd_model_image_id(cli->model, i), redshift_of(cli, i), image_of(cli, i)->x,
               image_of(cli, i)->y, term->dx, term->dy, term->magnification, term->chi2,
               remarks[lens_is_index(term->flags, 5) ? (int)term->flags : 0]);
        chi2 += term->chi2;
        squares += term->dx * term->dx + term->dy * term->dy;
        members++;
        if (i + 1 < count && image_of(cli, i + 1)->family == image_of(cli, i)->family)
            continue;
        printf("  family %-31s %8s %8.3f %9s %9.2f\n", lensd_model_family_name(cli->model, i),
               "rms", sqrt(squares / members), "", chi2);
        chi2 = squares = members = 0;
    }
    print_worst(cli, terms);
    printf("\nchi2 %.3f over %d images in %d families, for %d degrees of freedom; rms %.3f "
           "arcsec%s; ln L %.3f; %d lost\n",
           row->chi2, count, cli->parts->rows[LENSD_FAMILIES], cli->parts->degrees_of_freedom,
           row->rms, in_source_plane(cli) ? " in the source plane" : "", row->log_likelihood,
           (int)row->lost);
}

static void warn_about(const struct cli *cli, const lensd_row *row)
{
    const lensd_parameter *in_front = source_in_front(cli, NULL);
    if (in_front)
        cli_note("warning: '%s' is %g, in front of the lens, so that source adds nothing",
                 in_front->name, in_front->stated);
    if (cli->parts->parameter_count == 0 && cli->options.gradient)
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
    options.skip_front = source_in_front(cli, NULL) != NULL;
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
        ok = cli_refuse(cli, FAULT_INVALID, "there is no chi-squared at the stated values: %s",
                        reason_of(&row));
    if (ok && cli->options.chires)
        ok = !lensd_write_chires(cli->client, &cli->study, &options, cli->options.chires,
                                 &cli->error);
    cli_end_progress();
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
