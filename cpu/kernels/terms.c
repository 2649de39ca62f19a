/* The residuals with a parameter stepped. */
#include "cpu/kernels/kernels.h"
#include "lens/chi2/row.h"

static void step(const struct lens_row *row, const struct lens_lanes *lanes, double *chi2,
                 double *normalisation)
{
    struct terms terms = {row,
                          true,
                          lanes->parameters,
                          lanes->planes,
                          lanes->focuses,
                          lanes->changes,
                          row->options.jacobian ? lanes->residuals : NULL,
                          lanes->gains[0]};
    for (int source = 0; source < row->model->source_count; source++)
        terms_of_source(&terms, source);
    *chi2 = terms.chi2;
    *normalisation = terms.normalisation;
}

const struct cpu_terms CPU_SYMBOL(cpu_terms, REAL_BITS, KERNEL_ISA) = {1, step};
