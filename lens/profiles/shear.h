/* Profile 14: an external shear and a uniform sheet. */
#if defined(LENS_PREPARE)

LENS_FN struct lens_metric shear_hessian(const struct lens_halo *halo)
{
    return lens_metric_rotated(halo->kappa + halo->gamma, halo->kappa - halo->gamma, halo->angle);
}

LENS_FN void shear_prepare(const struct lens_halo *halo, lens_number *c)
{
    struct lens_metric hessian = shear_hessian(halo);
    c[0] = hessian.xx;
    c[1] = hessian.xy;
    c[2] = hessian.yy;
}

#elif defined(LENS_DESCRIBE)

LENS_FN int shear_bad_column(const struct lens_halo *halo)
{
    (void)halo;
    return -1;
}

LENS_FN void shear_shape(const struct lens_halo *halo, struct lens_shape *shape)
{
    (void)halo;
    shape->linear = true;
}

#elif defined(LENS_FORMULA)

LENS_HOT void shear_add(const real *c, real dx, real dy, int order, struct sum *sum)
{
    sum->gx += c[0] * dx + c[1] * dy;
    sum->gy += c[1] * dx + c[2] * dy;
    if (order == 2)
        add_hessian(sum, c[0], c[1], c[2]);
}

LENS_HOT real shear_potential(const real *c, real dx, real dy)
{
    return r_of(0.5) * (c[0] * dx * dx + c[2] * dy * dy) + c[1] * dx * dy;
}

#endif
