/* Writes LENSTOOL's files. */
#ifndef CLIENT_LENSTOOL_WRITE_WRITERS_H
#define CLIENT_LENSTOOL_WRITE_WRITERS_H

#include "client/lenstool/cluster.h"
#include "lens/chi2/chi2.h"

#include <stdio.h>

struct writing {
    const struct cluster *cluster;
    const struct lens_resident *model;
    const double *parameters;            /* NULL for the stated values */
    const struct lens_parameter *priors; /* NULL for the model's own */
    double chi2, log_evidence;           /* NaN if unknown */
};

/* best.par: every halo, members too, and every redshift, with nothing left free. */
bool best_write(const struct writing *writing, const char *path, struct fault *fault);

/* The whole model, with its catalogues beside it as NAME-images.cat and NAME-members0.cat. */
bool model_write(const struct writing *writing, const char *path, struct fault *fault);

/* One row by the file's method, by the image method, and by the source method. `residuals` are
 * those of the first, or NULL if it is in the image plane. */
struct chires {
    struct lens_row_result row;
    const struct lens_image_result *own, *image, *source;
    const double *residuals;
};

bool chires_write(const struct writing *writing, const struct chires *chires, const char *path,
                  struct fault *fault);

/* For the writers themselves: remarks and the reference, and then the cosmology and the field. */
void writing_begin(FILE *file, const struct writing *writing);
void writing_end(FILE *file, const struct writing *writing);

/* As one word, which no reader takes for a remark or a separator. */
void writing_word(FILE *file, const char *text);

/* Whether the images' ids, as such words, make the same families again. */
bool writing_check_ids(const struct writing *writing, struct fault *fault);

/* A key, the id of a family or a critic, and its redshift in `format`. */
void writing_redshift(FILE *file, const struct writing *writing, const char *key, int source,
                      const char *format);

/* Its own, or else its number. */
void writing_halo_label(FILE *file, const struct writing *writing, int index);

/* The line "potential LABEL", and the keys that every profile has. */
void writing_potential(FILE *file, const struct writing *writing, int index,
                       const struct lens_halo *halo);

/* A family's name if that is enough to tell it, and else its first image's id. */
const char *writing_family_id(const struct writing *writing, int family);

/* The key for a column of a halo, or NULL if its profile does not use it. */
const char *writing_key(double profile, int column);

#endif
