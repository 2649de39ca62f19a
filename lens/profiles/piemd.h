/* Profile 8: the pseudo-isothermal elliptical mass distribution of Kassiola and Kovner (1993).
 *
 * Their complex logarithm is 0/0 at one point and cancels at small ellipticity, so we use its real
 * and imaginary parts. With axis ratio q, f = sqrt(1 - q^2), s = (1 + epsilon) core and
 * psi = sqrt(q^2 (u^2 + s^2) + v^2):
 *
 *     gradient = K (atan(f u / (psi + s)), atanh(f v / (psi + q^2 s))),  K = 6B (1 - epsilon) / f
 */
#if defined(LENS_PREPARE)

/* The dPIE shares these constants, and adds its own. */
enum {
    PIE_COS,
    PIE_SIN,
    PIE_Q2,
    PIE_F2,
    PIE_K_COS,
    PIE_K_SIN,
    PIE_H, /* K f / 2, the weight of the second derivatives */
    PIE_H_COS2,
    PIE_H_SIN2,
    PIE_F,
    PIE_CORE, /* the first of a radius's constants */
    PIE_CONSTANTS = PIE_CORE + 4
};

/* Of each radius. */
enum { PIE_S, PIE_Q2_S, PIE_Q2_S2, PIE_F2_S2 };

LENS_FN lens_number pie_epsilon(const struct lens_halo *halo)
{
    return halo->ellipticity / (1 + sqrt(1 - halo->ellipticity * halo->ellipticity));
}

LENS_FN void pie_prepare_radius(lens_number s, lens_number f2, lens_number *radius)
{
    radius[PIE_S] = s;
    radius[PIE_Q2_S] = (1 - f2) * s;
    radius[PIE_Q2_S2] = (1 - f2) * s * s;
    radius[PIE_F2_S2] = f2 * s * s;
}

LENS_FN void pie_prepare(const struct lens_halo *halo, lens_number epsilon, lens_number strength,
                         lens_number *c)
{
    /* A round halo is the limit f -> 0, which this floor reaches to within rounding. */
    lens_number f2 = 2 * halo->ellipticity / (1 + halo->ellipticity) + 1e-17;
    lens_number angle = halo->ellipticity > 0 ? halo->angle * LENS_DEGREE : 0;
    lens_number cosine = cos(angle), sine = sin(angle);
    lens_number f = sqrt(f2), h = strength * (1 - epsilon) / 2, k = 2 * h / f;
    c[PIE_COS] = cosine;
    c[PIE_SIN] = sine;
    c[PIE_Q2] = 1 - f2;
    c[PIE_F2] = f2;
    c[PIE_K_COS] = k * cosine;
    c[PIE_K_SIN] = k * sine;
    c[PIE_H] = h;
    c[PIE_H_COS2] = h * (cosine * cosine - sine * sine);
    c[PIE_H_SIN2] = h * 2 * cosine * sine;
    c[PIE_F] = f;
    pie_prepare_radius((1 + epsilon) * halo->core, f2, c + PIE_CORE);
}

LENS_FN void piemd_prepare(const struct lens_halo *halo, lens_number *c)
{
    pie_prepare(halo, pie_epsilon(halo), 6 * lens_halo_strength(halo), c);
}

#elif defined(LENS_DESCRIBE)

LENS_FN int piemd_bad_column(const struct lens_halo *halo)
{
    (void)halo;
    return -1;
}

LENS_FN void piemd_shape(const struct lens_halo *halo, struct lens_shape *shape)
{
    double epsilon = pie_epsilon(halo), q = (1 - epsilon) / (1 + epsilon);
    shape->amplitude = 6 * lens_halo_strength(halo);
    shape->metric = lens_metric_rotated(q * q, 1, halo->angle);
    shape->softening = (1 - epsilon) * (1 - epsilon) * halo->core * halo->core;
    shape->also_round = true; /* the branch points of atan and atanh */
    shape->conditioning = 1 + 0.25 / q;
    shape->roundings = 11 + 22 * (1 / q - 1); /* the argument of atanh nears 1 */
    shape->singular = halo->core < LENS_MIN_RADIUS;
}

#elif defined(LENS_FORMULA)

struct pie_frame {
    real u, v, u2, v2;
    real ellipse; /* q^2 u^2 + v^2 */
};

struct pie_radius {
    real psi2, inverse_psi, psi;
    real along, across; /* the denominators under atan and atanh */
};

LENS_HOT struct pie_frame pie_frame_of(const real *c, real dx, real dy)
{
    struct pie_frame frame;
    frame.u = c[PIE_COS] * dx + c[PIE_SIN] * dy;
    frame.v = c[PIE_COS] * dy - c[PIE_SIN] * dx;
    frame.u2 = frame.u * frame.u;
    frame.v2 = r_fma(frame.v, frame.v, r_of(R_TINY));
    frame.ellipse = c[PIE_Q2] * frame.u2 + frame.v2;
    return frame;
}

LENS_HOT struct pie_radius pie_radius_of(const real *c, struct pie_frame frame)
{
    struct pie_radius radius;
    radius.psi2 = frame.ellipse + c[PIE_Q2_S2];
    radius.inverse_psi = r_rsqrt(radius.psi2);
    radius.psi = radius.psi2 * radius.inverse_psi;
    radius.along = radius.psi + c[PIE_S];
    radius.across = radius.psi + c[PIE_Q2_S];
    return radius;
}

LENS_HOT void pie_add_gradient(const real *c, real along, real across, struct sum *sum)
{
    sum->gx = r_fma(c[PIE_K_COS], along, sum->gx - c[PIE_K_SIN] * across);
    sum->gy = r_fma(c[PIE_K_SIN], along, sum->gy + c[PIE_K_COS] * across);
}

/* The shear in the halo's frame is ((v^2 - u^2) weight - weighted_f2s2, -2 u v weight). */
LENS_HOT void pie_add_hessian(const real *c, struct pie_frame frame, real density, real weight,
                              real weighted_f2s2, struct sum *sum)
{
    real plus = (frame.v2 - frame.u2) * weight - weighted_f2s2;
    real cross = frame.u * frame.v * (weight + weight);
    sum->kappa += c[PIE_H] * density;
    sum->gamma1 = r_fma(c[PIE_H_COS2], plus, sum->gamma1 + c[PIE_H_SIN2] * cross);
    sum->gamma2 = r_fma(c[PIE_H_SIN2], plus, sum->gamma2 - c[PIE_H_COS2] * cross);
}

LENS_HOT void piemd_add(const real *c, real dx, real dy, int order, struct sum *sum)
{
    struct pie_frame frame = pie_frame_of(c, dx, dy);
    struct pie_radius core = pie_radius_of(c + PIE_CORE, frame);
    pie_add_gradient(c, r_atan(c[PIE_F] * frame.u, core.along),
                     r_atanh(c[PIE_F] * frame.v, core.across), sum);
    if (order == 2) {
        real density = off_centre(core.psi2, core.inverse_psi);
        real weight = density / (core.along * core.along + c[PIE_F2] * frame.u2);
        pie_add_hessian(c, frame, density, weight, weight * c[PIE_CORE + PIE_F2_S2], sum);
    }
}

/* What a radius takes from d . gradient, to leave a potential that is 0 at the centre. */
LENS_HOT real pie_logarithm(const real *c, const real *constants, struct pie_frame frame)
{
    real along = pie_radius_of(constants, frame).along;
    real central = constants[PIE_S] * (r_of(1) + c[PIE_Q2] * r_rsqrt(c[PIE_Q2]));
    return c[PIE_H] * constants[PIE_S] *
           r_log((along * along + c[PIE_F2] * frame.u2) / (central * central + r_of(R_TINY)));
}

LENS_HOT real piemd_potential(const real *c, real dx, real dy)
{
    struct sum sum = sum_zero();
    piemd_add(c, dx, dy, 1, &sum);
    return sum.gx * dx + sum.gy * dy - pie_logarithm(c, c + PIE_CORE, pie_frame_of(c, dx, dy));
}

#endif
