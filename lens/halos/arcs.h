/* Inverse tangents of a quotient, with one division each and no branch: they decide the dPIE's
 * speed.
 *
 * Like lens/halos/formulas.h, this is written over `real` and has no guard. It also needs:
 *
 *     R_SINGLE              whether `real` is of floats
 *     r_times_sign(x, s)    x, negated where s is negative
 *     r_power_near(a, b)    a power of two within a factor 1.5 of a / b
 *     r_exponent(p)         the exponent of a power of two
 */

/* The polynomials are Chebyshev fits on their ranges, good to the last bit. */
LENS_HOT real r_atan_small(real z)
{
    real t = z * z, p;
    if (R_SINGLE) {
        p = r_fma(r_of(0.085204254510118461), t, r_of(-0.14024128465665839));
        p = r_fma(r_fma(p, t, r_of(0.19991236995512862)), t, r_of(-0.33333286558505386));
    } else {
        p = r_fma(r_of(0.022750033602568789), t, r_of(-0.04483298567335964));
        p = r_fma(r_fma(p, t, r_of(0.05736321222805488)), t, r_of(-0.0664961191062573));
        p = r_fma(r_fma(p, t, r_of(0.076910549894500746)), t, r_of(-0.090908525478249724));
        p = r_fma(r_fma(p, t, r_of(0.11111109636245158)), t, r_of(-0.14285714266092165));
        p = r_fma(r_fma(p, t, r_of(0.19999999999898382)), t, r_of(-0.33333333333333246));
    }
    return r_fma(z * t, p, z);
}

LENS_HOT real r_atanh_small(real z)
{
    real t = z * z, p;
    if (R_SINGLE) {
        p = r_fma(r_of(0.14981399408868025), t, r_of(0.19989400971356615));
        p = r_fma(p, t, r_of(0.33333357048052404));
    } else {
        p = r_fma(r_of(0.075616536156131632), t, r_of(0.076415859961512441));
        p = r_fma(r_fma(p, t, r_of(0.0909231602998406)), t, r_of(0.11111091184227704));
        p = r_fma(r_fma(p, t, r_of(0.14285714419727478)), t, r_of(0.19999999999662654));
        p = r_fma(p, t, r_of(0.33333333333333472));
    }
    return r_fma(z * t, p, z);
}

/* Turns (d, |n|) back by 0, 45 or 90 degrees, into the sector |z| <= tan(22.5 degrees). */
LENS_HOT real r_atan(real n, real d)
{
    real size = r_abs(n), tangent = r_of(0.41421356237309505);
    r_mask middle = r_less(tangent * d, size), steep = r_less(d, tangent * size);
    real rise = r_select(steep, -d, r_select(middle, size - d, size));
    real run = r_select(steep, size, r_select(middle, size + d, d));
    real angle = r_atan_small(rise / run);
    angle = r_select(middle, angle + r_of(LENS_PI / 4), angle);
    return r_times_sign(r_select(steep, angle + r_of(LENS_PI / 4), angle), n);
}

/* Half the logarithm of (d + n) / (d - n). Dividing out a power of two leaves atanh(z) with
 * |z| <= 0.2. For a small n the power is 1 and z is n / d itself, so the relative error stays
 * small. */
LENS_HOT real r_atanh(real n, real d)
{
    real above = d + n, below = d - n, power = r_power_near(above, below);
    real z = r_fma(r_of(1) - power, below, n + n) / r_fma(power, below, above);
    return r_fma(r_exponent(power), r_of(0.34657359027997265), r_atanh_small(z));
}
