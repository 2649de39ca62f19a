/* A small cluster that is built in, for checking and timing a device. */
#ifndef GPU_SAMPLE_H
#define GPU_SAMPLE_H

#include "lens/engine.h"

/* More SIE halos than a block stages at once, and more images than it has warps. */
enum { SAMPLE_HALOS = 160, SAMPLE_IMAGES = 12, SAMPLE_VELOCITY = 900 };

void sample_halos(struct lens_halo halos[SAMPLE_HALOS]);

/* Its one parameter is the main halo's velocity. NULL on failure. */
struct lens_resident *sample_model(struct fault *fault);

#endif
