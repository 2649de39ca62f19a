/* Critical lines and caustics. */
#include "client/lib/study.h"

#include "client/lib/outlines.h"

enum { MOST_SIDE = 4096 };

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

bool study_outline(struct study *study, int kind, double z, const struct lens_grid *grid,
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

static bool add_caustics(struct study *study, double z, int count, lensd_vertex *vertices,
                         double *xy)
{
    for (size_t i = 0; i < (size_t)count; i++)
        memcpy(xy + 2 * i, &vertices[i].x, 2 * sizeof *xy);
    if (!study_deflect(study, z, count, xy))
        return false;
    for (size_t i = 0; i < (size_t)count; i++)
        memcpy(&vertices[i].caustic_x, xy + 2 * i, 2 * sizeof *xy);
    return true;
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
    bool ok = study_outline(&own, STUDY_DETERMINANT, known.z, &grid, &outlines);
    lensd_vertex *out = ok ? study_alloc(&own, outlines.vertices.count, sizeof *out) : NULL;
    double *memory = out ? study_alloc(&own, LOT, 2 * sizeof(double)) : NULL;
    int total = memory ? list_vertices(&outlines, out) : 0;
    ok = memory;
    for (int first = 0; ok && first < total; first += LOT)
        ok = add_caustics(&own, known.z, lens_min(LOT, total - first), out + first, memory);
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
