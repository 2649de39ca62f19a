/* The residuals with a parameter stepped in each lane. Compiled once for each instruction set. */
#include "cpu/kernels/kernels.h"
#include "cpu/kernels/simd.h"

typedef real lane;
#define LANE_FN LENS_HOT
#define LANE_APART static
#define lane_of r_of
#define lane_abs r_abs
#define lane_rsqrt r_rsqrt

LENS_HOT real lane_gather(const double *from, size_t stride)
{
    real value = {0};
#pragma GCC unroll 8
    for (int i = 0; i < LANES; i++)
        value[i] = from[i * stride];
    return value;
}

#include "lens/chi2/terms.h"

_Static_assert(sizeof(struct held) == TERMS_HELD_LANES * sizeof(lane), "the workspace's size");

static void step(const struct lens_resident *model, const struct lens_chi2_options *options,
                 const struct lens_workspace *work, const struct lens_lanes *lanes, double *chi2,
                 double *normalisation)
{
    struct terms terms = {.model = model,
                          .work = work,
                          .method = options->method,
                          .softening = lens_softening(options),
                          .responds = true,
                          .parameters = (const lane *)lanes->parameters,
                          .planes = (const lane *)lanes->planes,
                          .focuses = (const lane *)lanes->focuses,
                          .changes = lanes->changes,
                          .gain = r_load(lanes->gains),
                          .residuals = options->jacobian ? (lane *)lanes->residuals : NULL};
    for (int family = 0; family < model->family_count; family++)
        terms_family(&terms, family, lanes->held, terms_source(&terms, family, lanes->held));
    for (int critic = 0; critic < model->critic_count; critic++)
        terms_critic(&terms, critic);
    r_store(chi2, terms.chi2);
    r_store(normalisation, terms.normalisation);
}

const struct cpu_terms CPU_SYMBOL(cpu_terms, REAL_BITS, KERNEL_ISA) = {LANES, step};
