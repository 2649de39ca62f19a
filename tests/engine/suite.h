/* The suite that every engine must pass: the CPU on each instruction set, and CUDA, directly and
 * through a daemon. */
#ifndef TESTS_ENGINE_SUITE_H
#define TESTS_ENGINE_SUITE_H

#include "support/check.h"

#include "support/reference.h"
#include "support/scene.h"

/* The engine on trial. */
extern struct engine *engine;

/* Long lists of rows are thinned by this factor for an engine that is only emulated. */
extern int thinning;

static inline struct lens_map grid_of(int size, double reach, int precision)
{
    return (struct lens_map){.grid = {size, size, -reach, reach, -reach, reach},
                             .precision = precision};
}

#define PIXEL 0.03

static inline struct lens_map map_of(const struct lens_halo *halos, int count,
                                     struct lens_grid grid, int precision)
{
    return (struct lens_map){
        .grid = grid, .precision = precision, .halos = halos, .halo_count = count};
}

static inline struct lens_grid window_at(double x, double y, int nx, int ny)
{
    return (struct lens_grid){nx, ny, x, x + PIXEL * (nx - 1), y, y + PIXEL * (ny - 1)};
}

/* Against the reference, at every `stride`-th pixel. */
static inline double error_of(const struct whole_map *result, const struct lens_map *map,
                              size_t stride)
{
    const struct lens_grid *grid = &map->grid;
    double largest = 0, g[2];
    for (size_t i = 0; i < result->pixels; i += stride) {
        reference_gradient(map->halos, map->halo_count,
                           lens_axis_point(grid->xmin, grid->xmax, grid->nx, (int)(i % grid->nx)),
                           lens_axis_point(grid->ymin, grid->ymax, grid->ny, (int)(i / grid->nx)),
                           g);
        double error = hypot(result->values[i] - g[0], result->values[result->pixels + i] - g[1]);
        largest = isnan(error) ? INFINITY : fmax(largest, error);
    }
    return largest;
}

/* Asserts that a row's gradients and Jacobian match central differences to 1e-4. */
void check_derivatives(const struct lens_resident *model, const struct cpu_tables *tables,
                       struct lens_chi2_options options, const double *vector);

/* Each returns the number of failures. */
int test_maps(const char *name);
int test_mixed(const char *name);
int test_chi2(const char *name);
int test_nearest(const char *name);
int test_derivatives(const char *name);
int test_constraints(const char *name);
int test_published(const char *name);

/* Runs those that `wanted` names, or with NULL all, on an engine, and destroys it. */
int run_suite(const char *name, struct engine *on_trial, const char *wanted);

#endif
