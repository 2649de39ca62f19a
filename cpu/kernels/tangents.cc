/* The derivatives of halos' fields, from their formulas with dual numbers. Compiled once for each
 * instruction set, and so that a product with a derivative of 0 is dropped.
 */
#include "cpu/kernels/members.h"

#include "lens/dual/dual.h"

#define PLAIN(name) ::name
#include "lens/dual/formulas.h"

typedef tangent::real pair;

/* Fills the rows of a field that `order` has: see lens_ray_reverse(). */
template <int kind, int order> LENS_HOT void field_of(const pair *c, pair dx, pair dy, pair *rows)
{
    tangent::sum sum = tangent::sum_zero();
    tangent::halo_add(kind, c, dx, dy, order == 1 ? 1 : 2, &sum);
    rows[FIELD_GX] = sum.gx;
    rows[FIELD_GY] = sum.gy;
    rows[FIELD_KAPPA] = sum.kappa;
    rows[FIELD_GAMMA1] = sum.gamma1;
    rows[FIELD_GAMMA2] = sum.gamma2;
    if (order == 3)
        rows[FIELD_PSI] = tangent::halo_potential(kind, c, dx, dy);
}

/* Unless `reshaped`, only the centre moves, which spares most of the work. */
template <int kind, int order, bool reshaped>
static void halo_over_points(const double *values, const double *tangents,
                             const struct cpu_spots *spots)
{
    const int constants = lens_kind_constants(kind), count = lens_order_rows(order);
    pair c[TABLE_ROWS];
#pragma GCC unroll 32
    for (int i = 0; i < TABLE_CONSTANTS + constants; i++)
        c[i] = {r_of(values[i]), reshaped || i < TABLE_CONSTANTS ? r_of(tangents[i]) : r_of(0)};
    for (int at = 0; at < spots->count; at += LANES) {
        pair rows[FIELD_ROWS];
        field_of<kind, order>(c + TABLE_CONSTANTS, r_load(spots->x + at) - c[TABLE_X],
                              r_load(spots->y + at) - c[TABLE_Y], rows);
#pragma GCC unroll 6
        for (int row = 0; row < count; row++)
            r_store(spots->out + row * spots->stride + at, rows[row].tangent);
    }
}

static void of_halo(int kind, const double *values, const double *tangents,
                    const struct cpu_spots *spots, int order)
{
    bool reshaped = false;
    for (int i = TABLE_CONSTANTS; i < TABLE_CONSTANTS + lens_kind_constants(kind); i++)
        reshaped = reshaped || tangents[i] != 0;
    if (kind == LENS_KIND_dpie && order < 3)
        return (order == 1 ? halo_over_points<LENS_KIND_dpie, 1, true>
                : reshaped ? halo_over_points<LENS_KIND_dpie, 2, true>
                           : halo_over_points<LENS_KIND_dpie, 2, false>)(values, tangents, spots);
#define X(name, profile, constants, cost)                                                          \
    if (kind == LENS_KIND_##name)                                                                  \
        (order == 3 ? halo_over_points<LENS_KIND_##name, 3, true>                                  \
                    : halo_over_points<LENS_KIND_##name, 2, true>)(values, tangents, spots);
    LENS_PROFILES(X)
#undef X
}

template <int kind, int order>
LENS_HOT void members_at_point(const struct cpu_members *members, double x, double y,
                               const double *seeds, double (*out)[FIELD_ROWS])
{
    const int constants = lens_kind_constants(kind), count = lens_order_rows(order);
    real sums[CPU_DIRECTIONS][FIELD_ROWS] = {};
    for (int b = 0; b < members->count; b++) {
        const double *block = members->blocks + (size_t)b * BLOCK_DOUBLES;
        real strength, cut, light = member_row(block, MEMBER_LIGHT);
        pair c[LENS_CONSTANTS], rows[FIELD_ROWS];
        member_factors(block, members->scaling, &strength, &cut);
#pragma GCC unroll 32
        for (int i = 0; i < constants; i++)
            c[i] = member_row(block, TABLE_CONSTANTS + i);
        pair factor = strength;
        if (lens_kind_has_cut(kind))
            factor *= tangent::dpie_scale_cut(c, {cut, cut * seeds[2]});
        field_of<kind, order>(c, {x - member_row(block, TABLE_X), r_of(seeds[0])},
                              {y - member_row(block, TABLE_Y), r_of(seeds[1])}, rows);
#pragma GCC unroll 6
        for (int row = 0; row < count; row++) {
            pair field = factor * rows[row];
            sums[BY_STRENGTH][row] += field.value;
            sums[BY_CUT][row] += field.tangent;
            sums[BY_STRENGTH_SLOPE][row] += light * field.value;
            sums[BY_CUT_SLOPE][row] += light * field.tangent;
        }
    }
    for (int direction = 0; direction < CPU_DIRECTIONS; direction++)
#pragma GCC unroll 6
        for (int row = 0; row < count; row++)
            out[direction][row] = r_total(sums[direction][row]);
}

template <int kind>
static void any_members(const struct cpu_members *members, double x, double y, const double *seeds,
                        double (*out)[FIELD_ROWS])
{
    if (lens_kind_is_plain(kind))
        members_at_point<kind, 3>(members, x, y, seeds, out);
}

static void of_members(const struct cpu_members *members, double x, double y, int axis, int order,
                       double (*out)[FIELD_ROWS])
{
    static const double by_cut[3] = {0, 0, 1}, along[2][3] = {{1, 0, 0}, {0, 1, 0}};
    const double *seeds = axis < 0 ? by_cut : along[axis];
    if (members->kind == LENS_KIND_dpie && order == 1 && axis < 0)
        return members_at_point<LENS_KIND_dpie, 1>(members, x, y, by_cut, out);
    if (members->kind == LENS_KIND_dpie && order < 3)
        return members_at_point<LENS_KIND_dpie, 2>(members, x, y, seeds, out);
#define X(name, profile, constants, cost)                                                          \
    if (members->kind == LENS_KIND_##name)                                                         \
        any_members<LENS_KIND_##name>(members, x, y, seeds, out);
    LENS_PROFILES(X)
#undef X
}

extern "C" const struct cpu_tangents CPU_SYMBOL(cpu_tangents, REAL_BITS, KERNEL_ISA) = {of_halo,
                                                                                        of_members};
