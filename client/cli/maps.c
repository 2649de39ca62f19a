/* lensctl gradient and lensctl map: bands go from the socket to the file, and are never held. */
#include "client/cli/cli.h"

#include "base/sort.h"
#include "client/cli/contours.h"
#include "client/cli/fits.h"
#include "proto/request.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct mapping {
    const struct options *options;
    lensd_map_options request;
    struct fits_map fits;
    struct contours contours;
    double (*centres)[2]; /* y and x of the halos that have no core, sorted */
    size_t centre_count;
    double efficiency;
    struct fault fault;
};

static int compare_places(const void *a, const void *b)
{
    int order = lens_compare_doubles(a, b);
    return order ? order : lens_compare_doubles((const double *)a + 1, (const double *)b + 1);
}

static bool list_centres(const struct cli *cli, struct mapping *mapping)
{
    mapping->centres = calloc(cli->parts->rows[LENSD_HALOS] + 1, sizeof *mapping->centres);
    if (!mapping->centres)
        return fail_memory(&mapping->fault);
    for (int h = 0; h < cli->parts->rows[LENSD_HALOS]; h++) {
        const struct lens_halo *halo = (const struct lens_halo *)&cli->halos[h];
        struct lens_shape shape = lens_halo_shape(halo);
        mapping->centres[mapping->centre_count][0] = halo->y;
        mapping->centres[mapping->centre_count][1] = halo->x;
        mapping->centre_count += !shape.linear && shape.softening == 0;
    }
    qsort(mapping->centres, mapping->centre_count, sizeof *mapping->centres, compare_places);
    return true;
}

static struct lens_window window_of(const lensd_band *band)
{
    return (struct lens_window){band->row, band->rows, band->column, band->columns};
}

static int write_gradient(void *user, const lensd_band *band)
{
    struct mapping *mapping = user;
    bool floats = mapping->request.as_float;
    size_t plane_bytes =
        lens_window_pixels(window_of(band)) * (floats ? sizeof(float) : sizeof(double));
    errno = 0;
    for (int plane = 0; plane < 2; plane++)
        fits_map_write(&mapping->fits, plane, window_of(band),
                       (const char *)band->values + plane * plane_bytes, floats);
    if (band->mask)
        fits_map_write_mask(&mapping->fits, window_of(band), band->mask);
    return !fits_map_check(&mapping->fits, &mapping->fault);
}

/* A halo adds nothing at its own singular centre, which would make an island of one pixel. */
static bool is_singular_centre(const struct mapping *mapping, double x, double y)
{
    return bsearch((double[]){y, x}, mapping->centres, mapping->centre_count, 2 * sizeof(double),
                   compare_places);
}

static void derive(struct mapping *mapping, const lensd_band *band, double *out)
{
    const struct lens_grid *grid = &mapping->fits.layout.grid;
    const double *in = band->values;
    size_t pixels = lens_window_pixels(window_of(band));
    double k = mapping->efficiency;
    for (size_t i = 0; i < pixels; i++) {
        int row = band->row + (int)(i / band->columns),
            column = band->column + (int)(i % band->columns);
        struct lens_field field = {in[i], in[pixels + i], in[2 * pixels + i], in[3 * pixels + i],
                                   in[4 * pixels + i]};
        struct lens_point point =
            lens_point_at((struct lens_source){0, 0, k},
                          lens_axis_point(grid->xmin, grid->xmax, grid->nx, column),
                          lens_axis_point(grid->ymin, grid->ymax, grid->ny, row), &field);
        const double kinds[] = {[KIND_KAPPA] = k * field.kappa,
                                [KIND_GAMMA] = k * lens_norm(field.gamma1, field.gamma2),
                                [KIND_MAGNIFICATION] = lens_magnification(lens_point_det(&point)),
                                [KIND_DEFLECTION] = k * field.gx};
        out[i] = kinds[mapping->options->kind];
        out[pixels + i] = k * field.gy;
        if (!mapping->options->regions)
            continue;
        if (lens_point_det(&point) > 0 && is_singular_centre(mapping, point.x, point.y))
            point.a11 = NAN;
        contours_add(&mapping->contours, row, column, &point);
    }
}

static int write_derived(void *user, const lensd_band *band)
{
    struct mapping *mapping = user;
    size_t pixels = lens_window_pixels(window_of(band));
    double *values = malloc(2 * pixels * sizeof *values);
    if (!values)
        return !fail_memory(&mapping->fault);
    derive(mapping, band, values);
    errno = 0;
    for (int plane = 0; plane < mapping->fits.layout.planes; plane++)
        fits_map_write(&mapping->fits, plane, window_of(band), values + plane * pixels, false);
    free(values);
    return !fits_map_check(&mapping->fits, &mapping->fault);
}

static void describe(const struct cli *cli, struct mapping *mapping)
{
    const struct options *options = &cli->options;
    struct fits_map *fits = &mapping->fits;
    fits_map_text(fits, "MODEL", basename(options->best ? options->best : options->files[0]), NULL);
    fits_map_text(fits, "QUANTITY",
                  options->command == MAP ? map_kind_names[options->kind] : "gradient",
                  fits->layout.planes == 2 ? "planes: along +x (west), +y (north)" : NULL);
    fits_map_text(fits, "BUNIT", fits->layout.planes == 2 ? "arcsec" : "", NULL);
    if (cli->parts->z_lens > 0)
        fits_map_number(fits, "ZLENS", cli->parts->z_lens, "redshift of the lens");
    if (options->command == MAP) {
        fits_map_number(fits, "ZSOURCE", options->z_source.values[0], "redshift of the source");
        fits_map_number(fits, "DLSDOS", mapping->efficiency, "D_LS / D_OS");
    } else if (options->summation == LENSD_TREE) {
        fits_map_number(fits, "TREETOL",
                        options->tolerance.count ? options->tolerance.values[0]
                                                 : LENS_DEFAULT_TOLERANCE,
                        "[arcsec] tolerance of the tree method");
    } else {
        fits_map_text(fits, "PRECISN", proto_precision_names[options->precision],
                      "of the direct sum");
    }
}

static bool open_outputs(const struct cli *cli, struct mapping *mapping)
{
    const struct options *options = &cli->options;
    lensd_map_options *request = &mapping->request;
    bool derived = options->command == MAP;
    *request = cli_map_options(cli);
    request->nx = request->nx ? request->nx : PROTO_DEFAULT_GRID;
    request->ny = request->ny ? request->ny : PROTO_DEFAULT_GRID;
    if (!options->field.count)
        memcpy(request->field, cli->parts->field, sizeof request->field);
    request->derivatives = derived;
    request->as_float = options->dtype && !derived;
    request->want_mask = options->mask;
    request->on_band = derived ? write_derived : write_gradient;
    request->user = mapping;

    const double *field = request->field;
    struct fits_layout layout = {{request->nx, request->ny, field[0], field[1], field[2], field[3]},
                                 {cli->parts->has_reference, cli->parts->ra, cli->parts->dec},
                                 derived && options->kind != KIND_DEFLECTION ? 1 : 2,
                                 options->dtype,
                                 options->mask};
    if (!lens_grid_check(&layout.grid, &mapping->fault))
        return false;
    if (!layout.reference.known)
        cli_note("warning: the model has no reference, so the map has no sky coordinates");
    if (!fits_map_create(&mapping->fits, options->output, layout, &mapping->fault))
        return false;
    describe(cli, mapping);
    return !options->regions || contours_open(&mapping->contours, options->regions, layout.grid,
                                              layout.reference, &mapping->fault);
}

static void print_outcome(const struct cli *cli, const struct mapping *mapping,
                          const lensd_report *report)
{
    const struct options *options = &cli->options;
    if (options->json) {
        cli_print_json(json_pack("{so si si si ss ss sf sf}", "output", cli_text(options->output),
                                 "nx", mapping->request.nx, "ny", mapping->request.ny, "halos",
                                 cli->parts->rows[LENSD_HALOS], "method",
                                 proto_summation_names[report->method], "device", report->device,
                                 "compute_seconds", report->compute_seconds, "recomputed_fraction",
                                 report->recomputed_fraction));
        return;
    }
    printf("Wrote %s: %d x %d pixels of %d halos, in %.3f s on %s", options->output,
           mapping->request.nx, mapping->request.ny, cli->parts->rows[LENSD_HALOS],
           report->compute_seconds, report->device);
    if (options->command == GRADIENT && !options->summation && options->precision == LENSD_MIXED)
        printf(", %.1f%% of them recomputed in double precision",
               100 * report->recomputed_fraction);
    puts(".");
    if (options->regions)
        printf("Wrote %s: %ld segments of critical line, and their caustics.\n", options->regions,
               mapping->contours.segments);
}

bool command_maps(struct cli *cli)
{
    const struct options *options = &cli->options;
    struct mapping mapping = {.options = options};
    lensd_report report;
    if (options->command == MAP &&
        lensd_model_efficiency(cli->model, NULL, options->z_source.values[0], &mapping.efficiency,
                               &cli->error) != LENSD_OK)
        return false;
    cli_catch_signals();
    bool ok = list_centres(cli, &mapping) && open_outputs(cli, &mapping) && cli_connect(cli) &&
              cli_wait(cli,
                       lensd_gradient(cli->client, cli->halos, cli->parts->rows[LENSD_HALOS],
                                      &mapping.request, NULL, NULL, &cli->error),
                       &report) &&
              fits_map_commit(&mapping.fits, &mapping.fault) &&
              (!options->regions || staged_commit(&mapping.contours.staged, &mapping.fault));
    if (ok)
        print_outcome(cli, &mapping, &report);
    else if (mapping.fault.code)
        cli_fail(cli, &mapping.fault);
    fits_map_discard(&mapping.fits);
    free(mapping.centres);
    contours_close(&mapping.contours);
    return ok;
}
