/* lensctl compare: the summaries of several fits, side by side. */
#include "client/cli/formats/table.h"

#include "lens/model/model.h"

#include <math.h>
#include <string.h>

static const struct column columns[] = {{"fit", -24},
                                        {"kind", 8},
                                        {"parameters", 10},
                                        {"chi2", 9, 2},
                                        {"dof", 4},
                                        {"rms", 6, 3},
                                        {"left_out", 8, 3},
                                        {"log_evidence", 12, 2},
                                        {"evidence_error", 14, 2},
                                        {"log_bayes_factor", 16, 2},
                                        {"converged", 9},
                                        {"images", .wide = true},
                                        {"method", .wide = true},
                                        {NULL}};

struct compared {
    json_t *summary, *row;
    lensd_model *model; /* NULL in a folder that keeps no inputs */
};

static json_t *value_of(const json_t *object, const char *key)
{
    json_t *value = json_object_get(object, key);
    return json_is_number(value) || json_is_boolean(value) ? json_incref(value)
           : json_is_string(value)                         ? cli_text(json_string_value(value))
                                                           : json_null();
}

static bool read_fit(struct cli *cli, const char *folder, struct compared *fit)
{
    static const char *const copied[] = {"chi2",   "dof",          "rms",      "images",
                                         "method", "log_evidence", "converged"};
    char path[PATH_MAX];
    json_error_t problem;
    lensd_error unused;
    snprintf(path, sizeof path, "%s/summary.json", folder);
    const json_t *summary = fit->summary = json_load_file(path, JSON_DECODE_INT_AS_REAL, &problem);
    if (!json_is_array(json_object_get(summary, "parameters")))
        return cli_refuse(cli, FAULT_FILE, "%s holds no finished fit (%s)", folder,
                          summary ? "its summary.json is not of one" : problem.text);
    fit->model = lensd_model_read(folder, NULL, &unused);
    fit->row =
        json_pack("{so ss si so so sn}", "fit", cli_text(folder), "kind",
                  json_object_get(summary, "flexible") ? "flexible" : "plain", "parameters",
                  (int)json_array_size(json_object_get(summary, "parameters")), "left_out",
                  value_of(json_object_get(summary, "validation"), "median_miss"), "evidence_error",
                  value_of(summary, "log_evidence_error"), "log_bayes_factor");
    for (size_t i = 0; i < sizeof copied / sizeof *copied; i++) {
        const json_t *value = json_object_get(summary, copied[i]);
        bool whole = json_is_number(value) &&
                     (strcmp(copied[i], "dof") == 0 || strcmp(copied[i], "images") == 0);
        json_object_set_new(
            fit->row, copied[i],
            whole ? json_integer((json_int_t)fmin(fmax(json_number_value(value), -1e9), 1e9))
                  : value_of(summary, copied[i]));
    }
    return true;
}

/* The same images on the sky, and as many rows of each other kind. */
static bool have_same_data(const lensd_model *a, const lensd_model *b)
{
    static const int tables[] = {MODEL_CRITICS, MODEL_GALAXIES, MODEL_MAGNIFICATIONS,
                                 MODEL_DISPERSIONS, MODEL_IMAGES};
    const struct lens_image *images[2];
    int counts[2];
    for (size_t i = 0; i < sizeof tables / sizeof *tables; i++) {
        images[0] = (const void *)lensd_model_table(a, tables[i], &counts[0]);
        images[1] = (const void *)lensd_model_table(b, tables[i], &counts[1]);
        if (counts[0] != counts[1])
            return false;
    }
    for (int i = 1; i < counts[0]; i++)
        if (hypot(images[0][i].x - images[0]->x - images[1][i].x + images[1]->x,
                  images[0][i].y - images[0]->y - images[1][i].y + images[1]->y) > 0.05)
            return false;
    return true;
}

/* Why its evidence cannot be set against the first fit's; NULL if it can. */
static const char *doubt_about(const struct compared *fit, const struct compared *first)
{
    if (!json_is_number(json_object_get(fit->summary, "log_evidence")))
        return "it has no evidence";
    if (json_is_false(json_object_get(fit->summary, "evidence_comparable")))
        return "its summary says that its evidence is not comparable";
    for (int i = 0; i < 2; i++) {
        const char *key = i ? "normalisation" : "method";
        const json_t *own = json_object_get(fit->summary, key),
                     *other = json_object_get(first->summary, key);
        if (own != other && !json_equal(own, other))
            return "its likelihood is of another kind";
    }
    bool same = fit->model && first->model ? have_same_data(fit->model, first->model)
                                           : json_equal(json_object_get(fit->row, "images"),
                                                        json_object_get(first->row, "images"));
    return same ? NULL : "it is fitted to other data";
}

bool command_compare(struct cli *cli)
{
    const struct options *options = &cli->options;
    struct compared fits[MOST_FILES] = {0};
    const struct compared *first = NULL;
    json_t *rows = json_array();
    bool ok = true;
    for (int i = 0; ok && i < options->file_count; i++)
        ok =
            read_fit(cli, options->files[i], &fits[i]) && !json_array_append_new(rows, fits[i].row);
    for (const struct compared *fit = fits; ok && fit < fits + options->file_count; fit++) {
        const char *doubt = doubt_about(fit, first ? first : fit);
        first = first || doubt ? first : fit;
        if (doubt)
            cli_note("warning: %s has no Bayes factor, since %s", options->files[fit - fits],
                     doubt);
        else
            json_object_set_new(
                fit->row, "log_bayes_factor",
                json_real(json_number_value(json_object_get(fit->summary, "log_evidence")) -
                          json_number_value(json_object_get(first->summary, "log_evidence"))));
    }
    ok = ok && table_show(cli, rows, columns);
    if (ok && options->json)
        cli_print_json(json_pack("{sO}", "fits", rows));
    else if (ok && !options->output)
        puts("\nrms and left_out, the median miss under --validate, are in arcsec. Logarithms are "
             "natural,\nand the Bayes factor is against the first fit that has one.");
    for (int i = 0; i < options->file_count; i++) {
        json_decref(fits[i].summary);
        lensd_model_destroy(fits[i].model);
    }
    json_decref(rows);
    return ok;
}
