/* Sorts a model's halos into planes and runs, and finds the slots that each parameter changes. */
#ifndef LENS_MODEL_LAYOUT_H
#define LENS_MODEL_LAYOUT_H

#include "lens/model/resident.h"

struct lens_layout {
    struct lens_plane planes[LENS_MAX_PLANES];
    struct lens_run *runs;
    struct lens_touch *touches;
    struct lens_freedom *freedoms;
    int *halo_of_slot, *plane_of_halo;
    int plane_count, run_count;
    size_t touch_count;
};

/* Fills a zeroed layout from a checked model. Clear it whether or not this succeeds. */
bool lens_layout_make(struct lens_layout *layout, const struct lens_model *model,
                      struct fault *fault);
void lens_layout_clear(struct lens_layout *layout);

/* The scales of a plane, with no slots. */
struct lens_plane lens_plane_at(const struct lens_cosmology *cosmology, double z);

#endif
