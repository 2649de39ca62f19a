/* Einstein radii, from a cluster's down to a star's. */
#include "client/lib/study.h"

#include "client/lib/outlines.h"
#include "lens/halos/single.h"

enum { SURVEY_SIDE = 512, SAMPLE_SIDE = 192, ZOOM_SIDE = 64, MOST_GROWTHS = 8, ZOOMED_HALOS = 8 };
#define ZOOM 8.0
#define SMALLEST 1e-7 /* arcsec */

static const struct outline *choose_outline(const struct outlines *outlines, const double *centre)
{
    const struct outline *lines = outlines->lines.items, *best = NULL;
    for (const struct outline *line = lines; line < lines + outlines->lines.count; line++)
        if (line->area > (best ? best->area : 0) &&
            (!centre || outline_contains(outlines, line, centre[0], centre[1])))
            best = line;
    return best;
}

static void widen(struct lens_grid *grid, double share)
{
    double x = share * (grid->xmax - grid->xmin), y = share * (grid->ymax - grid->ymin);
    *grid = (struct lens_grid){grid->nx,       grid->ny,       grid->xmin - x,
                               grid->xmax + x, grid->ymin - y, grid->ymax + y};
}

/* Widens the grid until it holds the line, and then fits it closely around that. */
static bool measure(struct study *study, const double *centre, double z, struct lens_grid *grid,
                    double *radius)
{
    for (int i = 0; i < MOST_GROWTHS; i++, widen(grid, 0.5)) {
        struct outlines outlines = {0};
        bool ok = study_outline(study, STUDY_TANGENTIAL, z, grid, &outlines);
        const struct outline *line = ok ? choose_outline(&outlines, centre) : NULL;
        bool done = !line || !line->open;
        *radius = line ? sqrt(line->area / LENS_PI) : 0;
        if (line && done) {
            const struct outline_vertex *v =
                (struct outline_vertex *)outlines.vertices.items + line->first;
            struct lens_grid box = {grid->nx,
                                    grid->ny,
                                    v->x - lens_grid_step_x(grid),
                                    v->x,
                                    v->y - lens_grid_step_y(grid),
                                    v->y};
            for (int j = 0; j < line->count; j++)
                box = (struct lens_grid){box.nx,
                                         box.ny,
                                         fmin(box.xmin, v[j].x),
                                         fmax(box.xmax, v[j].x),
                                         fmin(box.ymin, v[j].y),
                                         fmax(box.ymax, v[j].y)};
            *grid = box;
            widen(grid, 0.15);
        }
        outlines_clear(&outlines);
        if (done)
            return ok;
    }
    return study_fail(study, FAULT_LIMIT, "the tangential critical line never closes");
}

/* The halo that deflects most at a distance, among those that do less than `limit`. Returns how
 * much. */
static double strongest_halo(const struct study *study, double distance, double limit,
                             double place[2])
{
    const struct lens_resident *model = study->model->resident;
    double most = 0;
    for (int h = 0; h < model->halo_count; h++) {
        struct lens_halo halo = lens_row_halo(model, study->central, h);
        if (lens_halo_bad_column(&halo) >= 0)
            continue;
        struct lens_single single = lens_single_of(&halo);
        struct lens_field field = lens_single_field(&single, distance, 0);
        double size = isfinite(single.core) ? hypot(field.gx, field.gy) : 0;
        if (size > most && size < limit) {
            most = size;
            place[0] = halo.x;
            place[1] = halo.y;
        }
    }
    return most;
}

/* The model's field, its strongest halo, and the centre. */
static struct lens_grid first_grid(const struct study *study, const double *centre)
{
    const double *field = study->model->parts.field;
    struct lens_grid grid = {SURVEY_SIDE, SURVEY_SIDE, field[0], field[1], field[2], field[3]};
    double strongest[2] = {field[0], field[2]};
    double reach = 2 + fmin(1.5 * strongest_halo(study, 30, INFINITY, strongest), 1e4);
    for (int i = 0; i < 1 + (centre != NULL); i++) {
        const double *at = i ? centre : strongest;
        grid = (struct lens_grid){grid.nx,
                                  grid.ny,
                                  fmin(grid.xmin, at[0] - reach),
                                  fmax(grid.xmax, at[0] + reach),
                                  fmin(grid.ymin, at[1] - reach),
                                  fmax(grid.ymax, at[1] + reach)};
    }
    return grid;
}

/* Looks ever closer at a place, from where a grid of this step left off, and keeps a larger line.
 */
static bool zoom(struct study *study, const double *place, const double *centre, double z,
                 double step, struct lens_grid *best, double *radius)
{
    double found = 0;
    for (int level = 0; found == 0 && step / pow(ZOOM, level) > SMALLEST; level++) {
        double reach = ZOOM * step / pow(ZOOM, level);
        struct lens_grid grid = {ZOOM_SIDE,        ZOOM_SIDE,        place[0] - reach,
                                 place[0] + reach, place[1] - reach, place[1] + reach};
        if (!measure(study, centre, z, &grid, &found))
            return false;
        *best = found > *radius ? grid : *best;
    }
    *radius = fmax(*radius, found);
    return true;
}

/* Leaves the grid close around the line. One of a few pixels may not be the largest, or be missed.
 */
static bool search(struct study *study, const double *centre, double z, struct lens_grid *grid,
                   double *radius)
{
    double step = fmax(lens_grid_step_x(grid), lens_grid_step_y(grid)), limit = INFINITY,
           place[2] = {0};
    if (!measure(study, centre, z, grid, radius))
        return false;
    if (*radius > 3 * step)
        return true;
    if (centre)
        return zoom(study, centre, centre, z, step, grid, radius);
    for (int i = 0; i < ZOOMED_HALOS && (limit = strongest_halo(study, step, limit, place)) > 0;
         i++)
        if (!zoom(study, place, NULL, z, step, grid, radius))
            return false;
    return true;
}

int lensd_einstein_radius(lensd_client *client, const lensd_study *study, const double *centre,
                          double z, lensd_interval *radius, lensd_error *error)
{
    struct study own;
    if (!study_begin(&own, client, study, error))
        return error->code;
    own.step = 0;
    struct study one = study_of_centre(&own);
    struct lens_grid close = first_grid(&one, centre);
    double *radii = study_alloc(&own, (size_t)own.rows + 1, sizeof *radii);
    bool ok = radii &&
              (z > 0 || study_fail(&own, FAULT_INVALID, "the source's redshift must be above 0")) &&
              search(&one, centre, z, &close, radii);
    for (int row = 0; ok && row < own.rows; row++) {
        struct lens_grid grid = close;
        grid.nx = grid.ny = row < own.samples ? SAMPLE_SIDE : SURVEY_SIDE;
        one = study_of_row(&own, row);
        one.progress = (double)row / own.rows;
        ok = measure(&one, centre, z, &grid, &radii[row]);
        if (ok && radii[row] < 8 * lens_grid_step_x(&close) * close.nx /
                                   grid.nx) { /* it has moved, or shrunk */
            grid = first_grid(&one, centre);
            grid.nx = grid.ny = SAMPLE_SIDE;
            ok = search(&one, centre, z, &grid, &radii[row]) &&
                 (radii[row] == 0 || measure(&one, centre, z, &grid, &radii[row]));
        }
    }
    if (ok)
        *radius = study_interval(&own, radii, false);
    free(radii);
    return ok ? LENSD_OK : error->code;
}
