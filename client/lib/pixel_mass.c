#include "client/lib/pixel_mass.h"

#include "lens/halos/single.h"

#include <stdlib.h>

/* In pixels: how far from a centre its halo is integrated, and by its flux. A cusp's middle value
 * errs by about 1 / (24 d^2) at a distance of d. */
enum { REACH = 12, ROUGH_REACH = 4, FLUX_REACH = 2 };
#define ON_CENTRE 0.02

/* A parallelogram. */
struct pixel {
    double x, y;
    double across[2], up[2];
};

struct placed_halo {
    struct lens_single halo;
    double column, row; /* of its centre */
};

static const double *place_of(const struct pixel_places *places, int row, int column)
{
    struct lens_window w = places->padded;
    return places->xy + 2 * ((size_t)(row - w.row) * w.columns + column - w.column);
}

static struct pixel pixel_at(const struct pixel_places *places, int row, int column)
{
    const struct lens_grid *g = places->grid;
    struct lens_window w = places->padded;
    if (!places->xy)
        return (struct pixel){lens_axis_point(g->xmin, g->xmax, g->nx, column),
                              lens_axis_point(g->ymin, g->ymax, g->ny, row),
                              {lens_grid_step_x(g), 0},
                              {0, lens_grid_step_y(g)}};
    const double *own = place_of(places, row, column);
    struct pixel pixel = {own[0], own[1], {sqrt(places->area), 0}, {0, sqrt(places->area)}};
    int left = lens_max(column - 1, w.column),
        right = lens_min(column + 1, w.column + w.columns - 1);
    int below = lens_max(row - 1, w.row), above = lens_min(row + 1, w.row + w.rows - 1);
    for (int i = 0; i < 2 && right > left && above > below; i++) {
        pixel.across[i] =
            (place_of(places, row, right)[i] - place_of(places, row, left)[i]) / (right - left);
        pixel.up[i] = (place_of(places, above, column)[i] - place_of(places, below, column)[i]) /
                      (above - below);
    }
    return pixel;
}

static double signed_area(const struct pixel *pixel)
{
    return pixel->across[0] * pixel->up[1] - pixel->across[1] * pixel->up[0];
}

static int clamp(double value, int first, int count)
{
    return (int)fmin(fmax(round(value), first), first + count - 1);
}

/* By Newton's method, from the nearest pixel of the window. */
static void locate(const struct pixel_places *places, struct lens_window w,
                   struct placed_halo *placed)
{
    placed->column = w.column + 0.5 * w.columns;
    placed->row = w.row + 0.5 * w.rows;
    for (int step = 0; step < (places->xy ? 4 : 1); step++) {
        int row = clamp(placed->row, w.row, w.rows),
            column = clamp(placed->column, w.column, w.columns);
        struct pixel p = pixel_at(places, row, column);
        double dx = placed->halo.x - p.x, dy = placed->halo.y - p.y;
        placed->column = column + (dx * p.up[1] - dy * p.up[0]) / signed_area(&p);
        placed->row = row + (dy * p.across[0] - dx * p.across[1]) / signed_area(&p);
    }
}

static bool is_centred(const struct placed_halo *placed, int row, int column)
{
    return fabs(placed->row - row) < ON_CENTRE && fabs(placed->column - column) < ON_CENTRE;
}

static double kappa_at(const struct lens_single *halo, const struct pixel *p, double across,
                       double up)
{
    return lens_single_field(halo, p->x - halo->x + across * p->across[0] + up * p->up[0],
                             p->y - halo->y + across * p->across[1] + up * p->up[1])
        .kappa;
}

static double mean_by_flux(const struct lens_single *halo, const struct pixel *p)
{
    double corners[5][2], sum = 0;
    for (int i = 0; i < 5; i++) {
        double across = i == 1 || i == 2 ? 0.5 : -0.5, up = i == 2 || i == 3 ? 0.5 : -0.5;
        corners[i][0] = p->x - halo->x + across * p->across[0] + up * p->up[0];
        corners[i][1] = p->y - halo->y + across * p->across[1] + up * p->up[1];
        sum += i ? lens_single_flux(halo, corners[i - 1], corners[i]) : 0;
    }
    return sum / signed_area(p);
}

static double mean_by_points(const struct lens_single *halo, const struct pixel *p)
{
    const double d = sqrt(1.0 / 12);
    return (kappa_at(halo, p, d, d) + kappa_at(halo, p, d, -d) + kappa_at(halo, p, -d, d) +
            kappa_at(halo, p, -d, -d)) /
           4;
}

/* On a centre, the value at the middle is too large to take anything from. It is summed again. */
static void leave_out_centres(const struct placed_halo *halos, int count,
                              const struct pixel_places *places, struct lens_window w,
                              double *kappa)
{
    for (int h = 0; h < count; h++) {
        int row = clamp(halos[h].row, w.row, w.rows),
            column = clamp(halos[h].column, w.column, w.columns);
        if (!is_centred(&halos[h], row, column))
            continue;
        struct pixel p = pixel_at(places, row, column);
        double *sum = &kappa[(size_t)(row - w.row) * w.columns + column - w.column];
        *sum = 0;
        for (int other = 0; other < count; other++)
            *sum +=
                is_centred(&halos[other], row, column) ? 0 : kappa_at(&halos[other].halo, &p, 0, 0);
    }
}

static void integrate_halo(const struct placed_halo *placed, const struct pixel_places *places,
                           struct lens_window w, int reach, double *kappa)
{
    const struct lens_single *halo = &placed->halo;
    struct pixel nearest = pixel_at(places, clamp(placed->row, w.row, w.rows),
                                    clamp(placed->column, w.column, w.columns));
    double across = hypot(nearest.across[0], nearest.across[1]),
           up = hypot(nearest.up[0], nearest.up[1]), size = fmax(across, up);
    double span = halo->core > 2 * reach * size ? ON_CENTRE : reach * size / fmin(across, up);
    for (int row = clamp(placed->row - span, w.row, w.rows);
         row <= clamp(placed->row + span, w.row, w.rows); row++)
        for (int column = clamp(placed->column - span, w.column, w.columns);
             column <= clamp(placed->column + span, w.column, w.columns); column++) {
            double distance =
                fmax(fabs(placed->column - column) * across, fabs(placed->row - row) * up) / size;
            if (distance > reach)
                continue;
            struct pixel p = pixel_at(places, row, column);
            bool steep = distance < FLUX_REACH && halo->core < FLUX_REACH * size;
            kappa[(size_t)(row - w.row) * w.columns + column - w.column] +=
                (steep ? mean_by_flux(halo, &p) : mean_by_points(halo, &p)) -
                (is_centred(placed, row, column) ? 0 : kappa_at(halo, &p, 0, 0));
        }
}

bool pixel_mass_integrate(const struct lens_resident *model, const double *parameters,
                          const struct pixel_places *places, struct lens_window window, bool rough,
                          double *kappa)
{
    struct placed_halo *halos = malloc(((size_t)model->halo_count + 1) * sizeof *halos);
    int count = 0;
    if (!halos)
        return false;
    for (int h = 0; h < model->halo_count; h++) {
        struct lens_halo halo = lens_row_halo(model, parameters, h);
        if (model->planes[model->plane_of_halo[h]].z != model->z_lens)
            continue;
        halos[count].halo = lens_single_of(&halo);
        locate(places, window, &halos[count++]);
    }
    leave_out_centres(halos, count, places, window, kappa);
    for (int h = 0; h < count; h++)
        integrate_halo(&halos[h], places, window, rough ? ROUGH_REACH : REACH, kappa);
    for (int row = 0; row < window.rows; row++)
        for (int column = 0; column < window.columns; column++) {
            struct pixel p = pixel_at(places, window.row + row, window.column + column);
            *kappa++ *= fabs(signed_area(&p));
        }
    free(halos);
    return true;
}
