/* The pixels that a command maps, and the headers of its files. Errors go to the command's. */
#ifndef CLIENT_CLI_FORMATS_CANVAS_H
#define CLIENT_CLI_FORMATS_CANVAS_H

#include "client/cli/cli.h"
#include "client/cli/formats/fits.h"
#include "client/lenstool/fits/header.h"

struct canvas {
    struct cli *cli;
    struct lens_grid grid; /* with --like, the box around its pixels */
    lensd_image *like;
    struct fault fault; /* of a callback */
    void *user;
};

/* Close it either way. A fault of a callback then replaces the error that it caused. */
bool canvas_open(struct canvas *canvas, struct cli *cli);
void canvas_close(struct canvas *canvas);

/* A header that names the files and the quantity. */
void canvas_describe(const struct canvas *canvas, struct header *header, const char *quantity,
                     const char *unit);

/* Adds the coordinates, the study's model, and a source's redshift unless that is 0. Then it closes
 * the header, and creates the file with it. */
bool canvas_create(struct canvas *canvas, struct header *header, const lensd_study *study, double z,
                   struct fits_map *map, const char *path);
bool canvas_commit(struct canvas *canvas, struct fits_map *map);

/* Its callbacks get the canvas. */
lensd_quantity_map canvas_request(struct canvas *canvas, int kind, double z,
                                  int (*on_band)(void *canvas, const lensd_band *band));

static inline struct lens_window window_of(const lensd_band *band)
{
    return (struct lens_window){band->row, band->rows, band->column, band->columns};
}

#endif
