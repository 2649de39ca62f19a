#include "client/cli/contours.h"

#include <stdlib.h>

bool contours_open(struct contours *contours, const char *path, struct lens_grid grid,
                   struct sky_point reference, struct fault *fault)
{
    *contours = (struct contours){.grid = grid, .reference = reference};
    contours->rows = calloc(2 * (size_t)grid.nx, sizeof *contours->rows);
    if (!contours->rows)
        return fail_memory(fault);
    if (!staged_open(&contours->staged, path, fault))
        return false;
    fprintf(contours->staged.file, "# Region file format: DS9 version 4.1\nglobal width=1\n%s\n",
            reference.known ? "icrs" : "image");
    return true;
}

static void write_position(const struct contours *contours, double x, double y, char after)
{
    const struct lens_grid *grid = &contours->grid;
    struct sky_point sky = sky_from_offset(contours->reference, x, y);
    if (contours->reference.known)
        fprintf(contours->staged.file, "%.8f,%.8f%c", sky.ra, sky.dec, after);
    else
        fprintf(contours->staged.file, "%.4f,%.4f%c", 1 + (x - grid->xmin) / lens_grid_step_x(grid),
                1 + (y - grid->ymin) / lens_grid_step_y(grid), after);
}

static void write_segment(struct contours *contours, const struct lens_point *a,
                          const struct lens_point *b)
{
    FILE *file = contours->staged.file;
    fputs("line(", file);
    write_position(contours, a->x, a->y, ',');
    write_position(contours, b->x, b->y, ')');
    fputs(" # line=0 0 color=red tag={critical}\nline(", file);
    write_position(contours, a->rx, a->ry, ',');
    write_position(contours, b->rx, b->ry, ')');
    fputs(" # line=0 0 color=yellow tag={caustic}\n", file);
    contours->segments++;
}

static struct lens_point zero_between(const struct lens_point *a, const struct lens_point *b)
{
    double t = lens_point_det(a) / (lens_point_det(a) - lens_point_det(b));
    return (struct lens_point){.x = a->x + t * (b->x - a->x),
                               .y = a->y + t * (b->y - a->y),
                               .rx = a->rx + t * (b->rx - a->rx),
                               .ry = a->ry + t * (b->ry - a->ry)};
}

void contours_add(struct contours *contours, int row, int column, const struct lens_point *point)
{
    struct lens_point *upper = contours->rows + (size_t)(row % 2) * contours->grid.nx + column;
    struct lens_point *lower = contours->rows + (size_t)(1 - row % 2) * contours->grid.nx + column;
    *upper = *point;
    if (row == 0 || column == 0)
        return;
    const struct lens_point *ring[] = {lower - 1, lower, upper, upper - 1};
    struct lens_point zeros[4];
    int count = 0;
    double total = 0;
    for (int i = 0; i < 4; i++) {
        total += lens_point_det(ring[i]);
        if ((lens_point_det(ring[i]) > 0) != (lens_point_det(ring[(i + 1) % 4]) > 0))
            zeros[count++] = zero_between(ring[i], ring[(i + 1) % 4]);
    }
    if (isnan(total))
        return;
    /* At a saddle, the sign in the middle says which corners are joined. */
    int first = count == 4 && (total > 0) != (lens_point_det(ring[0]) > 0);
    for (int i = first; i < count; i += 2)
        write_segment(contours, &zeros[i], &zeros[(i + 1) % count]);
}

void contours_close(struct contours *contours)
{
    staged_discard(&contours->staged);
    free(contours->rows);
}
