/* The profiles. Each file has three parts:
 *
 *     LENS_PREPARE    the constants of its formula, over `lens_number` (lens/halos/prepare.h)
 *     LENS_DESCRIBE   its ranges, and what the error estimates need (lens/halos/term.h)
 *     LENS_FORMULA    its field, over `real` (lens/halos/formulas.h)
 *
 * The first and the last are also compiled with dual numbers, so no derivative is written by hand.
 */
#include "lens/profiles/piemd.h"
#include "lens/profiles/radial.h"

#include "lens/profiles/dpie.h"
#include "lens/profiles/nfw.h"
#include "lens/profiles/plummer.h"
#include "lens/profiles/point.h"
#include "lens/profiles/sersic.h"
#include "lens/profiles/shear.h"
#include "lens/profiles/sie.h"

#include "lens/profiles/gnfw.h"
#include "lens/profiles/sheet.h"
#include "lens/profiles/sis.h"

#ifndef LENS_PROFILES
/* name, number (LENSTOOL's, up to 81), number of constants, cost */
#define LENS_PROFILES(X)                                                                           \
    X(sie, 1, 3, 1)                                                                                \
    X(piemd, 8, 14, 6)                                                                             \
    X(dpie, 81, 21, 7)                                                                             \
    X(nfw, 12, 5, 12)                                                                              \
    X(shear, 14, 3, 1)                                                                             \
    X(sis, 0, 3, 1)                                                                                \
    X(sheet, 9, 3, 1)                                                                              \
    X(point, 7, 1, 2)                                                                              \
    X(sersic, 13, 8, 120)                                                                          \
    X(gnfw, 112, 6, 900)                                                                           \
    X(plummer, 201, 2, 2)

/* Formulas that no halo asks for, but that an engine may substitute where they are as good. */
#define LENS_FORMULAS(X)                                                                           \
    LENS_PROFILES(X)                                                                               \
    X(faint_sie, 1, 3, 1) X(distant_dpie, 81, 21, 5) X(round_dpie, 81, 21, 3)
#endif
