#include "lens/halos/single.h"

#include "lens/maps/criteria.h"

typedef double real;
typedef bool r_mask;

#define R_SINGLE 0
#define R_DUAL 0
#define R_TINY LENS_TINY_DOUBLE
#define r_of(value) ((real)(value))
#define r_fma(a, b, c) ((a) * (b) + (c))
#define r_abs fabs
#define r_log log
#define r_exp exp
#define r_rsqrt(x) (1 / sqrt(x))
#define r_rsqrt_rough r_rsqrt
#define r_atan atan2
#define r_atanh(n, d) (log1p(2 * (n) / ((d) - (n))) / 2)
#define r_atan_small atan
#define r_atanh_small atanh
#define r_less(a, b) ((a) < (b))
#define r_either(a, b) ((a) || (b))
#define r_select(mask, yes, no) ((mask) ? (yes) : (no))

#include "lens/halos/formulas.h"

/* A line that passes nearer than this share of its length is taken to go through the centre. */
#define THROUGH 1e-10
#define PANEL 1.0

/* Gauss and Legendre's rule of five points, on [0, 1]. */
static const double nodes[] = {0.046910077030668, 0.2307653449471585, 0.5, 0.7692346550528415,
                               0.953089922969332};
static const double weights[] = {0.1184634425280945, 0.2393143352496832, 0.2844444444444444,
                                 0.2393143352496832, 0.1184634425280945};

struct lens_single lens_single_of(const struct lens_halo *halo)
{
    struct lens_shape shape = lens_halo_shape(halo);
    struct lens_single single = {lens_kind_of(halo->profile), halo->x, halo->y};
    bool cored = single.kind == LENS_KIND_dpie || single.kind == LENS_KIND_piemd ||
                 single.kind == LENS_KIND_plummer;
    single.core = shape.linear ? INFINITY
                  : cored      ? halo->core * sqrt(1 - halo->ellipticity) / 2
                               : 0;
    lens_halo_prepare(halo, single.constants);
    return single;
}

struct lens_field lens_single_field(const struct lens_single *halo, double dx, double dy)
{
    struct sum sum = sum_zero();
    halo_add(halo->kind, halo->constants, dx, dy, 2, &sum);
    return (struct lens_field){sum.gx, sum.gy, sum.kappa, sum.gamma1, sum.gamma2};
}

/* A curve along which t is the length from the point nearest to the centre. */
struct curve {
    double x, y;   /* of that point */
    double tx, ty; /* the direction there */
    double radius; /* of its bend to the left; 0 for a line */
};

static double outward(const struct lens_single *halo, const struct curve *c, double t)
{
    double turn = c->radius > 0 ? t / c->radius : 0, along = t, across = 0, cosine = 1, sine = 0;
    if (c->radius > 0) {
        sine = sin(turn);
        cosine = cos(turn);
        along = c->radius * sine;
        across = 2 * c->radius * pow(sin(turn / 2), 2);
    }
    struct sum sum = sum_zero();
    halo_add(halo->kind, halo->constants, c->x + along * c->tx - across * c->ty,
             c->y + along * c->ty + across * c->tx, 1, &sum);
    return sum.gx * (c->ty * cosine + c->tx * sine) - sum.gy * (c->tx * cosine - c->ty * sine);
}

/* With t = scale sinh(s), the points crowd about the centre at whatever distance it lies. */
static double flux(const struct lens_single *halo, struct curve curve, double from, double to,
                   double panel)
{
    double least = THROUGH * (to - from), distance = hypot(curve.x, curve.y);
    if (distance < least)
        curve.x = curve.y = 0;
    double scale = fmax(fmax(distance, least), fmin(halo->core, to - from));
    double first = asinh(from / scale), span = asinh(to / scale) - first, sum = 0;
    int panels = 1 + (int)(span / panel);
    for (int i = 0; i < 5 * panels; i++) {
        int whole = i / 5;
        double growth = exp(first + span * (whole + nodes[i % 5]) / panels);
        sum += weights[i % 5] * (growth + 1 / growth) *
               outward(halo, &curve, scale * (growth - 1 / growth) / 2);
    }
    return sum * scale * span / panels / 4;
}

double lens_single_flux(const struct lens_single *halo, const double a[2], const double b[2])
{
    double length = hypot(b[0] - a[0], b[1] - a[1]), tx = (b[0] - a[0]) / length,
           ty = (b[1] - a[1]) / length;
    double from = a[0] * tx + a[1] * ty;
    return flux(halo, (struct curve){a[0] - from * tx, a[1] - from * ty, tx, ty}, from,
                from + length, PANEL);
}

double lens_single_disc(const struct lens_single *halo, double dx, double dy, double radius)
{
    double distance = hypot(dx, dy), nx = distance > 0 ? -dx / distance : 1,
           ny = distance > 0 ? -dy / distance : 0;
    struct curve rim = {(radius - distance) * nx, (radius - distance) * ny, -ny, nx, radius};
    return flux(halo, rim, -LENS_PI * radius, LENS_PI * radius, PANEL / 4);
}
