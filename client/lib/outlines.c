#include "client/lib/outlines.h"

/* A negative pixel, and the side on which a pixel that is not lies: +x, +y, -x or -y. */
struct crack {
    int column, row, side;
};

static const int across[] = {1, 0, -1, 0}, up[] = {0, 1, 0, -1};

struct tracing {
    const struct lens_grid *grid;
    const float *values;
    uint8_t *passed; /* by pixel: its crack on the side of -x */
};

/* NaN beyond the map. */
static double value_at(const struct tracing *tracing, int column, int row)
{
    const struct lens_grid *grid = tracing->grid;
    bool inside = column >= 0 && column < grid->nx && row >= 0 && row < grid->ny;
    return inside ? tracing->values[(size_t)row * grid->nx + column] : NAN;
}

static struct outline_vertex vertex_of(const struct tracing *tracing, struct crack at)
{
    const struct lens_grid *grid = tracing->grid;
    double own = value_at(tracing, at.column, at.row);
    double other = value_at(tracing, at.column + across[at.side], at.row + up[at.side]);
    double share = isnan(other) ? 0 : own / (own - other);
    return (struct outline_vertex){
        grid->xmin + (at.column + share * across[at.side]) * lens_grid_step_x(grid),
        grid->ymin + (at.row + share * up[at.side]) * lens_grid_step_y(grid), isnan(other)};
}

/* Anticlockwise around what is negative. At a saddle, the sign in the middle says what is joined.
 */
static struct crack next_crack(const struct tracing *tracing, struct crack at)
{
    int way = (at.side + 1) % 4;
    struct crack ahead = {at.column + across[way], at.row + up[way], at.side};
    struct crack beyond = {ahead.column + across[at.side], ahead.row + up[at.side],
                           (at.side + 3) % 4};
    double near = value_at(tracing, ahead.column, ahead.row),
           far = value_at(tracing, beyond.column, beyond.row);
    double others = value_at(tracing, at.column, at.row) +
                    value_at(tracing, at.column + across[at.side], at.row + up[at.side]);
    if (far < 0 && (near < 0 || near + far + others < 0))
        return beyond;
    return near < 0 ? ahead : (struct crack){at.column, at.row, way};
}

static bool follow(struct outlines *outlines, const struct tracing *tracing, struct crack at)
{
    struct outline line = {.first = outlines->vertices.count};
    struct outline_vertex last = vertex_of(tracing, at);
    for (;; line.count++) {
        uint8_t *passed = &tracing->passed[(size_t)at.row * tracing->grid->nx + at.column];
        if (at.side == 2 && *passed)
            break;
        *passed |= at.side == 2;
        struct outline_vertex *vertex = par_list_add(&outlines->vertices, sizeof *vertex);
        if (!vertex)
            return false;
        *vertex = last;
        at = next_crack(tracing, at);
        last = vertex_of(tracing, at);
        line.area += (vertex->x * last.y - last.x * vertex->y) / 2;
        line.open |= last.on_edge;
    }
    struct outline *kept = par_list_add(&outlines->lines, sizeof *kept);
    if (kept)
        *kept = line;
    return kept;
}

bool outlines_trace(struct outlines *outlines, const struct lens_grid *grid, const float *values)
{
    struct tracing tracing = {grid, values, calloc((size_t)grid->nx * grid->ny, 1)};
    bool ok = tracing.passed;
    for (int row = 0; ok && row < grid->ny; row++)
        for (int column = 0; ok && column < grid->nx; column++) {
            size_t at = (size_t)row * grid->nx + column;
            if (values[at] < 0 && (column == 0 || !(values[at - 1] < 0)) && !tracing.passed[at])
                ok = follow(outlines, &tracing, (struct crack){column, row, 2});
        }
    free(tracing.passed);
    return ok;
}

void outlines_clear(struct outlines *outlines)
{
    free(outlines->vertices.items);
    free(outlines->lines.items);
    *outlines = (struct outlines){0};
}

bool outline_contains(const struct outlines *outlines, const struct outline *line, double x,
                      double y)
{
    const struct outline_vertex *v =
        (struct outline_vertex *)outlines->vertices.items + line->first;
    bool inside = false;
    for (int i = 0, j = line->count - 1; i < line->count; j = i++)
        if ((v[i].y > y) != (v[j].y > y) &&
            x < v[i].x + (y - v[i].y) * (v[j].x - v[i].x) / (v[j].y - v[i].y))
            inside = !inside;
    return inside;
}
