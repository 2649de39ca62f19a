#include "lens/maps/tree_rule.h"

#include <float.h>

/* Interpolating a halo of amplitude A on n nodes errs by at most ERROR_FACTOR A rho^-n, where rho
 * belongs to the largest Bernstein ellipse that is free of the formula's singularities. The worst
 * that sweeps have found is 0.7. */
#define ERROR_FACTOR 1.0

/* Doubles hardly round, unless the tolerance is at its least, so interpolation takes more of it. */
static double budget_of(const struct lens_map *map)
{
    return TREE_INTERPOLATION_SHARE * map->tolerance *
           (!map->float_output && map->tolerance >= 1e-8 ? 2 : 1);
}

/* The errors of halos that lie together add with one sign, and those of different districts of the
 * map as if at random. */
enum { DISTRICTS = 16 };

struct crowding {
    int counts[DISTRICTS * DISTRICTS];
    double amplitudes[DISTRICTS * DISTRICTS];
    int occupied;
};

static int district_of(const struct lens_map *map, int halo)
{
    const struct lens_grid *g = &map->grid;
    double size = fmax(g->xmax - g->xmin, g->ymax - g->ymin) / (DISTRICTS - 2) + DBL_MIN;
    double column = 1 + (map->halos[halo].x - g->xmin) / size,
           row = 1 + (map->halos[halo].y - g->ymin) / size;
    return (int)fmin(fmax(row, 0), DISTRICTS - 1) * DISTRICTS +
           (int)fmin(fmax(column, 0), DISTRICTS - 1);
}

static void add_to_district(struct crowding *crowding, int district, double amplitude)
{
    crowding->occupied += crowding->counts[district]++ == 0;
    crowding->amplitudes[district] += amplitude;
}

int lens_tree_order(const struct lens_map *map)
{
    struct crowding crowding = {{0}};
    double total = 0;
    for (int h = 0; h < map->halo_count; h++) {
        double amplitude = lens_kind_is_plain(lens_kind_of(map->halos[h].profile))
                               ? 6 * lens_halo_strength(&map->halos[h])
                               : fmin(lens_halo_shape(&map->halos[h]).amplitude, 1000);
        add_to_district(&crowding, district_of(map, h), amplitude);
        total += amplitude;
    }
    total /= sqrt(lens_max(crowding.occupied, 1));
    /* Aim at rho = 5, which makes a round halo far at 0.8 of a box's width from its edge. */
    double needed = log(ERROR_FACTOR * total / budget_of(map)) / log(5);
    return (int)fmin(fmax(4 * round(needed / 4), 8), TREE_MAX_ORDER);
}

void lens_tree_separations(const struct lens_map *map, const struct lens_shape *shapes, int order,
                           double *separations)
{
    struct crowding crowding = {{0}};
    for (int h = 0; h < map->halo_count; h++)
        add_to_district(&crowding, district_of(map, h), shapes[h].amplitude);
    for (int h = 0; h < map->halo_count; h++) {
        /* Half of a district's budget is split evenly, and half by strength. */
        int district = district_of(map, h);
        double amplitude = shapes[h].amplitude;
        double share = (1.0 / crowding.counts[district] +
                        amplitude / (crowding.amplitudes[district] + DBL_MIN)) /
                       2;
        double allowed = budget_of(map) * share / sqrt(crowding.occupied);
        double rho = fmax(pow(ERROR_FACTOR * amplitude / allowed, 1.0 / order), 1.3);
        separations[h] = amplitude > 0 ? shapes[h].remoteness * (rho + 1 / rho) / 2 : 0;
    }
}

/* Whether, on every line of the box along its first axis, the singularities lie outside the
 * Bernstein ellipse of semi-major axis `separation`. That axis is the sum of the distances from the
 * line's two ends to the centre, in the halo's metric, over the line's length. The sum is convex
 * across the box, and its least value is found as a reflected ray's. */
static bool far_along(struct lens_metric metric, double softening, struct tree_box box,
                      double separation)
{
    double skew = metric.xy / metric.yy, slope = metric.xx - metric.xy * skew;
    double floor0 = slope * box.x0 * box.x0 + softening, best0 = -skew * box.x0;
    double floor1 = slope * box.x1 * box.x1 + softening, best1 = -skew * box.x1;
    double height0 = sqrt(floor0), height1 = sqrt(floor1);
    double y = (best0 * height1 + best1 * height0) / (height0 + height1);
    y = y < box.y0 ? box.y0 : y > box.y1 ? box.y1 : y;
    double sum = sqrt(floor0 + metric.yy * (y - best0) * (y - best0)) +
                 sqrt(floor1 + metric.yy * (y - best1) * (y - best1));
    double needed = separation * (box.x1 - box.x0);
    return sum * sum >= needed * needed * metric.xx;
}

static bool far_both_ways(struct lens_metric metric, double softening, struct tree_box box,
                          double separation)
{
    struct tree_box turned = {box.y0, box.y1, box.x0, box.x1};
    struct lens_metric swapped = {metric.yy, metric.xy, metric.xx};
    return far_along(metric, softening, box, separation) &&
           far_along(swapped, softening, turned, separation);
}

bool lens_tree_is_far(const struct lens_map *map, const struct lens_shape *shapes, int halo,
                      double separation, const struct tree_box *box)
{
    const struct lens_shape *shape = &shapes[halo];
    double x = map->halos[halo].x, y = map->halos[halo].y;
    struct tree_box offset = {box->x0 - x, box->x1 - x, box->y0 - y, box->y1 - y};
    return separation == 0 ||
           (far_both_ways(shape->metric, shape->softening, offset, separation) &&
            (!shape->also_round ||
             far_both_ways((struct lens_metric){1, 0, 1}, shape->softening, offset, separation)));
}

double lens_tree_work(const struct lens_map *map)
{
    const struct lens_grid *grid = &map->grid;
    if (grid->nx < 2 || grid->ny < 2)
        return INFINITY;
    double order = lens_tree_order(map), cost = lens_halos_cost(map->halos, map->halo_count);
    double aspect = lens_grid_step_x(grid) / lens_grid_step_y(grid);
    /* A halo stays near to about three boxes each way, and to more of boxes that are oblong. */
    double near_x = 3 * fmax(1, 1 / aspect), near_y = 3 * fmax(1, aspect);
    double work =
        cost * fmin(grid->nx, near_x * TREE_LEAST_BOX) * fmin(grid->ny, near_y * TREE_LEAST_BOX);
    for (int size = TREE_LEAST_BOX; size < 2 * lens_max(grid->nx, grid->ny); size *= 2) {
        double boxes = fmin(lens_divide_up(grid->nx, size), 2 * near_x) *
                       fmin(lens_divide_up(grid->ny, size), 2 * near_y);
        work += boxes * (cost * order * order + 100.0 * map->halo_count);
    }
    double boxes = (double)lens_divide_up(grid->nx, TREE_BOX) * lens_divide_up(grid->ny, TREE_BOX);
    double rows = fmin(grid->ny, TREE_BOX);
    work += boxes * (rows * TREE_BOX * (2 + order / 6) + order * order * (order + TREE_BOX) / 4);
    return work * (map->derivatives ? 2 : 1);
}

bool lens_tree_pays(const struct lens_map *map)
{
    double per_pixel = lens_halos_cost(map->halos, map->halo_count) + 2;
    per_pixel *= map->derivatives ? 2 : 1;
    return lens_tree_work(map) < 0.45 * per_pixel * map->grid.nx * map->grid.ny;
}

static double rounding_of(const struct lens_map *map, double largest)
{
    double rounding = 64 * DBL_EPSILON * largest;
    if (map->float_output && largest > 0)
        rounding += ldexp(FLT_EPSILON / 2, ilogb(largest));
    return rounding;
}

static bool rounding_fits(const struct lens_map *map, double largest)
{
    return sqrt(2) * rounding_of(map, largest) <= (1 - TREE_INTERPOLATION_SHARE) * map->tolerance;
}

bool lens_tree_rounding_is_safe(const struct lens_map *map, const struct lens_shape *shapes)
{
    const struct lens_grid *grid = &map->grid;
    double bound = 0;
    for (int h = 0; h < map->halo_count; h++) {
        const struct lens_halo *halo = &map->halos[h];
        bound += shapes[h].amplitude;
        if (shapes[h].linear)
            bound += (fabs(halo->kappa) + fabs(halo->gamma)) *
                     hypot(fmax(grid->xmax - halo->x, halo->x - grid->xmin),
                           fmax(grid->ymax - halo->y, halo->y - grid->ymin));
    }
    return rounding_fits(map, bound);
}

bool lens_tree_check_rounding(const struct lens_map *map, double largest, struct fault *fault)
{
    if (rounding_fits(map, largest))
        return true;
    return fail(fault, FAULT_TOLERANCE,
                "tolerance %g cannot be met: gradients reach %.4g arcsec, which %s rounds by %.2g; "
                "ask for %sa larger tolerance",
                map->tolerance, largest, map->float_output ? "dtype f32" : "dtype f64",
                rounding_of(map, largest), map->float_output ? "f64 or " : "");
}
