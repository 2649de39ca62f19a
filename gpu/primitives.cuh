/* The primitives of the formulas, and then the formulas. real.cuh includes this in each namespace.
 */

LENS_HOT r_mask r_less(real a, real b)
{
    return a < b;
}

LENS_HOT real r_select(r_mask mask, real yes, real no)
{
    return mask ? yes : no;
}

LENS_HOT real r_fma(real a, real b, real c)
{
    return MATH(fma)(a, b, c);
}

LENS_HOT real r_abs(real x)
{
    return MATH(fabs)(x);
}

LENS_HOT real r_log(real x)
{
    return MATH(log)(x);
}

LENS_HOT real r_exp(real x)
{
    return MATH(exp)(x);
}

LENS_HOT real r_rsqrt(real x)
{
    return MATH(rsqrt)(x);
}

LENS_HOT real r_times_sign(real x, real sign)
{
    return sign < 0 ? -x : x;
}

LENS_HOT real_bits bits_of(real x)
{
    real_bits bits;
    memcpy(&bits, &x, sizeof x);
    return bits;
}

/* The difference of two bit patterns is nearly the logarithm of their quotient. */
LENS_HOT real r_power_near(real a, real b)
{
    real_bits bits = (bits_of(a) - bits_of(b) + bits_of(r_of(1.5))) & bits_of(r_of(INFINITY));
    memcpy(&a, &bits, sizeof a);
    return a;
}

LENS_HOT real r_exponent(real power_of_two)
{
    return (real)((int)(bits_of(power_of_two) >> (R_SINGLE ? 23 : 52)) - (R_SINGLE ? 127 : 1023));
}

#include "lens/halos/arcs.h"

#include "lens/halos/formulas.h"
