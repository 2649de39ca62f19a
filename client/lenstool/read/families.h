/* From a catalogue of images to families and their redshifts. */
#ifndef CLIENT_LENSTOOL_READ_FAMILIES_H
#define CLIENT_LENSTOOL_READ_FAMILIES_H

#include "client/lenstool/read/par.h"

/* The cluster has its reference and its lens redshift. `best` may be NULL. */
bool families_read(struct cluster *cluster, const struct par *input, const struct par *best,
                   struct fault *fault);

#endif
