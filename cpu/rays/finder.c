#include "cpu/rays/finder.h"

#include "cpu/maps/maps.h"
#include "cpu/rays/tracer.h"
#include "lens/chi2/walk.h"

#include <stdlib.h>

#define LEAST_CELL 2e-6 /* arcsec, half a side */
#define NOMINATING 1e-4 /* the tolerance of the map, in its pixels */
#define SAME_IMAGE 1e-5 /* arcsec */
enum { MAX_CELLS = 1 << 19, SURVEY_SIDE = 64 };

struct cell {
    double x, y, half_x, half_y;
};

struct finder {
    struct lens_plan *plan;
    struct lens_source source;
    struct lens_window band;
    struct cell *pending;
    int pending_count, pending_capacity, visited;
    struct found_image images[FINDER_MAX_IMAGES];
    int image_count;
    struct tracer *tracer; /* NULL for one plane */
    double z, focus;
};

/* The misses of up to SURVEY_SIDE points. The tracer keeps the crossings of the first. */
static void find_misses(const struct finder *finder, const struct cpu_engine *cpu,
                        const double (*xy)[2], int count, struct lens_corner *misses)
{
    struct lens_source source = finder->source;
    if (finder->tracer) {
        struct lens_sight sights[SURVEY_SIDE] = {{0}};
        struct lens_traced rays[SURVEY_SIDE];
        double focuses[SURVEY_SIDE] = {0};
        for (int i = 0; i < count; i++) {
            sights[i] = (struct lens_sight){xy[i][0], xy[i][1], finder->z};
            focuses[i] = finder->focus;
        }
        tracer_follow(finder->tracer, sights, focuses, count, false, rays);
        for (int i = 0; i < count; i++)
            misses[i] = (struct lens_corner){rays[i].x - source.x, rays[i].y - source.y};
        return;
    }
    double g[SURVEY_SIDE][2];
    cpu_points(cpu, finder->plan, LENS_DOUBLE, false, &(struct engine_points){xy[0], count, g[0]});
    for (int i = 0; i < count; i++)
        misses[i] = (struct lens_corner){xy[i][0] - source.efficiency * g[i][0] - source.x,
                                         xy[i][1] - source.efficiency * g[i][1] - source.y};
}

static bool fail_degenerate(struct fault *fault)
{
    return fail(fault, FAULT_LIMIT,
                "the images of this source cannot be counted: it may be exactly behind a round "
                "lens, which makes a ring");
}

static bool push(struct finder *finder, struct cell cell, struct fault *fault)
{
    if (++finder->visited > MAX_CELLS + finder->plan->map.halo_count)
        return fail_degenerate(fault);
    if (finder->pending_count == finder->pending_capacity) {
        int capacity = 2 * finder->pending_capacity + 256;
        struct cell *grown = realloc(finder->pending, capacity * sizeof *grown);
        if (!grown)
            return fail_memory(fault);
        finder->pending = grown;
        finder->pending_capacity = capacity;
    }
    finder->pending[finder->pending_count++] = cell;
    return true;
}

/* Images lie within the sum of all deflections of the source, or further if sheets and shears
 * magnify: by the eigenvalue of their joint Jacobian that is nearest to 0. */
static double image_reach(const struct lens_plan *plan, struct lens_source source,
                          double *strongest)
{
    double k = source.efficiency, reach = 1;
    struct lens_metric a = {1, 0, 1};
    *strongest = 0;
    for (int h = 0; h < plan->map.halo_count; h++) {
        const struct lens_halo *halo = &plan->map.halos[h];
        if (lens_kind_of(halo->profile) == LENS_KIND_point) { /* it always has an image beside it */
            reach += 2 * sqrt(k) * halo->core + lens_norm(source.x - halo->x, source.y - halo->y);
            *strongest = INFINITY;
            continue;
        }
        reach += k * plan->shapes[h].amplitude;
        *strongest = fmax(*strongest, k * plan->shapes[h].amplitude);
        if (!plan->shapes[h].linear)
            continue;
        struct lens_metric sheet = shear_hessian(halo);
        a = (struct lens_metric){a.xx - k * sheet.xx, a.xy - k * sheet.xy, a.yy - k * sheet.yy};
        reach += k * (fabs(halo->kappa) + fabs(halo->gamma)) *
                 lens_norm(source.x - halo->x, source.y - halo->y);
    }
    double weakest = fabs(fabs(a.xx + a.yy) / 2 - lens_norm((a.xx - a.yy) / 2, a.xy));
    return fmin(reach / weakest, LENS_MAX_COORDINATE / 2);
}

/* That bound is generous, so a survey shrinks it to where the miss is small enough to matter. */
static struct lens_grid choose_field(const struct finder *finder, const struct cpu_engine *cpu,
                                     int nx, int ny)
{
    struct lens_source source = finder->source;
    double strongest, reach = image_reach(finder->plan, source, &strongest);
    double step = 2 * reach / (SURVEY_SIDE - 1);
    struct lens_grid field = {
        nx, ny, source.x - step, source.x + step, source.y - step, source.y + step};
    for (int row = 0; row < SURVEY_SIDE; row++) {
        double xy[SURVEY_SIDE][2];
        struct lens_corner misses[SURVEY_SIDE];
        for (int i = 0; i < SURVEY_SIDE; i++) {
            xy[i][0] = source.x - reach + i * step;
            xy[i][1] = source.y - reach + row * step;
        }
        find_misses(finder, cpu, xy, SURVEY_SIDE, misses);
        for (int i = 0; i < SURVEY_SIDE; i++) {
            if (lens_norm(misses[i].x, misses[i].y) > 2 * step + strongest)
                continue;
            field.xmin = fmin(field.xmin, xy[i][0] - step);
            field.xmax = fmax(field.xmax, xy[i][0] + step);
            field.ymin = fmin(field.ymin, xy[i][1] - step);
            field.ymax = fmax(field.ymax, xy[i][1] + step);
        }
    }
    return field;
}

/* A galaxy smaller than a pixel leaves no mark on the map, so each gets a cell of its own. */
static bool push_centres(struct finder *finder, struct fault *fault)
{
    const struct lens_plan *plan = finder->plan;
    for (int h = 0; h < plan->map.halo_count; h++) {
        const struct lens_halo *halo = &plan->map.halos[h];
        struct cell cell = {halo->x, halo->y, 2 * plan->criteria.step_x, 2 * plan->criteria.step_y};
        if (!plan->shapes[h].linear && lens_grid_contains(&plan->map.grid, halo->x, halo->y) &&
            !push(finder, cell, fault))
            return false;
    }
    return true;
}

/* Makes the plan, over the whole sky if need be. */
static bool make_plan(struct finder *finder, const struct cpu_engine *cpu,
                      const struct lens_map *map, bool whole_sky, struct fault *fault)
{
    /* The map only nominates cells, so the tree is as good as any sum. */
    struct lens_map coarse = {.grid = map->grid,
                              .summation = LENS_TREE,
                              .tolerance = 1e-7,
                              .halos = map->halos,
                              .halo_count = map->halo_count};
    if (whole_sky) {
        finder->plan = lens_plan_for_points(&coarse);
        if (!finder->plan)
            return fail_memory(fault);
        coarse.grid = choose_field(finder, cpu, map->grid.nx, map->grid.ny);
        lens_plan_destroy(finder->plan);
    }
    coarse.tolerance =
        fmin(fmax(NOMINATING * fmin(lens_grid_step_x(&coarse.grid), lens_grid_step_y(&coarse.grid)),
                  coarse.tolerance),
             1e-3);
    finder->plan = lens_plan_new(&coarse);
    if (!finder->plan)
        return fail_memory(fault);
    finder->plan->tolerance_is_safe = true;
    return true;
}

struct finder *finder_new(struct engine *engine, const struct lens_map *map, bool whole_sky,
                          struct lens_source source, struct fault *fault)
{
    struct finder *finder = calloc(1, sizeof *finder);
    if (!finder) {
        fail_memory(fault);
        return NULL;
    }
    finder->source = source;
    if (make_plan(finder, engine->host, map, whole_sky, fault) && push_centres(finder, fault)) {
        finder->band = lens_plan_band(finder->plan, 0, 0);
        return finder;
    }
    finder_destroy(finder);
    return NULL;
}

static bool push_grid(struct finder *finder, struct fault *fault)
{
    const struct lens_plan *plan = finder->plan;
    double half_x = plan->criteria.step_x / 2, half_y = plan->criteria.step_y / 2;
    for (int row = 1; row < plan->map.grid.ny; row++)
        for (int i = 1; i < plan->map.grid.nx; i++)
            if (!push(finder,
                      (struct cell){plan->x[i] - half_x, plan->y[row] - half_y, half_x, half_y},
                      fault))
                return false;
    return true;
}

static bool aim_tracer(struct finder *finder, struct lens_sight source, struct fault *fault)
{
    const struct tracer *tracer = finder->tracer;
    finder->z = source.z;
    finder->focus = tracer_focus(&tracer->cosmology, source.z);
    finder->source = (struct lens_source){
        source.x, source.y, tracer->planes[0].depth * (tracer->planes[0].focus - finder->focus)};
    return lens_is_behind(tracer->planes[0], finder->focus) ||
           fail(fault, FAULT_INVALID, "a source at redshift %g is not behind the lens at %g",
                source.z, tracer->model->planes[0].z);
}

struct finder *finder_through(struct engine *engine, const struct lens_resident *model,
                              const double *parameters, struct lens_sight source,
                              const struct lens_grid *field, struct fault *fault)
{
    struct finder *finder = calloc(1, sizeof *finder);
    struct lens_halo *halos = calloc((size_t)model->halo_count + 1, sizeof *halos);
    struct lens_map map = {.halos = halos, .halo_count = model->halo_count};
    if (field)
        map.grid = *field;
    map.grid.nx = map.grid.ny = SURVEY_SIDE;
    if (finder)
        finder->tracer = calloc(1, sizeof *finder->tracer + tracer_bytes(model));
    bool ok = finder && finder->tracer && halos
                  ? tracer_prepare(finder->tracer, engine->host->kernels, model, parameters,
                                   finder->tracer + 1, fault) &&
                        aim_tracer(finder, source, fault) &&
                        lens_resident_halos(model, parameters, halos, fault) &&
                        make_plan(finder, engine->host, &map, !field, fault) &&
                        push_grid(finder, fault)
                  : fail_memory(fault);
    free(halos);
    if (ok)
        return finder;
    finder_destroy(finder);
    return NULL;
}

/* Whether the source is within the cell's own size of it, in the source plane. */
static bool cell_is_close(const struct lens_cell *cell, struct lens_source source)
{
    struct lens_corner low = lens_cell_corner(cell, 0, source), high = low;
    for (int corner = 1; corner < 4; corner++) {
        struct lens_corner at = lens_cell_corner(cell, corner, source);
        low = (struct lens_corner){fmin(low.x, at.x), fmin(low.y, at.y)};
        high = (struct lens_corner){fmax(high.x, at.x), fmax(high.y, at.y)};
    }
    return fmax(fmax(low.x, -high.x), fmax(low.y, -high.y)) <= fmax(high.x - low.x, high.y - low.y);
}

static bool nominate(struct finder *finder, struct cpu_engine *cpu, struct fault *fault)
{
    struct lens_plan *plan = finder->plan;
    struct cpu_corners corners;
    if (!cpu_corners_compute(cpu, plan, finder->band, &corners, fault))
        return false;
    for (int block = 0; block < lens_block_count(corners.window); block++) {
        struct lens_bounds bounds;
        struct lens_window cells = cpu_corners_block(cpu, plan, &corners, block, &bounds);
        double margin =
            plan->criteria.step_x + plan->criteria.step_y +
            finder->source.efficiency * fmax(bounds.gx1 - bounds.gx0, bounds.gy1 - bounds.gy0);
        if (!lens_bounds_admit(&bounds, finder->source, margin))
            continue;
        for (int i = 0; i < cells.rows * cells.columns; i++) {
            struct lens_cell cell = cpu_corners_cell(plan, &corners, cells.row + i / cells.columns,
                                                     cells.column + i % cells.columns);
            struct cell close = {(cell.x0 + cell.x1) / 2, (cell.y0 + cell.y1) / 2,
                                 (cell.x1 - cell.x0) / 2, (cell.y1 - cell.y0) / 2};
            if (cell_is_close(&cell, finder->source) && !push(finder, close, fault))
                return false;
        }
    }
    finder->band = lens_plan_next(plan, finder->band);
    return true;
}

static struct lens_point point_at(const struct finder *finder, const struct cpu_engine *cpu,
                                  double x, double y)
{
    if (finder->tracer) {
        struct lens_traced r;
        tracer_follow(finder->tracer, &(struct lens_sight){x, y, finder->z}, &finder->focus, 1,
                      false, &r);
        return (struct lens_point){
            x, y, r.x - finder->source.x, r.y - finder->source.y, r.a11, r.a12, r.a21, r.a22};
    }
    double xy[] = {x, y}, out[5];
    cpu_points(cpu, finder->plan, LENS_DOUBLE, true, &(struct engine_points){xy, 1, out});
    return lens_point_at(finder->source, x, y,
                         &(struct lens_field){out[0], out[1], out[2], out[3], out[4]});
}

/* At the tip of a cusp the miss is tiny all along a valley, and a walk stops anywhere in it. Plain
 * Newton steps go on to the image itself, to within what rounding allows. False if there is none.
 */
static bool polish(const struct finder *finder, const struct cpu_engine *cpu,
                   struct lens_point *point)
{
    const struct lens_metric flat = {0, 0, 0};
    if (lens_point_miss2(point) > 1e-14)
        return false;
    for (int i = 0; i < 40; i++) {
        *point = point_at(finder, cpu, point->x, point->y);
        struct lens_step step =
            lens_step_from(&(struct lens_goal){0, 0, 1, 1, 0}, point, flat, 1e9);
        point->x += step.x;
        point->y += step.y;
        if (step.limited || !(step.length < 0.1))
            return false;
        if (step.length < SAME_IMAGE / 8 && lens_point_miss2(point) < 1e-20)
            return true;
    }
    return false;
}

static bool solve(struct finder *finder, const struct cpu_engine *cpu, struct cell cell,
                  struct fault *fault)
{
    struct lens_point point = point_at(finder, cpu, cell.x, cell.y);
    struct lens_walk walk;
    lens_walk_begin(&walk, &(struct lens_goal){cell.x, cell.y, 1, 1, 0}, &point,
                    cell.half_x + cell.half_y);
    while (!walk.done) {
        point = point_at(finder, cpu, walk.next_x, walk.next_y);
        lens_walk_feed(&walk, &point);
    }
    bool found = polish(finder, cpu, &walk.at);
    double x = walk.at.x, y = walk.at.y;
    if (!found || !lens_grid_contains(&finder->plan->map.grid, x, y) ||
        lens_plan_near_singularity(finder->plan, x, y, LEAST_CELL))
        return true;
    for (int i = 0; i < finder->image_count; i++)
        if (lens_norm(finder->images[i].x - x, finder->images[i].y - y) < SAME_IMAGE)
            return true;
    if (finder->image_count == FINDER_MAX_IMAGES)
        return fail_degenerate(fault);
    point = point_at(finder, cpu, x, y);
    finder->images[finder->image_count++] =
        (struct found_image){x, y, lens_magnification(lens_point_det(&point))};
    return true;
}

/* The most that cores too small for a cell's samples to see can deflect within it. The cell was the
 * last to be sampled. */
static double hidden_deflection(const struct finder *finder, struct cell cell)
{
    const struct lens_plan *plan = finder->plan;
    double total = 0, size = fmax(cell.half_x, cell.half_y);
    for (int h = 0; h < plan->map.halo_count; h++) {
        const struct lens_halo *halo = &plan->map.halos[h];
        int plane = finder->tracer ? finder->tracer->model->plane_of_halo[h] : 0;
        const double *at = plane ? finder->tracer->crossings[plane] : (double[]){cell.x, cell.y};
        double reach = plane ? 4 : 1.5; /* the planes in front may stretch the cell */
        if (fabs(halo->x - at[0]) > reach * cell.half_x ||
            fabs(halo->y - at[1]) > reach * cell.half_y ||
            plan->shapes[h].softening > 4 * size * size)
            continue;
        /* An NFW cusp is gentle: its deflection falls to zero, about as the root of the radius. */
        bool cusp = !plan->shapes[h].singular && plan->shapes[h].softening == 0;
        total += plan->shapes[h].amplitude * (cusp ? fmin(1, 4 * sqrt(size / halo->core)) : 1);
    }
    return 2 * finder->source.efficiency * total;
}

/* The miss over a cell, as a linear part and what nine samples leave over. */
struct samples {
    struct lens_corner centre, along_x, along_y;
    struct lens_corner bends[9];
};

static struct samples sample(const struct finder *finder, const struct cpu_engine *cpu,
                             struct cell cell)
{
    static const double across[] = {0, -1, 1, 0, 0, -1, 1, -1, 1},
                        up[] = {0, 0, 0, -1, 1, -1, -1, 1, 1};
    double xy[9][2];
    struct lens_corner miss[9];
    for (int i = 0; i < 9; i++) {
        xy[i][0] = cell.x + across[i] * cell.half_x;
        xy[i][1] = cell.y + up[i] * cell.half_y;
    }
    find_misses(finder, cpu, xy, 9, miss);
    struct samples s = {.centre = miss[0],
                        .along_x = {(miss[2].x - miss[1].x) / 2, (miss[2].y - miss[1].y) / 2},
                        .along_y = {(miss[4].x - miss[3].x) / 2, (miss[4].y - miss[3].y) / 2}};
    for (int i = 0; i < 9; i++) {
        s.bends[i].x = miss[i].x - s.centre.x - across[i] * s.along_x.x - up[i] * s.along_y.x;
        s.bends[i].y = miss[i].y - s.centre.y - across[i] * s.along_x.y - up[i] * s.along_y.y;
    }
    return s;
}

/* Lengths across `edge`, in units of its length. */
static double bend_across(const struct samples *s, struct lens_corner edge)
{
    double most = 0;
    for (int i = 0; i < 9; i++)
        most = fmax(most, fabs(lens_cross(edge, s->bends[i])));
    return most;
}

static bool clear_across(const struct samples *s, struct lens_corner edge, double hidden)
{
    double gap = fabs(lens_cross(edge, s->centre)) - fabs(lens_cross(edge, s->along_x)) -
                 fabs(lens_cross(edge, s->along_y));
    return gap > 2 * bend_across(s, edge) + (hidden + 1e-12) * lens_norm(edge.x, edge.y);
}

static bool examine(struct finder *finder, const struct cpu_engine *cpu, struct cell cell,
                    struct fault *fault)
{
    struct samples s = sample(finder, cpu, cell);
    double hidden = hidden_deflection(finder, cell);
    if (clear_across(&s, s.along_x, hidden) || clear_across(&s, s.along_y, hidden) ||
        clear_across(&s, (struct lens_corner){-s.centre.y, s.centre.x}, hidden))
        return true;
    double bend = fmax(bend_across(&s, s.along_x), bend_across(&s, s.along_y));
    bool linear = hidden == 0 && bend < 0.1 * fabs(lens_cross(s.along_x, s.along_y));
    if (linear || fmax(cell.half_x, cell.half_y) < LEAST_CELL)
        return solve(finder, cpu, cell, fault);
    for (int i = 0; i < 4; i++) {
        struct cell quarter = {cell.x + (i & 1 ? 0.5 : -0.5) * cell.half_x,
                               cell.y + (i & 2 ? 0.5 : -0.5) * cell.half_y, cell.half_x / 2,
                               cell.half_y / 2};
        if (!push(finder, quarter, fault))
            return false;
    }
    return true;
}

static int brighter_first(const void *a, const void *b)
{
    double first = fabs(((const struct found_image *)a)->magnification);
    double second = fabs(((const struct found_image *)b)->magnification);
    return (first < second) - (first > second);
}

bool finder_step(struct finder *finder, struct engine *engine, bool *done, struct fault *fault)
{
    if (finder->pending_count == 0 && finder->band.rows > 0 &&
        !nominate(finder, engine->host, fault))
        return false;
    int allowance = 1 + (int)(LENS_SLICE_PAIRS / (256 * (lens_set_cost(&finder->plan->all) + 20)));
    for (; allowance > 0 && finder->pending_count > 0; allowance--)
        if (!examine(finder, engine->host, finder->pending[--finder->pending_count], fault))
            return false;
    *done = finder->pending_count == 0 && finder->band.rows == 0;
    if (*done)
        qsort(finder->images, finder->image_count, sizeof *finder->images, brighter_first);
    return true;
}

const struct found_image *finder_images(const struct finder *finder, int *count)
{
    *count = finder->image_count;
    return finder->images;
}

void finder_destroy(struct finder *finder)
{
    if (!finder)
        return;
    lens_plan_destroy(finder->plan);
    free(finder->pending);
    free(finder->tracer);
    free(finder);
}
