/* Chi-squared of a batch: one or several blocks to a row, a warp to an image, and its lanes over
 * the halos. Every sum is direct. For a derivative, a block takes a parameter, and a thread a ray
 * and then a family. No value depends on how many blocks share its row.
 */
#include "gpu/fields.cuh"

#include "lens/chi2/joint_search.h"

/* Each phase needs all of the one before. Blocks that share a row meet between launches. */
enum phase { PREPARE, OBSERVE, FIND_SOURCES, PREDICT, SCORE, RESPOND, REVERSE, DIFFERENTIATE };

struct job {
    struct lens_resident model;
    struct engine_batch batch;
    char *workspace;
    int spread;      /* the blocks that share a row, and so its stride in the workspace */
    int parts;       /* how many of them this launch has */
    int first, last; /* its phases */
};

/* A block's place among those of its row. */
struct part {
    int index, count;
};

enum { WARPS = THREADS / WARP };

LENS_HOT int first_warp(struct part part)
{
    return part.index * WARPS + (int)threadIdx.x / WARP;
}

/* All threads learn whether the row is physical, and the first also why not. */
LENS_APART int prepare_row(const struct lens_row *row)
{
    int status = threadIdx.x == 0 ? lens_row_check(row) : (int)ROW_OK;
    if (__syncthreads_or(status != ROW_OK))
        return lens_max(status, ROW_BAD_PARAMETER);
    bool ok = true;
    for (int source = (int)threadIdx.x; ok && source < row->model->source_count; source += THREADS)
        ok = lens_row_place_source(row, source);
    if (__syncthreads_or(!ok))
        return ROW_BAD_REDSHIFT;
    for (int slot = (int)threadIdx.x; ok && slot < row->model->halo_count; slot += THREADS)
        ok = lens_row_store(row, slot, true);
    return __syncthreads_or(!ok) ? ROW_BAD_HALO : ROW_OK;
}

/* A warp follows a ray, and keeps its path. */
LENS_APART void keep_ray(const struct lens_row *row, int point, double x, double y)
{
    double focus = row->work.origins[row->model->source_of_point[point]].focus;
    struct beam beam;
    beam_begin(&beam, x, y);
    for (int plane = 0; plane < row->model->plane_count; plane++) {
        double path[PATH_ALONG_X] = {0};
        path[PATH_X] = beam.ray.x;
        path[PATH_Y] = beam.ray.y;
        warp_field(row, plane, beam.ray.x, beam.ray.y, path);
        lens_row_cross(row, plane, focus, path, &beam);
        if (lens_is_timed(row->model)) {
            path[FIELD_PSI] = warp_potential(row, plane, path[PATH_X], path[PATH_Y]);
            lens_row_delay(row, plane, focus, path[FIELD_PSI], &beam);
        }
        for (int i = 0; prober_leads() && i < PATH_ALONG_X; i++)
            lens_path_row(&row->work, plane, i)[point] = path[i];
    }
    if (prober_leads())
        row->work.beams[point] = beam;
}

LENS_HOT struct prober prober_for(const struct lens_row *row, int source)
{
    struct prober prober = {row, &row->work.origins[source], {{0}}};
    return prober;
}

LENS_APART void locate_item(const struct lens_row *row, const struct lens_item *item)
{
    struct prober prober = prober_for(row, item->source);
    struct lens_located located;
    lens_locate_item(row, &prober, item, &located);
    if (prober_leads())
        *lens_row_note(row, item) = located.note;
    for (int i = 0; i < item->end_point - item->first_point; i++)
        keep_ray(row, item->first_point + i, located.xy[i][0], located.xy[i][1]);
}

LENS_APART void predict(const struct lens_row *row, int image)
{
    struct lens_point end = row->work.ends[image];
    if (row->options.method != LENS_CHI2_JOINT) {
        int spent = 0;
        struct prober prober = prober_for(row, row->model->source_of_point[image]);
        struct lens_goal goal = lens_row_goal(row, image);
        end = lens_row_observed(row, image);
        end = search_walk(&prober, &goal, &end, WALK_FIRST_RADIUS, &spent);
        end = lens_locate_image(row, &prober, image, &end);
        prober_meet();
        if (prober_leads())
            row->work.ends[image] = end;
    }
    if (lens_row_keeps_predictions(row))
        keep_ray(row, lens_predicted_point(row->model, image), end.x, end.y);
}

LENS_APART void find_jointly(const struct lens_row *row, int family)
{
    struct prober prober = prober_for(row, family);
    if (prober_leads())
        lens_joint_begin(row, family);
    lens_joint_descend(row, &prober, family);
    if (prober_leads())
        lens_joint_keep(row, family);
    prober_meet();
    lens_joint_check(row, &prober, family);
}

LENS_APART void find_source(const struct lens_row *row, int family)
{
    lens_row_find_source(row, family);
}

LENS_APART void score_source(const struct lens_row *row, int source)
{
    lens_row_score_source(row, source);
}

#include "gpu/derivatives.cuh"

/* A warp keeps what the derivatives need of one ray. */
LENS_APART void respond(const struct lens_row *row, int point)
{
    int image = point - row->model->first_prediction;
    bool responds = image >= 0 && lens_row_needs_responses(row);
    for (int plane = 0; plane < row->model->plane_count; plane++)
        if (plane > 0 ? lens_row_needs_rear_slopes(row)
                      : responds && lens_row_needs_curvature(row, image))
            warp_slopes(row, plane, point);
    if (responds && prober_leads())
        lens_row_set_response(row, image);
}

LENS_HOT void run_phase(int phase, const struct lens_row *row, const struct engine_batch *own,
                        const struct gpu_block *block, struct part part)
{
    const struct lens_resident *model = row->model;
    int warps = part.count * WARPS, thread = (int)threadIdx.x;
    int predicted = lens_in_image_plane(row->options.method) ? model->image_count : 0;
    bool joint = row->options.method == LENS_CHI2_JOINT;
    switch (phase) {
    case OBSERVE:
        for (int i = first_warp(part); i < model->image_count; i += warps)
            keep_ray(row, i, model->images[i].x, model->images[i].y);
        break;
    case FIND_SOURCES:
        for (int family = first_warp(part); joint && family < model->family_count; family += warps)
            find_jointly(row, family);
        for (int family = part.index * THREADS + thread; !joint && family < model->family_count;
             family += part.count * THREADS)
            find_source(row, family);
        break;
    case PREDICT:
        for (int i = first_warp(part); i < model->item_count; i += warps)
            if (model->items[i].first_point < model->items[i].end_point)
                locate_item(row, &model->items[i]);
        for (int i = first_warp(part); i < predicted; i += warps)
            predict(row, i);
        break;
    case SCORE:
        for (int source = thread; source < model->source_count; source += THREADS)
            score_source(row, source);
        __syncthreads();
        if (thread == 0)
            *own->results = lens_row_result(row);
        break;
    case RESPOND:
        for (int i = lens_row_first_point(row) + first_warp(part); i < lens_row_end_point(row);
             i += warps)
            respond(row, i);
        break;
    case REVERSE:
        if (own->gradients)
            find_adjoints(row);
        __syncthreads();
        if (own->gradients && thread == 0)
            lens_gradient_begin(row, own->gradients);
        break;
    default:
        differentiate(row, block, part, own->gradients, own->jacobians);
    }
}

static __global__ void chi2_rows(struct job job)
{
    const struct lens_resident model = job.model;
    job.batch.model = &model;
    struct part part = {(int)blockIdx.x % job.parts, job.parts};
    int index = (int)blockIdx.x / job.parts;
    struct engine_batch own = engine_batch_from(&job.batch, index);
    struct gpu_block block =
        gpu_block_in(&model, &own.options, job.workspace, index * job.spread + part.index);
    struct lens_row row = gpu_block_in(&model, &own.options, job.workspace, index * job.spread).row;
    row.parameters = own.parameters;
    if (own.options.details)
        row.work.images = own.images;
    for (int phase = job.first; phase <= job.last; phase++) {
        if (phase == PREPARE) {
            int status = prepare_row(&row);
            if (threadIdx.x == 0)
                *own.results = lens_row_refused(status);
        } else if (own.results->status == ROW_OK) {
            run_phase(phase, &row, &own, &block, part);
        }
        __syncthreads();
    }
}

static cudaError_t launch(struct job job, cudaStream_t stream)
{
    LAUNCH(chi2_rows, job.batch.rows * job.parts, job, stream);
}

cudaError_t gpu_chi2(const struct lens_resident *model, const struct engine_batch *batch,
                     char *workspace, int spread, cudaStream_t stream)
{
    int last = batch->options.gradient || batch->options.jacobian ? DIFFERENTIATE : SCORE;
    struct job job = {*model, *batch, workspace, spread, 1, PREPARE, last};
    job.batch.model = NULL;
    if (spread == 1)
        return launch(job, stream);
    cudaError_t status = cudaSuccess;
    for (int phase = PREPARE; status == cudaSuccess && phase <= last; phase++) {
        job.first = job.last = phase;
        bool shared = phase != PREPARE && phase != SCORE && phase != REVERSE;
        job.parts = shared ? spread : 1;
        status = launch(job, stream);
    }
    return status;
}
