/* Profile 81: the dPIE, a PIEMD of the core radius less one of the cut radius.
 *
 * The addition theorems of atan and atanh merge the two, and the difference of the two psi is
 * written as a quotient. Nothing then cancels, however close the radii or distant the point.
 */
#if defined(LENS_PREPARE)

enum { DPIE_U1 = PIE_CONSTANTS, DPIE_V1, DPIE_UV0, DPIE_CUT };

/* The constants that depend on the cut. `t` and `gap` are it and its excess over the core, each
 * times 1 + epsilon. */
#define DPIE_SET_CUT(c, t, gap)                                                                    \
    do {                                                                                           \
        (c)[DPIE_CUT + PIE_S] = (t);                                                               \
        (c)[DPIE_CUT + PIE_Q2_S] = (c)[PIE_Q2] * (t);                                              \
        (c)[DPIE_CUT + PIE_Q2_S2] = (c)[DPIE_CUT + PIE_Q2_S] * (t);                                \
        (c)[DPIE_CUT + PIE_F2_S2] = (c)[PIE_F2] * (t) * (t);                                       \
        (c)[DPIE_U1] = (c)[PIE_F] * (gap);                                                         \
        (c)[DPIE_V1] = (c)[DPIE_U1] * (c)[PIE_Q2];                                                 \
        (c)[DPIE_UV0] = (c)[DPIE_V1] * ((t) + (c)[PIE_CORE + PIE_S]);                              \
    } while (0)

LENS_FN void dpie_prepare(const struct lens_halo *halo, lens_number *c)
{
    lens_number epsilon = pie_epsilon(halo);
    lens_number t = (1 + epsilon) * halo->cut, gap = halo->cut - halo->core;
    pie_prepare(halo, epsilon, 6 * lens_halo_strength(halo) * halo->cut / gap, c);
    DPIE_SET_CUT(c, t, (1 + epsilon) * gap);
}

#elif defined(LENS_DESCRIBE)

LENS_FN int dpie_bad_column(const struct lens_halo *halo)
{
    return halo->cut > halo->core && halo->cut >= LENS_MIN_RADIUS ? -1 : HALO_CUT;
}

LENS_FN void dpie_shape(const struct lens_halo *halo, struct lens_shape *shape)
{
    piemd_shape(halo, shape);
    shape->extent = halo->cut;
    shape->outer_roundings = 1.7 * shape->roundings;
}

/* The distance beyond which the quotients under atan and atanh stay below 0.41 and 0.2, so that
 * neither needs its argument reduced. With rho = q distance, both are at most k for atanh, and k /
 * q for atan, where k = f (t - s) (1 + (t + s) / 2 rho) / rho. */
LENS_FN double dpie_distant_beyond(const struct lens_halo *halo)
{
    double c[LENS_CONSTANTS] = {0};
    dpie_prepare(halo, c);
    double q = sqrt(c[PIE_Q2]), ratio = c[DPIE_U1] / fmin(0.2, 0.41 * q);
    double radii = c[PIE_CORE + PIE_S] + c[DPIE_CUT + PIE_S];
    if (ratio * (1 + 1 / q) <=
        q * c[DPIE_CUT + PIE_S]) /* nearly round: the same bound at the centre */
        return 0;
    return (ratio + sqrt(ratio * (ratio + 2 * radii))) / (2 * q);
}

#elif defined(LENS_FORMULA)

LENS_HOT void dpie_add_with(const real *c, real dx, real dy, int order, bool distant,
                            struct sum *sum)
{
    struct pie_frame frame = pie_frame_of(c, dx, dy);
    struct pie_radius core = pie_radius_of(c + PIE_CORE, frame);
    struct pie_radius cut = pie_radius_of(c + DPIE_CUT, frame);
    real both = core.psi + cut.psi;
    real f2u2 = c[PIE_F2] * frame.u2;
    real rise_u = frame.u * (c[DPIE_U1] * both + c[DPIE_UV0]);
    real run_u = both * (core.along * cut.along + f2u2);
    real rise_v = frame.v * (c[DPIE_V1] * both + c[DPIE_UV0]);
    real run_v = both * (core.across * cut.across - c[PIE_F2] * frame.v2);
    pie_add_gradient(c, distant ? r_atan_small(rise_u / run_u) : r_atan(rise_u, run_u),
                     distant ? r_atanh_small(rise_v / run_v) : r_atanh(rise_v, run_v), sum);
    if (order == 2) {
        real inner = core.along * core.along + f2u2, outer = cut.along * cut.along + f2u2;
        real shared = r_of(1) / (inner * outer);
        real density = off_centre(core.psi2, core.inverse_psi);
        real missing = off_centre(core.psi2, cut.inverse_psi);
        real plus = density * (outer * shared), minus = missing * (inner * shared);
        pie_add_hessian(c, frame, density - missing, plus - minus,
                        plus * c[PIE_CORE + PIE_F2_S2] - minus * c[DPIE_CUT + PIE_F2_S2], sum);
    }
}

/* Multiplies the cut of a prepared halo. Returns the factor that its field then needs. */
LENS_HOT real dpie_scale_cut(real *c, real factor)
{
    real before = c[DPIE_CUT + PIE_S], t = before * factor, gap = t - c[PIE_CORE + PIE_S];
    DPIE_SET_CUT(c, t, gap);
    return factor * (before - c[PIE_CORE + PIE_S]) / gap;
}

LENS_HOT void dpie_add(const real *c, real dx, real dy, int order, struct sum *sum)
{
    dpie_add_with(c, dx, dy, order, false, sum);
}

LENS_HOT void distant_dpie_add(const real *c, real dx, real dy, int order, struct sum *sum)
{
    dpie_add_with(c, dx, dy, order, true, sum);
}

/* At ellipticity 0 there is nothing to rotate, and both arcs are their arguments. */
LENS_HOT void round_dpie_add(const real *c, real dx, real dy, int order, struct sum *sum)
{
    if (order == 2) {
        distant_dpie_add(c, dx, dy, order, sum);
        return;
    }
    struct pie_frame frame = {dx, dy, dx * dx, r_fma(dy, dy, r_of(R_TINY)), r_of(0)};
    frame.ellipse = frame.u2 + frame.v2;
    struct pie_radius core = pie_radius_of(c + PIE_CORE, frame),
                      cut = pie_radius_of(c + DPIE_CUT, frame);
    real both = core.psi + cut.psi;
    real weight =
        c[PIE_K_COS] * (c[DPIE_U1] * both + c[DPIE_UV0]) / (both * core.along * cut.along);
    sum->gx += weight * dx;
    sum->gy += weight * dy;
}

LENS_HOT real dpie_potential(const real *c, real dx, real dy)
{
    struct pie_frame frame = pie_frame_of(c, dx, dy);
    struct sum sum = sum_zero();
    dpie_add(c, dx, dy, 1, &sum);
    return sum.gx * dx + sum.gy * dy - pie_logarithm(c, c + PIE_CORE, frame) +
           pie_logarithm(c, c + DPIE_CUT, frame);
}

#endif
