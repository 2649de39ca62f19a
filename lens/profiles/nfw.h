/* Profile 12: the pseudo-elliptical NFW halo.
 *
 * With x^2 = d.Md / r_s^2, the gradient is (6B / r_s) g(x) / x^2 Md, where g = ln(x / 2) + F, and
 * F is atanh(s) / s inside r_s and atan(s) / s outside, for s = sqrt|x^2 - 1|.
 */
#if defined(LENS_PREPARE)

LENS_FN void nfw_prepare(const struct lens_halo *halo, lens_number *c)
{
    radial_prepare(halo, 6 * lens_halo_strength(halo) / halo->core, c);
}

#elif defined(LENS_DESCRIBE)

LENS_FN int nfw_bad_column(const struct lens_halo *halo)
{
    return halo->core >= LENS_MIN_RADIUS ? -1 : HALO_CORE;
}

LENS_FN void nfw_shape(const struct lens_halo *halo, struct lens_shape *shape)
{
    /* g(x) / x peaks at 0.316. */
    shape->amplitude = 0.32 * 6 * lens_halo_strength(halo) * sqrt(1 + halo->ellipticity);
    shape->metric = radial_metric(halo);
    shape->roundings = 65 + 10 / (1 - halo->ellipticity);
    shape->conditioning = 2 + 1 / (1 - halo->ellipticity);
}

#elif defined(LENS_FORMULA)

#define NFW_CLOSE 0.01

/* (1 - F) / t for t = x^2 - 1, by its series where that is 0/0. */
LENS_HOT real nfw_density(real t, real f)
{
    real series = r_of(1. / 13) - t * r_of(1. / 15);
    for (int odd = 11; odd >= 3; odd -= 2)
        series = r_of(1. / odd) - t * series;
    r_mask close = r_less(r_abs(t), r_of(NFW_CLOSE));
    return r_select(close, series, (r_of(1) - f) / r_select(close, r_of(1), t));
}

LENS_HOT void nfw_add(const real *c, real dx, real dy, int order, struct sum *sum)
{
    struct radial_offset at = radial_offset_of(c, dx, dy);
    real one = r_of(1), x2 = at.x2;
    real t = x2 - one;
    real s2 = r_abs(t) + r_of(R_TINY), inverse_s = r_rsqrt(s2), s = s2 * inverse_s;
    real log_half_x = r_of(0.5) * r_log(r_of(0.25) * x2);

    /* Near the centre the two terms of g cancel. There, with w = x^2 / (1 + s),
     * g = -(w ln(x / 2) + 2 atanh(w / (4 - w))) / s. */
    r_mask central = r_less(x2, r_of(0.5)), inside = r_less(x2, one);
    real w = x2 / (one + s);
    real hyperbolic = r_atanh(r_select(central, w, r_select(inside, s, r_of(0))),
                              r_select(central, r_of(4) - w, one));
    real g = r_select(central, -(w * log_half_x + hyperbolic + hyperbolic) * inverse_s,
                      log_half_x + r_select(inside, hyperbolic, r_atan(s, one)) * inverse_s);

    /* The derivative of F cancels at r_s, where its series does not. */
    if (R_DUAL)
        g = r_select(r_less(r_abs(t), r_of(NFW_CLOSE)), log_half_x + one - t * nfw_density(t, one),
                     g);
    radial_add(c, at, g, order == 2 ? nfw_density(t, g - log_half_x) : g, order, sum);
}

/* 3B r_s (ln^2(x / 2) - atanh^2 s) inside r_s, as a product; and with + atan^2 s outside. */
LENS_HOT real nfw_potential(const real *c, real dx, real dy)
{
    real x2 = radial_offset_of(c, dx, dy).x2, s2 = r_abs(x2 - r_of(1)) + r_of(R_TINY);
    real s = s2 * r_rsqrt(s2), log_half_x = r_of(0.5) * r_log(r_of(0.25) * x2);
    real log_mean = r_log(r_of(0.5) * (r_of(1) + s)), arc = r_atan(s, r_of(1));
    return r_of(0.5) * c[RADIAL_WEIGHT] / c[RADIAL_INVERSE_SCALE2] *
           r_select(r_less(x2, r_of(1)), log_mean * (log_half_x + log_half_x - log_mean),
                    log_half_x * log_half_x + arc * arc);
}

#endif
