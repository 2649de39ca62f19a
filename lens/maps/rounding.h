/* A bound on the error of our single-precision kernels, for one model and one patch of its map.
 * docs/precision.md derives it.
 */
#ifndef LENS_MAPS_ROUNDING_H
#define LENS_MAPS_ROUNDING_H

#include "lens/maps/plan.h"

/* Fills a mixed plan's `roundings` and `faint_error`. Its sets must be in place. */
void lens_rounding_prepare(struct lens_plan *plan);

/* In arcsec. It holds for the patch's pixels outside the squares, and for their neighbours. */
double lens_rounding_bound(const struct lens_plan *plan, struct lens_window patch);

/* The criteria of one of lens_criteria_patches(). */
struct lens_criteria lens_patch_criteria(const struct lens_plan *plan, struct lens_window patch);

#endif
