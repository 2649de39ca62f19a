/* Profile 112: the generalised NFW halo, LENSTOOL's 12 with an inner slope, which is in `gamma`.
 *
 * A shell of radius s r_s holds H d(ln s), with H = (s / (1 + s))^(3 - gamma). The projected mass,
 * its density and the potential are each an integral of H against what one thin shell gives. One
 * Gauss-Legendre rule in u serves the shells inside x, at x exp(-u), and those outside, at x cosh
 * u. It is good to a few parts in 1e8 for x from 1e-5 to 1e3.
 */
#if defined(LENS_PREPARE)

enum { GNFW_POWER = RADIAL_CONSTANTS };

LENS_FN void gnfw_prepare(const struct lens_halo *halo, lens_number *c)
{
    nfw_prepare(halo, c);
    c[GNFW_POWER] = 3 - halo->gamma;
}

#elif defined(LENS_DESCRIBE)

LENS_FN int gnfw_bad_column(const struct lens_halo *halo)
{
    return lens_within(halo->gamma, 0, 2) ? nfw_bad_column(halo) : HALO_GAMMA;
}

LENS_FN void gnfw_shape(const struct lens_halo *halo, struct lens_shape *shape)
{
    nfw_shape(halo, shape);
    shape->amplitude *= 1 + 4 * fmax(halo->gamma - 1, 0.0); /* g(x) / x reaches pi / 2 */
    shape->singular = halo->gamma > 1.5;
}

#elif defined(LENS_FORMULA)

struct gnfw_integrals {
    real mass, density, potential;
};

LENS_HOT real gnfw_shell(real inverse_s, real power)
{
    return r_exp(-power * r_log(r_of(1) + inverse_s));
}

LENS_APART struct gnfw_integrals gnfw_integrate(real x2, real power, bool with_potential)
{
    const double ends[] = {0, 1.2, 3.2, 6, 9, 12.2, 16.5, 27};
    const double nodes[] = {0.1834346424956498, 0.525532409916329, 0.7966664774136267,
                            0.9602898564975363};
    const double weights[] = {0.362683783378362, 0.3137066458778873, 0.2223810344533745,
                              0.1012285362903763};
    real inverse_x = r_rsqrt(x2);
    struct gnfw_integrals total = {r_of(0), r_of(0), r_of(0)};
    for (int i = 0; i < 56; i++) {
        double half = (ends[i / 8 + 1] - ends[i / 8]) / 2, weight = half * weights[i / 2 % 4];
        double u = ends[i / 8] + half + (i % 2 ? half : -half) * nodes[i / 2 % 4], grown = exp(u);
        double sech = 2 / (grown + 1 / grown), rest = sech / grown; /* 1 - tanh u */
        real inner = r_of(weight) * gnfw_shell(r_of(grown) * inverse_x, power);
        real outer = r_of(weight) * gnfw_shell(r_of(sech) * inverse_x, power);
        total.mass += inner + r_of((1 - rest) * rest) * outer;
        total.density += r_of(sech * sech) * outer;
        if (with_potential)
            total.potential += r_of(1 - log(2.0) + u) * inner +
                               r_of((1 - rest) * (rest + log1p(-rest / 2))) * outer;
    }
    total.density *= inverse_x * inverse_x;
    return total;
}

LENS_HOT void gnfw_add(const real *c, real dx, real dy, int order, struct sum *sum)
{
    struct radial_offset at = radial_offset_of(c, dx, dy);
    struct gnfw_integrals total = gnfw_integrate(at.x2, c[GNFW_POWER], false);
    radial_add(c, at, total.mass, total.density, order, sum);
}

LENS_HOT real gnfw_potential(const real *c, real dx, real dy)
{
    return c[RADIAL_WEIGHT] / c[RADIAL_INVERSE_SCALE2] *
           gnfw_integrate(radial_offset_of(c, dx, dy).x2, c[GNFW_POWER], true).potential;
}

#endif
