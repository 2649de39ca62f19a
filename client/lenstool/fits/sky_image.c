#include "client/lenstool/fits/sky_image.h"

#include "base/text.h"
#include "client/lenstool/fits/hdu.h"

#include <wcslib/wcs.h>
#include <wcslib/wcsfix.h>
#include <wcslib/wcshdr.h>

bool sky_image_place(const struct sky_image *image, struct lens_window window, double *xy)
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
        if (wcsp2s(image->wcs, count, 2, pixels[0], plane[0], phi, theta, sky[0], status))
            return false;
        for (int i = 0; i < count; i++, xy += 2)
            sky_to_offset(image->reference,
                          (struct sky_point){true, sky[i][image->wcs->lng] + image->to_icrs[0],
                                             sky[i][image->wcs->lat] + image->to_icrs[1]},
                          &xy[0], &xy[1]);
    }
    return true;
}

bool sky_image_locate(const struct sky_image *image, const double xy[2], double pixel[2])
{
    struct sky_point point = sky_from_offset(image->reference, xy[0], xy[1]);
    double sky[2], plane[2], phi, theta;
    int status;
    sky[image->wcs->lng] = point.ra - image->to_icrs[0];
    sky[image->wcs->lat] = point.dec - image->to_icrs[1];
    bool ok = !wcss2p(image->wcs, 1, 2, sky, &phi, &theta, plane, pixel, &status);
    pixel[0]--;
    pixel[1]--;
    return ok;
}

bool sky_image_read(const struct sky_image *image, struct lens_window window, double *values,
                    struct fault *fault)
{
    long first[9] = {window.column + 1, window.row + 1, 1, 1, 1, 1, 1, 1, 1},
         steps[9] = {1, 1, 1, 1, 1, 1, 1, 1, 1};
    long last[9] = {window.column + window.columns, window.row + window.rows, 1, 1, 1, 1, 1, 1, 1};
    int status = 0, any;
    return !fits_read_subset(image->file, TDOUBLE, first, last, steps, &(double){NAN}, values, &any,
                             &status) ||
           hdu_fail("the image's pixels cannot be read", status, fault);
}

void sky_image_unit(const struct sky_image *image, char unit[FLEN_VALUE])
{
    int status = 0;
    if (fits_read_key(image->file, TSTRING, "BUNIT", unit, NULL, &status))
        *unit = '\0';
    text_printable(unit, FLEN_VALUE, unit, strlen(unit));
}

/* FK5 is turned from ICRS by these small angles (USNO Circular 179), which move a field as one. */
static void find_bias(struct sky_image *image)
{
    const double mas = 1 / 3.6e6, eta = -19.9 * mas, xi = 9.1 * mas, offset = -22.9 * mas;
    double ra = image->reference.ra * LENS_DEGREE, dec = image->reference.dec * LENS_DEGREE;
    image->to_icrs[0] = offset + tan(dec) * (eta * cos(ra) - xi * sin(ra));
    image->to_icrs[1] = -xi * cos(ra) - eta * sin(ra);
}

/* Leaves `wcs` NULL if the present extension is no image of the sky. */
static bool read_sky(struct sky_image *image, const char *path,
                     const struct cluster_options *options, struct fault *fault)
{
    char *cards = NULL;
    long sides[2] = {0};
    int status = 0, type = BINARY_TBL, count = 0, rejected, fixes[NWCSFIX];
    fits_get_hdu_type(image->file, &type, &status);
    if (type == IMAGE_HDU)
        fits_get_img_size(image->file, 2, sides, &status);
    if (sides[0] <= 0 || sides[1] <= 0 ||
        fits_convert_hdr2str(image->file, true, NULL, 0, &cards, &count, &status))
        return true;
    image->grid =
        (struct lens_grid){(int)fmin((double)sides[0], 1e9), (int)fmin((double)sides[1], 1e9)};
    fault->code = FAULT_NONE;
    if (sky_cards_prepare(cards, path, options, fault)) {
        status = wcspih(cards, count, WCSHDR_all, 0, &rejected, &image->systems, &image->wcs);
        bool usable = !status && image->systems > 0 && image->wcs->naxis == 2;
        if (usable)
            wcsfix(7, NULL, image->wcs, fixes);
        if (!usable || (status = wcsset(image->wcs)) || image->wcs->lng < 0)
            fault_format(fault, FAULT_UNSUPPORTED, "%s: wcslib cannot use its sky coordinates (%s)",
                         path, usable ? wcs_errmsg[status] : "the header is not understood");
    }
    free(cards);
    return fault->code == FAULT_NONE;
}

static bool have_same_pixels(const struct sky_image *a, const struct sky_image *b)
{
    bool same = a->grid.nx == b->grid.nx && a->grid.ny == b->grid.ny;
    for (int axis = 0; axis < 2; axis++)
        same = same && a->wcs->crpix[axis] == b->wcs->crpix[axis] &&
               a->wcs->crval[axis] == b->wcs->crval[axis];
    return same;
}

/* A camera's other chips are worth a word, but planes of errors or weights are not. */
static void warn_of_others(const struct sky_image *image, const char *path,
                           const struct cluster_options *options)
{
    char own[FLEN_VALUE + 16], name[FLEN_VALUE + 16];
    struct fault unused;
    int number, status = 0;
    bool differs = false;
    hdu_describe(image->file, own);
    fits_get_hdu_num(image->file, &number);
    while (!differs && !fits_movrel_hdu(image->file, 1, NULL, &status)) {
        struct sky_image other = {image->file};
        differs = read_sky(&other, path, &(struct cluster_options){0}, &unused) && other.wcs &&
                  !have_same_pixels(image, &other);
        wcsvfree(&other.systems, &other.wcs);
    }
    hdu_describe(image->file, name);
    if (differs)
        cluster_warn(options,
                     "%s has several images of the sky, and %s is taken: for another, write '%s%s'",
                     path, own, path, name);
    status = 0;
    fits_movabs_hdu(image->file, number, NULL, &status);
}

static bool find_image(struct sky_image *image, const char *path,
                       const struct cluster_options *options, struct fault *fault)
{
    bool chosen;
    int status = 0;
    image->file = hdu_open(path, &chosen, fault);
    do
        if (!image->file || !read_sky(image, path, options, fault))
            return false;
    while (!image->wcs && !chosen && !fits_movrel_hdu(image->file, 1, NULL, &status));
    if (image->wcs && !chosen)
        warn_of_others(image, path, options);
    return image->wcs ||
           fail(fault, FAULT_INVALID, "%s has no image whose first two axes are on the sky", path);
}

static bool survey(struct sky_image *image)
{
    struct lens_grid *grid = &image->grid;
    double middle[4][2], at[2];
    if (!sky_image_place(image, (struct lens_window){grid->ny / 2, 2, grid->nx / 2, 2}, middle[0]))
        return false;
    for (int i = 0; i < 4; i++)
        image->steps[i / 2][i % 2] = middle[1 + i / 2][i % 2] - middle[0][i % 2];
    *grid = (struct lens_grid){
        grid->nx,           grid->ny, middle[0][0] - 1e-3, middle[0][0] + 1e-3, middle[0][1] - 1e-3,
        middle[0][1] + 1e-3};
    for (int i = 0; i < 4; i++) {
        if (!sky_image_place(
                image, (struct lens_window){i / 2 * (grid->ny - 1), 1, i % 2 * (grid->nx - 1), 1},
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

bool sky_image_open(struct sky_image *image, const char *path, struct sky_point reference,
                    const struct cluster_options *options, struct fault *fault)
{
    int count;
    *image = (struct sky_image){.reference = reference};
    if (!reference.known)
        return fail(fault, FAULT_INVALID, "the model has no reference, so it has no place in %s",
                    path);
    if (!find_image(image, path, options, fault))
        return false;
    struct wcsprm *wcs = image->wcs;
    bool fk5 = strcmp(wcs->radesys, "FK5") == 0 && fabs(wcs->equinox - 2000) < 0.01;
    if (strcmp(wcs->lngtyp, "RA") != 0 || !(fk5 || strcmp(wcs->radesys, "ICRS") == 0))
        return fail(fault, FAULT_UNSUPPORTED,
                    "%s is in %s %s, but must be in RA and Dec of ICRS or J2000", path, wcs->lngtyp,
                    wcs->radesys);
    if (fk5)
        find_bias(image);
    if (!survey(image) || wcshdo(WCSHDO_all | WCSHDO_P17, wcs, &count, &image->cards))
        return fail(fault, FAULT_INVALID, "%s: some of its pixels are not on the sky", path);
    sky_cards_filter(image->cards);
    const struct lens_grid *box = &image->grid;
    double gap = hypot(fmax(fmax(box->xmin, -box->xmax), 0), fmax(fmax(box->ymin, -box->ymax), 0));
    return gap < 1e4 || fail(fault, FAULT_INVALID, "%s is %.1f degrees from the model's reference",
                             path, gap / 3600);
}

void sky_image_close(struct sky_image *image)
{
    wcsvfree(&image->systems, &image->wcs);
    hdu_close(image->file);
    free(image->cards);
    *image = (struct sky_image){0};
}
