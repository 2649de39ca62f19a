#include "lens/maps/plan.h"

#include "lens/maps/rounding.h"
#include "lens/maps/tree_rule.h"

#include <float.h>
#include <stdlib.h>
#include <string.h>

/* Writing a pixel costs about two pairs, and testing it at one efficiency about four. */
static double pixel_work(const struct lens_map *map)
{
    double sum = lens_halos_cost(map->halos, map->halo_count);
    return (map->derivatives ? 2 : 1) * sum + 2 + 4.0 * map->efficiency_count;
}

double lens_map_work(const struct lens_map *map)
{
    if (map->summation == LENS_TREE && lens_tree_pays(map))
        return lens_tree_work(map);
    return (double)map->grid.nx * map->grid.ny * pixel_work(map);
}

static void *copy_of(const void *data, size_t bytes)
{
    void *copy = calloc(bytes + 1, 1);
    return copy && bytes ? memcpy(copy, data, bytes) : copy;
}

/* kinds[h] < 0 leaves halo h out. */
static struct lens_set group_by_kind(int *index, const int *kinds, int count)
{
    struct lens_set set = {.index = index};
    int size = 0;
    for (int kind = 0; kind < LENS_KINDS; kind++) {
        for (int h = 0; h < count; h++)
            if (kinds[h] == kind)
                index[size++] = h;
        set.begin[kind + 1] = size;
    }
    return set;
}

static int compare_amplitudes(const void *a, const void *b, void *context)
{
    const struct lens_shape *shapes = context;
    int first = *(const int *)a, second = *(const int *)b;
    double excess = shapes[first].amplitude - shapes[second].amplitude;
    return excess != 0 ? (excess > 0) - (excess < 0) : first - second;
}

static double einstein_radius(const struct lens_halo *halo)
{
    return (lens_kind_of(halo->profile) == LENS_KIND_sie ? 4 : 6) * lens_halo_strength(halo);
}

/* The share of a cluster's pixels that an error adds to the recompute, over that error in pixels.
 */
#define SELECTED_PER_ERROR 32

/* A cluster's few main halos make most of the bound on its error. Marks with 1 in `chosen` those
 * that cost less in doubles than the pixels that this saves from the recompute. */
static void choose_main_halos(const struct lens_plan *plan, const int *kinds, double pixel,
                              int *chosen)
{
    enum { MOST = 8, USUAL_DISTANCE = 30 };
    double cost = lens_halos_cost(plan->map.halos, plan->map.halo_count), affordable = cost / 40;
    for (int round = 0; round < MOST; round++) {
        double total = 0, most = 0;
        int worst = 0;
        for (int h = 0; h < plan->map.halo_count; h++) {
            const struct lens_shape *shape = &plan->shapes[h];
            double error =
                chosen[h] || !lens_kind_is_plain(kinds[h])
                    ? 0
                    : shape->amplitude * shape->roundings * fmin(shape->extent / USUAL_DISTANCE, 1);
            total += error;
            worst = error > most ? h : worst;
            most = fmax(most, error);
        }
        double saved = SELECTED_PER_ERROR * most * FLT_EPSILON / 2 / pixel * cost;
        if (most <= total / 10 || (affordable -= lens_kind_cost(kinds[worst])) < 0 ||
            saved < plan->map.double_penalty * lens_kind_cost(kinds[worst]))
            return;
        chosen[worst] = 1;
    }
}

/* Gives single precision every halo whose worst-case error still fits in half of E, and the rough
 * root those that fit in a further tenth. The remainder of E is for rounding in the sum. `reach` is
 * the largest offset that is rounded to a float, and `pixel` the least half side of a square. */
static void assign_precisions(struct lens_plan *plan, int *kinds, double reach, double pixel)
{
    int count = plan->map.halo_count;
    double budget = LENS_SINGLE_ERROR / 2, rough_budget = LENS_SINGLE_ERROR / 10;
    int *fine = kinds + count;
    if (plan->map.precision == LENS_MIXED && plan->map.criteria == LENS_BY_BOUND)
        choose_main_halos(plan, kinds, pixel, fine);
    for (int h = 0; h < count; h++) {
        const struct lens_shape *shape = &plan->shapes[h];
        double closest = fmax(lens_square_reach(einstein_radius(&plan->map.halos[h])), pixel);
        double error = shape->amplitude * shape->conditioning * FLT_EPSILON * (4 + reach / closest);
        double rough_error = shape->amplitude * LENS_ROUGH_ERROR;
        bool main_halo = fine[h];
        fine[h] = -1;
        if (main_halo || shape->linear || !lens_kind_is_plain(kinds[h]) || error > budget) {
            fine[h] = kinds[h];
            kinds[h] = -1;
            continue;
        }
        budget -= error;
        if (kinds[h] == LENS_KIND_sie && rough_error <= fmin(rough_budget, 1e-6)) {
            rough_budget -= rough_error;
            kinds[h] = LENS_KIND_faint_sie;
        }
    }
    plan->coarse = group_by_kind(plan->indices + count, kinds, count);
    for (int kind = 0; kind < LENS_KINDS; kind++)
        qsort_r(plan->indices + count + plan->coarse.begin[kind],
                plan->coarse.begin[kind + 1] - plan->coarse.begin[kind], sizeof(int),
                compare_amplitudes, plan->shapes);
    plan->fine = group_by_kind(plan->indices + 2 * (size_t)count, fine, count);
    for (int h = 0; h < count; h++)
        kinds[h] = lens_max(kinds[h], fine[h]);
    plan->all = group_by_kind(plan->indices, kinds, count);
}

static struct lens_plan *plan_halos(const struct lens_map *map, double reach, double pixel)
{
    static const double unit_efficiency = 1;
    struct lens_plan *plan = calloc(1, sizeof *plan);
    if (!plan)
        return NULL;
    size_t count = (size_t)map->halo_count;
    plan->map = *map;
    plan->serial = lens_next_serial();
    plan->map.efficiency_count = lens_max(map->efficiency_count, 1);
    plan->map.efficiencies = copy_of(map->efficiency_count ? map->efficiencies : &unit_efficiency,
                                     plan->map.efficiency_count * sizeof(double));
    plan->map.halos = copy_of(map->halos, count * sizeof *map->halos);
    plan->table = (struct lens_table){calloc(TABLE_ROWS * count + 1, sizeof(double)), (int)count};
    plan->shapes = calloc(count + 1, sizeof *plan->shapes);
    plan->distant = calloc(count + 1, sizeof *plan->distant);
    plan->indices = calloc(3 * count + 1, sizeof(int));
    int *kinds = calloc(2 * count + 1, sizeof(int));
    if (!plan->map.efficiencies || !plan->map.halos || !plan->table.values || !plan->shapes ||
        !plan->distant || !plan->indices || !kinds) {
        free(kinds);
        lens_plan_destroy(plan);
        return NULL;
    }
    for (int h = 0; h < map->halo_count; h++) {
        lens_table_store(plan->table, h, &map->halos[h]);
        plan->shapes[h] = lens_halo_shape(&map->halos[h]);
        kinds[h] = lens_kind_of(map->halos[h].profile);
        if (kinds[h] == LENS_KIND_sis)
            kinds[h] = LENS_KIND_sie;
        if (kinds[h] == LENS_KIND_dpie)
            plan->distant[h] = dpie_distant_beyond(&map->halos[h]);
        if (kinds[h] == LENS_KIND_dpie && map->halos[h].ellipticity == 0)
            kinds[h] = LENS_KIND_round_dpie;
    }
    assign_precisions(plan, kinds, reach, pixel);
    free(kinds);
    return plan;
}

struct lens_plan *lens_plan_for_points(const struct lens_map *map)
{
    double x = 0, y = 0, reach = 0;
    for (int h = 0; h < map->halo_count; h++) {
        x += map->halos[h].x / map->halo_count;
        y += map->halos[h].y / map->halo_count;
    }
    for (int h = 0; h < map->halo_count; h++)
        reach = fmax(reach, fmax(fabs(map->halos[h].x - x), fabs(map->halos[h].y - y)));
    struct lens_plan *plan = plan_halos(map, reach / 2, 0);
    if (plan) {
        plan->anchor_x = x;
        plan->anchor_y = y;
        /* Scattered points have no neighbours for the delta tests. */
        bool single = map->precision == LENS_SINGLE && !map->derivatives;
        plan->arithmetic = single ? LENS_SINGLE : LENS_DOUBLE;
    }
    return plan;
}

static double *axis_points(double min, double max, int count)
{
    double *points = malloc(((size_t)count + 2) * sizeof *points);
    for (int i = -1; points && i <= count; i++)
        points[i + 1] = lens_axis_point(min, max, count, i);
    return points ? points + 1 : NULL;
}

/* The points of an axis within `reach` of `centre`; first > last if there are none. */
static void span(double centre, double reach, double min, double step, int count, int *first,
                 int *last)
{
    reach = fmax(reach, step);
    *first = (int)fmin(fmax(ceil((centre - reach - min) / step), 0), count);
    *last = (int)fmax(fmin(floor((centre + reach - min) / step), count - 1), -1);
}

static void place_squares(struct lens_plan *plan)
{
    const struct lens_grid *grid = &plan->map.grid;
    lens_rounding_prepare(plan);
    for (int h = 0; h < plan->map.halo_count; h++) {
        const struct lens_halo *halo = &plan->map.halos[h];
        double reach = plan->criteria.tests == LENS_BY_BOUND
                           ? plan->roundings[h].reach
                           : lens_square_reach(einstein_radius(halo));
        struct lens_square square;
        span(halo->x, reach, grid->xmin, plan->criteria.step_x, grid->nx, &square.x0, &square.x1);
        span(halo->y, reach, grid->ymin, plan->criteria.step_y, grid->ny, &square.y0, &square.y1);
        if (reach > 0 && !plan->shapes[h].linear && square.x0 <= square.x1 &&
            square.y0 <= square.y1)
            plan->squares[plan->square_count++] = square;
    }
}

/* A band is whole rows of about LENS_BAND_BYTES, or less if that is too much work for one slice. */
static void size_bands(struct lens_plan *plan)
{
    const struct lens_map *map = &plan->map;
    double work = lens_map_work(map) / map->grid.nx / map->grid.ny;
    int pixels =
        (int)fmin(LENS_BAND_BYTES / (double)lens_map_pixel_bytes(map), LENS_SLICE_PAIRS / work);
    plan->band_rows = lens_max(pixels / map->grid.nx, 1);
    plan->band_columns = map->grid.nx;
    if (pixels < map->grid.nx && !plan->uses_tree)
        plan->band_columns = lens_max(pixels / LENS_PATCH_COLUMNS, 1) * LENS_PATCH_COLUMNS;
    /* The tree repeats some work for boxes that a band's edge cuts. */
    for (int box = TREE_BOX; plan->uses_tree && box > 1; box /= 2)
        if (plan->band_rows >= box) {
            plan->band_rows -= plan->band_rows % box;
            break;
        }
    if (map->band_rows > 0)
        plan->band_rows = lens_min(plan->band_rows, map->band_rows);
}

struct lens_plan *lens_plan_new(const struct lens_map *map)
{
    const struct lens_grid *grid = &map->grid;
    double step_x = lens_grid_step_x(grid), step_y = lens_grid_step_y(grid);
    double pixel = fmin(step_x, step_y);
    struct lens_plan *plan = plan_halos(map, fmax(step_x, step_y) * LENS_PATCH_COLUMNS / 2, pixel);
    if (!plan)
        return NULL;
    plan->x = axis_points(grid->xmin, grid->xmax, grid->nx);
    plan->y = axis_points(grid->ymin, grid->ymax, grid->ny);
    plan->squares = calloc((size_t)map->halo_count + 1, sizeof *plan->squares);
    plan->roundings = calloc((size_t)map->halo_count + 1, sizeof *plan->roundings);
    if (!plan->x || !plan->y || !plan->squares || !plan->roundings) {
        lens_plan_destroy(plan);
        return NULL;
    }
    plan->criteria = lens_criteria_for(step_x, step_y, map->criteria);
    plan->arithmetic = map->precision;
    if (map->derivatives || map->summation == LENS_TREE ||
        (map->precision == LENS_MIXED && pixel <= lens_finest_pixel(&plan->criteria)))
        plan->arithmetic = LENS_DOUBLE;
    plan->uses_tree = map->summation == LENS_TREE && lens_tree_pays(map);
    plan->tolerance_is_safe = map->summation != LENS_TREE || map->derivatives ||
                              lens_tree_rounding_is_safe(map, plan->shapes);
    if (plan->arithmetic == LENS_MIXED)
        place_squares(plan);
    size_bands(plan);
    return plan;
}

void lens_plan_destroy(struct lens_plan *plan)
{
    if (!plan)
        return;
    if (plan->release)
        plan->release(plan->attachment);
    free((void *)plan->map.efficiencies);
    free((void *)plan->map.halos);
    free(plan->table.values);
    free(plan->shapes);
    free(plan->distant);
    free(plan->indices);
    free(plan->x ? plan->x - 1 : NULL);
    free(plan->y ? plan->y - 1 : NULL);
    free(plan->squares);
    free(plan->roundings);
    free(plan);
}

struct lens_window lens_plan_band(const struct lens_plan *plan, int row, int column)
{
    const struct lens_grid *grid = &plan->map.grid;
    int rows = column > 0 ? 1 : plan->band_rows;
    return (struct lens_window){row, lens_max(lens_min(rows, grid->ny - row), 0), column,
                                lens_min(plan->band_columns, grid->nx - column)};
}

struct lens_window lens_plan_next(const struct lens_plan *plan, struct lens_window band)
{
    if (band.column + band.columns < plan->map.grid.nx)
        return lens_plan_band(plan, band.row, band.column + band.columns);
    return lens_plan_band(plan, band.row + band.rows, 0);
}

bool lens_plan_near_singularity(const struct lens_plan *plan, double x, double y, double reach)
{
    for (int h = 0; h < plan->map.halo_count; h++) {
        double dx = plan->map.halos[h].x - x, dy = plan->map.halos[h].y - y;
        if (plan->shapes[h].singular && plan->shapes[h].amplitude > 0 &&
            dx * dx + dy * dy <= reach * reach)
            return true;
    }
    return false;
}
