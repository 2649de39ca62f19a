/* The tree method. A box carries the summed field of its far halos on a Chebyshev grid, and hands
 * it down by interpolation; only the last boxes sum their near halos at each pixel.
 *
 * The tree is fixed to the grid, and every value is computed the same way whichever band asks for
 * it. For each size down to TREE_BOX, the row of boxes under the latest band stays with the plan.
 */
#include "cpu/maps/maps.h"

#include "lens/maps/tree_rule.h"

#include <omp.h>
#include <stdlib.h>
#include <string.h>

enum {
    MAX_NODES = TREE_MAX_ORDER * TREE_MAX_ORDER,
    MAX_LEVELS = 12,
    MAX_PLANES = FIELD_PSI,
    LEAF_SIZES = 3, /* TREE_BOX, halved down to TREE_LEAST_BOX */
    BOX_PIXELS = TREE_BOX * TREE_BOX,
};

struct box {
    int row, column, size; /* pixels */
    double *far;           /* planes of order x stride nodes */
    struct lens_set near;
    int absorbed; /* the halos that became far at this box */
};

struct level {
    int row; /* the first pixel row of the boxes held; -1 for none */
    int count;
    struct box *boxes;
    double *nodes;
    struct cpu_buffer *lists; /* behind each box's `near` */
};

/* Evaluates the interpolant at some points of one axis, and the transpose for the other axis. */
struct weights {
    _Alignas(64) double points_by_nodes[TREE_BOX * TREE_MAX_ORDER];
    _Alignas(64) double nodes_by_points[TREE_MAX_ORDER * TREE_BOX];
};

struct tree {
    struct weights halves[2], pixels[LEAF_SIZES];
    const struct lens_plan *plan;
    const struct cpu_engine *cpu;
    int order, stride; /* the stride is the order, padded to whole vectors */
    int planes;
    double nodes[TREE_MAX_ORDER];
    double *separations;
    int level_count;
    struct level levels[MAX_LEVELS]; /* the root first */
    struct cpu_buffer scratch;       /* lists of halos, LEAF_SIZES for each thread */
};

static void set_weights(const struct tree *tree, struct weights *weights, int point, double at)
{
    for (int i = 0; i < tree->order; i++) {
        double weight = 1;
        for (int j = 0; j < tree->order; j++)
            if (j != i)
                weight *= (at - tree->nodes[j]) / (tree->nodes[i] - tree->nodes[j]);
        weights->points_by_nodes[point * TREE_MAX_ORDER + i] = weight;
        weights->nodes_by_points[i * TREE_BOX + point] = weight;
    }
}

/* A box runs from -1 to 1, from the outer edge of its first pixel to that of its last. */
static void make_weights(struct tree *tree)
{
    for (int i = 0; i < tree->order; i++)
        tree->nodes[i] = -cos(LENS_PI * (i + 0.5) / tree->order);
    for (int i = 0; i < tree->order; i++) {
        set_weights(tree, &tree->halves[0], i, (tree->nodes[i] - 1) / 2);
        set_weights(tree, &tree->halves[1], i, (tree->nodes[i] + 1) / 2);
    }
    for (int depth = 0, size = TREE_BOX; depth < LEAF_SIZES; depth++, size /= 2)
        for (int i = 0; i < size; i++)
            set_weights(tree, &tree->pixels[depth], i, (2.0 * i + 1) / size - 1);
}

static void tree_destroy(void *attachment)
{
    struct tree *tree = attachment;
    for (int i = 0; i < tree->level_count; i++) {
        struct level *level = &tree->levels[i];
        for (int b = 0; level->lists && b < level->count; b++)
            free(level->lists[b].data);
        free(level->lists);
        free(level->boxes);
        free(level->nodes);
    }
    free(tree->separations);
    free(tree->scratch.data);
    free(tree);
}

static size_t plane_nodes(const struct tree *tree)
{
    return (size_t)tree->order * tree->stride;
}

static bool make_levels(struct tree *tree)
{
    const struct lens_grid *grid = &tree->plan->map.grid;
    int size = TREE_BOX;
    while (size < lens_max(grid->nx, grid->ny))
        size *= 2;
    for (; size >= TREE_BOX; size /= 2) {
        struct level *level = &tree->levels[tree->level_count++];
        level->row = -1;
        level->count = lens_divide_up(grid->nx, size);
        level->boxes = calloc(level->count, sizeof *level->boxes);
        level->lists = calloc(level->count, sizeof *level->lists);
        level->nodes =
            aligned_alloc(64, tree->planes * plane_nodes(tree) * level->count * sizeof(double));
        if (!level->boxes || !level->lists || !level->nodes)
            return false;
        for (int b = 0; b < level->count; b++)
            level->boxes[b] =
                (struct box){.column = b * size,
                             .size = size,
                             .far = level->nodes + tree->planes * plane_nodes(tree) * b};
    }
    return true;
}

static struct tree *tree_new(const struct lens_plan *plan)
{
    struct tree *tree = aligned_alloc(_Alignof(struct tree), sizeof *tree);
    if (!tree)
        return NULL;
    memset(tree, 0, sizeof *tree);
    tree->plan = plan;
    tree->planes = lens_map_planes(&plan->map);
    tree->order = lens_tree_order(&plan->map);
    tree->stride = lens_divide_up(tree->order, 8) * 8;
    tree->separations = calloc((size_t)plan->map.halo_count + 1, sizeof(double));
    if (!tree->separations || !make_levels(tree)) {
        tree_destroy(tree);
        return NULL;
    }
    lens_tree_separations(&plan->map, plan->shapes, tree->order, tree->separations);
    make_weights(tree);
    return tree;
}

/* out = the interpolant of one plane of nodes, at rows of `down` and columns of `across`. */
static void interpolate(const struct tree *tree, const double *nodes, const struct weights *down,
                        int first_row, int rows, const struct weights *across, int columns,
                        struct cpu_matrix out)
{
    _Alignas(64) double halfway[TREE_MAX_ORDER * TREE_BOX];
    const struct cpu_arrays *arrays = tree->cpu->kernels->arrays;
    struct cpu_matrix middle = {halfway, (size_t)columns};
    arrays->multiply(middle, (struct cpu_matrix){(double *)nodes, tree->stride},
                     (struct cpu_matrix){(double *)across->nodes_by_points, TREE_BOX}, tree->order,
                     tree->order, columns);
    double *weights = (double *)down->points_by_nodes + (size_t)first_row * TREE_MAX_ORDER;
    arrays->multiply(out, (struct cpu_matrix){weights, TREE_MAX_ORDER}, middle, rows, tree->order,
                     columns);
}

static struct tree_box extent_of(const struct lens_plan *plan, const struct box *box)
{
    double step_x = plan->criteria.step_x, step_y = plan->criteria.step_y;
    double x = plan->x[box->column] - step_x / 2, y = plan->y[box->row] - step_y / 2;
    return (struct tree_box){x, x + box->size * step_x, y, y + box->size * step_y};
}

static void absorb(const struct tree *tree, struct box *box, const struct tree_box *extent,
                   const struct lens_set *halos)
{
    _Alignas(64) double x[MAX_NODES], y[MAX_NODES], sums[MAX_PLANES][MAX_NODES];
    int order = tree->order, count = order * order;
    for (int j = 0; j < order; j++)
        for (int i = 0; i < order; i++) {
            x[j * order + i] = extent->x0 + (extent->x1 - extent->x0) * (tree->nodes[i] + 1) / 2;
            y[j * order + i] = extent->y0 + (extent->y1 - extent->y0) * (tree->nodes[j] + 1) / 2;
        }
    for (int plane = 0; plane < tree->planes; plane++)
        memset(sums[plane], 0, count * sizeof(double));
    _Static_assert((int)MAX_NODES <= CPU_BLOCK_COLUMNS, "a box's nodes are one block");
    struct cpu_block block = {.x = x,
                              .y = y,
                              .columns = count,
                              .rows = 1,
                              .scattered = true,
                              .derivatives = tree->plan->map.derivatives,
                              .out = sums[0],
                              .plane_stride = MAX_NODES};
    cpu_block_bound(tree->cpu, &block);
    tree->cpu->kernels->twice->add(tree->plan, halos, &block);
    for (int plane = 0; plane < tree->planes; plane++)
        for (int j = 0; j < order; j++)
            for (int i = 0; i < order; i++)
                box->far[plane * plane_nodes(tree) + (size_t)j * tree->stride + i] +=
                    sums[plane][j * order + i];
}

/* Fills a box from its parent, if it has one. `near` and `far` each have room for the parent's
 * near halos; the box keeps the first. */
static void fill_box(const struct tree *tree, struct box *box, const struct box *parent, int *near,
                     int *far)
{
    const struct lens_set *candidates = parent ? &parent->near : &tree->plan->all;
    if (!parent)
        memset(box->far, 0, tree->planes * plane_nodes(tree) * sizeof(double));
    for (int plane = 0; parent && plane < tree->planes; plane++)
        interpolate(tree, parent->far + plane * plane_nodes(tree),
                    &tree->halves[box->row != parent->row], 0, tree->order,
                    &tree->halves[box->column != parent->column], tree->stride,
                    (struct cpu_matrix){box->far + plane * plane_nodes(tree), tree->stride});

    struct tree_box extent = extent_of(tree->plan, box);
    struct lens_set absorbed = {.index = far};
    int near_count = 0, far_count = 0;
    box->near = (struct lens_set){.index = near};
    for (int kind = 0; kind < LENS_KINDS; kind++) {
        for (int i = candidates->begin[kind]; i < candidates->begin[kind + 1]; i++) {
            int halo = candidates->index[i];
            if (lens_tree_is_far(&tree->plan->map, tree->plan->shapes, halo,
                                 tree->separations[halo], &extent))
                far[far_count++] = halo;
            else
                near[near_count++] = halo;
        }
        box->near.begin[kind + 1] = near_count;
        absorbed.begin[kind + 1] = far_count;
    }
    box->absorbed = far_count;
    if (far_count > 0)
        absorb(tree, box, &extent, &absorbed);
}

/* List 0 of a thread is for far halos; the others for the near halos at each depth under TREE_BOX.
 */
static int *scratch_list(const struct tree *tree, int list)
{
    size_t index = (size_t)omp_get_thread_num() * LEAF_SIZES + list;
    return (int *)tree->scratch.data + index * tree->plan->map.halo_count;
}

static bool fill_kept_box(struct tree *tree, int depth, int index, int row)
{
    struct level *level = &tree->levels[depth];
    struct box *box = &level->boxes[index];
    const struct box *parent = depth > 0 ? &tree->levels[depth - 1].boxes[index / 2] : NULL;
    box->row = row;
    fill_box(tree, box, parent, scratch_list(tree, 1), scratch_list(tree, 0));
    /* Lists shrink as well as grow, or every box that a clump ever passed would hold its room. */
    size_t bytes = lens_set_size(&box->near) * sizeof(int);
    if (level->lists[index].bytes > 4 * bytes + 4096)
        level->lists[index].bytes = 0;
    int *kept = cpu_buffer_reserve(&level->lists[index], bytes);
    if (kept)
        box->near.index = memcpy(kept, box->near.index, bytes);
    return kept;
}

/* A box of TREE_BOX pixels, while its values are being computed. */
struct canvas {
    _Alignas(64) double values[MAX_PLANES][BOX_PIXELS];
    struct lens_window part; /* the pixels that the band wants */
    int row, column;
};

static struct lens_window overlap(struct lens_window window, const struct box *box)
{
    return lens_window_overlap(window,
                               (struct lens_window){box->row, box->size, box->column, box->size});
}

static double *canvas_at(struct canvas *canvas, int plane, struct lens_window part)
{
    return canvas->values[plane] + (size_t)(part.row - canvas->row) * TREE_BOX + part.column -
           canvas->column;
}

static void paint_leaf(const struct tree *tree, const struct box *box, int depth,
                       struct canvas *canvas)
{
    struct lens_window part = overlap(canvas->part, box);
    const struct weights *weights = &tree->pixels[depth];
    for (int plane = 0; plane < tree->planes; plane++)
        interpolate(tree, box->far + plane * plane_nodes(tree), weights, part.row - box->row,
                    part.rows, weights, box->size,
                    (struct cpu_matrix){canvas_at(canvas, plane, part), TREE_BOX});
    struct tree_box extent = extent_of(tree->plan, box);
    struct cpu_block block = {.x = tree->plan->x + part.column,
                              .y = tree->plan->y + part.row,
                              .columns = part.columns,
                              .rows = part.rows,
                              .x_low = extent.x0,
                              .x_high = extent.x1,
                              .y_low = extent.y0,
                              .y_high = extent.y1,
                              .derivatives = tree->plan->map.derivatives,
                              .out = canvas_at(canvas, 0, part),
                              .row_stride = TREE_BOX,
                              .plane_stride = BOX_PIXELS};
    tree->cpu->kernels->twice->add(tree->plan, &box->near, &block);
}

/* Splitting pays if the near halos cost more than the children's interpolation, and some of them
 * are likely to become far. */
static bool worth_splitting(const struct tree *tree, const struct box *box)
{
    double order = tree->order, pixels = (double)box->size * box->size;
    double saving = lens_set_cost(&box->near) * (pixels - 4 * order * order) / 2;
    return box->size > TREE_LEAST_BOX && saving > 2 * order * order * order &&
           (box->size == TREE_BOX || box->absorbed > 0);
}

/* NOLINTNEXTLINE(misc-no-recursion): at most LEAF_SIZES deep */
static void paint(const struct tree *tree, const struct box *box, int depth, struct canvas *canvas)
{
    if (!worth_splitting(tree, box)) {
        paint_leaf(tree, box, depth, canvas);
        return;
    }
    _Alignas(64) double far[MAX_PLANES * MAX_NODES];
    for (int i = 0, half = box->size / 2; i < 4; i++) {
        struct box child = {.row = box->row + i / 2 * half,
                            .column = box->column + i % 2 * half,
                            .size = half,
                            .far = far};
        struct lens_window part = overlap(canvas->part, &child);
        if (part.rows <= 0 || part.columns <= 0)
            continue;
        fill_box(tree, &child, box, scratch_list(tree, depth + 1), scratch_list(tree, 0));
        paint(tree, &child, depth + 1, canvas);
    }
}

static void write_box(const struct tree *tree, const struct box *box,
                      const struct engine_band *band)
{
    struct canvas canvas;
    canvas.part = overlap(band->window, box);
    canvas.row = box->row;
    canvas.column = box->column;
    paint(tree, box, 0, &canvas);
    for (int plane = 0; plane < tree->planes; plane++)
        cpu_band_store(tree->cpu, tree->plan, band, plane, canvas.part,
                       (struct cpu_matrix){canvas_at(&canvas, plane, canvas.part), TREE_BOX});
}

/* Writes the part of a band in the row of boxes that starts at pixel `row`. */
static bool write_box_row(struct tree *tree, int row, const struct engine_band *band)
{
    bool ok = true;
    for (int depth = 0; ok && depth < tree->level_count; depth++) {
        struct level *level = &tree->levels[depth];
        int wanted = row - row % level->boxes[0].size;
        bool stale = level->row != wanted, last = depth == tree->level_count - 1;
        if (!stale && !last)
            continue;
#pragma omp parallel for schedule(dynamic) reduction(&& : ok)                \
    num_threads(lens_min(tree->cpu->threads, level->count) > 1 ? cpu_team(tree->cpu, INFINITY) : 1)
        for (int b = 0; b < level->count; b++) {
            bool filled = !stale || fill_kept_box(tree, depth, b, wanted);
            if (filled && last)
                write_box(tree, &level->boxes[b], band);
            ok = ok && filled;
        }
        level->row = ok ? wanted : -1;
    }
    return ok;
}

bool cpu_tree_map(struct cpu_engine *cpu, struct lens_plan *plan, struct engine_band *band,
                  struct fault *fault)
{
    if (!plan->attachment) {
        plan->attachment = tree_new(plan);
        plan->release = plan->attachment ? tree_destroy : NULL;
    }
    struct tree *tree = plan->attachment;
    size_t lists = (size_t)cpu->threads * LEAF_SIZES * plan->map.halo_count;
    if (!tree || !cpu_buffer_reserve(&tree->scratch, lists * sizeof(int)))
        return fail_memory(fault);
    tree->cpu = cpu;
    struct lens_window window = band->window;
    for (int row = window.row - window.row % TREE_BOX; row < window.row + window.rows;
         row += TREE_BOX)
        if (!write_box_row(tree, row, band))
            return fail_memory(fault);
    return true;
}
