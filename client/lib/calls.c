/* Turns the arguments of each request into a call. */
#include "client/lib/internal.h"

#include "lens/model/bins.h"
#include "proto/fit.h"

#include <string.h>

/* The public structs are the wire's rows, under the names that users see. */
_Static_assert(sizeof(lensd_halo) == sizeof(struct lens_halo), "halo");
_Static_assert(sizeof(lensd_row) == sizeof(struct lens_row_result), "row");
_Static_assert(sizeof(lensd_prediction) == sizeof(struct lens_image_result), "prediction");
_Static_assert(sizeof(lensd_ray) == sizeof(struct lens_traced), "ray");
_Static_assert((int)LENSD_FILE == FAULT_FILE && (int)LENSD_SINGLE == LENS_SINGLE &&
                   (int)LENSD_TREE == LENS_TREE && (int)LENSD_ROW_LOST == ROW_LOST_IMAGE &&
                   (int)LENSD_TABLES == MODEL_LENS_REDSHIFTS &&
                   LENSD_JOINT - LENSD_IMAGE == LENS_CHI2_JOINT,
               "enumerations");

size_t lensd_sizeof(const char *type)
{
#define SIZE(name)                                                                                 \
    {                                                                                              \
#name, sizeof(name)                                                                        \
    }
    static const struct {
        const char *name;
        size_t size;
    } sizes[] = {SIZE(lensd_error),
                 SIZE(lensd_halo),
                 SIZE(lensd_read_options),
                 SIZE(lensd_parameter),
                 SIZE(lensd_model_parts),
                 SIZE(lensd_client_options),
                 SIZE(lensd_report),
                 SIZE(lensd_map_options),
                 SIZE(lensd_found),
                 SIZE(lensd_chi2_options),
                 SIZE(lensd_row),
                 SIZE(lensd_prediction),
                 SIZE(lensd_write_options),
                 SIZE(lensd_object),
                 SIZE(lensd_catalogue),
                 SIZE(lensd_pixels),
                 SIZE(lensd_redshift),
                 SIZE(lensd_area_options),
                 SIZE(lensd_area),
                 SIZE(lensd_delens_options),
                 SIZE(lensd_delensed),
                 SIZE(lensd_ray),
                 SIZE(lensd_study),
                 SIZE(lensd_magnified),
                 SIZE(lensd_counterpart),
                 SIZE(lensd_quantity_map),
                 SIZE(lensd_vertex),
                 SIZE(lensd_column),
                 SIZE(lensd_sample_options),
                 SIZE(lensd_descend_options),
                 SIZE(lensd_solve_options)};
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++)
        if (strcmp(type, sizes[i].name) == 0)
            return sizes[i].size;
    return 0;
}

/* A part of a long list stays well inside the daemon's limits, in bytes each way. */
enum { PART_BYTES = 8 << 20, PART_ROWS = 1 << 16 };

static lensd_call *start_if(bool ok, lensd_client *client, lensd_call *call, lensd_error *error)
{
    if (ok)
        return call_start(client, call, error);
    export_fault(&call->fault, error);
    free(call->owned);
    return NULL;
}

lensd_call *lensd_ping(lensd_client *client, lensd_error *error)
{
    return call_start(client, &(lensd_call){.request.op = OP_PING}, error);
}

lensd_call *lensd_status(lensd_client *client, char **json, lensd_error *error)
{
    *json = NULL;
    return call_start(client, &(lensd_call){.request.op = OP_STATUS, .outputs = {json}}, error);
}

lensd_call *lensd_cancel_client(lensd_client *client, unsigned long long number, lensd_error *error)
{
    return call_start(client, &(lensd_call){.request = {.op = OP_DISMISS, .target = number}},
                      error);
}

static bool check_choice(int value, int last, const char *name, struct fault *fault)
{
    return (value >= 0 && value <= last) ||
           fail(fault, FAULT_INVALID, "%s %d is unknown", name, value);
}

static bool take_halos(lensd_call *call, const lensd_halo *halos, int count)
{
    call->request.map.halos = (const struct lens_halo *)halos;
    call->request.map.halo_count = count;
    return (count >= 0 || fail(&call->fault, FAULT_INVALID, "halo_count is negative")) &&
           lens_halos_check(call->request.map.halos, count, &call->fault);
}

/* `field` stands in if the options give none. It may be NULL. */
static bool take_grid(lensd_call *call, const lensd_map_options *given, const double *field,
                      lensd_map_options *options)
{
    struct lens_map *map = &call->request.map;
    if (!import_options(options, sizeof *options, given, &call->fault))
        return false;
    for (int i = 0; i < 4; i++)
        if (options->field[i] != 0)
            field = options->field;
    call->request.has_field = field;
    field = field ? field : (const double[]){-1, 1, -1, 1};
    map->grid = (struct lens_grid){options->nx ? options->nx : PROTO_DEFAULT_GRID,
                                   options->ny ? options->ny : PROTO_DEFAULT_GRID,
                                   field[0],
                                   field[1],
                                   field[2],
                                   field[3]};
    map->precision = options->precision;
    map->summation = options->method;
    map->tolerance = options->tolerance != 0 ? options->tolerance : LENS_DEFAULT_TOLERANCE;
    map->criteria = options->paper_criteria ? LENS_BY_PAPER
                    : options->all_criteria ? LENS_BY_ALL
                                            : LENS_BY_BOUND;
    return check_choice(map->precision, LENSD_SINGLE, "precision", &call->fault) &&
           check_choice(map->summation, LENSD_TREE, "method", &call->fault) &&
           lens_grid_check(&map->grid, &call->fault);
}

lensd_call *lensd_gradient(lensd_client *client, const lensd_halo *halos, int halo_count,
                           const lensd_map_options *options, void *values, unsigned char *mask,
                           lensd_error *error)
{
    lensd_call call = {.request.op = OP_GRADIENT, .outputs = {values, mask}};
    struct lens_map *map = &call.request.map;
    lensd_map_options known = {0};
    bool ok = take_grid(&call, options, (const double[4]){0}, &known) &&
              take_halos(&call, halos, halo_count);
    map->efficiencies = known.efficiencies;
    map->efficiency_count = lens_max(known.efficiency_count, 0);
    map->derivatives = known.derivatives;
    map->float_output = known.as_float;
    map->mask = mask || known.want_mask;
    call.on_band = known.on_band;
    call.user = known.user;
    return start_if(ok && lens_map_check(map, &call.fault), client, &call, error);
}

lensd_call *lensd_points(lensd_client *client, const lensd_halo *halos, int halo_count,
                         const double *xy, int count, int precision, int derivatives,
                         double *values, lensd_error *error)
{
    lensd_call call = {
        .request = {.op = OP_POINTS, .map = {.precision = precision, .derivatives = derivatives}},
        .input = xy,
        .input_width = 2,
        .total = count,
        .part = PART_BYTES / 64,
        .outputs = {values}};
    bool ok = take_halos(&call, halos, halo_count) &&
              check_choice(precision, LENSD_SINGLE, "precision", &call.fault) &&
              (count >= 0 || fail(&call.fault, FAULT_INVALID, "the count of points is negative"));
    return start_if(ok, client, &call, error);
}

lensd_call *lensd_images(lensd_client *client, const lensd_halo *halos, int halo_count, double x,
                         double y, double efficiency, const lensd_map_options *search,
                         lensd_found *images, int *count, lensd_error *error)
{
    lensd_call call = {.request = {.op = OP_IMAGES, .source = {x, y, efficiency}},
                       .outputs = {images, count}};
    lensd_map_options options;
    *count = 0;
    return start_if(take_grid(&call, search, NULL, &options) &&
                        take_halos(&call, halos, halo_count),
                    client, &call, error);
}

static void take_rows(lensd_call *call, const lensd_model *model, const double *parameters,
                      int rows)
{
    call->model = model;
    call->input = parameters ? parameters : model->stated;
    call->input_width = (size_t)model->resident->parameter_count;
    call->total = rows;
    memcpy(call->request.model, model->hash, sizeof model->hash);
}

static bool check_rows(lensd_call *call, const double *parameters)
{
    return (call->total == 1 || (call->total > 1 && (parameters || call->input_width == 0))) ||
           fail(&call->fault, FAULT_INVALID, "rows is %d, but must be that of the parameters",
                call->total);
}

lensd_call *lensd_model_images(lensd_client *client, const lensd_model *model,
                               const double *parameters, double x, double y, double z,
                               const lensd_map_options *search, lensd_found *images, int *count,
                               lensd_error *error)
{
    const struct lens_resident *resident = model->resident;
    lensd_call call = {.request = {.op = OP_IMAGES, .source = {x, y}, .z_source = z},
                       .part = 1,
                       .outputs = {images, count}};
    lensd_map_options options;
    *count = 0;
    bool ok = take_grid(&call, search, NULL, &options);
    if (resident->plane_count > 1) {
        take_rows(&call, model, parameters, 1);
        return start_if(ok, client, &call, error);
    }
    if (ok && lensd_model_efficiency(model, parameters, z, &call.request.source.efficiency, error))
        return NULL;
    call.owned = calloc((size_t)resident->halo_count + 1, sizeof(lensd_halo));
    ok = ok && (call.owned || fail_memory(&call.fault)) &&
         lens_resident_halos(resident, parameters, call.owned, &call.fault) &&
         take_halos(&call, call.owned, resident->halo_count);
    return start_if(ok, client, &call, error);
}

lensd_call *lensd_rays(lensd_client *client, const lensd_model *model, const double *parameters,
                       int rows, const double *points, int count, int flags, lensd_ray *rays,
                       lensd_error *error)
{
    bool own = flags & LENSD_OWN_POINTS;
    lensd_call call = {
        .request = {.op = OP_RAYS,
                    .rays = {.count = count, .own_sights = own, .timed = flags & LENSD_TIMED}},
        .sights = (const struct lens_sight *)points,
        .outputs = {rays}};
    take_rows(&call, model, parameters, rows);
    call.part =
        lens_max(LENSD_MAX_POINTS / lens_max(lens_max(count, 2), (int)call.input_width / 8), 1);
    bool ok = check_rows(&call, parameters) &&
              (lens_within(count, 1, LENSD_MAX_POINTS) ||
               fail(&call.fault, FAULT_LIMIT, "there are %d points, but must be 1 to %d", count,
                    LENSD_MAX_POINTS)) &&
              (model->parts.z_lens > 0 ||
               fail(&call.fault, FAULT_INVALID, "the model gives no z_lens")) &&
              proto_sights_check(call.sights, (size_t)count * (own ? rows : 1), &call.fault);
    return start_if(ok, client, &call, error);
}

static bool take_method(lensd_call *call, const lensd_chi2_options *given)
{
    const struct cluster *cluster = &call->model->cluster;
    lensd_chi2_options options;
    lensd_map_options grid;
    if (!import_options(&options, sizeof options, given, &call->fault) ||
        !check_choice(options.method, LENSD_JOINT, "method", &call->fault))
        return false;
    if (options.method == LENSD_BY_FORME && !lens_forme_of(cluster->forme).known)
        return fail(&call->fault, FAULT_UNSUPPORTED,
                    "forme %d is not supported (" LENS_KNOWN_FORMES " are): choose with "
                    "--method image, grid or source",
                    cluster->forme);
    if (options.method == LENSD_BY_FORME)
        options.method = lensd_model_method(call->model);
    call->request.chi2.method = options.method - LENSD_IMAGE;
    call->request.chi2.forbid_lost = options.forbid_lost;
    call->request.chi2.softening = options.softening;
    call->request.chi2.skip_front = options.skip_front;
    call->request.binned = options.binned && lens_bins_pay(&cluster->model);
    return proto_chi2_check(&call->request.chi2, &call->fault) &&
           (options.method != LENSD_GRID || take_grid(call, options.grid, cluster->field, &grid));
}

lensd_call *lensd_chi2(lensd_client *client, const lensd_model *model,
                       const lensd_chi2_options *options, const double *parameters, int rows,
                       lensd_row *results, lensd_prediction *predictions, lensd_error *error)
{
    return lensd_chi2_derivatives(client, model, options, parameters, rows, results, predictions,
                                  NULL, NULL, error);
}

lensd_call *lensd_chi2_derivatives(lensd_client *client, const lensd_model *model,
                                   const lensd_chi2_options *options, const double *parameters,
                                   int rows, lensd_row *results, lensd_prediction *predictions,
                                   double *gradients, double *jacobians, lensd_error *error)
{
    const struct lens_resident *resident = model->resident;
    lensd_call call = {
        .request = {.op = OP_CHI2,
                    .chi2 = {.details = predictions, .gradient = gradients, .jacobian = jacobians}},
        .outputs = {results, predictions, gradients, jacobians}};
    take_rows(&call, model, parameters, rows);
    size_t row_bytes =
        sizeof(double) * call.input_width + engine_row_bytes(resident, &call.request.chi2);
    call.part = lens_min(lens_max((int)(PART_BYTES / row_bytes), 1), PART_ROWS);
    bool ok = take_method(&call, options);
    if (call.request.chi2.method == LENS_CHI2_GRID)
        call.part = 1;
    if (resident->residual_count == 0)
        ok = fail(&call.fault, FAULT_INVALID,
                  "the model has no images: name a catalogue with multfile, or with --images");
    return start_if(ok && check_rows(&call, parameters), client, &call, error);
}

static lensd_call *start_chains(lensd_client *client, lensd_call *call,
                                const lensd_chi2_options *chi2, const double *coordinates,
                                lensd_error *error)
{
    struct proto_request *request = &call->request;
    struct fit_task *task = &request->task;
    bool ok = !call->fault.code && take_method(call, chi2) &&
              proto_fit_prepare(request, &call->fault) &&
              (call->total > 0 || fail(&call->fault, FAULT_INVALID, "there are no chains"));
    if (ok) {
        proto_fit_measure(request, call->model->resident);
        struct fit_sizes sizes = task->mover->sizes(task);
        size_t bytes = sizes.state + sizeof(double) * (sizes.input + sizes.output);
        call->input_width = sizes.input;
        call->part = lens_min(lens_max((int)(PART_BYTES / bytes), 1), FIT_MAX_CHAINS);
        request->coordinates = coordinates;
        request->coordinate_count = fit_coordinates_size(&task->coordinates, task->mover->shaped);
    }
    return start_if(ok, client, call, error);
}

lensd_call *lensd_sample(lensd_client *client, const lensd_model *model,
                         const lensd_chi2_options *chi2, const lensd_sample_options *options,
                         const double *coordinates, const double *chains, int count,
                         double *results, lensd_error *error)
{
    lensd_call call = {.request.op = OP_SAMPLE, .outputs = {results}};
    lensd_sample_options known;
    if (import_options(&known, sizeof known, options, &call.fault))
        call.request.task = (struct fit_task){.coordinates = {.feature_count = known.features,
                                                              .shifted_count = known.shifted,
                                                              .tilted = known.tilted},
                                              .draws = known.draws,
                                              .retries = known.retries,
                                              .length = known.length};
    take_rows(&call, model, chains, count);
    return start_chains(client, &call, chi2, coordinates, error);
}

lensd_call *lensd_descend(lensd_client *client, const lensd_model *model,
                          const lensd_chi2_options *chi2, const lensd_descend_options *options,
                          const double *axes, const double *chains, int count, double *results,
                          lensd_error *error)
{
    lensd_call call = {.request.op = OP_DESCEND, .outputs = {results}};
    lensd_descend_options known;
    if (import_options(&known, sizeof known, options, &call.fault))
        call.request.task = (struct fit_task){.steps = known.steps,
                                              .tolerance = known.tolerance,
                                              .flat = known.flat,
                                              .curvature = known.curvature};
    take_rows(&call, model, chains, count);
    return start_chains(client, &call, chi2, axes, error);
}

lensd_call *lensd_solve(lensd_client *client, const lensd_model *model,
                        const lensd_chi2_options *chi2, const lensd_solve_options *options,
                        const double *axes, const double *chains, int count, double *results,
                        lensd_error *error)
{
    lensd_call call = {.request.op = OP_SOLVE, .outputs = {results}};
    lensd_solve_options known;
    if (import_options(&known, sizeof known, options, &call.fault))
        call.request.task = (struct fit_task){.steps = known.steps,
                                              .tolerance = known.tolerance,
                                              .left_out = known.left_out,
                                              .coordinates.tilted = known.tilted};
    take_rows(&call, model, chains, count);
    return start_chains(client, &call, chi2, axes, error);
}
