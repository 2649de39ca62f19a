#include "client/cli/formats/like.h"

#include <fitsio.h>
#include <stdlib.h>
#include <string.h>
#include <wcs.h>
#include <wcsfix.h>
#include <wcshdr.h>

bool like_place(const struct like *like, struct lens_window window, double *xy)
{
    enum { LOT = 1024 };
    double pixels[LOT][2], plane[LOT][2], phi[LOT], theta[LOT], sky[LOT][2];
    int status[LOT], total = window.rows * window.columns;
    for (int first = 0; first < total; first += LOT) {
        int count = lens_min(LOT, total - first);
        for (int i = 0; i < count; i++) {
            int row = window.row + (first + i) / window.columns;
            pixels[i][0] = 1 + window.column + (first + i) % window.columns;
            pixels[i][1] = 1 + row;
        }
        if (wcsp2s(like->wcs, count, 2, pixels[0], plane[0], phi, theta, sky[0], status))
            return false;
        for (int i = 0; i < count; i++, xy += 2)
            sky_to_offset(like->reference,
                          (struct sky_point){true, sky[i][like->wcs->lng], sky[i][like->wcs->lat]},
                          &xy[0], &xy[1]);
    }
    return true;
}

/* Takes the primary system of the present image, if its first two axes are on the sky. */
static bool take_system(struct like *like, fitsfile *file)
{
    char *cards = NULL;
    struct wcsprm *all = NULL;
    int status = 0, count = 0, rejected, systems = 0, axes[] = {1, 2}, wanted = 2, fixes[NWCSFIX];
    fits_convert_hdr2str(file, true, NULL, 0, &cards, &count, &status);
    if (!status)
        status = wcspih(cards, count, WCSHDR_all, 0, &rejected, &systems, &all);
    bool found = false;
    for (int i = 0; !status && i < systems && !found; i++) {
        if (all[i].alt[0] != ' ' || all[i].naxis < 2)
            continue;
        wcsfix(7, NULL, &all[i], fixes);
        found = !wcssub(1, &all[i], &wanted, axes, like->wcs) && !wcsset(like->wcs) &&
                like->wcs->lng >= 0;
    }
    wcsvfree(&systems, &all);
    free(cards);
    return found;
}

static bool find_image(struct like *like, const char *path, struct fault *fault)
{
    fitsfile *file;
    int status = 0, type = IMAGE_HDU;
    char cause[FLEN_STATUS];
    /* This form reads no filters or URLs into the name. */
    if (fits_open_diskfile(&file, path, READONLY, &status)) {
        fits_get_errstatus(status, cause);
        return fail(fault, FAULT_FILE, "%s: %s", path, cause);
    }
    bool found = false;
    for (; !status && !found; fits_movrel_hdu(file, 1, &type, &status)) {
        long sides[2] = {0};
        if (type == IMAGE_HDU || fits_is_compressed_image(file, &status))
            fits_get_img_size(file, 2, sides, &status);
        found = sides[0] > 0 && sides[1] > 0 && take_system(like, file);
        like->grid.nx = (int)fmin((double)sides[0], 1e9);
        like->grid.ny = (int)fmin((double)sides[1], 1e9);
    }
    status = 0;
    fits_close_file(file, &status);
    return found ||
           fail(fault, FAULT_INVALID, "%s has no image whose first two axes are on the sky", path);
}

static bool survey(struct like *like)
{
    struct lens_grid *grid = &like->grid;
    double middle[4][2], at[2];
    if (!like_place(like, (struct lens_window){grid->ny / 2, 2, grid->nx / 2, 2}, middle[0]))
        return false;
    for (int i = 0; i < 4; i++)
        like->steps[i / 2][i % 2] = middle[1 + i / 2][i % 2] - middle[0][i % 2];
    *grid = (struct lens_grid){
        grid->nx,           grid->ny, middle[0][0] - 1e-3, middle[0][0] + 1e-3, middle[0][1] - 1e-3,
        middle[0][1] + 1e-3};
    for (int i = 0; i < 4; i++) {
        if (!like_place(like,
                        (struct lens_window){i / 2 * (grid->ny - 1), 1, i % 2 * (grid->nx - 1), 1},
                        at))
            return false;
        *grid = (struct lens_grid){grid->nx,
                                   grid->ny,
                                   fmin(grid->xmin, at[0]),
                                   fmax(grid->xmax, at[0]),
                                   fmin(grid->ymin, at[1]),
                                   fmax(grid->ymax, at[1])};
    }
    return true;
}

bool like_open(struct like *like, const char *path, struct sky_point reference, struct fault *fault)
{
    *like = (struct like){calloc(1, sizeof *like->wcs), reference};
    if (!like->wcs)
        return fail_memory(fault);
    struct wcsprm *wcs = like->wcs;
    int count;
    wcs->flag = -1;
    if (!reference.known)
        return fail(fault, FAULT_INVALID, "the model has no reference, so it has no place in %s",
                    path);
    if (!find_image(like, path, fault))
        return false;
    bool modern = strcmp(wcs->radesys, "ICRS") == 0 ||
                  (strcmp(wcs->radesys, "FK5") == 0 && fabs(wcs->equinox - 2000) < 0.01);
    if (strcmp(wcs->lngtyp, "RA") != 0 || !modern)
        return fail(fault, FAULT_UNSUPPORTED,
                    "%s is in %s %s, but must be in RA and Dec of ICRS or J2000", path, wcs->lngtyp,
                    wcs->radesys);
    if (!survey(like) || wcshdo(WCSHDO_all | WCSHDO_P17, wcs, &count, &like->cards))
        return fail(fault, FAULT_INVALID, "%s: some of its pixels are not on the sky", path);
    const struct lens_grid *box = &like->grid;
    double gap = hypot(fmax(fmax(box->xmin, -box->xmax), 0), fmax(fmax(box->ymin, -box->ymax), 0));
    return gap < 1e4 || fail(fault, FAULT_INVALID, "%s is %.1f degrees from the model's reference",
                             path, gap / 3600);
}

void like_close(struct like *like)
{
    if (like->wcs)
        wcsfree(like->wcs);
    free(like->wcs);
    free(like->cards);
    *like = (struct like){0};
}
