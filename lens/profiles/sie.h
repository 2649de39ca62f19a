/* Profile 1: the pseudo-elliptical isothermal sphere of Rexroth et al.
 *
 * Both rotations and the Einstein radius fold into one matrix M: the gradient is Md / sqrt(d.Md).
 */
#if defined(LENS_PREPARE)

LENS_FN struct lens_metric sie_metric(const struct lens_halo *halo)
{
    lens_number epsilon = halo->ellipticity / 3;
    return lens_metric_rotated(1 - epsilon, 1 + epsilon, halo->angle);
}

LENS_FN void sie_prepare(const struct lens_halo *halo, lens_number *c)
{
    lens_number b0 = 4 * lens_halo_strength(halo);
    struct lens_metric metric = sie_metric(halo);
    c[0] = b0 * b0 * metric.xx;
    c[1] = b0 * b0 * metric.xy;
    c[2] = b0 * b0 * metric.yy;
}

#elif defined(LENS_DESCRIBE)

LENS_FN int sie_bad_column(const struct lens_halo *halo)
{
    (void)halo;
    return -1;
}

LENS_FN void sie_shape(const struct lens_halo *halo, struct lens_shape *shape)
{
    shape->amplitude = 4 * lens_halo_strength(halo) * sqrt(1 + halo->ellipticity / 3);
    shape->metric = sie_metric(halo);
    shape->singular = true;
}

#elif defined(LENS_FORMULA)

LENS_HOT void sie_add_with(const real *c, real dx, real dy, int order, bool rough, struct sum *sum)
{
    real px = c[0] * dx + c[1] * dy;
    real py = c[1] * dx + c[2] * dy;
    real square = r_fma(px, dx, r_fma(py, dy, r_of(R_TINY)));
    /* NOLINTNEXTLINE(bugprone-branch-clone): a dual number has only the exact root */
    real inverse = rough ? r_rsqrt_rough(square) : r_rsqrt(square);
    real gx = px * inverse, gy = py * inverse;
    sum->gx += gx;
    sum->gy += gy;
    if (order == 2) {
        real weight = off_centre(square, inverse);
        add_hessian(sum, (c[0] - gx * gx) * weight, (c[1] - gx * gy) * weight,
                    (c[2] - gy * gy) * weight);
    }
}

LENS_HOT void sie_add(const real *c, real dx, real dy, int order, struct sum *sum)
{
    sie_add_with(c, dx, dy, order, false, sum);
}

/* For halos so weak that the hardware's estimate of the root, unrefined, is within the budget. A
 * sum of their gradients alone must then be multiplied by R_ROUGH_FACTOR. */
LENS_HOT void faint_sie_add(const real *c, real dx, real dy, int order, struct sum *sum)
{
    sie_add_with(c, dx, dy, order, order == 1, sum);
}

LENS_HOT real sie_potential(const real *c, real dx, real dy)
{
    struct sum sum = sum_zero();
    sie_add(c, dx, dy, 1, &sum);
    return sum.gx * dx + sum.gy * dy;
}

#endif
