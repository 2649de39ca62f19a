/* lens/halos/formulas.h with dual numbers, in the namespace `tangent`.
 *
 * The includer has the plain `real` and its primitives in scope, and has included lens/dual/dual.h.
 * PLAIN(name) names one of them from inside. There is no guard, so that each precision can have it.
 */
#pragma push_macro("r_of")
#pragma push_macro("r_rsqrt_rough")
#pragma push_macro("R_DUAL")
#pragma push_macro("R_SINGLE")

namespace
{
namespace tangent
{

typedef PLAIN(real) plain;
typedef dual<plain, plain> real;

LENS_HOT real constant(double value)
{
    return PLAIN(real)() + (PLAIN(scalar))value;
}

#undef r_of
#undef r_rsqrt_rough
#undef R_DUAL
#undef R_SINGLE
#define r_of constant
#define r_rsqrt_rough r_rsqrt
#define R_DUAL 1
#define R_SINGLE (sizeof(PLAIN(scalar)) == sizeof(float))

LENS_HOT r_mask r_less(real a, real b)
{
    return PLAIN(r_less)(a.value, b.value);
}

LENS_HOT real r_select(r_mask mask, real yes, real no)
{
    return {PLAIN(r_select)(mask, yes.value, no.value),
            PLAIN(r_select)(mask, yes.tangent, no.tangent)};
}

LENS_HOT real r_fma(real a, real b, real c)
{
    return {PLAIN(r_fma)(a.value, b.value, c.value), (a * b + c).tangent};
}

LENS_HOT real r_abs(real x)
{
    return {PLAIN(r_abs)(x.value), PLAIN(r_times_sign)(x.tangent, x.value)};
}

LENS_HOT real r_log(real x)
{
    return {PLAIN(r_log)(x.value), x.tangent / x.value};
}

LENS_HOT real r_exp(real x)
{
    plain value = PLAIN(r_exp)(x.value);
    return {value, x.tangent * value};
}

LENS_HOT real r_rsqrt(real x)
{
    plain value = PLAIN(r_rsqrt)(x.value);
    return {value, (x.tangent * value) * (value * value / -2)};
}

LENS_HOT real r_atan(real n, real d)
{
    return {PLAIN(r_atan)(n.value, d.value),
            (n.tangent * d.value - d.tangent * n.value) / (d.value * d.value + n.value * n.value)};
}

LENS_HOT real r_atanh(real n, real d)
{
    return {PLAIN(r_atanh)(n.value, d.value), (n.tangent * d.value - d.tangent * n.value) /
                                                  ((d.value - n.value) * (d.value + n.value))};
}

LENS_HOT real r_atan_small(real z)
{
    return r_atan(z, r_of(1));
}

LENS_HOT real r_atanh_small(real z)
{
    return r_atanh(z, r_of(1));
}

#include "lens/halos/formulas.h"

} // namespace tangent
} // namespace

#pragma pop_macro("r_of")
#pragma pop_macro("r_rsqrt_rough")
#pragma pop_macro("R_DUAL")
#pragma pop_macro("R_SINGLE")
