/* Fields at the scattered points of chi-squared. Compiled once for each instruction set. */
#include "cpu/kernels/members.h"

#include "lens/halos/formulas.h"

#include "cpu/kernels/patches.h"

/* The lanes below `count`. */
LENS_HOT r_mask first_lanes(int count)
{
    static const double numbers[] = {0, 1, 2, 3, 4, 5, 6, 7};
    return r_less(r_load(numbers), r_of(count));
}

/* Lanes that are masked out may hold anything, even NaN. */
LENS_HOT real add_masked(real total, r_mask mask, double scale, real value)
{
    return r_select(mask, r_fma(r_of(scale), value, total), total);
}

LENS_HOT void add_to_points(int kind, int order, int vectors, const struct cpu_run *run,
                            const struct cpu_spots *spots, int at)
{
    struct sum sums[2] = {sum_zero(), sum_zero()};
    for (const double *halo = run->values + run->begin; halo < run->values + run->end; halo++) {
        real c[LENS_CONSTANTS];
#pragma GCC unroll 32
        for (int i = 0; i < lens_kind_constants(kind); i++)
            c[i] = r_of(halo[(TABLE_CONSTANTS + i) * run->stride]);
#pragma GCC unroll 2
        for (int v = 0; v < vectors; v++)
            halo_add(kind, c, r_load(spots->x + at + v * LANES) - halo[TABLE_X * run->stride],
                     r_load(spots->y + at + v * LANES) - halo[TABLE_Y * run->stride], order,
                     &sums[v]);
    }
#pragma GCC unroll 2
    for (int v = 0; v < vectors; v++, at += LANES) {
        const real parts[] = {sums[v].gx, sums[v].gy, sums[v].kappa, sums[v].gamma1,
                              sums[v].gamma2};
        r_mask wanted = first_lanes(spots->count - at);
        const int rows = order == 2 ? FIELD_PSI : FIELD_KAPPA;
#pragma GCC unroll 5
        for (int row = 0; row < rows; row++) {
            double *out = spots->out + row * spots->stride + at;
            r_store(out, add_masked(r_load(out), wanted, run->scale, parts[row]));
        }
    }
}

/* Two vectors at once hide the latency of the commonest formula. */
LENS_HOT void over_points(int kind, int order, const struct cpu_run *run,
                          const struct cpu_spots *spots)
{
    int at = 0;
    for (; kind == LENS_KIND_dpie && at + LANES < spots->count; at += 2 * LANES)
        add_to_points(kind, order, 2, run, spots, at);
    for (; at < spots->count; at += LANES)
        add_to_points(kind, order, 1, run, spots, at);
}

LENS_HOT void add_slots(int kind, const struct cpu_run *run, int at, real x, real y,
                        struct sum *sum)
{
    const double *values = run->values + at;
    real c[LENS_CONSTANTS];
#pragma GCC unroll 32
    for (int i = 0; i < lens_kind_constants(kind); i++)
        c[i] = r_load(values + (TABLE_CONSTANTS + i) * run->stride);
    halo_add(kind, c, x - r_load(values + TABLE_X * run->stride),
             y - r_load(values + TABLE_Y * run->stride), 2, sum);
}

LENS_HOT void add_sum(struct sum *total, r_mask mask, double scale, const struct sum *sum)
{
    total->gx = add_masked(total->gx, mask, scale, sum->gx);
    total->gy = add_masked(total->gy, mask, scale, sum->gy);
    total->kappa = add_masked(total->kappa, mask, scale, sum->kappa);
    total->gamma1 = add_masked(total->gamma1, mask, scale, sum->gamma1);
    total->gamma2 = add_masked(total->gamma2, mask, scale, sum->gamma2);
}

LENS_HOT void over_halos(int kind, const struct cpu_run *run, real x, real y, struct sum *total)
{
    int at = run->begin;
    if (kind == LENS_KIND_dpie && at + 2 * LANES <= run->end) {
        struct sum sum = sum_zero();
        for (; at + 2 * LANES <= run->end; at += 2 * LANES) {
            add_slots(kind, run, at, x, y, &sum);
            add_slots(kind, run, at + LANES, x, y, &sum);
        }
        add_sum(total, first_lanes(LANES), run->scale, &sum);
    }
    for (; at < run->end; at += LANES) {
        struct sum sum = sum_zero();
        add_slots(kind, run, at, x, y, &sum);
        add_sum(total, first_lanes(run->end - at), run->scale, &sum);
    }
}

/* The field of a block, less the factor that it returns. Order 3 also gives the potential. */
LENS_HOT real block_field(int kind, const double *block, const struct cpu_scaling *scaling, real x,
                          real y, int order, struct sum *sum, real *potential)
{
    real c[LENS_CONSTANTS], strength, cut;
    real dx = x - member_row(block, TABLE_X), dy = y - member_row(block, TABLE_Y);
    member_factors(block, scaling, &strength, &cut);
#pragma GCC unroll 32
    for (int i = 0; i < lens_kind_constants(kind); i++)
        c[i] = member_row(block, TABLE_CONSTANTS + i);
    if (lens_kind_has_cut(kind))
        strength *= dpie_scale_cut(c, cut);
    *sum = sum_zero();
    halo_add(kind, c, dx, dy, order == 1 ? 1 : 2, sum);
    if (order == 3)
        *potential = halo_potential(kind, c, dx, dy);
    return strength;
}

LENS_HOT void over_members(int kind, const struct cpu_members *members, real x, real y,
                           struct sum *total)
{
    for (int b = 0; lens_kind_is_plain(kind) && b < members->count; b++) {
        struct sum sum;
        real factor = block_field(kind, members->blocks + (size_t)b * BLOCK_DOUBLES,
                                  members->scaling, x, y, 2, &sum, NULL);
        total->gx += factor * sum.gx;
        total->gy += factor * sum.gy;
        total->kappa += factor * sum.kappa;
        total->gamma1 += factor * sum.gamma1;
        total->gamma2 += factor * sum.gamma2;
    }
}

/* Adds to `totals`, which are parts x FIELD_ROWS. */
LENS_HOT void over_parts(int kind, int order, const struct cpu_members *members,
                         const double *shares, int parts, real x, real y,
                         real (*totals)[FIELD_ROWS])
{
    for (int b = 0; lens_kind_is_plain(kind) && b < members->count; b++) {
        struct sum sum;
        real potential = r_of(0);
        real factor = block_field(kind, members->blocks + (size_t)b * BLOCK_DOUBLES,
                                  members->scaling, x, y, order, &sum, &potential);
        const int count = order == 1 ? FIELD_KAPPA : FIELD_ROWS;
        const real rows[] = {sum.gx, sum.gy, sum.kappa, sum.gamma1, sum.gamma2, potential};
        for (int part = 0; part < parts; part++) {
            real share =
                shares ? factor * r_load(shares + ((size_t)b * parts + part) * LANES) : factor;
#pragma GCC unroll 6
            for (int row = 0; row < count; row++)
                totals[part][row] += share * rows[row];
        }
    }
}

/* A function for each formula, so that each has the registers to itself. */
#define X(name, profile, constants, cost)                                                          \
    static void points_##name(const struct cpu_run *run, const struct cpu_spots *spots, int order) \
    {                                                                                              \
        if (order == 2)                                                                            \
            over_points(LENS_KIND_##name, 2, run, spots);                                          \
        else                                                                                       \
            over_points(LENS_KIND_##name, 1, run, spots);                                          \
    }                                                                                              \
    static void halos_##name(const struct cpu_run *run, real x, real y, struct sum *sum)           \
    {                                                                                              \
        over_halos(LENS_KIND_##name, run, x, y, sum);                                              \
    }                                                                                              \
    static void members_##name(const struct cpu_members *members, real x, real y, struct sum *sum) \
    {                                                                                              \
        over_members(LENS_KIND_##name, members, x, y, sum);                                        \
    }                                                                                              \
    static void parts_##name(int order, const struct cpu_members *members, const double *shares,   \
                             int parts, real x, real y, real(*totals)[FIELD_ROWS])                 \
    {                                                                                              \
        if (order == 1)                                                                            \
            over_parts(LENS_KIND_##name, 1, members, shares, parts, x, y, totals);                 \
        else                                                                                       \
            over_parts(LENS_KIND_##name, order == 3 ? 3 : 2, members, shares, parts, x, y,         \
                       totals);                                                                    \
    }
LENS_PROFILES(X)
#undef X

static const struct {
    void (*points)(const struct cpu_run *, const struct cpu_spots *, int);
    void (*halos)(const struct cpu_run *, real, real, struct sum *);
    void (*members)(const struct cpu_members *, real, real, struct sum *);
    void (*parts)(int, const struct cpu_members *, const double *, int, real, real,
                  real (*)[FIELD_ROWS]);
} formulas[] = {
#define X(name, profile, constants, cost)                                                          \
    {points_##name, halos_##name, members_##name, parts_##name},
    LENS_PROFILES(X)
#undef X
};

static void at_points(const struct cpu_run *run, const struct cpu_spots *spots, int order)
{
    formulas[run->kind].points(run, spots, order);
}

static void potential(const struct cpu_run *run, const struct cpu_spots *spots)
{
    for (const double *halo = run->values + run->begin; halo < run->values + run->end; halo++) {
        real c[LENS_CONSTANTS];
        for (int i = 0; i < LENS_CONSTANTS; i++)
            c[i] = r_of(halo[(TABLE_CONSTANTS + i) * run->stride]);
        for (int at = 0; at < spots->count; at += LANES) {
            double *out = spots->out + FIELD_PSI * spots->stride + at;
            real value =
                halo_potential(run->kind, c, r_load(spots->x + at) - halo[TABLE_X * run->stride],
                               r_load(spots->y + at) - halo[TABLE_Y * run->stride]);
            r_store(out,
                    add_masked(r_load(out), first_lanes(spots->count - at), run->scale, value));
        }
    }
}

static void at_point(const struct cpu_lens *lens, double x, double y, double *field)
{
    struct sum sum = sum_zero();
    if (lens->patch)
        add_patch(lens->patch, x, y, &sum);
    for (int i = 0; i < lens->run_count; i++)
        formulas[lens->runs[i].kind].halos(&lens->runs[i], r_of(x), r_of(y), &sum);
    for (int i = 0; i < lens->member_count; i++)
        formulas[lens->members[i].kind].members(&lens->members[i], r_of(x), r_of(y), &sum);
    field[FIELD_GX] = r_total(sum.gx);
    field[FIELD_GY] = r_total(sum.gy);
    field[FIELD_KAPPA] = r_total(sum.kappa);
    field[FIELD_GAMMA1] = r_total(sum.gamma1);
    field[FIELD_GAMMA2] = r_total(sum.gamma2);
}

static void by_parts(const struct cpu_members *members, const double *shares, int parts, double x,
                     double y, int order, double (*fields)[FIELD_ROWS])
{
    real totals[CPU_MOST_PARTS][FIELD_ROWS];
    memset(totals, 0, parts * sizeof *totals);
    formulas[members->kind].parts(order, members, shares, parts, r_of(x), r_of(y), totals);
    for (int part = 0; part < parts; part++)
        for (int row = 0; row < lens_order_rows(order); row++)
            fields[part][row] = r_total(totals[part][row]);
}

static void combine(double *restrict out, const double *restrict rows, size_t stride,
                    const double *weights, int count, int length)
{
    int at = 0;
    for (; at + 4 * LANES <= length; at += 4 * LANES) {
        real totals[4];
        memcpy(totals, out + at, sizeof totals);
        for (int k = 0; k < count; k++)
#pragma GCC unroll 4
            for (int v = 0; v < 4; v++)
                totals[v] =
                    r_fma(r_of(weights[k]), r_load(rows + k * stride + at + v * LANES), totals[v]);
        memcpy(out + at, totals, sizeof totals);
    }
    for (; at + LANES <= length; at += LANES) {
        real total = r_load(out + at);
        for (int k = 0; k < count; k++)
            total = r_fma(r_of(weights[k]), r_load(rows + k * stride + at), total);
        r_store(out + at, total);
    }
    for (; at < length; at++)
        for (int k = 0; k < count; k++)
            out[at] += weights[k] * rows[k * stride + at];
}

static double dot(const struct cpu_spots *spots, int rows, const double *others)
{
    real total = r_of(0);
    for (int at = 0; at < spots->count; at += LANES) {
        real some = r_of(0);
        for (size_t i = at; i < at + rows * spots->stride; i += spots->stride)
            some = r_fma(r_load(spots->out + i), r_load(others + i), some);
        total = add_masked(total, first_lanes(spots->count - at), 1, some);
    }
    return r_total(total);
}

const struct cpu_fields CPU_SYMBOL(cpu_fields, REAL_BITS, KERNEL_ISA) = {
    at_points, potential, at_point, by_parts, combine, dot, blend};
