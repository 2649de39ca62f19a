/* The sum over images is the integral of |det A| where that is small. To count a source once, the
 * same cells are laid over a lattice in the source plane: the sum is scaled by how many of the
 * lattice's points they cover, over how often they do.
 */
#include "client/lib/source_area.h"

#include <string.h>

enum { LATTICE_POINTS = 30000, ROUGH_POINTS = 8000, PARTS = 4 };

/* What a cell is to a threshold, and then to the lattice. */
enum { OUTSIDE, WHOLE, PARTIAL, HOLDS_POINT };

/* No point of the lattice lies on an axis, where a caustic may be. */
#define SHIFT_X 0.318F
#define SHIFT_Y 0.577F

struct lattice {
    double scale; /* points to an arcsec */
    uint64_t *seen;
    double hits, distinct;
};

struct corner {
    double x, y, determinant;
};

static void differentiate_point(const struct source_map *map, size_t at, size_t left, size_t right,
                                size_t below, size_t above, float scale)
{
    const float *x = map->x, *y = map->y;
    map->determinant[at] = scale * ((x[right] - x[left]) * (y[above] - y[below]) -
                                    (x[above] - x[below]) * (y[right] - y[left]));
}

void source_map_differentiate(const struct source_map *map)
{
    size_t nx = (size_t)map->grid.nx, ny = (size_t)map->grid.ny;
    double area = lens_grid_step_x(&map->grid) * lens_grid_step_y(&map->grid);
    for (size_t row = 0; row < ny; row++) {
        size_t down = row > 0 ? nx : 0, up = row + 1 < ny ? nx : 0, first = row * nx,
               last = first + nx - 1;
        float scale = (float)((down && up ? 0.5 : 1) / area);
#pragma omp simd
        for (size_t at = first + 1; at < last; at++)
            differentiate_point(map, at, at - 1, at + 1, at - down, at + up, scale / 2);
        differentiate_point(map, first, first, first + 1, first - down, first + up, scale);
        differentiate_point(map, last, last - 1, last, last - down, last + up, scale);
    }
}

static void mark(struct lattice *lattice, int64_t column, int64_t row)
{
    uint64_t key = (uint64_t)(row + (1LL << 30)) << 32 | (uint32_t)(column + (1LL << 30));
    size_t slot = key * 0x9E3779B97F4A7C15ULL >> 47;
    if (lattice->distinct > 0.75 * SOURCE_SEEN)
        return;
    while (lattice->seen[slot] && lattice->seen[slot] != key)
        slot = (slot + 1) % SOURCE_SEEN;
    lattice->hits++;
    lattice->distinct += !lattice->seen[slot];
    lattice->seen[slot] = key;
}

static inline double least_of(double a, double b, double c)
{
    a = a < b ? a : b;
    return a < c ? a : c;
}

/* The next whole number, without a call. */
static inline int64_t above(double value)
{
    return (int64_t)(value + 0x1p30) - (1LL << 30) + 1;
}

static void cover(struct lattice *lattice, const struct corner *a, const struct corner *b,
                  const struct corner *c, double limit)
{
    int64_t left = above(least_of(a->x, b->x, c->x)), right = above(-least_of(-a->x, -b->x, -c->x));
    int64_t bottom = above(least_of(a->y, b->y, c->y)), top = above(-least_of(-a->y, -b->y, -c->y));
    if (left == right || bottom == top ||
        (double)(right - left) * (double)(top - bottom) > LATTICE_POINTS)
        return;
    double inverse = 1 / ((b->x - a->x) * (c->y - a->y) - (c->x - a->x) * (b->y - a->y));
    for (int64_t row = bottom; row < top; row++)
        for (int64_t column = left; column < right; column++) {
            double x = (double)column - a->x, y = (double)row - a->y;
            double u = inverse * (x * (c->y - a->y) - y * (c->x - a->x)),
                   v = inverse * (y * (b->x - a->x) - x * (b->y - a->y));
            if (u >= 0 && v >= 0 && u + v < 1 &&
                fabs(a->determinant + u * (b->determinant - a->determinant) +
                     v * (c->determinant - a->determinant)) < limit)
                mark(lattice, column, row);
        }
}

static void cover_cell(const struct source_map *map, struct lattice *lattice, size_t at,
                       double limit)
{
    struct corner corners[4];
    for (size_t i = 0; i < 4; i++) {
        size_t own = at + i % 2 + i / 2 * map->grid.nx;
        corners[i] = (struct corner){map->x[own] * lattice->scale + SHIFT_X,
                                     map->y[own] * lattice->scale + SHIFT_Y, map->determinant[own]};
        if (!(fabs(corners[i].x) + fabs(corners[i].y) < 0x1p29))
            return;
    }
    cover(lattice, &corners[0], &corners[1], &corners[2], limit);
    cover(lattice, &corners[3], &corners[2], &corners[1], limit);
}

/* The mean over a cell of |det A| where that is under the limit. It is exact along the steeper
 * axis. */
static double partial_mean(const float *below, const float *over, double limit)
{
    bool across = fabsf(below[1] + over[1] - below[0] - over[0]) >
                  fabsf(over[0] + over[1] - below[0] - below[1]);
    double sum = 0, starts[] = {below[0], across ? over[0] : below[1]},
           ends[] = {across ? below[1] : over[0], over[1]};
    for (int part = 0; part < PARTS; part++) {
        double share = (part + 0.5) / PARTS, a = starts[0] + share * (starts[1] - starts[0]),
               b = ends[0] + share * (ends[1] - ends[0]);
        double from = a < -limit  ? -limit
                      : a > limit ? limit
                                  : a,
               to = b < -limit  ? -limit
                    : b > limit ? limit
                                : b;
        sum += a != b ? (to * fabs(to) - from * fabs(from)) / (2 * (b - a)) : fabs(a) * (a == from);
    }
    return sum / PARTS;
}

static inline float lesser(float a, float b)
{
    return a < b ? a : b;
}

static inline float greater(float a, float b)
{
    return a > b ? a : b;
}

/* Sorts a row's cells, and returns the sum over those that are whole. */
LENS_CLONED static float sort_cells(const float *below, const float *over, const uint8_t *mask,
                                    int count, float limit, uint8_t *restrict cells)
{
    float sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int i = 0; i < count; i++) {
        float least = lesser(lesser(below[i], below[i + 1]), lesser(over[i], over[i + 1]));
        float most = greater(greater(below[i], below[i + 1]), greater(over[i], over[i + 1]));
        int some = (least < limit) & (most > -limit) & (mask[i] != 0);
        int whole = some & (most < limit) & (least > -limit) & (least * most > 0);
        cells[i] = (uint8_t)(some * PARTIAL - whole);
        sum += (float)whole *
               lesser(fabsf(below[i] + below[i + 1] + over[i] + over[i + 1]), 4 * limit);
    }
    return sum / 4;
}

static void sum_cells(const struct source_map *map, float limit, struct source_area *area)
{
    size_t nx = (size_t)map->grid.nx, ny = (size_t)map->grid.ny;
    for (size_t row = 0; row + 1 < ny; row++) {
        const float *below = map->determinant + row * nx, *over = below + nx;
        uint8_t *cells = map->cells + row * nx, *end = cells + nx - 1;
        area->summed += sort_cells(below, over, map->mask + row * nx, (int)nx - 1, limit, cells);
        for (uint8_t *at = cells; (at = memchr(at, PARTIAL, (size_t)(end - at))); at++) {
            const float *b = below + (at - cells), *o = over + (at - cells);
            double mean = partial_mean(b, o, limit);
            float span = greater(greater(b[0], b[1]), greater(o[0], o[1])) -
                         lesser(lesser(b[0], b[1]), lesser(o[0], o[1]));
            area->summed += mean;
            area->unresolved += span > 2 * limit ? mean : 0;
        }
        for (size_t i = 0; i + 1 < nx; i += row == 0 || row + 2 == ny ? 1 : nx - 2)
            area->reaches_edge |= cells[i] != OUTSIDE;
    }
}

/* Whether the range of four values, with a margin for rounding, holds a whole number. */
static inline int spans_point(const float *below, const float *over, float scale, float shift)
{
    float least =
        scale * lesser(lesser(below[0], below[1]), lesser(over[0], over[1])) + shift - 0.01F;
    float most =
        scale * greater(greater(below[0], below[1]), greater(over[0], over[1])) + shift + 0.01F;
    float nearest = ((least + most) / 2 + 0x1.8p23F) - 0x1.8p23F;
    return ((nearest >= least) & (nearest <= most)) | (fabsf(least) > 0x1p14F);
}

LENS_CLONED static void find_points(const float *x, const float *y, int nx, float scale,
                                    uint8_t *restrict cells)
{
#pragma omp simd
    for (int i = 0; i < nx - 1; i++)
        cells[i] = (uint8_t)(HOLDS_POINT * ((cells[i] != OUTSIDE) &
                                            spans_point(x + i, x + i + nx, scale, SHIFT_X) &
                                            spans_point(y + i, y + i + nx, scale, SHIFT_Y)));
}

struct source_area source_area_above(const struct source_map *map, double magnification, bool rough)
{
    struct source_area area = {0};
    size_t nx = (size_t)map->grid.nx;
    sum_cells(map, (float)(1 / magnification), &area);
    if (!(area.summed > 0))
        return area;
    area.unresolved /= area.summed;
    area.summed *= lens_grid_step_x(&map->grid) * lens_grid_step_y(&map->grid);
    struct lattice lattice = {(float)sqrt((rough ? ROUGH_POINTS : LATTICE_POINTS) / area.summed),
                              memset(map->seen, 0, SOURCE_SEEN * sizeof *map->seen)};
    for (size_t first = 0; first + nx < nx * map->grid.ny; first += nx) {
        uint8_t *cells = map->cells + first, *end = cells + nx - 1;
        find_points(map->x + first, map->y + first, (int)nx, (float)lattice.scale, cells);
        for (uint8_t *at = cells; (at = memchr(at, HOLDS_POINT, (size_t)(end - at))); at++)
            cover_cell(map, &lattice, (size_t)(at - map->cells), 1 / magnification);
    }
    area.once = lattice.hits > 0 ? area.summed * lattice.distinct / lattice.hits : area.summed;
    return area;
}
