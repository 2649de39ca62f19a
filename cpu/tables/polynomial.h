/* A potential as a polynomial over the unit disc, fitted to samples of its gradient. */
#ifndef CPU_TABLES_POLYNOMIAL_H
#define CPU_TABLES_POLYNOMIAL_H

#include "cpu/kernels/kernels.h"

enum { STENCIL_MOST_POINTS = 56, STENCIL_VALUES = 2 * STENCIL_MOST_POINTS };

/* Points on rings out to the rim, where the error is largest. Samples are gx and gy of each. */
struct stencil {
    int count;
    double x[STENCIL_MOST_POINTS], y[STENCIL_MOST_POINTS];
    double samples_of_slot[CPU_PATCH_SLOTS][STENCIL_VALUES];
    double slots_of_sample[STENCIL_VALUES][CPU_PATCH_SLOTS]; /* by least squares */
};

/* The full degree, or if `coarse` degree 4 from a quarter of the points. It lasts for good. */
const struct stencil *stencil_of(bool coarse);

/* Adds the fit to `slots`. */
void stencil_fit(const struct stencil *stencil, const struct cpu_kernels *kernels,
                 const double *samples, double *slots);

/* The largest error of the fit's gradient at any of the points. */
double stencil_error(const struct stencil *stencil, const struct cpu_kernels *kernels,
                     const double *samples);

double cpu_patch_potential(const struct cpu_patch *patch, double x, double y);

/* The derivative of a patch along x or y. */
struct cpu_patch cpu_patch_slope(const struct cpu_patch *patch, int axis);

#endif
