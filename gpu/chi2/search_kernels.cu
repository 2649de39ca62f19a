/* The phases of a row that find points, each by warps. */
#include "gpu/chi2/joint.cuh"

/* What the joint kernel has left: see hunt(). */
ROW_KERNEL check_hard_families(struct gpu_rows rows)
{
    struct task task = own_task(rows, WARP);
    if (!task.row || !task.row->hard[task.index])
        return;
    struct prober prober = {task.row};
    lens_joint_check(&task.row->base, &prober, task.index);
}

ROW_KERNEL descend_jointly(struct gpu_rows rows)
{
    struct task task = own_task(rows, WARP);
    if (task.row)
        fit_bunch(task.row, task.index);
}

cudaError_t gpu_descend_jointly(const struct gpu_model *like, struct gpu_rows rows,
                                cudaStream_t stream)
{
    cudaError_t status = LAUNCH_TASKS(descend_jointly, rows, like->bunch_count, WARP, stream);
    return status == cudaSuccess
               ? LAUNCH_TASKS(check_hard_families, rows, like->resident.family_count, WARP, stream)
               : status;
}

/* By `image` or `smooth`. */
ROW_KERNEL predict_images(struct gpu_rows rows)
{
    struct task task = own_task(rows, WARP);
    if (!task.row)
        return;
    const struct lens_row *row = &task.row->base;
    int image = task.index, spent = 0;
    struct prober prober = {task.row, image};
    struct lens_goal goal = lens_row_goal(row, image);
    struct lens_point end = lens_row_observed(row, image);
    end = search_walk(&prober, &goal, &end, WALK_FIRST_RADIUS, &spent);
    end = lens_locate_image(row, &prober, image, &end);
    if (prober_leads())
        row->work.ends[image] = end;
}

ROW_KERNEL locate_items(struct gpu_rows rows)
{
    struct task task = own_task(rows, WARP);
    if (!task.row)
        return;
    const struct lens_row *row = &task.row->base;
    const struct lens_item *item = &row->model->items[task.index];
    if (item->first_point == item->end_point || item->first_point >= lens_first_placed(row->model))
        return;
    struct prober prober = {task.row};
    struct lens_located located;
    lens_locate_item(row, &prober, item, &located);
    if (!prober_leads())
        return;
    *lens_row_note(row, item) = located.note;
    for (int i = 0; i < 2 * (item->end_point - item->first_point); i++)
        lens_path_row(&row->work, 0, PATH_X + i % 2)[item->first_point + i / 2] =
            located.xy[i / 2][i % 2];
}

cudaError_t gpu_search_rows(const struct gpu_model *like, struct gpu_rows rows, cudaStream_t stream)
{
    const struct lens_resident *model = &like->resident;
    int method = rows.batch.options.method;
    bool walks = lens_in_image_plane(method) && method != LENS_CHI2_JOINT;
    bool locates = model->first_prediction - model->placed_count > model->image_count;
    cudaError_t status =
        LAUNCH_TASKS(predict_images, rows, walks * model->image_count, WARP, stream);
    return status == cudaSuccess
               ? LAUNCH_TASKS(locate_items, rows, locates * model->item_count, WARP, stream)
               : status;
}
