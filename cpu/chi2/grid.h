/* Chi-squared of one parameter vector by the paper's grid method, a band at a time, on any engine.
 */
#ifndef CPU_CHI2_GRID_H
#define CPU_CHI2_GRID_H

#include "lens/engine.h"

struct grid_chi2;

/* `map` gives the grid, precision and summation. The batch has one row; it and its arrays must
 * outlive the search. NULL on failure. */
struct grid_chi2 *grid_chi2_new(struct engine *engine, const struct engine_batch *batch,
                                const struct lens_map *map, struct fault *fault);

/* Once it sets *done, the batch's results are written. */
bool grid_chi2_step(struct grid_chi2 *search, struct engine *engine, bool *done,
                    struct fault *fault);
void grid_chi2_destroy(struct grid_chi2 *search);

/* All the steps at once, for a caller with nobody else to serve. */
bool grid_chi2_whole(struct engine *engine, const struct engine_batch *batch,
                     const struct lens_map *map, struct fault *fault);

/* The grid, widened with the same number of points until the observed images are well inside. */
struct lens_grid grid_chi2_field(const struct lens_resident *model, struct lens_grid grid);

#endif
