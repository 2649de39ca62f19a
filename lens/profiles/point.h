/* Profile 7: a point mass. `core` is its Einstein radius at an efficiency of 1.
 *
 * It is softened over LENS_MIN_RADIUS, so that every value is finite.
 */
#if defined(LENS_PREPARE)

LENS_FN void point_prepare(const struct lens_halo *halo, lens_number *c)
{
    c[0] = halo->core * halo->core;
}

#elif defined(LENS_DESCRIBE)

#define POINT_EXTENT 1e-4 /* arcsec: the error estimates hold outside this */

LENS_FN int point_bad_column(const struct lens_halo *halo)
{
    return halo->ellipticity != 0 ? HALO_ELLIPTICITY : halo->core > 1e4 ? HALO_CORE : -1;
}

LENS_FN void point_shape(const struct lens_halo *halo, struct lens_shape *shape)
{
    shape->amplitude = halo->core * halo->core / POINT_EXTENT;
    shape->extent = POINT_EXTENT;
    shape->singular = true;
}

#elif defined(LENS_FORMULA)

LENS_HOT real point_square(real dx, real dy)
{
    return dx * dx + dy * dy + r_of(LENS_MIN_RADIUS * LENS_MIN_RADIUS);
}

LENS_HOT void point_add(const real *c, real dx, real dy, int order, struct sum *sum)
{
    real inverse = r_of(1) / point_square(dx, dy), weight = c[0] * inverse;
    sum->gx += weight * dx;
    sum->gy += weight * dy;
    if (order == 2) {
        sum->gamma1 += weight * inverse * (dy * dy - dx * dx);
        sum->gamma2 -= weight * inverse * (dx + dx) * dy;
    }
}

LENS_HOT real point_potential(const real *c, real dx, real dy)
{
    return r_of(0.5) * c[0] * r_log(point_square(dx, dy));
}

#endif
