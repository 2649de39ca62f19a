/* Fields at the scattered points of chi-squared. Compiled once for each instruction set. */
#include "cpu/kernels/kernels.h"
#include "cpu/kernels/simd.h"

#include "lens/halos/formulas.h"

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

LENS_HOT void over_pairs(int kind, const struct cpu_run *run, const struct cpu_spots *spots)
{
    const int vectors = kind == LENS_KIND_dpie ? 2 : 1;
    for (int first = run->begin; first < run->end; first += vectors * LANES) {
        struct sum sums[2] = {sum_zero(), sum_zero()};
#pragma GCC unroll 2
        for (int v = 0, at = first; v < vectors; v++, at += LANES)
            add_slots(kind, run, at, r_load(spots->x + at), r_load(spots->y + at), &sums[v]);
#pragma GCC unroll 2
        for (int v = 0, at = first; v < vectors; v++, at += LANES) {
            r_store(spots->out + FIELD_GX * spots->stride + at, sums[v].gx);
            r_store(spots->out + FIELD_GY * spots->stride + at, sums[v].gy);
            r_store(spots->out + FIELD_KAPPA * spots->stride + at, sums[v].kappa);
            r_store(spots->out + FIELD_GAMMA1 * spots->stride + at, sums[v].gamma1);
            r_store(spots->out + FIELD_GAMMA2 * spots->stride + at, sums[v].gamma2);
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
    static void pairs_##name(const struct cpu_run *run, const struct cpu_spots *spots)             \
    {                                                                                              \
        over_pairs(LENS_KIND_##name, run, spots);                                                  \
    }
LENS_PROFILES(X)
#undef X

static const struct {
    void (*points)(const struct cpu_run *, const struct cpu_spots *, int);
    void (*halos)(const struct cpu_run *, real, real, struct sum *);
    void (*pairs)(const struct cpu_run *, const struct cpu_spots *);
} formulas[] = {
#define X(name, profile, constants, cost) {points_##name, halos_##name, pairs_##name},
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

static void at_pairs(const struct cpu_run *run, const struct cpu_spots *spots)
{
    formulas[run->kind].pairs(run, spots);
}

/* Each lane takes a power of u. Row b of `bits` is bit b of the powers, from the power -1 on. */
LENS_HOT real powers_of(double u, int first)
{
    static const double bits[3][CPU_PATCH_SIDE + 1] = {
        {0, 0, 1, 0, 1, 0, 1, 0, 1}, {0, 0, 0, 1, 1, 0, 0, 1, 1}, {0, 0, 0, 0, 0, 1, 1, 1, 1}};
    real half = r_of(0.5), one = r_of(1), base = r_of(u), square = base * base;
    return r_select(r_less(half, r_load(bits[0] + first + 1)), base, one) *
           r_select(r_less(half, r_load(bits[1] + first + 1)), square, one) *
           r_select(r_less(half, r_load(bits[2] + first + 1)), square * square, one);
}

LENS_HOT void add_patch(const struct cpu_patch *patch, double x, double y, struct sum *sum)
{
    static const double degrees[] = {0, 1, 2, 3, 4, 5, 6, 7};
    double u = (x - patch->x) * patch->inverse_reach;
    real v = r_of((y - patch->y) * patch->inverse_reach), half = r_of(patch->inverse_reach / 2);
    for (int at = 0; at < CPU_PATCH_SIDE; at += LANES) {
        real values[2], rises[2];
#pragma GCC unroll 2
        for (int axis = 0; axis < 2; axis++) {
            values[axis] = r_load(patch->terms[axis][CPU_PATCH_SIDE - 1] + at);
            rises[axis] = r_of(0);
#pragma GCC unroll 8
            for (int j = CPU_PATCH_SIDE - 2; j >= 0; j--) {
                rises[axis] = r_fma(rises[axis], v, values[axis]);
                values[axis] = r_fma(values[axis], v, r_load(patch->terms[axis][j] + at));
            }
        }
        real powers = powers_of(u, at), slopes = powers_of(u, at - 1) * r_load(degrees + at);
        real xx = values[0] * slopes, yy = rises[1] * powers;
        sum->gx += values[0] * powers;
        sum->gy += values[1] * powers;
        sum->kappa += half * (xx + yy);
        sum->gamma1 += half * (xx - yy);
        sum->gamma2 += half * (rises[0] * powers + values[1] * slopes);
    }
}

/* A row's free halos and an image's near members are each a vector or less, as a rule. Side by side
 * they take little longer than one. */
static void two_dpie_vectors(const struct cpu_run *first, const struct cpu_run *second, real x,
                             real y, struct sum *total)
{
    struct sum sums[2] = {sum_zero(), sum_zero()};
    add_slots(LENS_KIND_dpie, first, first->begin, x, y, &sums[0]);
    add_slots(LENS_KIND_dpie, second, second->begin, x, y, &sums[1]);
    add_sum(total, first_lanes(first->end - first->begin), first->scale, &sums[0]);
    add_sum(total, first_lanes(second->end - second->begin), second->scale, &sums[1]);
}

static void at_point(const struct cpu_run *runs, int count, const struct cpu_patch *patch, double x,
                     double y, double *field)
{
    struct sum sum = sum_zero();
    if (patch)
        add_patch(patch, x, y, &sum);
    const struct cpu_run *waiting = NULL;
    for (const struct cpu_run *run = runs; run < runs + count; run++) {
        bool pairs = run->kind == LENS_KIND_dpie && run->end - run->begin <= LANES;
        if (!pairs)
            formulas[run->kind].halos(run, r_of(x), r_of(y), &sum);
        else if (waiting)
            two_dpie_vectors(waiting, run, r_of(x), r_of(y), &sum);
        waiting = pairs ? (waiting ? NULL : run) : waiting;
    }
    if (waiting)
        halos_dpie(waiting, r_of(x), r_of(y), &sum);
    field[FIELD_GX] = r_total(sum.gx);
    field[FIELD_GY] = r_total(sum.gy);
    field[FIELD_KAPPA] = r_total(sum.kappa);
    field[FIELD_GAMMA1] = r_total(sum.gamma1);
    field[FIELD_GAMMA2] = r_total(sum.gamma2);
}

static void combine(double *restrict out, const double *restrict rows, size_t stride,
                    const double *weights, int count, int length)
{
    int at = 0;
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

static void blend(struct cpu_patch *patch, const struct cpu_patch_term *const *terms,
                  const double *weights, int count)
{
    enum { HALF = CPU_PATCH_SIDE * CPU_PATCH_SIDE, VECTORS = 8 };
    for (int first = 0; first < 2 * HALF; first += VECTORS * LANES) {
        real totals[VECTORS] = {r_of(0)};
        for (int k = 0; k < count; k++) {
            const float *from = (const float *)terms[k]->terms + first;
#pragma GCC unroll 8
            for (int v = 0; v < VECTORS; v++)
                totals[v] = r_fma(r_of(weights[k]), r_widen(from + v * LANES), totals[v]);
        }
#pragma GCC unroll 8
        for (int v = 0; v < VECTORS; v++)
            r_store((double *)patch->terms + first + v * LANES, totals[v]);
    }
    double x = 0, y = 0;
    for (int k = 0; k < count; k++) {
        x += weights[k] * terms[k]->constants[0];
        y += weights[k] * terms[k]->constants[1];
    }
    patch->terms[0][0][0] = x;
    patch->terms[1][0][0] = y;
}

static void blend_at(const struct cpu_patch_term *const *terms, const double *weights, int count,
                     double u, double v, double *gradient)
{
    for (int axis = 0; axis < 2; axis++) {
        real total = r_of(0);
        double constant = 0;
        for (int k = 0; k < count; k++)
            constant += weights[k] * terms[k]->constants[axis];
        for (int at = 0; at < CPU_PATCH_SIDE; at += LANES) {
            real rows[CPU_PATCH_SIDE] = {r_of(0)};
            for (int k = 0; k < count; k++) {
#pragma GCC unroll 8
                for (int j = 0; j < CPU_PATCH_SIDE; j++)
                    rows[j] =
                        r_fma(r_of(weights[k]), r_widen(terms[k]->terms[axis][j] + at), rows[j]);
            }
#pragma GCC unroll 8
            for (int j = CPU_PATCH_SIDE - 2; j >= 0; j--)
                rows[j] = r_fma(rows[j + 1], r_of(v), rows[j]);
            total = r_fma(rows[0], powers_of(u, at), total);
        }
        gradient[axis] = constant + r_total(total);
    }
}

const struct cpu_fields CPU_SYMBOL(cpu_fields, REAL_BITS, KERNEL_ISA) = {
    at_points, potential, at_pairs, at_point, combine, blend, blend_at};
