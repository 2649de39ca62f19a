#include "client/lenstool/fits/header.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>

/* In arcsec: a tenth of a pixel of a Hubble mosaic. */
#define VISIBLE_OFFSET 0.003

void header_open(struct header *header)
{
    *header = (struct header){0};
    fits_create_file(&header->file, "mem://", &header->status);
    fits_create_img(header->file, BYTE_IMG, 0, NULL, &header->status);
}

void header_close(struct header *header)
{
    int status = 0;
    if (header->file)
        fits_close_file(header->file, &status);
    header->file = NULL;
}

size_t header_encode(const char *value, char plain[HEADER_TEXT_BYTES])
{
    size_t length = 0;
    for (; *value && length + 4 < HEADER_TEXT_BYTES; value++)
        if (*value >= ' ' && *value <= '~' && (value[1] || !strchr(" &", *value)))
            plain[length++] = *value;
        else
            length += (size_t)snprintf(plain + length, 4, "%%%02X", (unsigned char)*value);
    plain[length] = '\0';
    return length;
}

void header_text(struct header *header, const char *key, const char *value, const char *comment)
{
    char plain[HEADER_TEXT_BYTES];
    size_t length = header_encode(value, plain);
    if (length > 34)
        fits_write_key_longwarn(header->file, &header->status);
    fits_update_key_longstr(header->file, key, plain, comment, &header->status);
}

void header_number(struct header *header, const char *key, double value, const char *comment)
{
    fits_update_key_dbl(header->file, key, value, -15, comment, &header->status);
}

void header_cards(struct header *header, const char *cards)
{
    for (size_t left = strlen(cards); left >= 80; left -= 80, cards += 80) {
        char card[81] = "";
        if (strspn(memcpy(card, cards, 80), " ") < 80)
            fits_write_record(header->file, card, &header->status);
    }
}

static void axis_text(struct header *header, const char *key, int axis, const char *system,
                      const char *value)
{
    char name[FLEN_KEYWORD];
    snprintf(name, sizeof name, "%s%d%s", key, axis, system);
    header_text(header, name, value, NULL);
}

static void axis_number(struct header *header, const char *key, int axis, const char *system,
                        double value)
{
    char name[FLEN_KEYWORD];
    snprintf(name, sizeof name, "%s%d%s", key, axis, system);
    header_number(header, name, value, NULL);
}

static void record(struct header *header, int axis, const char *field, double value)
{
    char key[FLEN_KEYWORD], text[FLEN_VALUE];
    snprintf(key, sizeof key, "DQ%d", axis);
    snprintf(text, sizeof text, "%s: %.15G", field, value);
    fits_write_key_str(header->file, key, text, NULL, &header->status);
}

/* wcslib 7 does not know the name with the padding that CFITSIO would give it. */
static void begin_tpd(struct header *header, int axis)
{
    char card[FLEN_CARD];
    snprintf(card, sizeof card, "CQDIS%d  = 'TPD'", axis);
    fits_write_record(header->file, card, &header->status);
    record(header, axis, "NAXES", axis == 3 ? 1 : 2);
    record(header, axis, "AXIS.1", axis);
    if (axis < 3)
        record(header, axis, "AXIS.2", 3 - axis);
}

void header_third_tpd(struct header *header)
{
    begin_tpd(header, 3);
    record(header, 3, "TPD.FWD.1", 0);
}

void header_tpd(struct header *header, const double *first, const double *second, int count)
{
    for (int axis = 1; axis <= 2; axis++) {
        begin_tpd(header, axis);
        for (int term = 0; term < count; term++) {
            char name[32];
            double value = (axis == 1 ? first : second)[term];
            snprintf(name, sizeof name, "TPD.FWD.%d", term);
            if (value != 0 || term == 1)
                record(header, axis, name, value);
        }
    }
    header_third_tpd(header);
}

void header_matrix(struct header *header, const double cd[4], bool cube)
{
    for (int i = 0; i < 4; i++)
        axis_number(header, "CD", 1 + i / 2, i % 2 ? "_2" : "_1", cd[i]);
    if (cube)
        header_number(header, "CD3_3", 1, NULL);
}

/* The cubic that takes LENSTOOL's offsets to the tangent plane. DS9 knows it as TPV. astropy cannot
 * take the sky's axes from a cube with TPV, but can with the same terms as TPD on every axis. */
static void write_cubic(struct header *header, double dec, bool cube)
{
    enum { TERMS = 10 };
    double t = tan(dec * LENS_DEGREE), d = LENS_DEGREE;
    const double terms[2][TERMS] = {
        {[5] = -t * d, [7] = (2 - t * t) / 6 * d * d},
        {[6] = t / 2 * d, [7] = d * d / 3, [9] = (1 - t * t) / 2 * d * d}};
    if (cube)
        header_tpd(header, terms[0], terms[1], TERMS);
    for (int i = 0; !cube && i < 2 * TERMS; i++) {
        char name[32];
        double value = i % TERMS == 1 ? 1 : terms[i / TERMS][i % TERMS];
        snprintf(name, sizeof name, "_%d", i % TERMS);
        if (value != 0)
            axis_number(header, "PV", 1 + i / TERMS, name, value);
    }
}

/* LENSTOOL's offsets are linear in RA and Dec, which the tangent plane matches to first order only.
 * Where the difference would show, a cubic makes it up, and the pixel's scale stays true. */
static void write_sky(struct header *header, const struct lens_grid *grid,
                      struct sky_point reference, const double step[2], const double origin[2],
                      bool cube)
{
    double reach =
        fmax(fmax(fabs(grid->xmin), fabs(grid->xmax)), fmax(fabs(grid->ymin), fabs(grid->ymax)));
    double t = fabs(tan(reference.dec * LENS_DEGREE));
    bool bent = (t + reach * LENS_ARCSEC) * reach * reach * LENS_ARCSEC >= VISIBLE_OFFSET;
    header_text(header, "RADESYS", "ICRS", NULL);
    header_text(header, "CTYPE1", bent && !cube ? "RA---TPV" : "RA---TAN", NULL);
    header_text(header, "CTYPE2", bent && !cube ? "DEC--TPV" : "DEC--TAN", NULL);
    for (int axis = 1; axis <= 2; axis++) {
        axis_text(header, "CUNIT", axis, "", "deg");
        axis_number(header, "CRVAL", axis, "", axis == 1 ? reference.ra : reference.dec);
        axis_number(header, "CRPIX", axis, "", origin[axis - 1]);
    }
    header_matrix(header, (double[]){-step[0] / 3600, 0, 0, step[1] / 3600}, cube);
    header_number(header, "CDELT1", -step[0] / 3600, "as in the CD matrix");
    header_number(header, "CDELT2", step[1] / 3600, NULL);
    if (bent)
        write_cubic(header, reference.dec, cube);
}

/* The model's own frame is the alternate system A, or the only one if there is no reference. */
void header_coordinates(struct header *header, const struct lens_grid *grid,
                        struct sky_point reference, bool cube)
{
    double step[2] = {grid->nx > 1 ? lens_grid_step_x(grid) : 1,
                      grid->ny > 1 ? lens_grid_step_y(grid) : 1};
    double origin[2] = {1 - grid->xmin / step[0], 1 - grid->ymin / step[1]};
    const char *system = reference.known ? "A" : "";
    if (reference.known)
        write_sky(header, grid, reference, step, origin, cube);
    for (int axis = 1; axis <= 2; axis++) {
        axis_text(header, "CTYPE", axis, system, axis == 1 ? "X" : "Y");
        axis_text(header, "CUNIT", axis, system, "arcsec");
        axis_number(header, "CRVAL", axis, system, 0);
        axis_number(header, "CRPIX", axis, system, origin[axis - 1]);
        axis_number(header, "CDELT", axis, system, step[axis - 1]);
    }
}

char *header_finish(struct header *header)
{
    char *structural[] = {"SIMPLE", "BITPIX", "NAXIS", "EXTEND"}, *cards = NULL;
    int count;
    fits_hdr2str(header->file, true, structural, 4, &cards, &count, &header->status);
    return header->status ? NULL : cards;
}
