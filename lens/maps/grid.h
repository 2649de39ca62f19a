/* A grid of points on the sky, and the rectangles of it in which maps are computed and sent. */
#ifndef LENS_MAPS_GRID_H
#define LENS_MAPS_GRID_H

#include "base/fault.h"
#include "lens/portable.h"

enum {
    LENS_MAX_SIDE = 65536,
    /* Single precision measures positions from the middle of a patch this wide, and at most this
     * high. */
    LENS_PATCH_COLUMNS = 128,
    LENS_PATCH_ROWS = 32,
};

struct lens_grid {
    int nx, ny;
    double xmin, xmax, ymin, ymax; /* the first and last points, arcsec */
};

struct lens_window {
    int row, rows;
    int column, columns;
};

LENS_FN double lens_axis_point(double min, double max, int count, int i)
{
    return count > 1 ? min + i * (max - min) / (count - 1) : min;
}

LENS_FN double lens_grid_step_x(const struct lens_grid *grid)
{
    return grid->nx > 1 ? (grid->xmax - grid->xmin) / (grid->nx - 1) : 0;
}

LENS_FN double lens_grid_step_y(const struct lens_grid *grid)
{
    return grid->ny > 1 ? (grid->ymax - grid->ymin) / (grid->ny - 1) : 0;
}

LENS_FN bool lens_grid_contains(const struct lens_grid *grid, double x, double y)
{
    return lens_within(x, grid->xmin, grid->xmax) && lens_within(y, grid->ymin, grid->ymax);
}

LENS_SHARED size_t lens_window_pixels(struct lens_window window)
{
    return (size_t)window.rows * (size_t)window.columns;
}

LENS_FN bool lens_window_equal(struct lens_window a, struct lens_window b)
{
    return a.row == b.row && a.rows == b.rows && a.column == b.column && a.columns == b.columns;
}

/* Rows or columns are 0 or less if the two do not meet. */
LENS_FN struct lens_window lens_window_overlap(struct lens_window a, struct lens_window b)
{
    int row = lens_max(a.row, b.row), column = lens_max(a.column, b.column);
    struct lens_window both = {row, lens_min(a.row + a.rows, b.row + b.rows) - row, column,
                               lens_min(a.column + a.columns, b.column + b.columns) - column};
    return both;
}

LENS_FN bool lens_window_has(struct lens_window window, int row, int column)
{
    return row >= window.row && row < window.row + window.rows && column >= window.column &&
           column < window.column + window.columns;
}

/* The patches that cover a window. They lie on a lattice that is fixed to the grid, so that no
 * value depends on where a band starts. */
struct lens_lattice {
    struct lens_window first;
    int across, count;
};

/* The lattice starts at row and column `origin`. */
LENS_SHARED struct lens_lattice lens_lattice_over(struct lens_window window, int origin,
                                                  int patch_rows)
{
    struct lens_window first = {window.row - (window.row - origin) % patch_rows, patch_rows,
                                window.column - (window.column - origin) % LENS_PATCH_COLUMNS,
                                LENS_PATCH_COLUMNS};
    int across = lens_divide_up(window.column + window.columns - first.column, LENS_PATCH_COLUMNS);
    struct lens_lattice lattice = {
        first, across, across * lens_divide_up(window.row + window.rows - first.row, patch_rows)};
    return lattice;
}

LENS_FN struct lens_window lens_lattice_patch(const struct lens_lattice *lattice, int index)
{
    struct lens_window patch = lattice->first;
    patch.row += index / lattice->across * patch.rows;
    patch.column += index % lattice->across * patch.columns;
    return patch;
}

bool lens_grid_check(const struct lens_grid *grid, struct fault *fault);

#endif
