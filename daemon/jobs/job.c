#include "daemon/jobs/job.h"

#include "cpu/chi2/row.h"
#include "cpu/cpu_engine.h"
#include "daemon/jobs/chains.h"

#include <stdlib.h>
#include <string.h>

static bool is_grid_chi2(const struct job *job)
{
    return job->request.op == OP_CHI2 && job->request.chi2.method == LENS_CHI2_GRID;
}

bool job_is_batch(const struct job *job)
{
    return job->request.op == OP_CHI2 && !is_grid_chi2(job);
}

bool job_merges_with(const struct job *job, const struct job *other)
{
    struct lens_chi2_options a = job->request.chi2, b = other->request.chi2;
    return job->request.op == other->request.op && job->model == other->model &&
           a.method == b.method && a.forbid_lost == b.forbid_lost && a.details == b.details &&
           a.gradient == b.gradient && a.jacobian == b.jacobian && a.skip_front == b.skip_front &&
           a.softening == b.softening;
}

double *job_measured_seconds(const struct job *job)
{
    const struct lens_chi2_options *options = &job->request.chi2;
    return &job->model->seconds_per_row[options->method][options->gradient || options->jacobian];
}

double job_seconds_per_row(const struct job *job)
{
    double measured = *job_measured_seconds(job), speed = job->model->tables ? 1e10 : 2e9;
    return measured > 0 ? measured
                        : lens_chi2_work(job->model->resident, &job->request.chi2) / speed;
}

bool job_is_brief(const struct job *job)
{
    if (job_is_batch(job))
        return job->request.count * job_seconds_per_row(job) < 0.1;
    return (job->request.op == OP_POINTS || job->request.op == OP_RAYS) &&
           job_work(job) < LENS_SLICE_PAIRS / 10;
}

static struct fit_sizes chain_sizes(const struct job *job)
{
    return job->request.task.mover->sizes(&job->request.task);
}

double job_row_work(const struct job *job)
{
    return lens_chi2_work(job->model->resident, &job->request.chi2) +
           (proto_has_chains(&job->request) ? chain_sizes(job).work : 0);
}

double job_work(const struct job *job)
{
    const struct proto_request *request = &job->request;
    const struct lens_map *map = &request->map;
    double pixels = (double)map->grid.nx * map->grid.ny;
    if (request->op == OP_GRADIENT)
        return lens_map_work(map);
    if (request->op == OP_POINTS)
        return 2.0 * request->count * lens_halos_cost(map->halos, map->halo_count);
    if (request->op == OP_IMAGES && job->model)
        return (5e4 + 256.0 * job->model->resident->halo_count) *
               lens_ray_work(job->model->resident, false);
    if (request->op == OP_IMAGES) /* the map, and some cells for each halo */
        return (pixels + 256.0 * map->halo_count) *
               (lens_halos_cost(map->halos, map->halo_count) + 10);
    const struct lens_resident *model = job->model->resident;
    if (request->op == OP_RAYS)
        return request->count * (request->rays.count * lens_ray_work(model, request->rays.timed) +
                                 300.0 * model->halo_count);
    double exact = request->task.guided
                       ? lens_chi2_work(job->model->whole->resident, &(struct lens_chi2_options){0})
                       : 0;
    if (proto_has_chains(request))
        return request->task.rows * job_row_work(job) +
               exact * request->count * request->task.draws;
    return request->count *
           (job_row_work(job) + pixels * (model->cost + 4.0 * model->family_count));
}

size_t job_payload_bytes(const struct job *job)
{
    const struct proto_request *request = &job->request;
    const struct lens_map *map = &request->map;
    size_t pixels = (size_t)map->grid.nx * map->grid.ny, pixel_bytes = lens_map_pixel_bytes(map);
    switch (request->op) {
    case OP_GRADIENT:
        pixels = pixels < LENS_BAND_BYTES / pixel_bytes ? pixels : LENS_BAND_BYTES / pixel_bytes;
        return pixels * (pixel_bytes + map->mask);
    case OP_POINTS:
        return request->count * pixel_bytes;
    case OP_RAYS:
        return sizeof(struct lens_traced) * request->count * request->rays.count;
    case OP_IMAGES:
        return FINDER_MAX_IMAGES * sizeof(struct found_image);
    case OP_SAMPLE:
    case OP_DESCEND:
    case OP_SOLVE:
        return request->count * chain_sizes(job).output * sizeof(double);
    default:
        return request->count * engine_row_bytes(job->model->resident, &request->chi2);
    }
}

size_t job_memory(const struct job *job)
{
    /* A halo as it came, in a plan, and in the tree's lists; a column of a grid and of the tree. */
    enum { HALO_BYTES = 560, AXIS_BYTES = 8, TREE_COLUMN_BYTES = 320, SEARCH_BYTES = 4 << 20 };
    const struct proto_request *request = &job->request;
    const struct lens_map *map = &request->map;
    bool by_model = is_grid_chi2(job) || (request->op == OP_IMAGES && job->model);
    size_t halos = by_model ? job->model->resident->halo_count : map->halo_count;
    size_t bytes = sizeof *job + request->value_count * sizeof(double) + halos * HALO_BYTES +
                   AXIS_BYTES * (size_t)(map->grid.nx + map->grid.ny + 2 * map->efficiency_count);
    if (map->summation == LENS_TREE || request->op == OP_IMAGES)
        bytes += (size_t)TREE_COLUMN_BYTES * map->grid.nx * lens_map_planes(map) / 2;
    if (request->op == OP_RAYS) /* its sights, and their focuses */
        bytes += 4 * sizeof(double) * request->rays.count *
                 (request->rays.own_sights ? request->count : 1);
    if (is_grid_chi2(job) || request->op == OP_IMAGES)
        bytes += SEARCH_BYTES;
    if (proto_has_chains(request))
        bytes += request->coordinate_count * sizeof(double) +
                 request->count * (chain_sizes(job).state + CPU_CHAIN_OVERHEAD);
    return bytes + job_payload_bytes(job) * (request->op == OP_GRADIENT ? JOB_UNSENT_BANDS : 1);
}

size_t job_workspace(const struct job *job, const struct cpu_kernels *kernels)
{
    const struct model *model = job->model, *whole = job->request.task.guided ? model->whole : NULL;
    struct cpu_row own = {0}, exact = {0};
    if (kernels)
        cpu_row_place(&own, kernels, model->resident, model->tables, job->request.chi2, NULL);
    if (kernels && whole)
        cpu_row_place(&exact, kernels, whole->resident, whole->tables,
                      (struct lens_chi2_options){0}, NULL);
    return own.bytes + exact.bytes +
           (proto_has_chains(&job->request) ? chain_sizes(job).scratch * sizeof(double) : 0);
}

struct engine_batch job_batch(const struct job *job, int rows)
{
    struct engine_batch whole = {.model = job->model->resident,
                                 .options = job->request.chi2,
                                 .parameters = job->request.values,
                                 .rows = job->next + rows,
                                 .tables = job->model->tables};
    engine_batch_place(&whole, job->payload->data, job->request.count);
    return engine_batch_from(&whole, job->next);
}

/* The first of the job's tables that are not ready, or NULL. */
static struct cpu_tables *awaited_tables(const struct job *job)
{
    const struct proto_request *request = &job->request;
    if (!job_is_batch(job) && !proto_has_chains(request))
        return NULL;
    struct cpu_tables *own = job->model->tables,
                      *whole = request->task.guided ? job->model->whole->tables : NULL;
    return !cpu_tables_ready(own, request->chi2.method)     ? own
           : !cpu_tables_ready(whole, request->chi2.method) ? whole
                                                            : NULL;
}

bool job_awaits_tables(const struct job *job)
{
    return awaited_tables(job);
}

static bool advance_map(struct job *job, struct engine *engine, bool *done, struct fault *fault)
{
    const struct proto_request *request = &job->request;
    if (job->plan) {
        job->band = lens_plan_next(job->plan, job->band);
    } else {
        struct engine_report about;
        struct lens_map map = request->map;
        engine->ops->report(engine, &about);
        map.double_penalty = about.double_penalty;
        job->plan = lens_plan_new(&map);
        if (!job->plan)
            return fail_memory(fault);
        job->band = lens_plan_band(job->plan, request->start_row, request->start_column);
    }
    struct engine_band band = {.window = job->band,
                               .values = job->ring
                                             ? job->ring + (size_t)job->next * LENS_BAND_CAPACITY
                                             : job->payload->data};
    if (request->map.mask)
        band.mask = (uint8_t *)band.values +
                    lens_window_pixels(job->band) * lens_map_pixel_bytes(&request->map);
    if (!engine->ops->map(engine, job->plan, &band, fault))
        return false;
    job->recomputed = band.recomputed;
    *done = lens_plan_next(job->plan, job->band).rows == 0;
    return true;
}

static bool advance_points(struct job *job, struct engine *engine, bool *done, struct fault *fault)
{
    enum { LOT = 256 };
    const struct proto_request *request = &job->request;
    if (!job->plan)
        job->plan = lens_plan_for_points(&request->map);
    if (!job->plan)
        return fail_memory(fault);
    int lots = 1 + (int)(LENS_SLICE_PAIRS / LOT / (2 * lens_set_cost(&job->plan->all) + 1000));
    struct engine_points points = {
        request->values + 2 * (size_t)job->next, lens_min(lots * LOT, request->count - job->next),
        (double *)job->payload->data + (size_t)job->next * lens_map_planes(&request->map)};
    job->next += points.count;
    *done = job->next == request->count;
    return engine->ops->points(engine, job->plan, &points, fault);
}

static bool advance_grid(struct job *job, struct engine *engine, bool *done, struct fault *fault)
{
    if (!job->grid) {
        struct engine_batch batch = job_batch(job, 1);
        job->grid = grid_chi2_new(engine, &batch, &job->request.map, fault);
    }
    bool row_done = false;
    if (!job->grid || !grid_chi2_step(job->grid, engine, &row_done, fault))
        return false;
    if (row_done) {
        grid_chi2_destroy(job->grid);
        job->grid = NULL;
        *done = ++job->next == job->request.count;
    }
    return true;
}

static bool advance_images(struct job *job, struct engine *engine, bool *done, struct fault *fault)
{
    const struct proto_request *request = &job->request;
    if (!job->finder && job->model)
        job->finder = finder_through(
            engine, job->model->resident, request->values,
            (struct lens_sight){request->source.x, request->source.y, request->z_source},
            request->has_field ? &request->map.grid : NULL, fault);
    else if (!job->finder)
        job->finder =
            finder_new(engine, &request->map, !request->has_field, request->source, fault);
    if (!job->finder || !finder_step(job->finder, engine, done, fault))
        return false;
    if (*done) {
        const struct found_image *images = finder_images(job->finder, &job->next);
        memcpy(job->payload->data, images, job->next * sizeof *images);
    }
    return true;
}

static bool advance_rays(struct job *job, struct engine *engine, bool *done, struct fault *fault)
{
    struct lens_rays rays = job->request.rays;
    rays.rows = job->request.count;
    rays.parameters = job->request.values;
    if (!job->focuses)
        job->focuses = calloc(rays.count, sizeof(double));
    if (!job->focuses)
        return fail_memory(fault);
    bool ok = cpu_trace(engine->host, job->model->resident, &rays, &job->next, job->focuses,
                        (struct lens_traced *)job->payload->data, fault);
    *done = job->next == rays.rows * rays.count;
    return ok;
}

/* A search for a fit's modes is followed by its chains, whose number depends on the device. */
void job_announce(struct job *job, struct engine *engine)
{
    const struct proto_request *request = &job->request;
    bool suits = request->op == OP_CHI2 || request->op == OP_POINTS ||
                 (request->op == OP_GRADIENT && request->map.summation == LENS_DIRECT);
    if (engine->ops->expect && !job->announced)
        engine->ops->expect(engine, request->op == OP_DESCEND || request->op == OP_SAMPLE ? INFINITY
                                    : suits ? job_work(job)
                                            : 0);
    job->announced = true;
}

bool job_advance(struct job *job, struct engine *engine, bool *done, struct fault *fault)
{
    job->slice_rows = 0;
    job->slice_tally = (struct engine_tally){0, 0};
    if (job_awaits_tables(job))
        return cpu_tables_build(awaited_tables(job), engine->host->kernels,
                                job->request.chi2.method) ||
               fail_memory(fault);
    switch (job->request.op) {
    case OP_GRADIENT:
        return advance_map(job, engine, done, fault);
    case OP_POINTS:
        return advance_points(job, engine, done, fault);
    case OP_RAYS:
        return advance_rays(job, engine, done, fault);
    case OP_IMAGES:
        return advance_images(job, engine, done, fault);
    case OP_SAMPLE:
    case OP_DESCEND:
    case OP_SOLVE:
        return job_advance_chains(job, engine, done, fault);
    default:
        return advance_grid(job, engine, done, fault);
    }
}

static void describe_band(struct job *job, struct reply *reply, bool last)
{
    const struct lens_map *map = &job->request.map;
    proto_put_pair(&reply->header, "start", job->band.row, job->band.column);
    proto_put_pair(&reply->header, "shape", job->band.rows, job->band.columns);
    proto_put_int(&reply->header, "recomputed", (int64_t)job->recomputed);
    proto_put_text(&reply->header, "method", proto_summation_names[job->plan->uses_tree]);
    proto_put_bool(&reply->header, "last", last);
    reply->parts[0] = lens_window_pixels(job->band) * lens_map_pixel_bytes(map);
    reply->parts[1] = lens_window_pixels(job->band);
    reply->part_count = job->ring ? 0 : 1 + map->mask;
    if (job->ring) {
        proto_put_int(&reply->header, "slot", job->next);
        job->next = (job->next + 1) % PROTO_RING_SLOTS;
    }
}

struct reply *job_reply(struct job *job, bool done, const struct engine_report *engine)
{
    const struct proto_request *request = &job->request;
    struct reply *reply =
        reply_new(&job->route, request->id, request->op == OP_GRADIENT ? REPLY_BAND : REPLY_RESULT);
    if (!reply)
        return NULL;
    bool on_host = proto_has_chains(request)
                       ? !job->used_device
                       : request->op == OP_IMAGES || request->op == OP_RAYS || engine->on_host;
    proto_put_text(&reply->header, "device", on_host ? "cpu" : engine->device);
    proto_put_number(&reply->header, "compute_seconds", job->compute_seconds);
    job->compute_seconds = 0;
    reply->payload = job->payload;
    reply->parts[0] = job_payload_bytes(job);
    reply->part_count = 1;
    job->payload = NULL;
    if (request->op == OP_GRADIENT) {
        describe_band(job, reply, done);
    } else if (request->op == OP_IMAGES) {
        reply->parts[0] = job->next * sizeof(struct found_image);
    } else if (request->op == OP_CHI2) {
        reply->part_count = 0;
        for (int output = 0; output < ENGINE_OUTPUTS; output++)
            if (engine_has_output(&request->chi2, output))
                reply->parts[reply->part_count++] =
                    request->count *
                    engine_output_bytes(job->model->resident, &request->chi2, output);
    }
    return reply;
}

void job_release(struct job *job)
{
    proto_request_release(&job->request);
    lens_plan_destroy(job->plan);
    grid_chi2_destroy(job->grid);
    finder_destroy(job->finder);
    proto_ring_return(job->ring);
    free(job->focuses);
    cpu_chains_destroy(job->chains);
    job->chains = NULL;
    job->ring = NULL;
    job->focuses = NULL;
    job->plan = NULL;
    job->grid = NULL;
    job->finder = NULL;
}
