/* lensctl delens. */
#include "client/cli/formats/canvas.h"
#include "client/cli/formats/table.h"

#include <math.h>
#include <string.h>

/* With the coverage, if it is the source. */
static bool write_picture(struct cli *cli, const lensd_delensed *found,
                          const lensd_picture *picture, const char *path)
{
    bool is_source = picture == &found->source;
    const double *field = picture->field;
    struct canvas canvas = {cli,
                            {picture->nx, picture->ny, field[0], field[1], field[2], field[3]}};
    struct fits_map map = {.count = 1 + is_source,
                           .images = {{NULL, FITS_DOUBLES, 1}, {"COVERAGE", FITS_FLOATS, 1}}};
    struct lens_window all = {0, picture->ny, 0, picture->nx};
    struct header header;
    double step = lens_grid_step_x(&canvas.grid),
           source_step = (found->source.field[1] - found->source.field[0]) / (found->source.nx - 1);
    canvas_describe(&canvas, &header, is_source ? "source" : "counter-images", found->unit);
    header_text(&header, "IMAGE", basename(cli->options.files[1]),
                "whose surface brightness this has");
    header_number(&header, "PIXRATIO", found->pixel_ratio * pow(step / source_step, 2),
                  "flux is the sum of the pixels times this");
    header_number(&header, "MAGNIF", found->magnification.value, "of the arc");
    bool ok =
        canvas_create(&canvas, &header, &cli->study, cli->options.z_source.values[0], &map, path) &&
        fits_map_write(&map, 0, 0, all, picture->values, FITS_DOUBLES, &canvas.fault) &&
        (!is_source ||
         fits_map_write(&map, 1, 0, all, found->coverage, FITS_DOUBLES, &canvas.fault)) &&
        canvas_commit(&canvas, &map);
    atomic_file_discard(&map.output);
    canvas_close(&canvas);
    return ok;
}

static json_t *describe(const struct cli *cli, const lensd_delensed *found)
{
    json_t *images = json_array();
    json_t *all = json_pack(
        "{so si si sf sf sf sf sf so}", "output", cli_text(cli->options.output), "nx",
        found->source.nx, "ny", found->source.ny, "pixel_arcsec",
        (found->source.field[1] - found->source.field[0]) / (found->source.nx - 1), "pixel_ratio",
        found->pixel_ratio, "image_flux", found->image_flux, "source_flux", found->source_flux,
        "area_magnification", found->area_magnification, "images", images);
    table_put_interval(cli, all, "magnification", "", found->magnification);
    table_put_position(cli, all, found->centre[0], found->centre[1]);
    for (const lensd_counterpart *image = found->images; image < found->images + found->image_count;
         image++) {
        json_t *row = json_pack("{sf sb}", "magnification", image->magnification.value, "observed",
                                image->observed >= 0);
        table_put_position(cli, row, image->x.value, image->y.value);
        json_array_append_new(images, row);
    }
    return all;
}

static void print_summary(const struct cli *cli, const lensd_delensed *found)
{
    const struct options *options = &cli->options;
    printf("Wrote %s: the source, on %d x %d pixels.\n", options->output, found->source.nx,
           found->source.ny);
    if (options->relensed)
        printf("Wrote %s: all its images, on %d x %d pixels.\n", options->relensed,
               found->relensed.nx, found->relensed.ny);
    printf("The arc is magnified %.4g times", found->magnification.value);
    if (options->bayes)
        printf(" (68%%: %.4g to %.4g)", found->magnification.low, found->magnification.high);
    printf(", by its %s.\n", found->by_light ? "light" : "area");
    for (const lensd_counterpart *image = found->images; image < found->images + found->image_count;
         image++) {
        struct sky_point sky = sky_from_offset(cli_reference(cli), image->x.value, image->y.value);
        if (image->observed < 0)
            printf("Its centre has another image at %.6f %.6f, of magnification %.3g.\n", sky.ra,
                   sky.dec, image->magnification.value);
    }
}

bool command_delens(struct cli *cli)
{
    const struct options *options = &cli->options;
    lensd_read_options reading = cli_catalogue_options(cli);
    lensd_delens_options asked = {sizeof asked,
                                  options->z_source.values[0],
                                  options->region,
                                  options->pixel.values[0],
                                  options->relensed != NULL,
                                  reading.warn};
    lensd_image *image =
        cli_check_behind(cli, asked.z)
            ? lensd_image_open(cli->model, options->files[1], &reading, &cli->error)
            : NULL;
    lensd_delensed *found = image && cli_connect(cli)
                                ? lensd_delens(cli->client, &cli->study, image, &asked, &cli->error)
                                : NULL;
    bool ok =
        found && write_picture(cli, found, &found->source, options->output) &&
        (!options->relensed || write_picture(cli, found, &found->relensed, options->relensed));
    cli_end_progress();
    if (ok && !found->by_light)
        cli_note("warning: the flux in the region is not above 0, so the magnification is that of "
                 "its area");
    if (ok && found->left_out)
        cli_note("%d pixels at the centres of halos are left out, being magnified under 0.02 times",
                 found->left_out);
    if (ok && !options->json)
        print_summary(cli, found);
    if (ok)
        cli_print_study(cli, describe(cli, found));
    lensd_delensed_destroy(found);
    lensd_image_close(image);
    return ok;
}
