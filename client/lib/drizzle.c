#include "client/lib/drizzle.h"

#include <math.h>
#include <stdbool.h>

/* A triangle that is cut on four sides has at most seven corners. */
struct polygon {
    int count;
    struct drop corners[8];
};

/* Moves the part before a line to `before`, and keeps the rest. */
static void split(struct polygon *polygon, bool along_y, double line, struct polygon *before)
{
    struct polygon after = {0};
    before->count = 0;
    for (int i = 0; i < polygon->count && before->count < 7 && after.count < 7; i++) {
        struct drop a = polygon->corners[i],
                    b = polygon->corners[i + 1 < polygon->count ? i + 1 : 0];
        double from = (along_y ? a.y : a.x) - line, to = (along_y ? b.y : b.x) - line;
        struct polygon *side = from < 0 ? before : &after;
        side->corners[side->count++] = a;
        if ((from < 0) == (to < 0))
            continue;
        struct drop crossing = {a.x + (b.x - a.x) * from / (from - to),
                                a.y + (b.y - a.y) * from / (from - to)};
        before->corners[before->count++] = after.corners[after.count++] = crossing;
    }
    *polygon = after;
}

static double area_of(const struct polygon *polygon)
{
    const struct drop *c = polygon->corners;
    double sum = 0;
    for (int i = 2; i < polygon->count; i++)
        sum += (c[i - 1].x - c->x) * (c[i].y - c->y) - (c[i].x - c->x) * (c[i - 1].y - c->y);
    return fabs(sum) / 2;
}

/* Cuts off what lies before the grid, and returns the first pixel of the rest. */
static int begin(struct polygon *polygon, bool along_y, int count)
{
    struct polygon outside;
    double least = count;
    for (int i = 0; i < polygon->count; i++) {
        double own = along_y ? polygon->corners[i].y : polygon->corners[i].x;
        least = own < least ? own : least;
    }
    if (least < 0)
        split(polygon, along_y, 0, &outside);
    return least < 0 ? 0 : (int)least;
}

void drizzle(const struct drop triangle[3], int nx, int ny,
             void (*take)(void *user, size_t pixel, double area), void *user)
{
    struct polygon rest = {3, {triangle[0], triangle[1], triangle[2]}}, strip, piece;
    for (int row = begin(&rest, true, ny); rest.count > 0 && row < ny; row++) {
        split(&rest, true, row + 1, &strip);
        for (int column = begin(&strip, false, nx); strip.count > 0 && column < nx; column++) {
            split(&strip, false, column + 1, &piece);
            take(user, (size_t)row * nx + column, area_of(&piece));
        }
    }
}
