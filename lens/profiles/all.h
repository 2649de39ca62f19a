/* The profiles. Each file has two halves: scalar preparation, which lens/halos/term.h includes
 * once, and the formula over `real`, which lens/halos/formulas.h includes for each number type.
 */
#include "lens/profiles/piemd.h"

#include "lens/profiles/dpie.h"
#include "lens/profiles/nfw.h"
#include "lens/profiles/shear.h"
#include "lens/profiles/sie.h"

#ifndef LENS_PROFILES
/* name, LENSTOOL's number, number of constants, cost */
#define LENS_PROFILES(X)                                                                           \
    X(sie, 1, 3, 1)                                                                                \
    X(piemd, 8, 14, 6)                                                                             \
    X(dpie, 81, 21, 7)                                                                             \
    X(nfw, 12, 5, 12)                                                                              \
    X(shear, 14, 3, 1)

/* Formulas that no halo asks for, but that an engine may substitute where they are as good. */
#define LENS_FORMULAS(X)                                                                           \
    LENS_PROFILES(X)                                                                               \
    X(faint_sie, 1, 3, 1) X(distant_dpie, 81, 21, 5) X(round_dpie, 81, 21, 3)
#endif
