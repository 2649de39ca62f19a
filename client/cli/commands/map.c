/* lensctl map. */
#include "client/cli/formats/canvas.h"

#include "client/cli/formats/regions.h"

static const char *const units[] = {"", "", "", "arcsec", "arcsec2", "solMass/pixel", "d"};

static int write_band(void *user, const lensd_band *band)
{
    struct canvas *canvas = user;
    const struct fits_map *map = canvas->user;
    const double *values = band->values;
    for (int image = 0; image < map->count; image++)
        for (int plane = 0; plane < map->images[0].planes;
             plane++, values += lens_window_pixels(window_of(band)))
            if (!fits_map_write(map, image, plane, window_of(band), values, FITS_DOUBLES,
                                &canvas->fault))
                return 1;
    return 0;
}

static bool create(struct canvas *canvas, struct fits_map *map, double z)
{
    const struct options *options = &canvas->cli->options;
    int type = options->dtype ? FITS_FLOATS : FITS_DOUBLES,
        planes = options->kind == LENSD_DEFLECTION ? 2 : 1;
    struct header header;
    *map = (struct fits_map){
        .count = options->bayes ? 3 : 1,
        .images = {{NULL, type, planes}, {"LOW", type, planes}, {"HIGH", type, planes}}};
    canvas_describe(canvas, &header, map_kind_names[options->kind], units[options->kind]);
    if (planes == 2)
        header_text(&header, "PLANES", "along +x (west), +y (north)", NULL);
    if (options->bayes)
        header_text(&header, "PRIMARY", options->best ? "best model" : "median",
                    "LOW and HIGH are percentiles 16 and 84");
    return canvas_create(canvas, &header, &canvas->cli->study, options->kind == LENSD_MASS ? 0 : z,
                         map, options->output);
}

static bool write_lines(struct canvas *canvas, struct regions *regions,
                        const lensd_quantity_map *request, int *lines)
{
    struct cli *cli = canvas->cli;
    lensd_study study = cli->study;
    lensd_vertex *vertices;
    int count;
    study.report = NULL;
    if (lensd_critical_lines(cli->client, &study, request, &vertices, &count, &cli->error))
        return false;
    *lines = regions_lines(regions, vertices, count);
    lensd_free(vertices);
    return atomic_file_commit(&regions->output, &canvas->fault);
}

bool command_map(struct cli *cli)
{
    const struct options *options = &cli->options;
    double z = options->z_source.values[0];
    struct canvas canvas;
    struct fits_map map = {0};
    bool ok = canvas_open(&canvas, cli) && (z == 0 || cli_check_behind(cli, z)) &&
              create(&canvas, &map, z);
    struct regions regions = {.reference = cli_reference(cli), .grid = canvas.grid};
    lensd_quantity_map request = canvas_request(&canvas, options->kind, z, write_band);
    int lines = 0;
    canvas.user = &map;
    if (ok && options->kind == LENSD_MASS)
        cli_note_main_plane(cli);
    ok = ok && (!options->regions || regions_open(&regions, options->regions, &canvas.fault)) &&
         cli_connect(cli) && !lensd_map(cli->client, &cli->study, &request, &cli->error) &&
         (!options->regions || write_lines(&canvas, &regions, &request, &lines)) &&
         canvas_commit(&canvas, &map);
    if (ok)
        cli_print_map(cli, map.nx, map.ny);
    if (ok && options->regions && !options->json)
        printf("Wrote %s: %d critical lines, and their caustics.\n", options->regions, lines);
    atomic_file_discard(&regions.output);
    atomic_file_discard(&map.output);
    canvas_close(&canvas);
    return ok;
}
