/* A row's derivatives. A thread takes a source's items to their adjoints, and then a ray back
 * through the planes. A warp takes a parameter, and its lanes the rays.
 */
#include "gpu/chi2/fields.cuh"

#include "lens/dual/dual.h"

#define PLAIN(name) f64::name
#include "lens/dual/formulas.h"

typedef double lens_tangent;
enum { TANGENT_LANES = 1 };
#define tangent_load(from) (*(from))
#define tangent_store(to, tangent) (*(to) = (tangent))
#define tangent_unit(lane) ((lane) == 0 ? 1.0 : 0.0)

#include "lens/dual/terms.h"

typedef tangent::real pair;

LENS_HOT void add_tangents(const tangent::sum &sum, pair factor, double *field)
{
    field[FIELD_GX] += (factor * sum.gx).tangent;
    field[FIELD_GY] += (factor * sum.gy).tangent;
    field[FIELD_KAPPA] += (factor * sum.kappa).tangent;
    field[FIELD_GAMMA1] += (factor * sum.gamma1).tangent;
    field[FIELD_GAMMA2] += (factor * sum.gamma2).tangent;
}

/* Each adds the derivative of a factor times a halo's field. `c` is its TABLE_ROWS values. */
LENS_APART void add_potential(int kind, const pair *c, double x, double y, pair factor,
                              double *field)
{
    field[FIELD_PSI] += (factor * tangent::halo_potential(kind, c + TABLE_CONSTANTS, x - c[TABLE_X],
                                                          y - c[TABLE_Y]))
                            .tangent;
}

LENS_APART void add_halo(int kind, const pair *c, double x, double y, pair factor, double *field)
{
    pair dx = x - c[TABLE_X], dy = y - c[TABLE_Y];
    tangent::sum sum = tangent::sum_zero();
#define X(name, profile, constants, cost)                                                          \
    if (kind == LENS_KIND_##name)                                                                  \
        tangent::halo_add(LENS_KIND_##name, c + TABLE_CONSTANTS, dx, dy, 2, &sum);
    LENS_PROFILES(X)
#undef X
    add_tangents(sum, factor, field);
}

/* `order` is as lens_ray_reverse() has it. Most of most fits is the deflection of a dPIE. */
LENS_APART void add_tangent(int kind, const pair *c, double x, double y, pair factor, int order,
                            double *field)
{
    tangent::sum sum = tangent::sum_zero();
    if (kind == LENS_KIND_dpie && order == 1) {
        tangent::halo_add(LENS_KIND_dpie, c + TABLE_CONSTANTS, x - c[TABLE_X], y - c[TABLE_Y], 1,
                          &sum);
        add_tangents(sum, factor, field);
    } else {
        add_halo(kind, c, x, y, factor, field);
    }
    if (order == 3)
        add_potential(kind, c, x, y, factor, field);
}

LENS_HOT void load_slot(const struct gpu_row *row, int slot, pair *c)
{
    const double *values = row->base.work.table.values + slot * TABLE_ROWS;
#pragma unroll
    for (int i = 0; i < TABLE_ROWS; i++)
        c[i] = values[i];
}

/* A warp keeps the slopes of kappa and gamma on a kept ray in one plane. */
LENS_HOT void keep_slopes(const struct gpu_row *row, int plane, int point)
{
    const struct gpu_model *model = row->model;
    const struct lens_workspace *work = &row->base.work;
    double x = lens_path_row(work, plane, PATH_X)[point],
           y = lens_path_row(work, plane, PATH_Y)[point];
#pragma unroll 1
    for (int axis = 0; axis < 2; axis++) {
        double field[FIELD_ROWS] = {0};
        for (int at = model->list_begin[plane] + lane_index(); at < model->list_begin[plane + 1];
             at += WARP) {
            pair c[TABLE_ROWS];
            load_slot(row, site_slot(model->sites[at]), c);
            c[TABLE_X + axis].tangent = -1;
            add_halo(site_kind(model->sites[at]), c, x, y, 1, field);
        }
        for (int i = 0; i < 3; i++) {
            double slope = warp_total(field[FIELD_KAPPA + i]);
            if (lane_index() == 0)
                lens_path_row(work, plane, (axis ? PATH_ALONG_Y : PATH_ALONG_X) + i)[point] = slope;
        }
    }
}

/* A warp keeps what the derivatives need of one ray. */
ROW_KERNEL respond(struct gpu_rows rows)
{
    struct task task = own_task(rows, WARP);
    if (!task.row)
        return;
    const struct lens_row *row = &task.row->base;
    int point = rows.first + task.index, image = point - row->model->first_prediction;
    bool responds = image >= 0 && lens_row_needs_responses(row);
    for (int plane = 0; plane < row->model->plane_count; plane++)
        if (plane > 0 ? lens_row_needs_rear_slopes(row)
                      : responds && lens_row_needs_curvature(row, image))
            keep_slopes(task.row, plane, point);
    if (responds && lane_index() == 0)
        lens_row_set_response(row, image);
}

/* A thread stores a change, and clears the adjoints of a point. */
ROW_KERNEL begin_derivatives(struct gpu_rows rows)
{
    struct task task = own_task(rows, 1);
    if (!task.row)
        return;
    const struct lens_row *row = &task.row->base;
    int i = task.index;
    if (i < rows.model->change_count) {
        struct gpu_change change = rows.model->changes[i];
        struct lens_halo halo, tangent;
        double *c = task.row->changes + 2 * TABLE_ROWS * (size_t)i;
        lens_halo_tangent(row->model, row->parameters, change.parameter,
                          row->model->halo_of_slot[change.slot], &halo, &tangent);
        lens_table_store_tangent({c, 2}, {c + 1, 2}, 0, &halo, &tangent);
    }
    for (int o = 0; row->options.gradient && o < OBJECTIVES; o++) {
        if (i < row->model->image_count)
            row->adjoints[o].sigmas[i] = 0;
        if (o < lens_objectives(&row->options) && i < lens_row_end_point(row))
            row->adjoints[o].beams[i] = {};
    }
}

/* For a model of positions alone, which needs no dual numbers. */
ROW_KERNEL adjoin_positions(struct gpu_rows rows)
{
    struct task task = own_task(rows, 1);
    if (task.row)
        lens_item_adjoints_in_closed_form(&task.row->base,
                                          &task.row->base.model->items[task.index]);
}

ROW_KERNEL adjoin_sources(struct gpu_rows rows)
{
    struct task task = own_task(rows, 1);
    if (!task.row)
        return;
    const struct lens_resident *model = task.row->base.model;
    for (int i = model->item_begin[task.index]; i < model->item_begin[task.index + 1]; i++)
        lens_item_adjoints(&task.row->base, &model->items[i]);
}

ROW_KERNEL adjoin_points(struct gpu_rows rows)
{
    struct task task = own_task(rows, 1);
    if (task.row)
        lens_point_adjoints(&task.row->base, rows.first + task.index);
}

LENS_HOT double *gradient_of(const struct gpu_rows &rows, int number)
{
    return rows.batch.gradients +
           (size_t)number * OBJECTIVES * rows.model->resident.parameter_count;
}

ROW_KERNEL begin_gradients(struct gpu_rows rows)
{
    struct task task = own_task(rows, 1);
    if (task.row)
        lens_gradient_begin(&task.row->base, gradient_of(rows, task.number));
}

/* How a parameter changes the logarithms of a layer's strengths and cuts. */
struct rates {
    double along[CPU_DIRECTIONS];
};

LENS_HOT double rate_at(const struct rates &rates, int direction, double light)
{
    return rates.along[direction] + rates.along[direction + BY_STRENGTH_SLOPE] * light;
}

/* Adds the change of the layer's members in a list. */
LENS_APART void change_members(const struct gpu_row *row, int layer, const struct rates &rates,
                               struct sight sight, int order, double *field)
{
    const struct gpu_model *model = row->model;
    const struct lens_resident *resident = &model->resident;
    for (int at = model->list_begin[sight.list], end = model->list_begin[sight.list + 1];; at++) {
        while (at < end && model->layer_of_slot[site_slot(model->sites[at])] != layer)
            at++;
        if (at >= end)
            return;
        int slot = site_slot(model->sites[at]), kind = site_kind(model->sites[at]);
        const struct lens_model_halo *halo = LENS_ROW_OF(
            resident, MODEL_HALOS, struct lens_model_halo, resident->halo_of_slot[slot]);
        double light = lens_log_light(&row->strata[layer].group, halo->magnitude);
        pair c[TABLE_ROWS], factor = {1, rate_at(rates, BY_STRENGTH, light)};
        load_slot(row, slot, c);
        if (lens_kind_has_cut(kind))
            factor *=
                tangent::dpie_scale_cut(c + TABLE_CONSTANTS, {1, rate_at(rates, BY_CUT, light)});
        add_tangent(kind, c, sight.x, sight.y, factor, order, field);
    }
}

/* Adds the change of what a layer has at a place of the tables, or else in a patch. */
LENS_APART void change_tabled(const struct gpu_row *row, int index, const struct rates &rates,
                              int place, struct sight sight, double *out)
{
    const struct cpu_layer *layer = &row->model->tables.layers[index];
    int patch = sight.list - gpu_patch_list(row->model, 0);
    double field[FIELD_ROWS] = {0};
    for (int part = 0; part < layer->parts; part++) {
        const struct cpu_part *own = &row->strata[index].parts[part];
        double strength = rate_at(rates, BY_STRENGTH, layer->lights[part]);
        double cut = rate_at(rates, BY_CUT, layer->lights[part]);
        if (place >= 0) {
#pragma unroll 1
            for (int i = 0; i < 2; i++)
                if ((i ? cut : strength) != 0)
                    add_tabled(row, index, part, place, own->weights[i], i ? cut : strength, field);
            continue;
        }
        size_t at = cpu_patch_index(layer, patch, part, own->piece);
#pragma unroll 1
        for (int k = 0; k < layer->kept[at]; k++) {
            const struct cpu_patch_term *term = layer->terms_of_patches + at * layer->terms + k;
            f64::add_patch(
                row->model, patch, sight.x, sight.y,
                [&](int slot) { return patch_term(term, slot); },
                strength * own->weights[0][k] + cut * own->weights[1][k], field);
        }
    }
    for (int i = 0; i < FIELD_ROWS; i++)
        out[i] += field[i];
}

/* Adds what a touch of a parameter changes in the field on one ray. */
LENS_HOT void change_field(const struct gpu_row *row, int parameter, int t, int point, int order,
                           double *field)
{
    const struct lens_resident *model = row->base.model;
    const struct lens_touch *touch = &model->touches[t];
    const struct lens_run *run = &model->runs[touch->run];
    double x = lens_path_row(&row->base.work, run->plane, PATH_X)[point];
    double y = lens_path_row(&row->base.work, run->plane, PATH_Y)[point];
    int layer = row->model->layer_of_slot[touch->begin];
    if (layer < 0) {
        const pair *c =
            (const pair *)row->changes + (size_t)row->model->first_change[t] * TABLE_ROWS;
        for (int slot = touch->begin; slot < touch->end; slot++, c += TABLE_ROWS)
            add_tangent(run->kind, c, x, y, 1, order, field);
        return;
    }
    struct rates rates;
#pragma unroll
    for (int i = 0; i < CPU_DIRECTIONS; i++)
        rates.along[i] = cpu_stratum_driver(model, run, i) == parameter
                             ? cpu_stratum_rate(&row->strata[layer].group, run->kind, i)
                             : 0;
    int place = place_of_point(row, point);
    struct sight sight = {true, false,
                          list_for(row, 0, point - model->first_prediction, x, y, 0, 1), x, y};
    if (place >= 0 || sight.list > 0)
        change_tabled(row, layer, rates, place, sight, field);
    if (place < 0)
        change_members(row, layer, rates, sight, order, field);
}

LENS_HOT int plane_of_touch(const struct lens_resident *model, int touch)
{
    return model->runs[model->touches[touch].run].plane;
}

ROW_KERNEL finish_gradients(struct gpu_rows rows)
{
    struct task task = own_task(rows, WARP);
    if (!task.row)
        return;
    const struct lens_row *row = &task.row->base;
    const struct lens_freedom *freedom = &row->model->freedoms[task.index];
    size_t stride = row->work.point_stride;
    int objectives = lens_objectives(&row->options), end = lens_row_end_point(row);
    double sums[OBJECTIVES] = {0};
    for (int t = freedom->first_touch; t < freedom->end_touch; t++)
        for (int point = lens_row_first_point(row) + lane_index(); point < end; point += WARP) {
            size_t first = plane_of_touch(row->model, t) * ADJOINT_ROWS * stride + point;
            int order = 0;
            for (int o = 0; o < objectives; o++)
#pragma unroll
                for (int i = 0; i < FIELD_ROWS; i++)
                    if (row->adjoints[o].fields[first + i * stride] != 0)
                        order = lens_max(order, i == FIELD_PSI ? 3 : i >= FIELD_KAPPA ? 2 : 1);
            if (order == 0)
                continue;
            double field[FIELD_ROWS] = {0};
            change_field(task.row, task.index, t, point, order, field);
#pragma unroll
            for (int o = 0; o < OBJECTIVES; o++)
                for (int i = 0; o < objectives && i < lens_order_rows(order); i++) {
                    double adjoint = row->adjoints[o].fields[first + i * stride];
                    sums[o] += adjoint != 0 ? adjoint * field[i] : 0;
                }
        }
    double *chi2 = gradient_of(rows, task.number) + task.index;
    double *normalisation = chi2 + row->model->parameter_count;
    double totals[OBJECTIVES] = {warp_total(sums[OF_CHI2]), warp_total(sums[OF_NORMALISATION])};
    if (lane_index() > 0)
        return;
    *chi2 += totals[OF_CHI2];
    *normalisation += totals[OF_NORMALISATION];
    lens_gradient_finish(chi2, normalisation);
}

LENS_HOT void fill_slopes(const struct gpu_row *row, const struct lens_lanes *lanes, int parameter)
{
    const struct lens_row *base = &row->base;
    const struct lens_resident *model = base->model;
    size_t stride = base->work.point_stride;
    for (int point = lens_row_first_point(base) + lane_index(); point < lens_row_end_point(base);
         point += WARP) {
        for (int i = 0; i < model->plane_count * FIELD_ROWS; i++)
            lanes->changes[i * stride + point] = 0;
        for (int t = model->freedoms[parameter].first_touch;
             t < model->freedoms[parameter].end_touch; t++) {
            double field[FIELD_ROWS] = {0};
            change_field(row, parameter, t, point, lens_is_timed(model) ? 3 : 2, field);
            for (int i = 0; i < FIELD_ROWS; i++)
                lanes->changes[(plane_of_touch(model, t) * FIELD_ROWS + i) * stride + point] +=
                    field[i];
        }
    }
    if (lane_index() == 0)
        lens_lane_begin(base, lanes, 0, parameter);
    for (int r = lane_index(); r < model->residual_count; r += WARP)
        lanes->residuals[r] = 0;
    __syncwarp();
    for (int source = lane_index(); source < model->source_count; source += WARP)
        lens_source_tangents(base, lanes, source);
    __syncwarp();
}

ROW_KERNEL fill_jacobians(struct gpu_rows rows)
{
    struct task task = own_task(rows, WARP);
    if (!task.row)
        return;
    const struct lens_row *row = &task.row->base;
    size_t used = 0, residuals = row->model->residual_count;
    double *jacobian =
        rows.batch.jacobians + task.number * lens_jacobian_doubles(row->model, &row->options);
    struct lens_lanes lanes = lens_lanes_in(
        row->model, &row->work, 1, task.row->lanes + task.index * task.row->lane_bytes, &used);
    for (size_t r = lane_index(); task.index == 0 && r < residuals; r += WARP)
        jacobian[r] = row->work.residuals[r];
    for (int p = task.index; p < row->model->parameter_count; p += rows.count) {
        lanes.residuals = jacobian + (p + 1) * residuals;
        fill_slopes(task.row, &lanes, p);
        if (lane_index() == 0)
            lens_jacobian_finish(row, lanes.residuals,
                                 row->options.gradient ? gradient_of(rows, task.number) : NULL, p);
    }
}

static cudaError_t launch_gradient(const struct gpu_model *like, struct gpu_rows rows, int points,
                                   cudaStream_t stream)
{
    const struct lens_resident *model = &like->resident;
    int method = rows.batch.options.method;
    bool closed = like->positions_only && !rows.batch.options.skip_front &&
                  (method == LENS_CHI2_JOINT || method == LENS_CHI2_TENSOR);
    cudaError_t status = closed
                             ? LAUNCH_TASKS(adjoin_positions, rows, model->item_count, 1, stream)
                             : LAUNCH_TASKS(adjoin_sources, rows, model->source_count, 1, stream);
    if (status == cudaSuccess)
        status = LAUNCH_TASKS(adjoin_points, rows, points, 1, stream);
    if (status == cudaSuccess)
        status = LAUNCH_TASKS(begin_gradients, rows, 1, 1, stream);
    if (status == cudaSuccess)
        status = LAUNCH_TASKS(finish_gradients, rows, model->parameter_count, WARP, stream);
    return status;
}

cudaError_t gpu_differentiate_rows(const struct gpu_model *like, struct gpu_rows rows,
                                   cudaStream_t stream)
{
    const struct lens_row shape = {&like->resident, rows.batch.options};
    const struct lens_resident *model = shape.model;
    int end = lens_row_end_point(&shape);
    rows.first = lens_row_first_point(&shape);
    bool responds = lens_row_needs_responses(&shape) ||
                    (model->plane_count > 1 && lens_row_needs_rear_slopes(&shape));
    cudaError_t status = LAUNCH_TASKS(respond, rows, responds * (end - rows.first), WARP, stream);
    if (status == cudaSuccess)
        status =
            LAUNCH_TASKS(begin_derivatives, rows, lens_max(like->change_count, end), 1, stream);
    if (status == cudaSuccess && shape.options.gradient)
        status = launch_gradient(like, rows, end - rows.first, stream);
    int warps = lens_max(lens_min(model->parameter_count, GPU_JACOBIAN_WARPS), 1);
    return status == cudaSuccess
               ? LAUNCH_TASKS(fill_jacobians, rows, shape.options.jacobian * warps, WARP, stream)
               : status;
}
