/* A block of members, as a row scales it. For the kernels in doubles. */
#ifndef CPU_KERNELS_MEMBERS_H
#define CPU_KERNELS_MEMBERS_H

#include "cpu/kernels/kernels.h"
#include "cpu/kernels/simd.h"

enum { BLOCK_DOUBLES = MEMBER_ROWS * LANES };

LENS_HOT real member_row(const double *block, int row)
{
    return r_load(block + row * LANES);
}

/* The factors on the members' fields and on their cuts. */
LENS_HOT void member_factors(const double *block, const struct cpu_scaling *scaling, real *strength,
                             real *cut)
{
    *strength = member_row(block, MEMBER_WEIGHT) * scaling->strength;
    *cut = r_of(scaling->cut);
    if (scaling->strength_slope != 0)
        *strength *= r_exp(member_row(block, MEMBER_LIGHT) * scaling->strength_slope);
    if (scaling->cut_slope != 0)
        *cut *= r_exp(member_row(block, MEMBER_LIGHT) * scaling->cut_slope);
}

#endif
