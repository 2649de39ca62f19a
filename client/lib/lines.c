/* Critical lines, caustics and Einstein radii. */
#include "client/lib/study.h"

#include "client/lib/outlines.h"

enum { MOST_SIDE = 4096, SURVEY_SIDE = 512, SAMPLE_SIDE = 192, MOST_GROWTHS = 8 };

struct canvas {
    int nx;
    float *values;
};

static int take_band(void *user, const lensd_band *band)
{
    const struct canvas *canvas = user;
    const double *from = band->values;
    for (int row = band->row; row < band->row + band->rows; row++)
        for (int column = band->column; column < band->column + band->columns; column++)
            canvas->values[(size_t)row * canvas->nx + column] = (float)*from++;
    return 0;
}

/* A halo adds nothing at its own singular centre, which would make an island of one pixel. */
static void mend_centres(const struct study *study, const struct lens_grid *grid, float *values)
{
    const struct lens_resident *model = study->model->resident;
    for (int h = 0; h < model->halo_count; h++) {
        struct lens_halo halo = lens_row_halo(model, study->central, h);
        struct lens_shape shape = lens_halo_shape(&halo);
        double column = (halo.x - grid->xmin) / lens_grid_step_x(grid),
               row = (halo.y - grid->ymin) / lens_grid_step_y(grid);
        if (shape.linear || shape.softening > 0 ||
            hypot(column - round(column), row - round(row)) > 1e-6 ||
            !lens_is_index(round(column) - 1, grid->nx - 2) ||
            !lens_is_index(round(row) - 1, grid->ny - 2))
            continue;
        float *at = values + (size_t)round(row) * grid->nx + (size_t)round(column);
        float most = fmaxf(fmaxf(at[-1], at[1]), fmaxf(at[-grid->nx], at[grid->nx]));
        *at = most < 0 ? most : *at;
    }
}

/* Of a study of one row. */
static bool trace(struct study *study, int kind, double z, const struct lens_grid *grid,
                  struct outlines *outlines)
{
    if (!lens_grid_check(grid, &study->fault))
        return study_refuse(study);
    struct canvas canvas = {grid->nx,
                            study_alloc(study, (size_t)grid->nx * grid->ny, sizeof(float))};
    lensd_quantity_map map = {sizeof map,
                              kind,
                              z,
                              grid->nx,
                              grid->ny,
                              {grid->xmin, grid->xmax, grid->ymin, grid->ymax},
                              .on_band = take_band,
                              .user = &canvas};
    bool ok = canvas.values && study_map(study, &map);
    if (ok)
        mend_centres(study, grid, canvas.values);
    ok = ok && (outlines_trace(outlines, grid, canvas.values) ||
                study_fail(study, FAULT_MEMORY, "out of memory"));
    free(canvas.values);
    return ok;
}

/* An outline that meets the edge becomes open lines. Returns the number of vertices. */
static int list_vertices(const struct outlines *outlines, lensd_vertex *out)
{
    const struct outline *lines = outlines->lines.items;
    int count = 0, number = -1;
    for (const struct outline *line = lines; line < lines + outlines->lines.count; line++) {
        const struct outline_vertex *v =
            (struct outline_vertex *)outlines->vertices.items + line->first;
        int start = 0;
        while (line->open && !v[start].on_edge)
            start++;
        bool fresh = true;
        for (int i = 0; i < line->count; i++) {
            const struct outline_vertex *vertex = &v[(start + i) % line->count];
            number += fresh && !vertex->on_edge;
            fresh = vertex->on_edge;
            if (!fresh)
                out[count++] = (lensd_vertex){number, !line->open, vertex->x, vertex->y};
        }
    }
    return count;
}

/* One plane needs no more than a daemon of version 1 has. */
static bool deflect(struct study *study, double z, int count, lensd_vertex *vertices,
                    double *memory)
{
    const lensd_model *model = study->model;
    double k, *points = memory, *out = memory + 3 * (size_t)count;
    bool planes = model->parts.planes > 1;
    for (int i = 0; i < count; i++) {
        *points++ = vertices[i].x;
        *points++ = vertices[i].y;
        if (planes)
            *points++ = z;
    }
    lensd_halo *halos = study_alloc(study, model->resident->halo_count, sizeof *halos);
    bool ok = planes
                  ? study_trace(study, (struct lens_sight *)memory, count, 0, (lensd_ray *)out)
                  : halos && !lensd_model_efficiency(model, study->central, z, &k, study->error) &&
                        !lensd_model_halos(model, study->central, halos, study->error) &&
                        study_wait(study, lensd_points(study->client, halos,
                                                       model->resident->halo_count, memory, count,
                                                       LENSD_DOUBLE, false, out, study->error));
    for (size_t i = 0; ok && i < (size_t)count; i++) {
        vertices[i].caustic_x = planes ? ((lensd_ray *)out)[i].x : vertices[i].x - k * out[2 * i];
        vertices[i].caustic_y =
            planes ? ((lensd_ray *)out)[i].y : vertices[i].y - k * out[2 * i + 1];
    }
    free(halos);
    return ok;
}

int lensd_critical_lines(lensd_client *client, const lensd_study *study,
                         const lensd_quantity_map *map, lensd_vertex **vertices, int *count,
                         lensd_error *error)
{
    enum { LOT = 1 << 14 };
    struct study own;
    struct outlines outlines = {0};
    lensd_quantity_map known;
    *vertices = NULL;
    *count = 0;
    if (!study_begin(&own, client, study, error) ||
        !(import_options(&known, sizeof known, map, &own.fault) || study_refuse(&own)))
        return error->code;
    own = study_of_centre(&own);
    struct lens_grid grid = {lens_min(known.nx, MOST_SIDE),
                             lens_min(known.ny, MOST_SIDE),
                             known.field[0],
                             known.field[1],
                             known.field[2],
                             known.field[3]};
    bool ok = trace(&own, STUDY_DETERMINANT, known.z, &grid, &outlines);
    lensd_vertex *out = ok ? study_alloc(&own, outlines.vertices.count, sizeof *out) : NULL;
    double *memory =
        out ? study_alloc(&own, LOT, sizeof(struct lens_sight) + sizeof(lensd_ray)) : NULL;
    int total = memory ? list_vertices(&outlines, out) : 0;
    ok = memory;
    for (int first = 0; ok && first < total; first += LOT)
        ok = deflect(&own, known.z, lens_min(LOT, total - first), out + first, memory);
    outlines_clear(&outlines);
    free(memory);
    if (!ok) {
        free(out);
        return error->code;
    }
    *vertices = out;
    *count = total;
    return LENSD_OK;
}

static const struct outline *choose_outline(const struct outlines *outlines, const double *centre)
{
    const struct outline *lines = outlines->lines.items, *best = NULL;
    bool best_holds = false;
    for (const struct outline *line = lines; line < lines + outlines->lines.count; line++) {
        bool holds = centre && outline_contains(outlines, line, centre[0], centre[1]);
        if (line->area > 0 &&
            (!best || holds > best_holds || (holds == best_holds && line->area > best->area))) {
            best = line;
            best_holds = holds;
        }
    }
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
        bool ok = trace(study, STUDY_TANGENTIAL, z, grid, &outlines);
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

/* The model's field, its strongest halo, and the centre. */
static struct lens_grid first_grid(const struct study *study, const double *centre)
{
    const double *field = study->model->parts.field;
    const struct lens_resident *model = study->model->resident;
    struct lens_grid grid = {SURVEY_SIDE, SURVEY_SIDE, field[0], field[1], field[2], field[3]};
    struct lens_halo strongest = {.x = field[0], .y = field[2]};
    for (int h = 0; h < model->halo_count; h++) {
        struct lens_halo halo = lens_row_halo(model, study->central, h);
        strongest = h == 0 || halo.v_disp > strongest.v_disp ? halo : strongest;
    }
    double reach = 2 + 6 * lens_halo_strength(&strongest);
    for (int i = 0; i < 1 + (centre != NULL); i++) {
        double x = i ? centre[0] : strongest.x, y = i ? centre[1] : strongest.y;
        grid = (struct lens_grid){grid.nx,
                                  grid.ny,
                                  fmin(grid.xmin, x - reach),
                                  fmax(grid.xmax, x + reach),
                                  fmin(grid.ymin, y - reach),
                                  fmax(grid.ymax, y + reach)};
    }
    return grid;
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
              measure(&one, centre, z, &close, radii);
    for (int row = 0; ok && row < own.rows; row++) {
        struct lens_grid grid = close;
        grid.nx = grid.ny = row < own.samples ? SAMPLE_SIDE : SURVEY_SIDE;
        one = study_of_row(&own, row);
        one.progress = (double)row / own.rows;
        ok = measure(&one, centre, z, &grid, &radii[row]);
    }
    if (ok)
        *radius = study_interval(&own, radii, false);
    free(radii);
    return ok ? LENSD_OK : error->code;
}
