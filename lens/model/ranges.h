/* Where a free cell must lie, whatever the other parameters are. */
#ifndef LENS_MODEL_RANGES_H
#define LENS_MODEL_RANGES_H

#include "lens/model/resident.h"

void lens_binding_range(const struct lens_resident *model, const struct lens_binding *binding,
                        double range[2]);

#endif
