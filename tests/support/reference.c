#include "support/reference.h"

#include <complex.h>

typedef long double wide;
typedef long double complex pair;

/* Kassiola and Kovner (1993). */
static pair isothermal(wide u, wide v, wide e, wide r)
{
    if (e == 0)
        return (u + I * v) / (sqrtl(u * u + v * v + r * r) + r);
    wide epsilon = e / (1 + sqrtl(1 - e * e)), q = (1 - epsilon) / (1 + epsilon),
         s = 2 * sqrtl(epsilon);
    wide w = sqrtl(r * r + powl(u / (1 + epsilon), 2) + powl(v / (1 - epsilon), 2));
    return -I * (1 - epsilon * epsilon) / s *
           clogl((q * u + I * (s * w - v / q)) / (u + I * (s * r - v)));
}

static pair nfw(wide u, wide v, wide e, wide scale)
{
    wide radius = sqrtl((1 - e) * u * u + (1 + e) * v * v), x = radius / scale;
    wide f = x < 1 ? acoshl(1 / x) / sqrtl(1 - x * x) : x > 1 ? acosl(1 / x) / sqrtl(x * x - 1) : 1;
    wide g = x < 1e-4L ? x * x / 2 * (logl(2 / x) - 0.5L) : logl(x / 2) + f;
    return scale * g / (radius * radius) * ((1 - e) * u + I * (1 + e) * v);
}

static pair in_own_frame(const struct lens_halo *halo, wide u, wide v)
{
    wide e = halo->ellipticity, b = 648000 * powl(halo->v_disp / 299792.458L, 2);
    switch ((int)halo->profile) {
    case 1:
        return 4 * b * ((1 - e / 3) * u + I * (1 + e / 3) * v) /
               sqrtl((1 - e / 3) * u * u + (1 + e / 3) * v * v);
    case 8:
        return 6 * b * isothermal(u, v, e, halo->core);
    case 81:
        return 6 * b * halo->cut / ((wide)halo->cut - halo->core) *
               (isothermal(u, v, e, halo->core) - isothermal(u, v, e, halo->cut));
    case 12:
        return 6 * b * nfw(u, v, e, halo->core);
    default:
        return ((wide)halo->kappa + halo->gamma) * u + I * ((wide)halo->kappa - halo->gamma) * v;
    }
}

void reference_gradient(const struct lens_halo *halos, int count, double x, double y,
                        double gradient[2])
{
    pair sum = 0;
    for (const struct lens_halo *halo = halos; halo < halos + count; halo++) {
        pair turn = cexpl(I * halo->angle * acosl(-1) / 180);
        pair offset = ((wide)x - halo->x + I * ((wide)y - halo->y)) / turn;
        if (offset != 0)
            sum += turn * in_own_frame(halo, creall(offset), cimagl(offset));
    }
    gradient[0] = (double)creall(sum);
    gradient[1] = (double)cimagl(sum);
}

double reference_miss(const struct lens_halo *halos, int count, const double theta[2], double k,
                      const double source[2])
{
    double g[2];
    reference_gradient(halos, count, theta[0], theta[1], g);
    return hypot(theta[0] - k * g[0] - source[0], theta[1] - k * g[1] - source[1]);
}
