/* Data beside the multiple images: weakly lensed galaxies, magnifications and dispersions. */
#ifndef CLIENT_LENSTOOL_READ_MEASURED_H
#define CLIENT_LENSTOOL_READ_MEASURED_H

#include "client/lenstool/read/par.h"

/* Both come after the halos and the images. `best` may be NULL. */
bool galaxies_read(struct cluster *cluster, const struct par *input, const struct par *best,
                   struct fault *fault);
bool measured_read(struct cluster *cluster, const struct par *input, struct fault *fault);

#endif
