/* Rays through all the planes of a model, by direct sums, for any vector of its parameters. */
#ifndef CPU_RAYS_TRACER_H
#define CPU_RAYS_TRACER_H

#include "cpu/resources.h"
#include "lens/model/rays.h"

enum { TRACER_LOT = 256 };

/* One thread's. */
struct tracer {
    const struct lens_resident *model;
    const struct cpu_kernels *kernels;
    struct lens_table table;
    struct lens_cosmology cosmology;
    struct lens_distance planes[LENS_MAX_PLANES];
    double crossings[LENS_MAX_PLANES][2]; /* of the first ray of the last lot */
};

/* `memory` has tracer_bytes(). The model must outlive the tracer. */
size_t tracer_bytes(const struct lens_resident *model);
bool tracer_prepare(struct tracer *tracer, const struct cpu_kernels *kernels,
                    const struct lens_resident *model, const double *parameters, void *memory,
                    struct fault *fault);

/* The focus of a source's redshift, for tracer_follow(). */
double tracer_focus(const struct lens_cosmology *cosmology, double z);

/* Up to TRACER_LOT rays. */
void tracer_follow(struct tracer *tracer, const struct lens_sight *sights, const double *focuses,
                   int count, bool timed, struct lens_traced *out);

/* About a slice of a request, from ray *next on, which it advances. `focuses` has room for each
 * sight, and keeps what it is given between the slices. */
bool cpu_trace(struct cpu_engine *cpu, const struct lens_resident *model,
               const struct lens_rays *rays, int *next, double *focuses, struct lens_traced *out,
               struct fault *fault);

#endif
