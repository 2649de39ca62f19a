/* The terms of the likelihood: one file for each kind of evidence, and one row in the table below.
 *
 * A term judges the rows of one of the model's tables. Its file has up to three parts:
 *
 *     LENS_TERM_SURVEY    NAME_survey() says once, for each row, what it adds: a struct lens_survey
 *     LENS_TERM_LOCATE    NAME_locate() places the row's own rays: see lens/chi2/locate.h
 *     LENS_TERM_FORMULA   NAME_residuals() turns rays into residuals: see lens/chi2/terms.h
 *
 * The formula is over `lens_number`, so its derivatives follow from it, on every engine.
 */
#include "lens/terms/source.h"

#include "lens/terms/critics.h"
#include "lens/terms/delays.h"
#include "lens/terms/dispersions.h"
#include "lens/terms/fluxes.h"
#include "lens/terms/galaxies.h"
#include "lens/terms/lone.h"
#include "lens/terms/magnifications.h"
#include "lens/terms/positions.h"
#include "lens/terms/shapes.h"

#ifndef LENS_TERMS
/* name, table, rays of its own, residuals outside the images' blocks, what it reads of a family */
#define LENS_FAMILY_TERMS(X)                                                                       \
    X(positions, MODEL_FAMILIES, 0, 0, READS_OBSERVED | READS_PREDICTED | READS_IN_FRONT)          \
    X(fluxes, MODEL_FAMILIES, 0, 0, READS_OBSERVED)                                                \
    X(shapes, MODEL_FAMILIES, 0, 0, READS_OBSERVED)                                                \
    X(delays, MODEL_FAMILIES, 0, 0, READS_OBSERVED | READS_PREDICTED | READS_TIMES)

/* These have rays of their own. */
#define LENS_LOCATED_TERMS(X)                                                                      \
    X(lone, MODEL_FAMILIES, 15, 0, READS_OBSERVED)                                                 \
    X(critics, MODEL_CRITICS, 3, 5, 0)

/* These have a ray whose place the survey gives, or none. Their tables come after all the above. */
#define LENS_PLACED_TERMS(X)                                                                       \
    X(galaxies, MODEL_GALAXIES, 1, 2, READS_IN_FRONT)                                              \
    X(magnifications, MODEL_MAGNIFICATIONS, 1, 1, 0)                                               \
    X(dispersions, MODEL_DISPERSIONS, 0, 1, READS_IN_FRONT)

#define LENS_TERMS(X)                                                                              \
    LENS_FAMILY_TERMS(X) LENS_LOCATED_TERMS(X)                                                     \
    LENS_PLACED_TERMS(X)
#endif
