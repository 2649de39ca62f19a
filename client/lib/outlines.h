/* The outlines of where a map is negative, by marching squares. */
#ifndef CLIENT_LIB_OUTLINES_H
#define CLIENT_LIB_OUTLINES_H

#include "client/lenstool/list.h"
#include "lens/maps/grid.h"

struct outline_vertex {
    double x, y;
    bool on_edge; /* of the map, along which an outline is closed */
};

struct outline {
    int first, count;
    double area; /* negative for a hole */
    bool open;   /* it has vertices on the edge */
};

struct outlines {
    struct par_list vertices, lines;
};

/* Fills zeroed outlines from ny x nx values. False if out of memory. Clear them either way. */
bool outlines_trace(struct outlines *outlines, const struct lens_grid *grid, const float *values);
void outlines_clear(struct outlines *outlines);

bool outline_contains(const struct outlines *outlines, const struct outline *line, double x,
                      double y);

#endif
