/* The terms and the model's own code with dual numbers, a direction to each lane. Compiled once for
 * each instruction set.
 */
#include "cpu/kernels/kernels.h"
#include "cpu/kernels/simd.h"

typedef real lens_tangent;
enum { TANGENT_LANES = LANES };
#define tangent_load r_load
#define tangent_store r_store

LENS_HOT lens_tangent tangent_unit(int lane)
{
    static const double numbers[] = {0, 1, 2, 3, 4, 5, 6, 7};
    return r_select(r_less(r_abs(r_load(numbers) - (double)lane), r_of(0.5)), r_of(1), r_of(0));
}

#include "lens/dual/terms.h"

static void reverse(const struct lens_row *row, int *orders, double *gradient)
{
    const struct lens_resident *model = row->model;
    int first = lens_row_first_point(row), end = lens_row_end_point(row);
    for (int o = 0; o < OBJECTIVES; o++) {
        memset(row->adjoints[o].sigmas, 0, model->image_count * sizeof(double));
        if (o < lens_objectives(&row->options))
            memset(row->adjoints[o].beams + first, 0, (end - first) * sizeof(struct beam));
    }
    for (int i = 0; i < model->item_count; i++)
        lens_item_adjoints(row, &model->items[i]);
    for (int point = first; point < end; point++) {
        int *order = &orders[(point >= model->image_count) + (point >= lens_first_placed(model)) +
                             (point >= model->first_prediction)];
        *order = lens_max(*order, lens_point_adjoints(row, point));
    }
    lens_gradient_begin(row, gradient);
}

static void forward(const struct lens_row *row, const struct lens_lanes *lanes, int first)
{
    for (int lane = 0; lane < LANES; lane++)
        lens_lane_begin(row, lanes, lane, first + lane);
    for (int source = 0; source < row->model->source_count; source++)
        lens_source_tangents(row, lanes, source);
}

static void prepare(const struct lens_halo *halo, const struct lens_halo *tangent, double *values,
                    double *tangents)
{
    lens_table_store_tangent({values, 1}, {tangents, 1}, 0, halo, tangent);
}

extern "C" const struct cpu_terms CPU_SYMBOL(cpu_terms, REAL_BITS, KERNEL_ISA) = {
    LANES, reverse, forward, lens_halo_tangent, prepare};
