/* Inverse tangents of a quotient, at the price of one division each. Part of cpu/simd.h.
 *
 * They decide the dPIE's speed. The benchmark builds the kernels again with ARCS_FROM_SLEEF, and
 * prints what inlining these gains.
 */
#ifndef CPU_SIMD_ARCS_H
#define CPU_SIMD_ARCS_H

#ifdef ARCS_FROM_SLEEF

LENS_HOT real r_atan(real n, real d)
{
    return SLEEF(atan2, u35)(n, d);
}

LENS_HOT real r_atanh(real n, real d)
{
    return r_of(0.5) * SLEEF(log1p, u10)((n + n) / (d - n));
}

LENS_HOT real r_atan_small(real z)
{
    return SLEEF(atan, u35)(z);
}

LENS_HOT real r_atanh_small(real z)
{
    return r_atanh(z, r_of(1));
}

#else

/* z + z^3 p(z^2), with p's coefficients from the highest down. */
LENS_HOT real odd_polynomial(real z, const scalar *p, int count)
{
    real square = z * z, sum = r_of(p[0]);
#pragma GCC unroll 16
    for (int i = 1; i < count; i++)
        sum = r_fma(sum, square, r_of(p[i]));
    return r_fma(z * square, sum, z);
}

/* Both polynomials are Chebyshev fits on their ranges, good to the last bit. */
LENS_HOT real r_atan_small(real z)
{
#if REAL_BITS == 32
    static const scalar p[] = {0.0852042545F, -0.140241285F, 0.19991237F, -0.333332866F};
#else
    static const scalar p[] = {0.022750033602568789, -0.04483298567335964, 0.05736321222805488,
                               -0.0664961191062573,  0.076910549894500746, -0.090908525478249724,
                               0.11111109636245158,  -0.14285714266092165, 0.19999999999898382,
                               -0.33333333333333246};
#endif
    return odd_polynomial(z, p, sizeof p / sizeof *p);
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

LENS_HOT real r_atanh_small(real z)
{
#if REAL_BITS == 32
    static const scalar p[] = {0.149813994F, 0.19989401F, 0.33333357F};
#else
    static const scalar p[] = {0.075616536156131632, 0.076415859961512441, 0.0909231602998406,
                               0.11111091184227704,  0.14285714419727478,  0.19999999999662654,
                               0.33333333333333472};
#endif
    return odd_polynomial(z, p, sizeof p / sizeof *p);
}

/* Half the logarithm of (d + n) / (d - n). Subtracting their bit patterns gives a power of two
 * within a factor 1.5 of that quotient; dividing it out leaves atanh(z) with |z| <= 0.2. For a
 * small n the power is 1 and z is n / d itself, so the relative error stays small. */
LENS_HOT real r_atanh(real n, real d)
{
    real above = d + n, below = d - n;
    real_bits nearest = (real_bits)above - (real_bits)below + (real_bits)r_of(1.5);
    real power = (real)(nearest & (real_bits)r_of(INFINITY));
    real z = r_fma(r_of(1) - power, below, n + n) / r_fma(power, below, above);
    return r_fma(r_exponent(power), r_of(0.34657359027997265), r_atanh_small(z));
}

#endif
#endif
