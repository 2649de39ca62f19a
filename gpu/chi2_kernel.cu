/* Chi-squared of a whole batch in one launch: a block to a row, a warp to an image, and its lanes
 * over the halos. Every sum is direct. For a derivative, a thread takes a ray, and then a family.
 */
#include "gpu/probe.cuh"

#include "lens/chi2/locate.h"

struct job {
    struct lens_resident model;
    struct engine_batch batch;
    char *workspace;
};

enum { WARPS = THREADS / WARP };

LENS_HOT bool leads_warp(void)
{
    return threadIdx.x % WARP == 0;
}

LENS_HOT int source_count(const struct lens_resident *model)
{
    return model->family_count + model->critic_count;
}

/* All threads learn whether the row is physical, and the first also why not. */
LENS_APART int prepare_row(const struct lens_row *row)
{
    int status = threadIdx.x == 0 ? lens_row_check(row) : (int)ROW_OK;
    if (__syncthreads_or(status != ROW_OK))
        return lens_max(status, ROW_BAD_PARAMETER);
    bool ok = true;
    for (int source = (int)threadIdx.x; ok && source < source_count(row->model); source += THREADS)
        ok = lens_row_place_source(row, source);
    if (__syncthreads_or(!ok))
        return ROW_BAD_REDSHIFT;
    for (int slot = (int)threadIdx.x; ok && slot < row->model->halo_count; slot += THREADS)
        ok = lens_row_store(row, slot, true);
    return __syncthreads_or(!ok) ? ROW_BAD_HALO : ROW_OK;
}

/* A warp follows a ray, and keeps its path. */
LENS_APART void keep_ray(const struct lens_row *row, int point, int source, double x, double y)
{
    bool slopes = row->options.gradient || row->options.jacobian;
    struct beam beam;
    beam_begin(&beam, x, y);
    for (int plane = 0; plane < row->model->plane_count; plane++) {
        double path[PATH_ROWS] = {0}, beside[FIELD_PSI];
        path[PATH_X] = beam.ray.x;
        path[PATH_Y] = beam.ray.y;
        warp_field(row, plane, beam.ray.x, beam.ray.y, path);
        if (row->model->has_delays)
            path[FIELD_PSI] = warp_potential(row, plane, beam.ray.x, beam.ray.y);
        for (int axis = 0; plane > 0 && slopes && axis < 2; axis++) {
            warp_field(row, plane, beam.ray.x + (axis ? 0 : LENS_SLOPE_STEP),
                       beam.ray.y + (axis ? LENS_SLOPE_STEP : 0), beside);
            for (int i = 0; i < 3; i++)
                path[(axis ? PATH_ALONG_Y : PATH_ALONG_X) + i] =
                    (beside[FIELD_KAPPA + i] - path[FIELD_KAPPA + i]) / LENS_SLOPE_STEP;
        }
        for (int i = 0; leads_warp() && i < PATH_ROWS; i++)
            lens_path_row(&row->work, plane, i)[point] = path[i];
        lens_row_cross(row, plane, row->work.origins[source].focus, path, &beam);
    }
}

LENS_HOT struct prober prober_for(const struct lens_row *row, int source)
{
    struct prober prober = {row, &row->work.origins[source], {{0}}};
    return prober;
}

LENS_APART void locate_constraint(const struct lens_row *row, int source)
{
    const struct lens_resident *model = row->model;
    struct prober prober = prober_for(row, source);
    double xy[LONE_POINTS][2];
    int critic = source - model->family_count, lone = critic < 0 ? model->lone_index[source] : -1;
    if (critic >= 0) {
        struct lens_crossing crossing = lens_locate_critic(&prober, &model->critics[critic], xy);
        if (leads_warp())
            row->work.crossings[critic] = crossing;
        for (int i = 0; i < CRITIC_POINTS; i++)
            keep_ray(row, lens_critic_point(model, critic) + i, source, xy[i][0], xy[i][1]);
    } else if (lone >= 0) {
        int count = lens_locate_others(row, &prober, model->family_begin[source], xy);
        if (leads_warp())
            row->work.lone_counts[lone] = count;
        for (int i = 0; i < LONE_POINTS; i++)
            keep_ray(row, lens_lone_point(model, lone) + i, source, xy[i][0], xy[i][1]);
    }
}

LENS_APART void predict(const struct lens_row *row, int image)
{
    int family = (int)row->model->images[image].family, spent = 0;
    struct prober prober = prober_for(row, family);
    struct lens_goal goal = lens_row_goal(row, image);
    struct lens_point end = lens_row_observed(row, image);
    end = search_walk(&prober, &goal, &end, WALK_FIRST_RADIUS, &spent);
    for (int plane = (int)threadIdx.x % WARP; plane < row->model->plane_count; plane += WARP) {
        prober.crossings[plane / WARP][0] = lens_path_row(&row->work, plane, PATH_X)[image];
        prober.crossings[plane / WARP][1] = lens_path_row(&row->work, plane, PATH_Y)[image];
    }
    end = lens_locate_image(row, &prober, image, &end);
    if (leads_warp())
        row->work.ends[image] = end;
    if (lens_row_keeps_predictions(row))
        keep_ray(row, lens_predicted_point(row->model, image), family, end.x, end.y);
}

LENS_APART void find_source(const struct lens_row *row, int family)
{
    lens_row_find_source(row, family);
}

LENS_APART void score_source(const struct lens_row *row, int source)
{
    lens_row_score_source(row, source);
}

LENS_HOT void evaluate_row(const struct lens_row *row)
{
    const struct lens_resident *model = row->model;
    int warp = (int)threadIdx.x / WARP;
    for (int i = warp; i < model->image_count; i += WARPS)
        keep_ray(row, i, (int)model->images[i].family, model->images[i].x, model->images[i].y);
    __syncthreads();
    for (int family = (int)threadIdx.x; family < model->family_count; family += THREADS)
        find_source(row, family);
    __syncthreads();
    for (int source = warp; source < source_count(model); source += WARPS)
        locate_constraint(row, source);
    for (int i = warp; lens_in_image_plane(row->options.method) && i < model->image_count;
         i += WARPS)
        predict(row, i);
    __syncthreads();
    for (int source = (int)threadIdx.x; source < source_count(model); source += THREADS)
        score_source(row, source);
    __syncthreads();
}

#include "gpu/slopes.cuh"

static __global__ void chi2_rows(struct job job)
{
    const struct lens_resident model = job.model;
    job.batch.model = &model;
    struct gpu_block block =
        gpu_block_in(&model, &job.batch.options, job.workspace, (int)blockIdx.x);
    for (int index = (int)blockIdx.x; index < job.batch.rows; index += (int)gridDim.x) {
        struct engine_batch own = engine_batch_from(&job.batch, index);
        struct lens_row row = {&model, own.options, own.parameters, block.work};
        if (own.options.details)
            row.work.images = own.images;
        int status = prepare_row(&row);
        if (status == ROW_OK)
            evaluate_row(&row);
        if (threadIdx.x == 0) {
            *own.results = status == ROW_OK ? lens_row_result(&row) : lens_row_refused(status);
            status = (int)own.results->status;
        }
        if ((own.gradients || own.jacobians) && !__syncthreads_or(status != ROW_OK))
            differentiate(&row, &block, own.gradients, own.jacobians);
    }
}

cudaError_t gpu_chi2(const struct lens_resident *model, const struct engine_batch *batch,
                     char *workspace, int blocks, cudaStream_t stream)
{
    struct job job = {*model, *batch, workspace};
    job.batch.model = NULL;
    LAUNCH(chi2_rows, blocks, job, stream);
}
