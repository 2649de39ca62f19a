/* Sums of halos. Compiled once for each instruction set (KERNEL_ISA) and precision (REAL_BITS). */
#include "cpu/kernels/kernels.h"
#include "cpu/kernels/simd.h"

#include "lens/halos/formulas.h"

/* Halos are summed in lots, each from zero and then added in double precision. That keeps them in
 * the first cache, and stops a float sum from swallowing very many small terms. */
enum { STAGED_HALOS = 256, MAX_TILE = 8 };

/* How many vectors of points share one pass over the halos: enough to hide the formula's latency,
 * and few enough to stay in registers. */
LENS_HOT int tile_vectors(int kind, int order, bool scattered)
{
    if (order == 2 || (kind >= LENS_KIND_nfw && kind < LENS_KIND_faint_sie))
        return 1;
    if (lens_kind_cost(kind) > 1)
        return 4;
    return (VECTOR_BYTES == 64 ? MAX_TILE : 4) / (scattered ? 2 : 1);
}

LENS_HOT void accumulate(double *out, real value)
{
    scalar lanes[LANES];
    r_store(lanes, value);
    for (int i = 0; i < LANES; i++)
        out[i] += lanes[i];
}

struct tile {
    const scalar *halos;
    int halo_count;
    const scalar *x, *y;
    double *out;
    size_t plane_stride;
};

LENS_HOT void add_tile(int kind, int order, bool scattered, int vectors, struct tile tile, int at)
{
    const int constants = lens_kind_constants(kind);
    struct sum sums[MAX_TILE];
#pragma GCC unroll 8
    for (int v = 0; v < vectors; v++)
        sums[v] = sum_zero();
    const scalar *halo = tile.halos;
    const real row_y = r_opaque(r_of(*tile.y));
    for (int h = 0; h < tile.halo_count; h++, halo += TABLE_CONSTANTS + constants) {
        /* Makes the points be loaded afresh, which is free, and leaves their registers to the sums.
         */
        __asm__("" : "+r"(tile.x));
        real c[LENS_CONSTANTS];
#pragma GCC unroll 32
        for (int i = 0; i < constants; i++)
            c[i] = r_of(halo[TABLE_CONSTANTS + i]);
#pragma GCC unroll 8
        for (int v = 0; v < vectors; v++) {
            int column = at + v * LANES;
            real y = scattered ? r_load(tile.y + column) : row_y;
            halo_add(kind, c, r_load(tile.x + column) - halo[TABLE_X], y - halo[TABLE_Y], order,
                     &sums[v]);
        }
    }
#pragma GCC unroll 8
    for (int v = 0; v < vectors; v++) {
        double *out = tile.out + at + v * LANES;
        real factor = r_of(kind == LENS_KIND_faint_sie && order == 1 ? R_ROUGH_FACTOR : 1);
        accumulate(out, factor * sums[v].gx);
        accumulate(out + tile.plane_stride, factor * sums[v].gy);
        if (order == 2) {
            accumulate(out + 2 * tile.plane_stride, sums[v].kappa);
            accumulate(out + 3 * tile.plane_stride, sums[v].gamma1);
            accumulate(out + 4 * tile.plane_stride, sums[v].gamma2);
        }
    }
}

LENS_HOT void add_row_as(int kind, int order, bool scattered, struct tile tile, int columns)
{
    const int vectors = tile_vectors(kind, order, scattered);
    int at = 0;
    for (; at + (vectors - 1) * LANES < columns; at += vectors * LANES)
        add_tile(kind, order, scattered, vectors, tile, at);
    for (; vectors > 1 && at < columns; at += LANES)
        add_tile(kind, order, scattered, 1, tile, at);
}

LENS_HOT void add_row(int kind, const struct cpu_block *block, struct tile tile)
{
    bool derivatives = REAL_BITS == 64 && block->derivatives;
    if (derivatives && block->scattered)
        add_row_as(kind, 2, true, tile, block->columns);
    else if (derivatives)
        add_row_as(kind, 2, false, tile, block->columns);
    else if (block->scattered)
        add_row_as(kind, 1, true, tile, block->columns);
    else
        add_row_as(kind, 1, false, tile, block->columns);
}

/* A function for each formula, so that each has the registers to itself. */
#define X(name, profile, constants, cost)                                                          \
    static void add_row_##name(const struct cpu_block *block, const struct tile *tile)             \
    {                                                                                              \
        add_row(LENS_KIND_##name, block, *tile);                                                   \
    }
LENS_FORMULAS(X)
#undef X

static void (*const add_rows[LENS_KINDS])(const struct cpu_block *, const struct tile *) = {
#define X(name, profile, constants, cost) add_row_##name,
    LENS_FORMULAS(X)
#undef X
};

static void stage_points(scalar *to, const double *from, int count, double anchor)
{
    for (int i = 0; i < count; i++)
        to[i] = (scalar)(from[i] - anchor);
    for (int i = count; i % LANES; i++)
        to[i] = to[count - 1];
}

/* A block's points, rounded and padded. */
struct points {
    _Alignas(64) scalar x[CPU_BLOCK_COLUMNS], y[CPU_BLOCK_COLUMNS];
    const struct cpu_block *block;
};

static void add_halos(struct points *points, struct lens_table table, int kind, const int *index,
                      int count)
{
    const struct cpu_block *block = points->block;
    scalar halos[STAGED_HALOS * TABLE_ROWS], *to = halos;
    int constants = lens_kind_constants(kind);
    for (int h = 0; h < count; h++) {
        *to++ = (scalar)(lens_table_row(table, TABLE_X)[index[h]] - block->anchor_x);
        *to++ = (scalar)(lens_table_row(table, TABLE_Y)[index[h]] - block->anchor_y);
        for (int i = 0; i < constants; i++)
            *to++ = (scalar)lens_table_row(table, TABLE_CONSTANTS + i)[index[h]];
    }
    int lot = R_SINGLE ? lens_kind_single_lot(kind) : count;
    struct tile tile = {halos, count, points->x, points->y, block->out, block->plane_stride};
    for (int row = 0; count > 0 && row < block->rows; row++, tile.out += block->row_stride) {
        if (!block->scattered)
            points->y[0] = (scalar)(block->y[row] - block->anchor_y);
        for (int first = 0; first < count; first += lot) {
            tile.halos = halos + first * (TABLE_CONSTANTS + constants);
            tile.halo_count = lens_min(lot, count - first);
            add_rows[kind](block, &tile);
        }
    }
}

static double gap(double value, double low, double high)
{
    return value < low ? low - value : value > high ? value - high : 0;
}

/* Most of a cluster's dPIE halos are small galaxies, and distant from most blocks. */
static void add_dpies(struct points *points, const struct lens_plan *plan, const int *index,
                      int count)
{
    const struct cpu_block *block = points->block;
    int lists[2][STAGED_HALOS], counts[2] = {0};
    for (int i = 0; i < count; i++) {
        double dx =
            gap(lens_table_row(plan->table, TABLE_X)[index[i]], block->x_low, block->x_high);
        double dy =
            gap(lens_table_row(plan->table, TABLE_Y)[index[i]], block->y_low, block->y_high);
        bool distant = dx * dx + dy * dy >= plan->distant[index[i]] * plan->distant[index[i]];
        lists[distant][counts[distant]++] = index[i];
    }
    add_halos(points, plan->table, LENS_KIND_dpie, lists[0], counts[0]);
    add_halos(points, plan->table, LENS_KIND_distant_dpie, lists[1], counts[1]);
}

static void add(const struct lens_plan *plan, const struct lens_set *set,
                const struct cpu_block *block)
{
    if (lens_set_size(set) == 0)
        return;
    struct points points;
    points.block = block;
    stage_points(points.x, block->x, block->columns, block->anchor_x);
    if (block->scattered)
        stage_points(points.y, block->y, block->columns, block->anchor_y);
    for (int kind = 0; kind < LENS_KINDS; kind++) {
        /* Faint halos have few constants and a small sum, so more of them fit in a lot. */
        int lot = kind == LENS_KIND_faint_sie ? 4 * STAGED_HALOS : STAGED_HALOS;
        for (int first = set->begin[kind]; first < set->begin[kind + 1]; first += lot) {
            int count = lens_min(lot, set->begin[kind + 1] - first);
            if (kind == LENS_KIND_dpie)
                add_dpies(&points, plan, set->index + first, count);
            else
                add_halos(&points, plan->table, kind, set->index + first, count);
        }
    }
}

const struct cpu_sums CPU_SYMBOL(cpu_sums, REAL_BITS, KERNEL_ISA) = {add};
