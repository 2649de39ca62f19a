#include "client/cli/formats/canvas.h"

#include "proto/request.h"

#include <stdlib.h>
#include <string.h>

#define FIELD_REMARK "away from the multiple images, the added field is only its prior"

static bool has_free_field(const struct cli *cli)
{
    const struct lens_model_halo *halos = (const void *)cli->parts->tables[LENSD_HALOS];
    for (int h = 0; h < cli->parts->rows[LENSD_HALOS]; h++)
        if (lens_kind_of(halos[h].halo.profile) == LENS_KIND_plummer)
            return true;
    return false;
}

bool canvas_open(struct canvas *canvas, struct cli *cli)
{
    const struct options *options = &cli->options;
    const double *field = options->field.count ? options->field.values : cli->parts->field;
    *canvas = (struct canvas){cli,
                              {options->size[0] ? options->size[0] : PROTO_DEFAULT_GRID,
                               options->size[1] ? options->size[1] : PROTO_DEFAULT_GRID, field[0],
                               field[1], field[2], field[3]}};
    cli_catch_signals();
    if (options->like &&
        !like_open(&canvas->like, options->like, cli_reference(cli), &canvas->fault))
        return false;
    if (options->like)
        canvas->grid = canvas->like.grid;
    if (!cli->parts->has_reference)
        cli_note("warning: the model has no reference, so the map has no sky coordinates");
    if (has_free_field(cli))
        cli_note(FIELD_REMARK);
    return lens_grid_check(&canvas->grid, &canvas->fault);
}

void canvas_close(struct canvas *canvas)
{
    if (canvas->fault.code)
        cli_fail(canvas->cli, &canvas->fault);
    like_close(&canvas->like);
}

void canvas_describe(const struct canvas *canvas, struct header *header, const char *quantity,
                     const char *unit, double z)
{
    const struct cli *cli = canvas->cli;
    const struct options *options = &cli->options;
    const struct lens_cosmology *c = (const void *)cli->parts->tables[LENSD_COSMOLOGY];
    lensd_error error;
    double efficiency;
    header_open(header);
    header_text(header, "CREATOR", "lensd " LENSD_VERSION_STRING, NULL);
    header_text(header, "MODEL", basename(options->best ? options->best : options->files[0]), NULL);
    header_text(header, "QUANTITY", quantity, NULL);
    header_text(header, "BUNIT", unit, NULL);
    if (cli->parts->z_lens > 0)
        header_number(header, "ZLENS", cli->parts->z_lens, "redshift of the lens");
    if (cli->parts->planes > 1)
        header_number(header, "NPLANES", cli->parts->planes, "lens planes; ZLENS is the main one");
    if (has_free_field(cli))
        header_text(header, "FLEXIBLE", FIELD_REMARK, NULL);
    if (z > 0)
        header_number(header, "ZSOURCE", z, "redshift of the source");
    if (z > 0 && lensd_model_efficiency(cli->model, NULL, z, &efficiency, &error) == LENSD_OK)
        header_number(header, "DLSDOS", efficiency, "D_LS / D_OS");
    header_number(header, "H0", c->h0, "[km/s/Mpc] the cosmology, as it is stated");
    header_number(header, "OMEGAM", c->omega_m, NULL);
    header_number(header, "OMEGAX", c->flat != 0 ? 1 - c->omega_m : c->omega_x, NULL);
    header_number(header, "W0", c->w0, NULL);
    header_number(header, "WA", c->wa, NULL);
    if (options->bayes) {
        header_text(header, "CHAIN", basename(options->bayes), NULL);
        header_number(header, "NSAMPLES", cli->study.sample_count, "samples of that chain");
    }
}

bool canvas_create(struct canvas *canvas, struct header *header, struct fits_map *map,
                   const char *path)
{
    if (canvas->cli->options.like)
        header_cards(header, canvas->like.cards);
    else
        header_coordinates(header, &canvas->grid, cli_reference(canvas->cli),
                           map->images[0].planes > 1);
    char *cards = header_finish(header);
    map->nx = canvas->grid.nx;
    map->ny = canvas->grid.ny;
    bool ok = cards ? fits_map_create(map, path, cards, &canvas->fault)
                    : fail(&canvas->fault, FAULT_FILE, "%s: its header cannot be made (CFITSIO %d)",
                           path, header->status);
    free(cards);
    header_close(header);
    return ok;
}

bool canvas_commit(struct canvas *canvas, struct fits_map *map)
{
    return atomic_file_commit(&map->output, &canvas->fault);
}

static int place(void *user, const lensd_band *band, double *xy)
{
    const struct canvas *canvas = user;
    return !like_place(&canvas->like, window_of(band), xy);
}

lensd_quantity_map canvas_request(struct canvas *canvas, int kind, double z,
                                  int (*on_band)(void *canvas, const lensd_band *band))
{
    const struct lens_grid *grid = &canvas->grid;
    const struct options *options = &canvas->cli->options;
    const double(*steps)[2] = canvas->like.steps;
    return (lensd_quantity_map){sizeof(lensd_quantity_map),
                                kind,
                                z,
                                grid->nx,
                                grid->ny,
                                {grid->xmin, grid->xmax, grid->ymin, grid->ymax},
                                options->direct,
                                options->like ? place : NULL,
                                fabs(steps[0][0] * steps[1][1] - steps[0][1] * steps[1][0]),
                                on_band,
                                canvas};
}
