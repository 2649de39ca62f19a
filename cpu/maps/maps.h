/* Maps, lists of points, and the triangles of a band. */
#ifndef CPU_MAPS_MAPS_H
#define CPU_MAPS_MAPS_H

#include "cpu/maps/band.h"

bool cpu_direct_map(struct cpu_engine *cpu, const struct lens_plan *plan, struct engine_band *band,
                    struct fault *fault);
bool cpu_tree_map(struct cpu_engine *cpu, struct lens_plan *plan, struct engine_band *band,
                  struct fault *fault);
void cpu_points(const struct cpu_engine *cpu, const struct lens_plan *plan, int arithmetic,
                bool derivatives, const struct engine_points *points);
bool cpu_search(struct engine *engine, struct lens_plan *plan, struct engine_search *search,
                struct fault *fault);

/* The gradient at the corners of a window's cells, in the engine's own buffer. */
struct cpu_corners {
    struct lens_window window;
    double *gx, *gy;
};

bool cpu_corners_compute(struct cpu_engine *cpu, struct lens_plan *plan, struct lens_window cells,
                         struct cpu_corners *corners, struct fault *fault);

/* The cells of a block, and their bounds. */
struct lens_window cpu_corners_block(const struct cpu_engine *cpu, const struct lens_plan *plan,
                                     const struct cpu_corners *corners, int block,
                                     struct lens_bounds *bounds);
struct lens_cell cpu_corners_cell(const struct lens_plan *plan, const struct cpu_corners *corners,
                                  int row, int column);

#endif
