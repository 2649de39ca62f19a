/* What the pseudo-elliptical profiles share. Their potential is a function of x, where
 * x^2 = d.Md / scale^2, and their gradient is weight g(x) / x^2 Md, for a projected mass g.
 */
#if defined(LENS_PREPARE)

enum { RADIAL_XX, RADIAL_XY, RADIAL_YY, RADIAL_WEIGHT, RADIAL_INVERSE_SCALE2, RADIAL_CONSTANTS };

LENS_FN struct lens_metric radial_metric(const struct lens_halo *halo)
{
    return lens_metric_rotated(1 - halo->ellipticity, 1 + halo->ellipticity, halo->angle);
}

/* The scale is the halo's `core`. */
LENS_FN void radial_prepare(const struct lens_halo *halo, lens_number weight, lens_number *c)
{
    struct lens_metric metric = radial_metric(halo);
    c[RADIAL_XX] = metric.xx;
    c[RADIAL_XY] = metric.xy;
    c[RADIAL_YY] = metric.yy;
    c[RADIAL_WEIGHT] = weight;
    c[RADIAL_INVERSE_SCALE2] = 1 / (halo->core * halo->core);
}

#elif defined(LENS_FORMULA)

struct radial_offset {
    real px, py; /* Md */
    real x2;
};

LENS_HOT struct radial_offset radial_offset_of(const real *c, real dx, real dy)
{
    struct radial_offset at;
    at.px = c[RADIAL_XX] * dx + c[RADIAL_XY] * dy;
    at.py = c[RADIAL_XY] * dx + c[RADIAL_YY] * dy;
    at.x2 = r_abs(at.px * dx + at.py * dy) * c[RADIAL_INVERSE_SCALE2] + r_of(R_TINY);
    return at;
}

/* `density` is g'(x) / x. */
LENS_HOT void radial_add(const real *c, struct radial_offset at, real g, real density, int order,
                         struct sum *sum)
{
    real inverse_x2 = r_of(1) / at.x2, h = g * inverse_x2, weight = c[RADIAL_WEIGHT] * h;
    sum->gx += weight * at.px;
    sum->gy += weight * at.py;
    if (order == 2) {
        real slope = c[RADIAL_WEIGHT] * (density - h - h);
        real nx = at.px * c[RADIAL_INVERSE_SCALE2] * inverse_x2;
        real ny = at.py * c[RADIAL_INVERSE_SCALE2] * inverse_x2;
        weight = off_centre(at.x2, weight);
        add_hessian(sum, weight * c[RADIAL_XX] + slope * (nx * at.px),
                    weight * c[RADIAL_XY] + slope * (nx * at.py),
                    weight * c[RADIAL_YY] + slope * (ny * at.py));
    }
}

#endif
