/* The gradient as the literature writes it, in long double, sharing no code with the product. */
#ifndef TESTS_SUPPORT_REFERENCE_H
#define TESTS_SUPPORT_REFERENCE_H

#include "lens/halos/halo.h"

void reference_gradient(const struct lens_halo *halos, int count, double x, double y,
                        double gradient[2]);

/* beta = theta - k grad, less (x, y) of `source`; returns its length. */
double reference_miss(const struct lens_halo *halos, int count, const double theta[2], double k,
                      const double source[2]);

#endif
