/* Profile 13: the pseudo-elliptical Sersic halo. `core` is its effective radius, `gamma` its index
 * n, and `kappa` its convergence at that radius.
 *
 * The projected mass is the lower incomplete gamma function of a = 2n and z = b x^(1/n), which is
 * z^a exp(-z) times a series of positive terms. Past SERSIC_FULL the mass is complete.
 */
#if defined(LENS_PREPARE)

enum { SERSIC_A = RADIAL_CONSTANTS, SERSIC_LOG_B, SERSIC_FULL, SERSIC_TERMS = 160 };

LENS_FN lens_number sersic_b(lens_number n)
{
    return 2 * n - 1.0 / 3 + 4 / (405 * n) + 46 / (25515 * n * n);
}

LENS_FN void sersic_prepare(const struct lens_halo *halo, lens_number *c)
{
    lens_number a = 2 * halo->gamma, b = sersic_b(halo->gamma);
    radial_prepare(halo, a * halo->kappa * exp(b - a * log(b)), c);
    c[SERSIC_A] = a;
    c[SERSIC_LOG_B] = log(b);
    c[SERSIC_FULL] = log(34 + 2.6 * a);
}

#elif defined(LENS_DESCRIBE)

LENS_FN int sersic_bad_column(const struct lens_halo *halo)
{
    return halo->core < LENS_MIN_RADIUS         ? HALO_CORE
           : !lens_within(halo->gamma, 0.3, 10) ? HALO_GAMMA
           : halo->kappa < 0                    ? HALO_KAPPA
                                                : -1;
}

LENS_FN void sersic_shape(const struct lens_halo *halo, struct lens_shape *shape)
{
    /* The lower incomplete gamma function of 2n and z is under z^n Gamma(n). */
    double n = halo->gamma, b = sersic_b(n), peak = 2 * n * exp(b - n * log(b)) * tgamma(n);
    shape->amplitude = peak * halo->kappa * halo->core * sqrt(1 + halo->ellipticity);
    shape->metric = radial_metric(halo);
    shape->extent = 4 * halo->core;
    shape->singular = halo->gamma > 2;
    shape->remoteness = halo->gamma < 1 ? 1 / (halo->gamma * halo->gamma) : 1;
}

#elif defined(LENS_FORMULA)

LENS_HOT real sersic_log_z(const real *c, real x2)
{
    return c[SERSIC_LOG_B] + r_log(x2) / c[SERSIC_A];
}

/* The sum of z^k / (a (a + 1) ... (a + k)), by Horner's rule on a fraction. */
LENS_APART real sersic_series(real a, real z)
{
    const double scale = 1.0 / 64;
    real above = r_of(1), below = r_of(1);
    for (int k = SERSIC_TERMS; k > 0; k--) {
        below *= r_of(scale) * a + r_of(scale * k);
        above = r_fma(r_of(scale) * z, above, below);
    }
    return above / (below * a);
}

LENS_HOT void sersic_add(const real *c, real dx, real dy, int order, struct sum *sum)
{
    struct radial_offset at = radial_offset_of(c, dx, dy);
    real log_z = sersic_log_z(c, at.x2), a = c[SERSIC_A];
    r_mask within = r_less(log_z, c[SERSIC_FULL]);
    log_z = r_select(within, log_z, c[SERSIC_FULL]);
    real z = r_exp(log_z), shell = r_exp(a * log_z - z);
    radial_add(c, at, shell * sersic_series(a, z),
               r_select(within, (shell + shell) / (a * at.x2), r_of(0)), order, sum);
}

/* The integral of the mass over ln z: term k of the series times 1 / a + ... + 1 / (a + k). */
LENS_APART real sersic_integral(real a, real log_z, real beyond)
{
    real z = r_exp(log_z), term = r_exp((a - r_of(1)) * log_z - z), total = r_of(0);
    for (int k = 0; k <= SERSIC_TERMS; k++) {
        real inverse = r_of(1) / (a + r_of(k));
        term *= z * inverse;
        term = r_select(r_less(term, r_of(1e-36) * total), r_of(0), term);
        beyond += inverse;
        total += term * beyond;
    }
    return total;
}

LENS_HOT real sersic_potential(const real *c, real dx, real dy)
{
    real log_z = sersic_log_z(c, radial_offset_of(c, dx, dy).x2);
    real held = r_select(r_less(log_z, c[SERSIC_FULL]), log_z, c[SERSIC_FULL]);
    return r_of(0.5) * c[SERSIC_A] * c[RADIAL_WEIGHT] / c[RADIAL_INVERSE_SCALE2] *
           sersic_integral(c[SERSIC_A], held, log_z - held);
}

#endif
