/* The triangles of a band that contain a source, skipping blocks by their bounds. */
#include "cpu/maps/maps.h"

bool cpu_corners_compute(struct cpu_engine *cpu, struct lens_plan *plan, struct lens_window cells,
                         struct cpu_corners *corners, struct fault *fault)
{
    struct engine_band band = {.window = engine_cell_corners(plan, cells)};
    size_t pixels = lens_window_pixels(band.window);
    band.values = cpu_buffer_reserve(&cpu->searched, 2 * pixels * sizeof(double));
    if (!band.values)
        return fail_memory(fault);
    *corners = (struct cpu_corners){band.window, band.values, (double *)band.values + pixels};
    return cpu->base.ops->map(&cpu->base, plan, &band, fault);
}

static size_t offset_of(const struct cpu_corners *corners, int row, int column)
{
    return (size_t)(row - corners->window.row) * corners->window.columns + column -
           corners->window.column;
}

struct lens_window cpu_corners_block(const struct cpu_engine *cpu, const struct lens_plan *plan,
                                     const struct cpu_corners *corners, int block,
                                     struct lens_bounds *bounds)
{
    struct lens_window cells = lens_block_cells(corners->window, block);
    size_t at = offset_of(corners, cells.row, cells.column), stride = corners->window.columns;
    bounds->x0 = plan->x[cells.column];
    bounds->x1 = plan->x[cells.column + cells.columns];
    bounds->y0 = plan->y[cells.row];
    bounds->y1 = plan->y[cells.row + cells.rows];
    cpu->kernels->arrays->range((struct cpu_matrix){corners->gx + at, stride}, cells.rows + 1,
                                cells.columns + 1, &bounds->gx0, &bounds->gx1);
    cpu->kernels->arrays->range((struct cpu_matrix){corners->gy + at, stride}, cells.rows + 1,
                                cells.columns + 1, &bounds->gy0, &bounds->gy1);
    return cells;
}

struct lens_cell cpu_corners_cell(const struct lens_plan *plan, const struct cpu_corners *corners,
                                  int row, int column)
{
    size_t at = offset_of(corners, row, column);
    return lens_cell_at(plan->x, plan->y, row, column, corners->gx + at, corners->gy + at,
                        corners->window.columns);
}

static void search_cells(const struct lens_plan *plan, const struct cpu_corners *corners,
                         struct lens_window cells, struct engine_search *search, int source)
{
    for (int row = cells.row; row < cells.row + cells.rows; row++)
        for (int column = cells.column; column < cells.column + cells.columns; column++) {
            struct lens_cell cell = cpu_corners_cell(plan, corners, row, column);
            if (lens_cell_is_clear(&cell, search->sources[source]))
                continue;
            for (int upper = 0; upper < 2; upper++) {
                struct lens_hit hit = {.source = source};
                if (!lens_triangle_hit(&cell, upper, search->sources[source], &hit))
                    continue;
                int at;
#pragma omp atomic capture
                at = search->hit_count++;
                if (at < ENGINE_MAX_HITS)
                    search->hits[at] = hit;
            }
        }
}

bool cpu_search(struct engine *engine, struct lens_plan *plan, struct engine_search *search,
                struct fault *fault)
{
    struct cpu_engine *cpu = engine->host;
    struct cpu_corners corners;
    if (!cpu_corners_compute(cpu, plan, search->window, &corners, fault))
        return false;
    search->hit_count = 0;
    int blocks = lens_block_count(corners.window);
#pragma omp parallel for schedule(dynamic, 8) num_threads(cpu_team(cpu, 1e3 * blocks))
    for (int block = 0; block < blocks; block++) {
        struct lens_bounds bounds;
        struct lens_window cells = cpu_corners_block(cpu, plan, &corners, block, &bounds);
        for (int source = 0; source < search->source_count; source++)
            if (lens_bounds_admit(&bounds, search->sources[source], 0))
                search_cells(plan, &corners, cells, search, source);
    }
    return true;
}
