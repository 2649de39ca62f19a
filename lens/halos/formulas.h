/* Every formula, over a number type that the includer supplies: a scalar or a vector, of floats or
 * doubles. Include lens/halos/table.h first. There is no guard, so that CUDA can include it twice.
 *
 * The includer defines `real`, `r_mask`, the operators + - * /, and:
 *
 *     R_SINGLE            whether `real` is of floats
 *     R_DUAL              whether it carries derivatives: see lens/dual/formulas.h
 *     R_TINY              LENS_TINY_SINGLE or LENS_TINY_DOUBLE
 *     r_of(x)             a constant
 *     r_fma, r_abs, r_log, r_exp, r_rsqrt
 *     r_rsqrt_rough(x)    times R_ROUGH_FACTOR, good to LENS_ROUGH_ERROR, or in doubles to 1e-12
 *     r_atan(n, d)        atan(n / d) for d > 0, to a small relative error
 *     r_atanh(n, d)       atanh(n / d) for d > |n|, likewise
 *     r_atan_small(z), r_atanh_small(z)      for |z| up to 0.41 and 0.2
 *     r_less(a, b), r_either(m, n), r_select(m, a, b)
 */

/* `order` 1 fills the gradient, and 2 the rest as well. */
struct sum {
    real gx, gy;
    real kappa, gamma1, gamma2;
};

LENS_HOT struct sum sum_zero(void)
{
    struct sum sum = {r_of(0), r_of(0), r_of(0), r_of(0), r_of(0)};
    return sum;
}

LENS_HOT void add_hessian(struct sum *sum, real xx, real xy, real yy)
{
    sum->kappa += r_of(0.5) * (xx + yy);
    sum->gamma1 += r_of(0.5) * (xx - yy);
    sum->gamma2 += xy;
}

/* A singular halo adds nothing at its very centre, where `square` is R_TINY alone. */
LENS_HOT real off_centre(real square, real value)
{
    return r_select(r_less(r_of(2 * R_TINY), square), value, r_of(0));
}

#define LENS_FORMULA
#include "lens/profiles/all.h"
#undef LENS_FORMULA

/* `kind` is a constant wherever this is called, so one formula remains. */
LENS_HOT void halo_add(int kind, const real *c, real dx, real dy, int order, struct sum *sum)
{
#define X(name, profile, constants, cost)                                                          \
    if (kind == LENS_KIND_##name && (!R_SINGLE || lens_kind_is_plain(LENS_KIND_##name)))           \
        name##_add(c, dx, dy, order, sum);
    LENS_FORMULAS(X)
#undef X
}

/* In arcsec^2, before the efficiency. It is 0 at the centre, but for a point mass. */
LENS_HOT real halo_potential(int kind, const real *c, real dx, real dy)
{
#define X(name, profile, constants, cost)                                                          \
    if (kind == LENS_KIND_##name)                                                                  \
        return name##_potential(c, dx, dy);
    LENS_PROFILES(X)
#undef X
    return r_of(0);
}

/* A halo's part of a struct lens_nonlinearity, before the powers of the radius. A deflection a at
 * distance d has second derivatives of about 2 a / d^2. Where the circle holds the centre, the
 * gradient can only swing by twice a, but its slope is limited by the core alone. */
LENS_HOT void outline_nonlinearity(const real *outline, real x, real y, real radius, real *swing,
                                   real *tilt)
{
    real dx = x - outline[OUTLINE_X], dy = y - outline[OUTLINE_Y];
    real square = dx * dx + dy * dy + outline[OUTLINE_CORE2], inverse = r_rsqrt(square);
    real gap = square * inverse - radius, least = r_of(0.4) * radius;
    gap = r_select(r_less(gap, r_of(0)), r_of(0), gap);
    real wide = r_select(r_less(gap, least), least, gap);
    real weight = outline[OUTLINE_AMPLITUDE] * outline[OUTLINE_EXTENT] * inverse /
                  (outline[OUTLINE_EXTENT] + gap);
    *swing = weight / wide;
    *tilt = weight * r_rsqrt(gap * gap + r_of(0.25) * outline[OUTLINE_CORE2]);
}

/* Differences of the gradient along x (1, 4) and along y (2, 3). */
struct deltas {
    real d1, d2, d3, d4;
};

/* For a source of efficiency k: our test of the singular value, the paper's four, or both. The
 * differences are from the left and the lower neighbour, and to the right and the upper. */
LENS_HOT r_mask needs_double(const struct lens_criteria *criteria, struct deltas back,
                             struct deltas ahead, real k)
{
    real half = r_of(0.5) * k, t1 = r_of(criteria->t1), t2 = r_of(criteria->t2);
    real step_x = r_of(criteria->step_x), step_y = r_of(criteria->step_y);
    real a = step_x - half * (back.d1 + ahead.d1), d = step_y - half * (back.d2 + ahead.d2);
    real b = half * (back.d3 + ahead.d3), c = half * (back.d4 + ahead.d4);
    /* The pixel's own derivatives lie between those two. */
    real least = t1 + half * ((r_abs(ahead.d1 - back.d1) + r_abs(ahead.d2 - back.d2)) +
                              (r_abs(ahead.d3 - back.d3) + r_abs(ahead.d4 - back.d4)));
    /* The squared singular values are the roots of z^2 - norm z + det^2. The smaller is under z if
     * that lies between the roots, or above their mean. */
    real norm = a * a + b * b + c * c + d * d, det = a * d - b * c, z = least * least;
    r_mask singular = r_either(r_less(z * z + det * det, norm * z), r_less(norm, z + z));
    if (criteria->tests == LENS_BY_BOUND)
        return singular;
    r_mask paper = r_either(
        r_either(r_less(r_abs(step_x - k * back.d1), t1), r_less(r_abs(step_y - k * back.d2), t1)),
        r_either(r_less(t2, r_abs(k * back.d3)), r_less(t2, r_abs(k * back.d4))));
    return criteria->tests == LENS_BY_PAPER ? paper : r_either(paper, singular);
}
