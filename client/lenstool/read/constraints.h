/* What a parameter file asks of chi-squared beyond positions: errors, shapes, fluxes, weights,
 * delays, critical lines and lone images. */
#ifndef CLIENT_LENSTOOL_READ_CONSTRAINTS_H
#define CLIENT_LENSTOOL_READ_CONSTRAINTS_H

#include "client/lenstool/catalogue/catalogue.h"

/* Appends a row's image and measurement. `best` may be NULL. */
bool constraints_add_image(struct cluster *cluster, const struct par *input, const struct par *best,
                           const struct catalogue *catalogue, const struct catalogue_row *row,
                           int family, struct fault *fault);

/* After the images and their redshifts. Sources at `z_front` or nearer are in front of the lens. */
bool constraints_finish(struct cluster *cluster, const struct par *input, const struct par *best,
                        double z_front, struct fault *fault);

/* The critic that an id of z_m_limit names, or -1. */
int constraints_find_critic(const struct par *input, const char *id);

#endif
