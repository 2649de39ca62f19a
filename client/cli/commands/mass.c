/* lensctl mass. */
#include "client/cli/formats/table.h"

#include <math.h>

static const struct column columns[] = {{"radius_kpc", 11, -6},
                                        {"radius_arcsec", 13, -6},
                                        {"mass", 12, -5},
                                        {"low", 12, -5},
                                        {"high", 12, -5},
                                        {"density", 12, -5},
                                        {NULL}};

/* Returns their number. Without a radius, there is only an Einstein radius to find. */
static int list_radii(const struct options *options, double *radii)
{
    const struct numbers *given = options->radii_kpc.count ? &options->radii_kpc : &options->radii;
    int steps = (int)options->profile.values[0];
    double largest = 0;
    for (int i = 0; i < given->count; i++)
        largest = fmax(largest, radii[i] = given->values[i]);
    for (int i = 0; i < steps; i++)
        radii[i] = largest * (i + 1) / steps;
    return steps ? steps : given->count;
}

/* `density` is the mean in the ring inside each radius, in solar masses per kpc^2. */
static json_t *describe(const struct cli *cli, const double *radii, const lensd_interval *masses,
                        int count, double kpc)
{
    json_t *rows = json_array();
    double scale = cli->options.radii_kpc.count ? 1 : kpc;
    for (int i = 0; i < count; i++) {
        bool ring = i > 0 && radii[i - 1] < radii[i];
        double area =
            M_PI * scale * scale * (radii[i] * radii[i] - (ring ? radii[i - 1] * radii[i - 1] : 0));
        json_t *row = json_pack(
            "{sf sf so}", "radius_kpc", radii[i] * scale, "radius_arcsec", radii[i] * scale / kpc,
            "density", cli_number((masses[i].value - (ring ? masses[i - 1].value : 0)) / area));
        table_put_interval(cli, row, "mass", "", masses[i]);
        json_array_append_new(rows, row);
    }
    return rows;
}

static bool add_einstein_radius(struct cli *cli, const double *centre, double kpc, json_t *all)
{
    const struct options *options = &cli->options;
    double z = options->z_source.values[0];
    lensd_interval radius;
    if (lensd_einstein_radius(cli->client, &cli->study, options->centre.count ? centre : NULL, z,
                              &radius, &cli->error))
        return false;
    cli_end_progress();
    table_put_interval(cli, all, "einstein_radius", "einstein_", radius);
    json_object_set_new(all, "einstein_radius_kpc", cli_number(radius.value * kpc));
    json_object_set_new(all, "einstein_found", json_boolean(radius.value > 0));
    if (radius.value == 0)
        cli_note("warning: no tangential critical line was found%s, so there is no Einstein radius",
                 options->centre.count ? " around that centre" : "");
    if (options->json || radius.high == 0)
        return true;
    printf("Einstein radius for a source at z = %g: %.3f arcsec", z, radius.value);
    if (options->bayes)
        printf(" (68%%: %.3f to %.3f)", radius.low, radius.high);
    printf(", %.1f kpc\n", radius.value * kpc);
    return true;
}

bool command_mass(struct cli *cli)
{
    const struct options *options = &cli->options;
    double radii[MAX_REPEATS], centre[2] = {0};
    lensd_interval masses[MAX_REPEATS];
    int count = list_radii(options, radii);
    const double *typical =
        cli->samples && !options->best
            ? cli->samples + (size_t)cli->best_sample * cli->parts->parameter_count
            : NULL;
    double kpc = lensd_model_kpc_per_arcsec(cli->model, typical);
    if (count > 0)
        cli_note_main_plane(cli);
    if ((options->centre.count && !cli_to_offset(cli, options->centre.values, centre)) ||
        (options->z_source.count && !cli_check_behind(cli, options->z_source.values[0])) ||
        !cli_connect(cli) ||
        lensd_mass(cli->client, &cli->study, centre[0], centre[1], radii, count,
                   options->radii_kpc.count, masses, &cli->error))
        return false;
    json_t *rows = describe(cli, radii, masses, count, kpc), *all = json_object();
    if (count > 0)
        json_object_update(all, json_array_get(rows, count - 1));
    json_object_set(all, "profile", rows);
    table_put_position(cli, all, centre[0], centre[1]);
    bool ok = count == 0 || table_show(cli, rows, columns);
    if (ok && count > 0 && !options->json && !options->output)
        printf("\nSolar masses, within circles about (%.3f, %.3f) arcsec; the density is per "
               "kpc^2, in each ring.\n",
               centre[0], centre[1]);
    ok = ok && (!options->z_source.count || add_einstein_radius(cli, centre, kpc, all));
    if (ok)
        cli_print_study(cli, json_incref(all));
    json_decref(rows);
    json_decref(all);
    return ok;
}
