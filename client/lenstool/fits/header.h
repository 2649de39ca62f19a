/* A FITS header in memory, which CFITSIO formats. */
#ifndef CLIENT_LENSTOOL_FITS_HEADER_H
#define CLIENT_LENSTOOL_FITS_HEADER_H

#include "client/lenstool/sky.h"
#include "lens/maps/grid.h"

#include <fitsio.h>

/* CFITSIO does nothing once `status` is set, so errors are collected at the end. */
struct header {
    fitsfile *file;
    int status;
};

void header_open(struct header *header);
void header_close(struct header *header);

enum { HEADER_TEXT_BYTES = 4096 };

/* A byte that FITS cannot hold becomes %XX. Returns the length. */
size_t header_encode(const char *value, char plain[HEADER_TEXT_BYTES]);

/* The text is encoded so, and a long one goes on in CONTINUE cards. */
void header_text(struct header *header, const char *key, const char *value, const char *comment);
void header_number(struct header *header, const char *key, double value, const char *comment);

/* Cards of 80 characters, end to end. */
void header_cards(struct header *header, const char *cards);

void header_matrix(struct header *header, const double cd[4], bool cube);

/* A cube's distortion, by the terms of TPD for each axis of the sky; or only its third axis. */
void header_tpd(struct header *header, const double *first, const double *second, int count);
void header_third_tpd(struct header *header);

/* The sky's coordinates if the reference is known, and the model's own. */
void header_coordinates(struct header *header, const struct lens_grid *grid,
                        struct sky_point reference, bool cube);

/* The cards that were added, and END. The caller frees them. NULL after any error. */
char *header_finish(struct header *header);

#endif
