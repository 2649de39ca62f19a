/* The direct sum: every halo at every pixel or point, in single, double or mixed precision. */
#include "cpu/maps/maps.h"

#include "lens/maps/rounding.h"

#include <string.h>

enum { PATCH_PIXELS = LENS_PATCH_ROWS * LENS_PATCH_COLUMNS, SCATTERED_TILE = 32 };

/* The part of a window in one of its patches. Fills the block's points, and its anchor. */
static struct lens_window patch_block(const struct lens_plan *plan, struct lens_window window,
                                      struct lens_window patch, struct cpu_block *block)
{
    struct lens_window part = lens_window_overlap(patch, window);
    int row = patch.row, column = patch.column;
    *block = (struct cpu_block){
        .x = plan->x + part.column,
        .y = plan->y + part.row,
        .columns = part.columns,
        .rows = part.rows,
        .x_low = plan->x[column],
        .x_high = plan->x[lens_min(column + LENS_PATCH_COLUMNS - 1, plan->map.grid.nx)],
        .y_low = plan->y[row],
        .y_high = plan->y[lens_min(row + LENS_PATCH_ROWS - 1, plan->map.grid.ny)],
        .anchor_x = plan->x[lens_min(column + LENS_PATCH_COLUMNS / 2, plan->map.grid.nx - 1)],
        .anchor_y = plan->y[lens_min(row + LENS_PATCH_ROWS / 2, plan->map.grid.ny - 1)],
    };
    return part;
}

static void add_double(const struct cpu_engine *cpu, const struct lens_plan *plan,
                       const struct lens_set *set, struct cpu_block block)
{
    block.anchor_x = block.anchor_y = 0;
    cpu->kernels->twice->add(plan, set, &block);
}

static void sum_block(const struct cpu_engine *cpu, const struct lens_plan *plan, int arithmetic,
                      const struct cpu_block *block)
{
    for (int plane = 0; plane < (block->derivatives ? 5 : 2); plane++)
        for (int row = 0; row < block->rows; row++)
            memset(block->out + plane * block->plane_stride + row * block->row_stride, 0,
                   cpu_padded(block->columns) * sizeof(double));
    if (arithmetic != LENS_DOUBLE)
        cpu->kernels->single->add(plan, &plan->coarse, block);
    add_double(cpu, plan, arithmetic == LENS_DOUBLE ? &plan->all : &plan->fine, *block);
}

/* All in one precision. */
static void plain_patch(const struct cpu_engine *cpu, const struct lens_plan *plan,
                        const struct engine_band *band, struct lens_window patch)
{
    _Alignas(64) double values[5 * PATCH_PIXELS];
    struct cpu_block block;
    struct lens_window part = patch_block(plan, band->window, patch, &block);
    block.derivatives = plan->map.derivatives;
    block.out = values;
    block.row_stride = LENS_PATCH_COLUMNS;
    block.plane_stride = PATCH_PIXELS;
    sum_block(cpu, plan, plan->arithmetic, &block);
    for (int plane = 0; plane < lens_map_planes(&plan->map); plane++)
        cpu_band_store(cpu, plan, band, plane, part,
                       (struct cpu_matrix){values + plane * block.plane_stride, block.row_stride});
}

/* The single-precision values of a band, with a margin of one pixel. */
struct single_pass {
    struct lens_window window;
    struct lens_window unknown; /* the part that the band before has not left behind */
    double *values;
    size_t row_stride, plane_stride;
};

static double *single_at(const struct single_pass *pass, int row, int column)
{
    return pass->values + (row - pass->window.row) * pass->row_stride + column -
           pass->window.column;
}

static void single_patch(const struct cpu_engine *cpu, const struct lens_plan *plan,
                         const struct single_pass *pass, struct lens_window patch)
{
    struct cpu_block block;
    struct lens_window part = patch_block(plan, pass->unknown, patch, &block);
    block.out = single_at(pass, part.row, part.column);
    block.row_stride = pass->row_stride;
    block.plane_stride = pass->plane_stride;
    sum_block(cpu, plan, LENS_SINGLE, &block);
}

/* A byte for each pixel of a part of a patch. */
typedef uint8_t patch_mask[LENS_PATCH_ROWS][LENS_PATCH_COLUMNS];

static void mark_squares(const struct lens_plan *plan, struct lens_window part, patch_mask mask)
{
    for (int i = 0; i < plan->square_count; i++) {
        const struct lens_square *square = &plan->squares[i];
        if (square->y1 < part.row || square->x1 < part.column)
            continue;
        struct lens_window both = lens_window_overlap(part, lens_square_window(*square));
        for (int row = 0; both.columns > 0 && row < both.rows; row++)
            memset(&mask[both.row - part.row + row][both.column - part.column], 1, both.columns);
    }
}

/* Lists the masked pixels. Most of a mask is long runs of zeros, which are passed eight at a time.
 */
static int compact(patch_mask mask, struct lens_window part, int *chosen)
{
    int count = 0;
    for (int row = 0; row < part.rows; row++)
        for (int first = 0; first < part.columns; first += 8) {
            uint64_t eight;
            memcpy(&eight, &mask[row][first], sizeof eight);
            for (int i = first; eight && i < lens_min(first + 8, part.columns); i++)
                if (mask[row][i])
                    chosen[count++] = row * LENS_PATCH_COLUMNS + i;
        }
    return count;
}

/* Replaces the band's values at some pixels of a patch. */
static void recompute(const struct cpu_engine *cpu, const struct lens_plan *plan,
                      const struct engine_band *band, struct lens_window patch, const int *chosen,
                      int count)
{
    _Alignas(64) double x[CPU_BLOCK_COLUMNS], y[CPU_BLOCK_COLUMNS], out[2][CPU_BLOCK_COLUMNS];
    struct cpu_block block;
    struct lens_window part = patch_block(plan, band->window, patch, &block);
    /* A compiler may round a kernel's last few points otherwise than its whole tiles, and which
     * points those are depends on the band. So there are only whole tiles. */
    block.columns = lens_divide_up(count, SCATTERED_TILE) * SCATTERED_TILE;
    for (int i = 0; i < block.columns; i++) {
        x[i] = block.x[chosen[lens_min(i, count - 1)] % LENS_PATCH_COLUMNS];
        y[i] = block.y[chosen[lens_min(i, count - 1)] / LENS_PATCH_COLUMNS];
    }
    block.x = x;
    block.y = y;
    block.rows = 1;
    block.scattered = true;
    block.out = out[0];
    block.plane_stride = CPU_BLOCK_COLUMNS;
    sum_block(cpu, plan, LENS_DOUBLE, &block);
    for (int plane = 0; plane < 2; plane++)
        for (int i = 0; i < count; i++) {
            size_t at = cpu_band_offset(band, plane, part) + chosen[i] % LENS_PATCH_COLUMNS +
                        (size_t)(chosen[i] / LENS_PATCH_COLUMNS) * band->window.columns;
            if (plan->map.float_output)
                ((float *)band->values)[at] = (float)out[plane][i];
            else
                ((double *)band->values)[at] = out[plane][i];
        }
}

/* Returns how many pixels it recomputed. */
static int finish_patch(const struct cpu_engine *cpu, const struct lens_plan *plan,
                        const struct single_pass *pass, const struct engine_band *band,
                        struct lens_window patch)
{
    struct lens_window part = lens_window_overlap(patch, band->window);
    struct lens_criteria criteria = lens_patch_criteria(plan, patch);
    double *gx = single_at(pass, part.row, part.column), *gy = gx + pass->plane_stride;
    patch_mask mask = {{0}};
    int chosen[PATCH_PIXELS];
    for (int row = 0; row < part.rows; row++)
        cpu->kernels->arrays->select(&criteria, plan->map.efficiencies, plan->map.efficiency_count,
                                     gx + row * pass->row_stride, gy + row * pass->row_stride,
                                     pass->row_stride, part.columns, mask[row]);
    mark_squares(plan, part, mask);
    for (int row = 0; band->mask && row < part.rows; row++)
        memcpy(band->mask + cpu_band_offset(band, 0, part) + (size_t)row * band->window.columns,
               mask[row], part.columns);
    cpu_band_store(cpu, plan, band, 0, part, (struct cpu_matrix){gx, pass->row_stride});
    cpu_band_store(cpu, plan, band, 1, part, (struct cpu_matrix){gy, pass->row_stride});
    int count = compact(mask, part, chosen);
    for (int first = 0; first < count; first += CPU_BLOCK_COLUMNS)
        recompute(cpu, plan, band, patch, chosen + first,
                  lens_min(count - first, CPU_BLOCK_COLUMNS));
    return count;
}

/* A band's first two rows are the last of the band before, which the buffer may still hold. */
static void inherit_rows(struct cpu_engine *cpu, const struct lens_plan *plan,
                         struct single_pass *pass)
{
    struct lens_window expected = cpu->single_window;
    expected.row += expected.rows - 2;
    pass->unknown = cpu->single_window = pass->window;
    if (cpu->single_serial == plan->serial && lens_window_equal(expected, pass->window)) {
        for (double *plane = pass->values; plane <= pass->values + pass->plane_stride;
             plane += pass->plane_stride)
            memmove(plane, plane + pass->plane_stride - 2 * pass->row_stride,
                    2 * pass->row_stride * sizeof *plane);
        pass->unknown.row += 2;
        pass->unknown.rows -= 2;
    }
    cpu->single_serial = plan->serial;
}

static bool single_then_double(struct cpu_engine *cpu, const struct lens_plan *plan,
                               struct engine_band *band, int team, struct fault *fault)
{
    struct lens_window window = band->window;
    struct single_pass pass = {
        .window = {window.row - 1, window.rows + 2, window.column - 1, window.columns + 2},
        .row_stride = (size_t)cpu_padded(window.columns + 2) + CPU_MAX_LANES};
    pass.plane_stride = pass.row_stride * pass.window.rows;
    pass.values = cpu_buffer_reserve(&cpu->single_pass, 2 * pass.plane_stride * sizeof(double));
    if (!pass.values)
        return fail_memory(fault);
    inherit_rows(cpu, plan, &pass);
    struct lens_lattice lattice = lens_criteria_patches(pass.unknown);
    struct lens_lattice inner = lens_criteria_patches(window);
    size_t recomputed = 0;
#pragma omp parallel num_threads(team) reduction(+ : recomputed)
    {
#pragma omp for schedule(dynamic)
        for (int i = 0; i < lattice.count; i++)
            single_patch(cpu, plan, &pass, lens_lattice_patch(&lattice, i));
#pragma omp for schedule(dynamic) nowait
        for (int i = 0; i < inner.count; i++)
            recomputed += finish_patch(cpu, plan, &pass, band, lens_lattice_patch(&inner, i));
    }
    band->recomputed = recomputed;
    return true;
}

bool cpu_direct_map(struct cpu_engine *cpu, const struct lens_plan *plan, struct engine_band *band,
                    struct fault *fault)
{
    double pixels = (double)lens_window_pixels(band->window);
    int team = cpu_team(cpu, pixels * (lens_set_cost(&plan->all) + 2));
    if (plan->arithmetic == LENS_MIXED)
        return single_then_double(cpu, plan, band, team, fault);
    struct lens_lattice lattice = lens_lattice_over(band->window, 0, LENS_PATCH_ROWS);
#pragma omp parallel for num_threads(team) schedule(dynamic)
    for (int i = 0; i < lattice.count; i++)
        plain_patch(cpu, plan, band, lens_lattice_patch(&lattice, i));
    return true;
}

enum { POINTS_AT_ONCE = 128 };

static void points_block(const struct cpu_engine *cpu, const struct lens_plan *plan, int arithmetic,
                         bool derivatives, const struct engine_points *points, int first)
{
    _Alignas(64) double x[POINTS_AT_ONCE], y[POINTS_AT_ONCE], out[5 * POINTS_AT_ONCE];
    struct cpu_block block = {.x = x,
                              .y = y,
                              .columns = lens_min(points->count - first, POINTS_AT_ONCE),
                              .rows = 1,
                              .scattered = true,
                              .derivatives = derivatives,
                              .anchor_x = plan->anchor_x,
                              .anchor_y = plan->anchor_y,
                              .out = out,
                              .plane_stride = POINTS_AT_ONCE};
    size_t planes = derivatives ? 5 : 2;
    for (int i = 0; i < block.columns; i++) {
        x[i] = points->xy[2 * (size_t)(first + i)];
        y[i] = points->xy[2 * (size_t)(first + i) + 1];
    }
    cpu_block_bound(cpu, &block);
    sum_block(cpu, plan, arithmetic, &block);
    for (int i = 0; i < block.columns; i++)
        for (size_t plane = 0; plane < planes; plane++)
            points->out[(first + i) * planes + plane] = out[plane * POINTS_AT_ONCE + i];
}

void cpu_points(const struct cpu_engine *cpu, const struct lens_plan *plan, int arithmetic,
                bool derivatives, const struct engine_points *points)
{
    if (points->count <= POINTS_AT_ONCE) {
        if (points->count > 0)
            points_block(cpu, plan, arithmetic, derivatives, points, 0);
        return;
    }
#pragma omp parallel for schedule(dynamic)                                                         \
    num_threads(cpu_team(cpu, points->count *lens_set_cost(&plan->all)))
    for (int first = 0; first < points->count; first += POINTS_AT_ONCE)
        points_block(cpu, plan, arithmetic, derivatives, points, first);
}
