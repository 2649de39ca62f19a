/* lensctl gradient: bands go from the socket to the file, and are never held. */
#include "client/cli/formats/canvas.h"

#include "proto/request.h"

#include <stdlib.h>
#include <string.h>

static int write_band(void *user, const lensd_band *band)
{
    struct canvas *canvas = user;
    const struct fits_map *map = canvas->user;
    int type = map->images[0].type;
    size_t plane_bytes = lens_window_pixels(window_of(band)) * (size_t)abs(type) / 8;
    bool ok = true;
    for (int plane = 0; ok && plane < 2; plane++)
        ok = fits_map_write(map, 0, plane, window_of(band),
                            (const char *)band->values + plane * plane_bytes, type, &canvas->fault);
    return !(ok && (!band->mask || fits_map_write(map, 1, 0, window_of(band), band->mask,
                                                  FITS_BYTES, &canvas->fault)));
}

static bool create(struct canvas *canvas, struct fits_map *map)
{
    const struct options *options = &canvas->cli->options;
    struct header header;
    canvas_describe(canvas, &header, "gradient", "arcsec");
    header_text(&header, "PLANES", "along +x (west), +y (north)", NULL);
    if (options->summation == LENSD_TREE)
        header_number(&header, "TREETOL",
                      options->tolerance.count ? options->tolerance.values[0]
                                               : LENS_DEFAULT_TOLERANCE,
                      "[arcsec] tolerance of the tree method");
    else
        header_text(&header, "PRECISN", proto_precision_names[options->precision],
                    "of the direct sum");
    return canvas_create(canvas, &header, &canvas->cli->study, 0, map, options->output);
}

bool command_gradient(struct cli *cli)
{
    const struct options *options = &cli->options;
    if (cli->parts->planes > 1)
        return cli_refuse(
            cli, FAULT_UNSUPPORTED,
            "the model has %d lens planes, and so no one gradient for all sources: use map "
            "--kind deflection --z-source Z",
            cli->parts->planes);
    struct canvas canvas;
    struct fits_map map = {.count = 1 + options->mask,
                           .images = {{NULL, options->dtype ? FITS_FLOATS : FITS_DOUBLES, 2},
                                      {"MASK", FITS_BYTES, 1}}};
    lensd_map_options request = cli_map_options(cli);
    bool ok = canvas_open(&canvas, cli) && create(&canvas, &map) && cli_connect(cli);
    canvas.user = &map;
    memcpy(request.field, &canvas.grid.xmin, sizeof request.field);
    request.as_float = options->dtype;
    request.want_mask = options->mask;
    request.on_band = write_band;
    request.user = &canvas;
    ok = ok &&
         cli_wait(cli,
                  lensd_gradient(cli->client, cli->halos, cli->parts->rows[LENSD_HALOS], &request,
                                 NULL, NULL, &cli->error),
                  &cli->report) &&
         canvas_commit(&canvas, &map);
    if (ok)
        cli_print_map(cli, map.nx, map.ny);
    atomic_file_discard(&map.output);
    canvas_close(&canvas);
    return ok;
}
