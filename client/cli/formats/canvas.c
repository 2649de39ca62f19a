#include "client/cli/formats/canvas.h"

#include "proto/request.h"

#include <stdlib.h>
#include <string.h>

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
    lensd_read_options reading = cli_catalogue_options(cli);
    if (options->like) {
        canvas->like = lensd_image_open(cli->model, options->like, &reading, &cli->error);
        if (!canvas->like)
            return false;
        const lensd_pixels *p = lensd_image_pixels(canvas->like);
        canvas->grid =
            (struct lens_grid){p->nx, p->ny, p->field[0], p->field[1], p->field[2], p->field[3]};
    }
    if (!cli->parts->has_reference)
        cli_note("warning: the model has no reference, so the map has no sky coordinates");
    if (has_free_field(cli))
        cli_note(LENSD_FLEXIBLE_REMARK);
    return lens_grid_check(&canvas->grid, &canvas->fault);
}

void canvas_close(struct canvas *canvas)
{
    if (canvas->fault.code)
        cli_fail(canvas->cli, &canvas->fault);
    lensd_image_close(canvas->like);
}

void canvas_describe(const struct canvas *canvas, struct header *header, const char *quantity,
                     const char *unit)
{
    const struct options *options = &canvas->cli->options;
    header_open(header);
    header_text(header, "MODEL", basename(options->best ? options->best : options->files[0]), NULL);
    header_text(header, "QUANTITY", quantity, NULL);
    header_text(header, "BUNIT", unit, NULL);
    if (options->bayes)
        header_text(header, "CHAIN", basename(options->bayes), NULL);
}

bool canvas_create(struct canvas *canvas, struct header *header, const lensd_study *study, double z,
                   struct fits_map *map, const char *path)
{
    lensd_study quiet = *study;
    lensd_quantity_map request =
        canvas_request(canvas, map->images[0].planes > 1 ? LENSD_DEFLECTION : LENSD_KAPPA, z, NULL);
    quiet.report = NULL;
    char *described = lensd_map_header(&quiet, &request, canvas->like, &canvas->cli->error);
    if (!described) {
        header_close(header);
        return false;
    }
    header_cards(header, described);
    lensd_free(described);
    if (canvas->cli->options.bayes)
        header_number(header, "NSAMPLES", canvas->cli->study.sample_count, "samples of the chain");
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
    return lensd_image_place(canvas->like, band, xy);
}

lensd_quantity_map canvas_request(struct canvas *canvas, int kind, double z,
                                  int (*on_band)(void *canvas, const lensd_band *band))
{
    const struct lens_grid *grid = &canvas->grid;
    const struct options *options = &canvas->cli->options;
    const double(*steps)[2] =
        (canvas->like ? lensd_image_pixels(canvas->like) : &(const lensd_pixels){0})->steps;
    return (lensd_quantity_map){sizeof(lensd_quantity_map),
                                kind,
                                z,
                                grid->nx,
                                grid->ny,
                                {grid->xmin, grid->xmax, grid->ymin, grid->ymax},
                                options->direct,
                                canvas->like ? place : NULL,
                                fabs(steps[0][0] * steps[1][1] - steps[0][1] * steps[1][0]),
                                on_band,
                                canvas};
}
