/* A small cluster that is built in, for checking and timing a device. */
#ifndef GPU_SAMPLE_H
#define GPU_SAMPLE_H

#include "cpu/fit/chains.h"
#include "cpu/tables/tables.h"

/* More SIE halos than a block stages at once. */
enum { SAMPLE_HALOS = 160, SAMPLE_PARAMETERS = 3 };

enum sample_kind {
    SAMPLE_PLAIN, /* two families */
    SAMPLE_RICH,  /* one of those, and a point of a critical line */
    SAMPLE_LARGE, /* as many images as a real cluster */
};

/* The main halo's velocity, and the members' sigma and cut. */
extern const double sample_vector[SAMPLE_PARAMETERS];

void sample_halos(struct lens_halo halos[SAMPLE_HALOS]);

/* NULL on failure. */
struct lens_resident *sample_model(enum sample_kind kind, struct fault *fault);

/* Complete. NULL on failure. */
struct cpu_tables *sample_tables(const struct lens_resident *model, const struct engine *engine,
                                 struct fault *fault);

/* Runs chains from about sample_vector, on the engine's device if it takes them. `output` receives
 * count x draws x (SAMPLE_PARAMETERS + DRAW_FACTS). Returns the rows taken, or 0 on failure. */
int sample_chains(struct engine *engine, const struct engine_batch *like, int count, int draws,
                  double *output, struct fault *fault);

#endif
