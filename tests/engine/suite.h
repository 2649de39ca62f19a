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

/* Asserts that a row's gradients and Jacobian match central differences to 1e-4. */
void check_slopes(const struct lens_resident *model, const struct cpu_tables *tables,
                  struct lens_chi2_options options, const double *vector);

/* Each returns the number of failures. */
int test_maps(const char *name);
int test_chi2(const char *name);
int test_nearest(const char *name);
int test_slopes(const char *name);
int test_constraints(const char *name);
int test_published(const char *name);

/* Runs them all on an engine, and destroys it. */
int run_suite(const char *name, struct engine *on_trial);

#endif
