/* Finds every image of one source, a slice of work at a time.
 *
 * A coarse map names the cells that may hold an image. Each is split until the lens is provably
 * empty or nearly linear across it, and Newton's method finishes. So close pairs at a fold and
 * images beside a small galaxy are found whatever the pixel size, and every one solves the lens
 * equation.
 */
#ifndef CPU_RAYS_FINDER_H
#define CPU_RAYS_FINDER_H

#include "lens/engine.h"
#include "lens/model/rays.h"

enum { FINDER_MAX_IMAGES = 1024 };

struct found_image {
    double x, y, magnification;
};

struct finder;

/* `map` gives the halos and the grid. If `whole_sky`, only the grid's size is used, and the field
 * is one that holds every image. NULL on failure. */
struct finder *finder_new(struct engine *engine, const struct lens_map *map, bool whole_sky,
                          struct lens_source source, struct fault *fault);
/* The same through all the planes of a model, which must outlive it. There is then no map: every
 * cell of a coarse grid is examined. With no `field`, the whole sky is searched. */
struct finder *finder_through(struct engine *engine, const struct lens_resident *model,
                              const double *parameters, struct lens_sight source,
                              const struct lens_grid *field, struct fault *fault);
bool finder_step(struct finder *finder, struct engine *engine, bool *done, struct fault *fault);

/* The brightest first. The finder owns them. */
const struct found_image *finder_images(const struct finder *finder, int *count);
void finder_destroy(struct finder *finder);

#endif
