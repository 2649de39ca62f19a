/* Profile 201: a Plummer sphere of either sign, with a convergence of kappa / (1 + r^2 / core^2)^2.
 * A flexible fit's smooth field is a sum of these.
 */
#if defined(LENS_PREPARE)

LENS_FN void plummer_prepare(const struct lens_halo *halo, lens_number *c)
{
    c[0] = halo->kappa;
    c[1] = 1 / (halo->core * halo->core);
}

#elif defined(LENS_DESCRIBE)

LENS_FN int plummer_bad_column(const struct lens_halo *halo)
{
    return halo->ellipticity != 0         ? HALO_ELLIPTICITY
           : halo->core < LENS_MIN_RADIUS ? HALO_CORE
                                          : -1;
}

/* Twice the largest gradient, since a pole is harder to interpolate beside than a root is. */
LENS_FN void plummer_shape(const struct lens_halo *halo, struct lens_shape *shape)
{
    shape->amplitude = fabs(halo->kappa) * halo->core;
    shape->extent = halo->core;
    shape->softening = halo->core * halo->core;
}

#elif defined(LENS_FORMULA)

LENS_HOT void plummer_add(const real *c, real dx, real dy, int order, struct sum *sum)
{
    real inverse = r_of(1) / r_fma(dx * dx + dy * dy, c[1], r_of(1)), weight = c[0] * inverse;
    sum->gx += weight * dx;
    sum->gy += weight * dy;
    if (order == 2) {
        real kappa = weight * inverse, shear = kappa * c[1];
        sum->kappa += kappa;
        sum->gamma1 += shear * (dy * dy - dx * dx);
        sum->gamma2 -= shear * (dx + dx) * dy;
    }
}

LENS_HOT real plummer_potential(const real *c, real dx, real dy)
{
    return r_of(0.5) * c[0] / c[1] * r_log(r_fma(dx * dx + dy * dy, c[1], r_of(1)));
}

#endif
