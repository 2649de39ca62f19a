/* A model with its weakly lensed galaxies in a few hundred bins. Its likelihood is close to the
 * model's own, at a fiftieth of the work, so it can guide a fit.
 */
#ifndef LENS_MODEL_BINS_H
#define LENS_MODEL_BINS_H

#include "lens/model/resident.h"

static inline bool lens_bins_pay(const struct lens_model *model)
{
    return model->tables[MODEL_GALAXIES].count > 600;
}

/* `whole` is the same model, compiled. The result has the same parameters. NULL on failure. */
struct lens_resident *lens_binned(const struct lens_model *model, const struct lens_resident *whole,
                                  struct fault *fault);

#endif
