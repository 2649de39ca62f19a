/* The paper's image search: each pixel is two triangles, mapped to the source plane. */
#ifndef LENS_CHI2_TRIANGLES_H
#define LENS_CHI2_TRIANGLES_H

#include "lens/chi2/point.h"
#include "lens/maps/grid.h"

/* Cells a side of the blocks that are skipped by their bounds. */
enum { LENS_BLOCK_CELLS = 16 };

/* A triangle that contains a source. */
struct lens_hit {
    int source;
    int row, column; /* of its cell's lower left corner */
    int upper;       /* which half of the cell */
    double x, y;     /* the image, by linear interpolation */
    double magnification;
};

/* The range of positions and gradients over a block. */
struct lens_bounds {
    double x0, x1, y0, y1;
    double gx0, gx1, gy0, gy1;
};

/* Corners in the order lower left, lower right, upper left, upper right. */
struct lens_cell {
    int row, column;
    double x0, x1, y0, y1;
    double gx[4], gy[4];
};

/* The number of blocks of the cells between a window's pixels, and the cells of one. */
LENS_SHARED int lens_block_count(struct lens_window corners)
{
    return lens_divide_up(corners.rows - 1, LENS_BLOCK_CELLS) *
           lens_divide_up(corners.columns - 1, LENS_BLOCK_CELLS);
}

LENS_FN struct lens_window lens_block_cells(struct lens_window corners, int block)
{
    int across = lens_divide_up(corners.columns - 1, LENS_BLOCK_CELLS);
    int row = block / across * LENS_BLOCK_CELLS, column = block % across * LENS_BLOCK_CELLS;
    struct lens_window cells = {
        corners.row + row, lens_min(LENS_BLOCK_CELLS, corners.rows - 1 - row),
        corners.column + column, lens_min(LENS_BLOCK_CELLS, corners.columns - 1 - column)};
    return cells;
}

/* gx and gy point at the cell's lower left corner, in planes whose rows are `stride` apart. */
LENS_FN struct lens_cell lens_cell_at(const double *x, const double *y, int row, int column,
                                      const double *gx, const double *gy, int stride)
{
    struct lens_cell cell = {row,
                             column,
                             x[column],
                             x[column + 1],
                             y[row],
                             y[row + 1],
                             {gx[0], gx[1], gx[stride], gx[stride + 1]},
                             {gy[0], gy[1], gy[stride], gy[stride + 1]}};
    return cell;
}

LENS_FN bool lens_bounds_admit(const struct lens_bounds *bounds, struct lens_source source,
                               double margin)
{
    double k = source.efficiency;
    margin += 1e-9; /* rounding must not cost a source that lies on the boundary */
    return source.x >= bounds->x0 - k * bounds->gx1 - margin &&
           source.x <= bounds->x1 - k * bounds->gx0 + margin &&
           source.y >= bounds->y0 - k * bounds->gy1 - margin &&
           source.y <= bounds->y1 - k * bounds->gy0 + margin;
}

/* A quick proof that a cell is wholly above or below a source, as nearly every cell is. */
LENS_FN bool lens_cell_is_clear(const struct lens_cell *cell, struct lens_source source)
{
    int above = 0, below = 0;
    for (int corner = 0; corner < 4; corner++) {
        double y = (corner & 2 ? cell->y1 : cell->y0) - source.efficiency * cell->gy[corner];
        above += y > source.y + 1e-9;
        below += y < source.y - 1e-9;
    }
    return above == 4 || below == 4;
}

/* A corner in the source plane, measured from the source. The explicit fused operations here and
 * below make neighbouring triangles round a shared corner or edge alike. */
struct lens_corner {
    double x, y;
};

LENS_FN struct lens_corner lens_cell_corner(const struct lens_cell *cell, int corner,
                                            struct lens_source source)
{
    struct lens_corner mapped = {
        fma(-source.efficiency, cell->gx[corner], corner & 1 ? cell->x1 : cell->x0) - source.x,
        fma(-source.efficiency, cell->gy[corner], corner & 2 ? cell->y1 : cell->y0) - source.y};
    return mapped;
}

LENS_FN double lens_cross(struct lens_corner a, struct lens_corner b)
{
    double product = a.y * b.x;
    return fma(a.x, b.y, -product) - fma(a.y, b.x, -product);
}

/* Whether an edge crosses the ray from the source towards +x. Edges are half open and judged from
 * their lower end, so that a source on an edge or a corner lies in exactly one triangle. */
LENS_FN bool lens_edge_crosses(struct lens_corner a, struct lens_corner b)
{
    if ((a.y > 0) == (b.y > 0))
        return false;
    return (a.y > 0 ? lens_cross(b, a) : lens_cross(a, b)) > 0;
}

LENS_FN bool lens_triangle_hit(const struct lens_cell *cell, int upper, struct lens_source source,
                               struct lens_hit *hit)
{
    /* The right angle, and its neighbours along x and y. */
    struct lens_corner o = lens_cell_corner(cell, upper ? 3 : 0, source);
    struct lens_corner p = lens_cell_corner(cell, upper ? 2 : 1, source);
    struct lens_corner q = lens_cell_corner(cell, upper ? 1 : 2, source);
    if (!(lens_edge_crosses(o, p) ^ lens_edge_crosses(p, q) ^ lens_edge_crosses(q, o)))
        return false;
    double width = cell->x1 - cell->x0, height = cell->y1 - cell->y0;
    double along_x = lens_cross(q, o), along_y = lens_cross(o, p);
    double area = along_x + along_y + lens_cross(p, q);
    double least = width * height / LENS_MAX_MAGNIFICATION;
    if (fabs(area) < least)
        area = copysign(least, area);
    hit->row = cell->row;
    hit->column = cell->column;
    hit->upper = upper;
    hit->x = upper ? cell->x1 - width * along_x / area : cell->x0 + width * along_x / area;
    hit->y = upper ? cell->y1 - height * along_y / area : cell->y0 + height * along_y / area;
    hit->magnification = width * height / area;
    return true;
}

#endif
