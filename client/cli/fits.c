#include "client/cli/fits.h"

#include <errno.h>
#include <string.h>

/* About a pixel of a Hubble mosaic, in arcsec. */
#define VISIBLE_OFFSET 0.04

void fits_map_text(struct fits_map *map, const char *key, const char *value, const char *comment)
{
    char plain[64];
    size_t length = 0;
    for (; value[length] && length + 1 < sizeof plain; length++)
        plain[length] = (char)(value[length] >= ' ' && value[length] <= '~' && value[length] != '\''
                                   ? value[length]
                                   : '?');
    plain[length] = '\0';
    fits_update_key_str(map->file, key, plain, comment, &map->status);
}

void fits_map_number(struct fits_map *map, const char *key, double value, const char *comment)
{
    fits_update_key_dbl(map->file, key, value, -15, comment, &map->status);
}

static void axis_text(struct fits_map *map, const char *format, int axis, const char *value)
{
    char key[FLEN_KEYWORD];
    snprintf(key, sizeof key, format, axis);
    fits_map_text(map, key, value, NULL);
}

static void axis_number(struct fits_map *map, const char *format, int axis, double value)
{
    char key[FLEN_KEYWORD];
    snprintf(key, sizeof key, format, axis);
    fits_map_number(map, key, value, NULL);
}

/* LENSTOOL's offsets are linear in RA and Dec. The usual tangent plane matches that to first order
 * only, so where the difference would show, the map is described as what it is: a plate carree. */
static void write_sky(struct fits_map *map, const double step[2], const double origin[2])
{
    const struct lens_grid *grid = &map->layout.grid;
    struct sky_point reference = map->layout.reference;
    double reach =
        fmax(fmax(fabs(grid->xmin), fabs(grid->xmax)), fmax(fabs(grid->ymin), fabs(grid->ymax)));
    double dec = reference.dec * LENS_DEGREE;
    bool tangent = fabs(tan(dec)) * reach * reach * LENS_ARCSEC < VISIBLE_OFFSET;
    fits_map_text(map, "RADESYS", "ICRS", NULL);
    fits_map_text(map, "CTYPE1", tangent ? "RA---TAN" : "RA---CAR", NULL);
    fits_map_text(map, "CUNIT1", "deg", NULL);
    fits_map_number(map, "CRVAL1", reference.ra, NULL);
    fits_map_number(map, "CRPIX1", origin[0], NULL);
    fits_map_number(map, "CDELT1", -step[0] / 3600 / (tangent ? 1 : cos(dec)), NULL);
    fits_map_text(map, "CTYPE2", tangent ? "DEC--TAN" : "DEC--CAR", NULL);
    fits_map_text(map, "CUNIT2", "deg", NULL);
    fits_map_number(map, "CRVAL2", tangent ? reference.dec : 0, NULL);
    fits_map_number(map, "CRPIX2", origin[1] - (tangent ? 0 : reference.dec * 3600 / step[1]),
                    NULL);
    fits_map_number(map, "CDELT2", step[1] / 3600, NULL);
}

/* The model's own frame is the alternate system A, or the only one if there is no reference. */
static void write_coordinates(struct fits_map *map)
{
    const struct lens_grid *grid = &map->layout.grid;
    double step[2] = {grid->nx > 1 ? lens_grid_step_x(grid) : 1,
                      grid->ny > 1 ? lens_grid_step_y(grid) : 1};
    double origin[2] = {1 - grid->xmin / step[0], 1 - grid->ymin / step[1]};
    bool sky = map->layout.reference.known;
    if (sky)
        write_sky(map, step, origin);
    for (int axis = 1; axis <= 2; axis++) {
        axis_text(map, sky ? "CTYPE%dA" : "CTYPE%d", axis, axis == 1 ? "X" : "Y");
        axis_text(map, sky ? "CUNIT%dA" : "CUNIT%d", axis, "arcsec");
        axis_number(map, sky ? "CRVAL%dA" : "CRVAL%d", axis, 0);
        axis_number(map, sky ? "CRPIX%dA" : "CRPIX%d", axis, origin[axis - 1]);
        axis_number(map, sky ? "CDELT%dA" : "CDELT%d", axis, step[axis - 1]);
    }
}

bool fits_map_create(struct fits_map *map, const char *path, struct fits_layout layout,
                     struct fault *fault)
{
    *map = (struct fits_map){.layout = layout};
    if (!staged_begin(&map->staged, path, fault))
        return false;
    long sides[] = {layout.grid.nx, layout.grid.ny, layout.planes};
    int axes = layout.planes > 1 ? 3 : 2;
    /* This form reads no filters or URLs into the name. */
    if (fits_create_diskfile(&map->file, map->staged.temporary, &map->status))
        return fits_map_check(map, fault);
    fits_create_img(map->file, layout.as_float ? FLOAT_IMG : DOUBLE_IMG, axes, sides, &map->status);
    fits_set_hdrsize(map->file, 60, &map->status);
    fits_map_text(map, "CREATOR", "lensd " LENSD_VERSION_STRING, NULL);
    write_coordinates(map);
    if (layout.mask) {
        fits_create_img(map->file, BYTE_IMG, 2, sides, &map->status);
        fits_map_text(map, "EXTNAME", "MASK", "1 where double precision was used");
        write_coordinates(map);
        fits_movabs_hdu(map->file, 1, NULL, &map->status);
    }
    return fits_map_check(map, fault);
}

static void write_pixels(struct fits_map *map, int type, int plane, struct lens_window band,
                         const void *values)
{
    const struct lens_grid *grid = &map->layout.grid;
    LONGLONG first = ((LONGLONG)plane * grid->ny + band.row) * grid->nx + band.column + 1;
    fits_write_img(map->file, type, first, (LONGLONG)lens_window_pixels(band), (void *)values,
                   &map->status);
}

void fits_map_write(struct fits_map *map, int plane, struct lens_window band, const void *values,
                    bool floats)
{
    write_pixels(map, floats ? TFLOAT : TDOUBLE, plane, band, values);
}

void fits_map_write_mask(struct fits_map *map, struct lens_window band, const unsigned char *mask)
{
    fits_movabs_hdu(map->file, 2, NULL, &map->status);
    write_pixels(map, TBYTE, 0, band, mask);
    fits_movabs_hdu(map->file, 1, NULL, &map->status);
}

bool fits_map_check(const struct fits_map *map, struct fault *fault)
{
    char cause[FLEN_STATUS];
    if (map->status == 0)
        return true;
    fits_get_errstatus(map->status, cause);
    return fail(fault, FAULT_FILE, "%s: %s%s%s", map->staged.path, cause, errno ? ": " : "",
                errno ? strerror(errno) : "");
}

bool fits_map_commit(struct fits_map *map, struct fault *fault)
{
    fits_close_file(map->file, &map->status);
    map->file = NULL;
    return fits_map_check(map, fault) && staged_commit(&map->staged, fault);
}

void fits_map_discard(struct fits_map *map)
{
    int status = 0;
    /* Closing would first fill the file to its full size. */
    if (map->file) {
        long none[] = {0};
        fits_resize_img(map->file, BYTE_IMG, 0, none, &status);
        status = 0;
        fits_delete_file(map->file, &status);
    }
    map->file = NULL;
    staged_discard(&map->staged);
}
