/* Profile 12: the pseudo-elliptical NFW halo.
 *
 * With x^2 = d.Md / r_s^2, the gradient is (6B / r_s) g(x) / x^2 Md, where g = ln(x / 2) + F, and
 * F is atanh(s) / s inside r_s and atan(s) / s outside, for s = sqrt|x^2 - 1|.
 */
#ifndef LENS_FORMULA

enum { NFW_XX, NFW_XY, NFW_YY, NFW_WEIGHT, NFW_INVERSE_RS2 };

LENS_FN int nfw_bad_column(const struct lens_halo *halo)
{
    return halo->core >= LENS_MIN_RADIUS ? -1 : HALO_CORE;
}

LENS_FN struct lens_metric nfw_metric(const struct lens_halo *halo)
{
    return lens_metric_rotated(1 - halo->ellipticity, 1 + halo->ellipticity, halo->angle);
}

LENS_FN void nfw_prepare(const struct lens_halo *halo, double *c)
{
    struct lens_metric metric = nfw_metric(halo);
    c[NFW_XX] = metric.xx;
    c[NFW_XY] = metric.xy;
    c[NFW_YY] = metric.yy;
    c[NFW_WEIGHT] = 6 * lens_halo_strength(halo) / halo->core;
    c[NFW_INVERSE_RS2] = 1 / (halo->core * halo->core);
}

LENS_FN void nfw_shape(const struct lens_halo *halo, struct lens_shape *shape)
{
    /* g(x) / x peaks at 0.316. */
    shape->amplitude = 0.32 * 6 * lens_halo_strength(halo) * sqrt(1 + halo->ellipticity);
    shape->metric = nfw_metric(halo);
    shape->conditioning = 2 + 1 / (1 - halo->ellipticity);
}

#else

/* (1 - F) / t for t = x^2 - 1, by its series where that is 0/0. */
LENS_HOT real nfw_density(real t, real f)
{
    real series = r_of(1. / 13) - t * r_of(1. / 15);
    for (int odd = 11; odd >= 3; odd -= 2)
        series = r_of(1. / odd) - t * series;
    r_mask close = r_less(r_abs(t), r_of(0.01));
    return r_select(close, series, (r_of(1) - f) / r_select(close, r_of(1), t));
}

LENS_HOT void nfw_add(const real *c, real dx, real dy, int order, struct sum *sum)
{
    real one = r_of(1);
    real px = c[NFW_XX] * dx + c[NFW_XY] * dy;
    real py = c[NFW_XY] * dx + c[NFW_YY] * dy;
    real x2 = r_abs(px * dx + py * dy) * c[NFW_INVERSE_RS2] + r_of(R_TINY);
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

    real inverse_x2 = one / x2, h = g * inverse_x2, weight = c[NFW_WEIGHT] * h;
    sum->gx += weight * px;
    sum->gy += weight * py;
    if (order == 2) {
        real slope = c[NFW_WEIGHT] * (nfw_density(t, g - log_half_x) - h - h);
        real nx = px * c[NFW_INVERSE_RS2] * inverse_x2, ny = py * c[NFW_INVERSE_RS2] * inverse_x2;
        weight = off_centre(x2, weight);
        add_hessian(sum, weight * c[NFW_XX] + slope * (nx * px),
                    weight * c[NFW_XY] + slope * (nx * py), weight * c[NFW_YY] + slope * (ny * py));
    }
}

#endif
