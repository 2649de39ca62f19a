/* The phases of a row that need no search: preparing it, following its kept rays, and its score. */
#include "gpu/chi2/fields.cuh"

ROW_KERNEL check_rows(struct gpu_rows rows)
{
    struct task task = any_task(rows, 1);
    struct gpu_row *row = task.row;
    if (!row)
        return;
    const struct gpu_model *model = rows.model;
    struct lens_chi2_options options = rows.batch.options;
    gpu_row_place(row, model, &options, (char *)row);
    row->base.parameters =
        rows.batch.parameters + (size_t)task.number * model->resident.parameter_count;
    if (options.details)
        row->base.work.images =
            rows.batch.images + (size_t)task.number * model->resident.image_count;
    row->status = lens_row_check(&row->base);
    row->bad_source = row->bad_halo = false;
    row->needs_doubles =
        !rows.mixed || options.method != LENS_CHI2_JOINT || model->resident.plane_count > 1;
    row->covered = row->status == ROW_OK && model->tables.layer_count > 0;
    for (int i = 0; row->status == ROW_OK && i < model->tables.layer_count; i++)
        if (!cpu_stratum_prepare(&row->strata[i], &model->resident, &model->tables.layers[i],
                                 row->base.parameters))
            row->covered = false;
    row->levels *= row->covered;
}

/* Floats serve a halo whose error is within so many roundoffs of its deflection. */
#define MOST_ROUNDINGS 2000

LENS_APART void store_slot(struct gpu_row *row, int slot)
{
    const struct gpu_model *model = row->model;
    const struct lens_resident *resident = &model->resident;
    bool all_tabled =
        row->covered && !lens_in_image_plane(row->base.options.method) &&
        resident->first_prediction == resident->image_count + model->tables.placed_count;
    if (all_tabled && model->layer_of_slot[slot] >= 0)
        return;
    struct lens_halo halo =
        lens_row_halo(resident, row->base.parameters, resident->halo_of_slot[slot]);
    if (lens_halo_bad_column(&halo) >= 0) {
        row->bad_halo = true;
        return;
    }
    double *values = row->base.work.table.values + slot * TABLE_ROWS;
    lens_table_store({values, 1}, 0, &halo);
    lens_outline_store(row->base.work.outlines + slot * OUTLINE_ROWS, 1, 0, &halo);
    if (row->base.options.method != LENS_CHI2_JOINT)
        return;
    for (int i = 0; i < TABLE_ROWS; i++)
        row->rough_table[slot * TABLE_ROWS + i] = (float)values[i];
    struct lens_shape shape = lens_halo_shape(&halo);
    if (!lens_kind_is_plain(lens_kind_of(halo.profile)) ||
        shape.roundings * shape.conditioning > MOST_ROUNDINGS)
        row->needs_doubles = true;
}

/* A thread takes a source or a slot. */
ROW_KERNEL store_halos(struct gpu_rows rows)
{
    struct task task = any_task(rows, 1);
    if (!task.row || task.row->status != ROW_OK)
        return;
    int source = task.index - rows.model->resident.halo_count;
    if (source < 0)
        store_slot(task.row, task.index);
    else if (!lens_row_place_source(&task.row->base, source))
        task.row->bad_source = true;
}

/* So many terms of a patch fit in the registers. */
enum { LOT = CPU_PATCH_SLOTS / 3 };

template <int first> LENS_HOT void blend_lot(const struct gpu_row *row, int patch)
{
    const struct cpu_tables *tables = &row->model->tables;
    double totals[LOT] = {0};
    for (int i = 0; i < tables->layer_count; i++)
        for (int part = 0; part < tables->layers[i].parts; part++) {
            const struct cpu_layer *layer = &tables->layers[i];
            const struct cpu_part *own = &row->strata[i].parts[part];
            size_t at = cpu_patch_index(layer, patch, part, own->piece);
            const struct cpu_patch_term *terms = layer->terms_of_patches + at * layer->terms;
#pragma unroll 1
            for (int k = 0, kept = layer->kept[at]; k < kept; k++)
#pragma unroll
                for (int j = 0; j < LOT; j++)
                    totals[j] += own->weights[0][k] * patch_term(terms + k, first + j);
        }
    double *blended = row->patches + patch * CPU_PATCH_SLOTS + first;
    float *rough = row->needs_doubles ? NULL : row->rough_patches + patch * CPU_PATCH_SLOTS + first;
#pragma unroll
    for (int j = 0; j < LOT; j++)
        blended[j] = totals[j];
    if (rough)
#pragma unroll
        for (int j = 0; j < LOT; j++)
            rough[j] = (float)totals[j];
}

ROW_KERNEL blend_patches(struct gpu_rows rows)
{
    struct task task = own_task(rows, 1);
    if (!task.row || !task.row->covered || rows.model->tables.reaches[task.index] == 0)
        return;
    blend_lot<0>(task.row, task.index);
    blend_lot<LOT>(task.row, task.index);
    blend_lot<2 * LOT>(task.row, task.index);
}

cudaError_t gpu_prepare_rows(const struct gpu_model *like, struct gpu_rows rows,
                             cudaStream_t stream)
{
    const struct lens_resident *model = &like->resident;
    int levels = lens_in_image_plane(rows.batch.options.method) ? like->tables.levels : 0;
    cudaError_t status = LAUNCH_TASKS(check_rows, rows, 1, 1, stream);
    if (status == cudaSuccess)
        status =
            LAUNCH_TASKS(store_halos, rows, model->halo_count + model->source_count, 1, stream);
    if (status == cudaSuccess)
        status = LAUNCH_TASKS(blend_patches, rows, levels * model->image_count, 1, stream);
    return status;
}

LENS_APART double potential_of(const struct gpu_row *row, struct sight sight)
{
    const struct gpu_model *model = row->model;
    double total = 0;
    for (int at = model->list_begin[sight.list]; at < model->list_begin[sight.list + 1]; at++) {
        const double *c = row->base.work.table.values + site_slot(model->sites[at]) * TABLE_ROWS;
        total += f64::halo_potential(site_kind(model->sites[at]), c + TABLE_CONSTANTS,
                                     sight.x - c[TABLE_X], sight.y - c[TABLE_Y]);
    }
    return total;
}

/* Where a kept ray starts. A located point's place is in its path already. */
LENS_HOT struct spot start_of(const struct lens_row *row, int point)
{
    const struct lens_resident *model = row->model;
    int placed = point - lens_first_placed(model), predicted = point - model->first_prediction;
    if (point < model->image_count)
        return {model->images[point].x, model->images[point].y};
    if (predicted >= 0)
        return {row->work.ends[predicted].x, row->work.ends[predicted].y};
    if (placed >= 0)
        return {model->places[2 * placed], model->places[2 * placed + 1]};
    return {lens_path_row(&row->work, 0, PATH_X)[point],
            lens_path_row(&row->work, 0, PATH_Y)[point]};
}

struct trace_job {
    struct gpu_rows rows;
    int end;
};

/* A warp takes up to 32 points. */
ROW_KERNEL trace_points(struct trace_job job)
{
    struct task task = own_task(job.rows, WARP);
    if (!task.row)
        return;
    const struct gpu_row *row = task.row;
    const struct lens_row *base = &row->base;
    const struct lens_resident *model = base->model;
    int wanted = job.rows.first + task.index * WARP + lane_index(),
        point = lens_min(wanted, job.end - 1);
    int place = place_of_point(row, point);
    double focus = base->work.origins[model->source_of_point[point]].focus;
    struct spot start = start_of(base, point);
    struct sight sight = {
        point == wanted, false,
        place >= 0 ? gpu_untabled_list(row->model)
                   : list_for(row, 0, point - model->first_prediction, start.x, start.y, 0, 1),
        start.x, start.y};
    struct beam beam;
    beam_begin(&beam, start.x, start.y);
    for (int plane = 0; plane < model->plane_count; plane++) {
        double field[FIELD_ROWS];
        f64::warp_field(row, sight, field);
        for (int i = 0; plane == 0 && place >= 0 && i < row->model->tables.layer_count; i++)
            for (int part = 0; part < row->model->tables.layers[i].parts; part++)
                add_tabled(row, i, part, place, row->strata[i].parts[part].weights[0], 1, field);
        lens_row_cross(base, plane, focus, field, &beam);
        if (lens_is_timed(model)) {
            field[FIELD_PSI] += potential_of(row, sight);
            lens_row_delay(base, plane, focus, field[FIELD_PSI], &beam);
        }
        for (int i = 0; sight.wanted && i <= PATH_Y; i++)
            lens_path_row(&base->work, plane, i)[point] = i == PATH_X   ? sight.x
                                                          : i == PATH_Y ? sight.y
                                                                        : field[i];
        sight = {sight.wanted, false, plane + 1, beam.ray.x, beam.ray.y};
    }
    if (sight.wanted)
        base->work.beams[point] = beam;
}

cudaError_t gpu_trace_points(struct gpu_rows rows, int first, int count, cudaStream_t stream)
{
    rows.first = first;
    rows.count = lens_divide_up(count, WARP);
    struct trace_job job = {rows, first + count};
    void *arguments[] = {&job};
    int blocks = lens_divide_up(rows.batch.rows * rows.count, ROW_WARPS);
    return blocks ? cudaLaunchKernel(trace_points, dim3(blocks), dim3(ROW_THREADS), arguments, 0,
                                     stream)
                  : cudaSuccess;
}

ROW_KERNEL find_sources(struct gpu_rows rows)
{
    struct task task = own_task(rows, 1);
    if (task.row)
        lens_row_find_source(&task.row->base, task.index);
}

cudaError_t gpu_find_sources(const struct gpu_model *like, struct gpu_rows rows,
                             cudaStream_t stream)
{
    return LAUNCH_TASKS(find_sources, rows, like->resident.family_count, 1, stream);
}

ROW_KERNEL score_sources(struct gpu_rows rows)
{
    struct task task = own_task(rows, 1);
    if (!task.row)
        return;
    const struct lens_row *row = &task.row->base;
    const struct lens_resident *model = row->model;
    if (task.index < model->family_count && lens_row_infers_predictions(row))
        for (int i = model->family_begin[task.index]; i < model->family_begin[task.index + 1];
             i++) {
            int point = lens_predicted_point(model, i);
            lens_path_row(&row->work, 0, PATH_X)[point] = row->work.ends[i].x;
            lens_path_row(&row->work, 0, PATH_Y)[point] = row->work.ends[i].y;
            lens_row_infer_prediction(row, i);
        }
    lens_row_score_source(row, task.index);
}

ROW_KERNEL total_rows(struct gpu_rows rows)
{
    struct task task = any_task(rows, 1);
    if (!task.row)
        return;
    int status = status_of(task.row);
    struct lens_row_result result =
        status == ROW_OK ? lens_row_result(&task.row->base) : lens_row_refused(status);
    rows.batch.results[task.number] = result;
    task.row->status = (int)result.status;
}

cudaError_t gpu_score_rows(const struct gpu_model *like, struct gpu_rows rows, cudaStream_t stream)
{
    cudaError_t status = LAUNCH_TASKS(score_sources, rows, like->resident.source_count, 1, stream);
    return status == cudaSuccess ? LAUNCH_TASKS(total_rows, rows, 1, 1, stream) : status;
}
