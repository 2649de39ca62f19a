/* A row's derivatives. A thread takes a source's items to their adjoints, and then a ray back
 * through the planes. A block takes a parameter, and its threads the rays. Part of chi2_kernel.cu.
 */

typedef double lens_tangent;
enum { TANGENT_LANES = 1 };
#define tangent_load(from) (*(from))
#define tangent_store(to, tangent) (*(to) = (tangent))
#define tangent_unit(lane) ((lane) == 0 ? 1.0 : 0.0)

#include "lens/dual/terms.h"

LENS_APART void find_adjoints(const struct lens_row *row)
{
    const struct lens_resident *model = row->model;
    int thread = (int)threadIdx.x, first = lens_row_first_point(row), end = lens_row_end_point(row);
    for (int o = 0; o < OBJECTIVES; o++) {
        for (int i = thread; i < model->image_count; i += THREADS)
            row->adjoints[o].sigmas[i] = 0;
        for (int i = thread; o < lens_objectives(&row->options) && i < end * BEAM_COMPONENTS;
             i += THREADS)
            ((double *)row->adjoints[o].beams)[i] = 0;
    }
    __syncthreads();
    for (int source = thread; source < model->source_count; source += THREADS)
        for (int i = model->item_begin[source]; i < model->item_begin[source + 1]; i++)
            lens_item_adjoints(row, &model->items[i]);
    __syncthreads();
    for (int point = first + thread; point < end; point += THREADS)
        lens_point_adjoints(row, point);
}

LENS_APART void store_tangents(const struct lens_row *row, const struct gpu_block *block,
                               int parameter)
{
    const struct lens_resident *model = row->model;
    const struct lens_freedom *freedom = &model->freedoms[parameter];
    for (int t = freedom->first_touch; t < freedom->end_touch; t++)
        for (int slot = model->touches[t].begin + (int)threadIdx.x; slot < model->touches[t].end;
             slot += THREADS) {
            struct lens_halo halo, tangent;
            lens_halo_tangent(model, row->parameters, parameter, model->halo_of_slot[slot], &halo,
                              &tangent);
            lens_table_store_tangent(block->values, block->tangents, slot, &halo, &tangent);
        }
}

/* Writes what the parameter changes in the fields on one ray, and adds what that changes in each
 * objective to `sums`. */
LENS_APART void change_ray(const struct lens_row *row, const struct gpu_block *block, int parameter,
                           int point, double *sums)
{
    const struct lens_resident *model = row->model;
    const struct lens_freedom *freedom = &model->freedoms[parameter];
    size_t stride = row->work.point_stride;
    for (int i = 0; i < model->plane_count * FIELD_ROWS; i++)
        block->lanes.changes[i * stride + point] = 0;
    for (int t = freedom->first_touch; t < freedom->end_touch; t++) {
        const struct lens_touch *touch = &model->touches[t];
        const struct lens_run *run = &model->runs[touch->run];
        double x = lens_path_row(&row->work, run->plane, PATH_X)[point], field[FIELD_ROWS] = {0};
        double y = lens_path_row(&row->work, run->plane, PATH_Y)[point];
        for (int slot = touch->begin; slot < touch->end; slot++)
            add_tangent(block->values, &block->tangents, run->kind, slot, x, y, -1,
                        lens_is_timed(model), field);
        for (int i = 0; i < FIELD_ROWS; i++) {
            block->lanes.changes[(run->plane * FIELD_ROWS + i) * stride + point] += field[i];
            for (int o = 0; row->options.gradient && o < lens_objectives(&row->options); o++) {
                double adjoint =
                    row->adjoints[o].fields[(run->plane * ADJOINT_ROWS + i) * stride + point];
                sums[o] += adjoint != 0 ? adjoint * field[i] : 0;
            }
        }
    }
}

LENS_APART void fill_jacobian(const struct lens_row *row, const struct gpu_block *block,
                              int parameter, double *derivatives, double *gradient)
{
    int residuals = row->model->residual_count;
    struct lens_lanes lanes = block->lanes;
    lanes.residuals = derivatives;
    if (threadIdx.x == 0)
        lens_lane_begin(row, &lanes, 0, parameter);
    for (int r = (int)threadIdx.x; r < residuals; r += THREADS)
        derivatives[r] = 0;
    __syncthreads();
    for (int source = (int)threadIdx.x; source < row->model->source_count; source += THREADS)
        lens_source_tangents(row, &lanes, source);
    __syncthreads();
    if (threadIdx.x == 0)
        lens_jacobian_finish(row, derivatives, gradient, parameter);
}

/* The gradient must have been begun. */
LENS_APART void differentiate(const struct lens_row *row, const struct gpu_block *block,
                              struct part part, double *gradient, double *jacobian)
{
    __shared__ double sums[THREADS][OBJECTIVES];
    const struct lens_resident *model = row->model;
    int count = model->parameter_count, residuals = model->residual_count,
        thread = (int)threadIdx.x;
    for (int r = thread; jacobian && part.index == 0 && r < residuals; r += THREADS)
        jacobian[r] = row->work.residuals[r];
    for (int p = part.index; p < count; p += part.count) {
        store_tangents(row, block, p);
        __syncthreads();
        sums[thread][OF_CHI2] = sums[thread][OF_NORMALISATION] = 0;
        for (int point = lens_row_first_point(row) + thread; point < lens_row_end_point(row);
             point += THREADS)
            change_ray(row, block, p, point, sums[thread]);
        __syncthreads();
        for (int i = 0; thread == 0 && gradient && i < OBJECTIVES * THREADS; i++)
            gradient[i % OBJECTIVES * count + p] += sums[i / OBJECTIVES][i % OBJECTIVES];
        if (thread == 0 && gradient)
            lens_gradient_finish(&gradient[p], &gradient[count + p]);
        if (jacobian)
            fill_jacobian(row, block, p, jacobian + (size_t)(p + 1) * residuals, gradient);
    }
}
