#include "proto/request.h"

#include "proto/fit.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>

static const int bulk_frames[PROTO_OPS] = {
    [OP_GRADIENT] = 1, [OP_POINTS] = 2, [OP_LOAD] = 1,    [OP_CHI2] = 1, [OP_IMAGES] = 1,
    [OP_RAYS] = 2,     [OP_SAMPLE] = 2, [OP_DESCEND] = 2, [OP_SOLVE] = 2};

static bool has_halos(const struct proto_request *request)
{
    int op = request->op;
    return (op == OP_GRADIENT || op == OP_POINTS || op == OP_IMAGES) && !proto_has_model(request);
}

static bool has_grid(const struct proto_request *request)
{
    return request->op == OP_GRADIENT || request->op == OP_IMAGES ||
           (request->op == OP_CHI2 && request->chi2.method == LENS_CHI2_GRID);
}

static const char *summation_key(int op)
{
    return op == OP_CHI2 ? "grid_method" : "method";
}

bool proto_chi2_check(const struct lens_chi2_options *options, struct fault *fault)
{
    bool exact = options->method == LENS_CHI2_IMAGE || options->method == LENS_CHI2_GRID;
    if (options->softening != 0 && exact)
        return fail(fault, FAULT_INVALID,
                    "softening applies to joint, smooth, tensor and source, not to %s",
                    proto_method_names[options->method]);
    if (options->softening != 0 &&
        !lens_within(options->softening, LENS_MIN_SOFTENING, LENS_MAX_SOFTENING))
        return fail(fault, FAULT_INVALID, "softening is %g, but must be from 1e-6 to 10",
                    options->softening);
    return options->method != LENS_CHI2_GRID || !(options->gradient || options->jacobian) ||
           fail(fault, FAULT_UNSUPPORTED, "method grid has no gradient: use image or smooth");
}

bool proto_sights_check(const struct lens_sight *sights, size_t count, struct fault *fault)
{
    for (size_t i = 0; i < count; i++) {
        if (!lens_is_coordinate(sights[i].x) || !lens_is_coordinate(sights[i].y))
            return fail(fault, FAULT_INVALID, "points[%zu] is not within 1e6 arcsec of the origin",
                        i);
        if (sights[i].z != 0 && !lens_within(sights[i].z, 1e-6, LENS_MAX_REDSHIFT))
            return fail(fault, FAULT_INVALID,
                        "points[%zu] has redshift %g, but must have 1e-6 to 1e4", i, sights[i].z);
    }
    return true;
}

static bool get_flag(struct proto_reader *reader, const char *key, const char *const *names)
{
    int choice = 0;
    proto_get_choice(reader, key, names, &choice);
    return choice;
}

static void *aligned_copy(const void *data, size_t size)
{
    void *copy = malloc(size + 1);
    return copy && size ? memcpy(copy, data, size) : copy;
}

static void read_grid(struct proto_reader *reader, struct proto_request *request)
{
    struct lens_map *map = &request->map;
    double field[4] = {-1, 1, -1, 1};
    int nx = PROTO_DEFAULT_GRID, ny = PROTO_DEFAULT_GRID;
    if (request->op != OP_IMAGES)
        proto_require(reader, "field");
    request->has_field = proto_get_numbers(reader, "field", 4, 4, field);
    proto_get_pair(reader, "size", &nx, &ny);
    map->grid = (struct lens_grid){nx, ny, field[0], field[1], field[2], field[3]};
    map->tolerance = LENS_DEFAULT_TOLERANCE;
    proto_get_choice(reader, "criteria", proto_criteria_names, &map->criteria);
    proto_get_choice(reader, "precision", proto_precision_names, &map->precision);
    proto_get_choice(reader, summation_key(request->op), proto_summation_names, &map->summation);
    proto_get_number(reader, "tolerance", &map->tolerance);
    if (reader->ok && request->op != OP_GRADIENT && (nx < 2 || ny < 2))
        reader->ok = fail(reader->fault, FAULT_INVALID, "size must be at least 2 by 2");
}

static void read_gradient(struct proto_reader *reader, struct proto_request *request)
{
    struct lens_map *map = &request->map;
    double efficiencies[LENS_MAX_EFFICIENCIES];
    proto_require(reader, "size");
    map->float_output = get_flag(reader, "dtype", proto_dtype_names);
    proto_get_bool(reader, "mask", &map->mask);
    proto_get_bool(reader, "derivatives", &map->derivatives);
    proto_get_int(reader, "band_rows", 0, LENS_MAX_SIDE, &map->band_rows);
    proto_get_pair(reader, "start", &request->start_row, &request->start_column);
    proto_get_int(reader, "ring_file", 0, INT_MAX, &request->ring.file);
    proto_get_id(reader, "ring_id", &request->ring.id);
    map->efficiency_count =
        proto_get_numbers(reader, "efficiencies", 0, LENS_MAX_EFFICIENCIES, efficiencies);
    map->efficiencies = aligned_copy(efficiencies, map->efficiency_count * sizeof(double));
    if (reader->ok && !map->efficiencies)
        reader->ok = fail_memory(reader->fault);
}

/* Whether a request uses a key that version 1 lacks. */
static bool has_later_keys(const struct proto_request *request)
{
    if (request->op == OP_DISMISS)
        return true;
    const struct lens_chi2_options *chi2 = &request->chi2;
    return chi2->gradient || chi2->jacobian || chi2->skip_front || chi2->softening != 0 ||
           (request->op != OP_CHI2 && proto_has_model(request));
}

static void read_rows(struct proto_reader *reader, struct proto_request *request)
{
    proto_require(reader, "model");
    proto_require(reader, "rows");
    proto_get_text(reader, "model", request->model, sizeof request->model);
    proto_get_int(reader, "rows", 1, PROTO_MAX_ROWS, &request->count);
    if (request->op != OP_RAYS)
        proto_get_bool(reader, "binned", &request->binned);
}

static void read_images(struct proto_reader *reader, struct proto_request *request)
{
    double source[2] = {0};
    proto_require(reader, "source");
    proto_get_numbers(reader, "source", 2, 2, source);
    request->source = (struct lens_source){source[0], source[1], 1};
    if (request->version >= 2)
        proto_get_text(reader, "model", request->model, sizeof request->model);
    request->count = proto_has_model(request);
    const char *key = request->count ? "z" : "efficiency";
    proto_require(reader, key);
    proto_get_number(reader, key,
                     request->count ? &request->z_source : &request->source.efficiency);
}

static void read_chi2(struct proto_reader *reader, struct proto_request *request)
{
    struct lens_chi2_options *chi2 = &request->chi2;
    read_rows(reader, request);
    proto_get_choice(reader, "method", proto_method_names, &chi2->method);
    proto_get_bool(reader, "details", &chi2->details);
    chi2->forbid_lost = get_flag(reader, "lost", proto_lost_names);
    chi2->skip_front = get_flag(reader, "front", proto_front_names);
    proto_get_bool(reader, "gradient", &chi2->gradient);
    proto_get_bool(reader, "jacobian", &chi2->jacobian);
    proto_get_number(reader, "softening", &chi2->softening);
    reader->ok = reader->ok && proto_chi2_check(chi2, reader->fault);
    if (reader->ok && request->binned && chi2->jacobian)
        reader->ok = fail(reader->fault, FAULT_UNSUPPORTED, "a Jacobian cannot be binned");
}

static void read_options(struct proto_reader *reader, struct proto_request *request)
{
    if (request->op == OP_GRADIENT || request->op == OP_CREDIT) {
        request->credit = request->op == OP_CREDIT ? 1 : PROTO_DEFAULT_CREDIT;
        proto_get_int(reader, "credit", 1, PROTO_MAX_CREDIT, &request->credit);
    }
    switch (request->op) {
    case OP_GRADIENT:
        read_gradient(reader, request);
        break;
    case OP_POINTS:
        request->map.precision = LENS_DOUBLE;
        proto_get_choice(reader, "precision", proto_precision_names, &request->map.precision);
        proto_get_bool(reader, "derivatives", &request->map.derivatives);
        break;
    case OP_IMAGES:
        read_images(reader, request);
        break;
    case OP_RAYS:
        read_rows(reader, request);
        proto_get_bool(reader, "own_points", &request->rays.own_sights);
        proto_get_bool(reader, "timed", &request->rays.timed);
        break;
    case OP_DISMISS:
        proto_require(reader, "target");
        proto_get_id(reader, "target", &request->target);
        break;
    case OP_CHI2:
        read_chi2(reader, request);
        break;
    case OP_SAMPLE:
    case OP_DESCEND:
    case OP_SOLVE:
        read_rows(reader, request);
        proto_fit_read(reader, request);
        break;
    default:
        break;
    }
    if (has_grid(request))
        read_grid(reader, request);
}

static bool read_header(struct proto_request *request, struct proto_frame frame,
                        struct fault *fault)
{
    if (frame.size > PROTO_MAX_HEADER)
        return fail(fault, FAULT_LIMIT, "the header has %zu bytes, more than the limit of %d",
                    frame.size, PROTO_MAX_HEADER);
    struct proto_reader reader;
    proto_reader_open(&reader, frame, fault);
    proto_get_id(&reader, "id", &request->id);
    proto_require(&reader, "version");
    proto_get_int(&reader, "version", 0, INT_MAX, &request->version);
    if (reader.ok && !lens_within(request->version, PROTO_FIRST_VERSION, PROTO_VERSION))
        reader.ok = fail(fault, FAULT_UNSUPPORTED, "version is %d, but this daemon speaks 1 to %d",
                         request->version, PROTO_VERSION);
    proto_require(&reader, "op");
    proto_get_choice(&reader, "op", proto_op_names, &request->op);
    proto_get_number(&reader, "deadline", &request->deadline);
    proto_get_bool(&reader, "heartbeat", &request->heartbeat);
    proto_get_text(&reader, "client", request->client, sizeof request->client);
    read_options(&reader, request);
    proto_reader_close(&reader);
    if (reader.ok && request->version < 2 && has_later_keys(request))
        return fail(fault, FAULT_INVALID, "version is 1, but the request has keys of version 2");
    return reader.ok &&
           (request->deadline >= 0 || fail(fault, FAULT_INVALID, "deadline must not be negative"));
}

/* NULL on failure. */
static void *read_table(struct proto_frame frame, const char *name, size_t row_bytes,
                        struct fault *fault)
{
    if (frame.size % row_bytes) {
        fail(fault, FAULT_MALFORMED, "the frame of %s has %zu bytes, which is no multiple of %zu",
             name, frame.size, row_bytes);
        return NULL;
    }
    void *copy = aligned_copy(frame.data, frame.size);
    if (!copy)
        fail_memory(fault);
    return copy;
}

static bool read_sights(struct proto_request *request, struct proto_frame frame,
                        struct fault *fault)
{
    struct lens_rays *rays = &request->rays;
    size_t total = frame.size / sizeof *rays->sights;
    rays->sights = read_table(frame, "points", sizeof *rays->sights, fault);
    rays->count = (int)(rays->own_sights ? total / request->count : total);
    if (!rays->sights)
        return false;
    if (rays->count == 0 || total % rays->count || (rays->own_sights && total % request->count))
        return fail(fault, FAULT_INVALID, "%zu points do not make %d rows", total, request->count);
    if (total > PROTO_MAX_SIGHTS)
        return fail(fault, FAULT_LIMIT, "%zu points are more than the limit of %d", total,
                    PROTO_MAX_SIGHTS);
    return proto_sights_check(rays->sights, total, fault);
}

static bool read_bulk(struct proto_request *request, const struct proto_frame *frames,
                      struct fault *fault)
{
    if (has_halos(request)) {
        request->map.halos = read_table(frames[1], "halos", sizeof(struct lens_halo), fault);
        request->map.halo_count = (int)(frames[1].size / sizeof(struct lens_halo));
        if (!request->map.halos)
            return false;
    }
    if (request->op == OP_LOAD)
        request->description = frames[1];
    if (request->op == OP_RAYS && !read_sights(request, frames[2], fault))
        return false;
    if (proto_has_chains(request)) {
        request->coordinates = read_table(frames[2], "coordinates", sizeof(double), fault);
        request->coordinate_count = frames[2].size / sizeof(double);
        if (!request->coordinates)
            return false;
    }
    if (request->op != OP_POINTS && !proto_has_model(request))
        return true;
    bool points = request->op == OP_POINTS;
    struct proto_frame frame = frames[points ? 2 : 1];
    request->values = read_table(frame, points ? "points" : "parameters", points ? 16 : 8, fault);
    request->value_count = frame.size / sizeof(double);
    if (points)
        request->count = (int)(request->value_count / 2);
    return request->values;
}

static bool check_points(const struct proto_request *request, struct fault *fault)
{
    if (request->count > PROTO_MAX_POINTS)
        return fail(fault, FAULT_LIMIT, "%d points are more than the limit of %d", request->count,
                    PROTO_MAX_POINTS);
    for (size_t i = 0; i < request->value_count; i++)
        if (!lens_is_coordinate(request->values[i]))
            return fail(fault, FAULT_INVALID, "points[%zu] is not within 1e6 arcsec of the origin",
                        i / 2);
    return lens_halos_check(request->map.halos, request->map.halo_count, fault);
}

static bool check(const struct proto_request *request, struct fault *fault)
{
    const struct lens_grid *grid = &request->map.grid;
    if (request->op == OP_POINTS)
        return check_points(request, fault);
    if (!has_grid(request))
        return true;
    if (!lens_map_check(&request->map, fault))
        return false;
    if (request->start_row >= grid->ny || request->start_column >= grid->nx ||
        request->start_column % LENS_PATCH_COLUMNS)
        return fail(fault, FAULT_INVALID, "start is not where a band of this grid can begin");
    if (request->op != OP_IMAGES)
        return true;
    if (!lens_is_coordinate(request->source.x) || !lens_is_coordinate(request->source.y))
        return fail(fault, FAULT_INVALID, "source is not within 1e6 arcsec of the origin");
    if (proto_has_model(request) && !lens_within(request->z_source, 1e-6, LENS_MAX_REDSHIFT))
        return fail(fault, FAULT_INVALID, "z is %g, but must be from 1e-6 to 1e4",
                    request->z_source);
    if (!(request->source.efficiency > 0 && request->source.efficiency <= LENS_MAX_EFFICIENCY))
        return fail(fault, FAULT_INVALID, "efficiency is %g, but must be above 0 and at most 10",
                    request->source.efficiency);
    return true;
}

bool proto_request_decode(struct proto_request *request, const struct proto_frame *frames,
                          int count, struct fault *fault)
{
    *request = (struct proto_request){.op = -1};
    if (count < 1)
        return fail(fault, FAULT_MALFORMED, "the message has no header");
    if (!read_header(request, frames[0], fault))
        return false;
    if (count - 1 != bulk_frames[request->op])
        return fail(fault, FAULT_MALFORMED, "%s takes %d frames after the header, but has %d",
                    proto_op_names[request->op], bulk_frames[request->op], count - 1);
    size_t bytes = 0;
    for (int i = 0; i < count; i++)
        bytes += frames[i].size;
    if (bytes > PROTO_MAX_REQUEST)
        return fail(fault, FAULT_LIMIT, "the request has %zu bytes, more than the limit of %d",
                    bytes, PROTO_MAX_REQUEST);
    return read_bulk(request, frames, fault) && check(request, fault);
}

void proto_request_release(struct proto_request *request)
{
    free((void *)request->map.halos);
    free((void *)request->map.efficiencies);
    free((void *)request->values);
    free((void *)request->rays.sights);
    free((void *)request->coordinates);
    request->rays.sights = NULL;
    request->coordinates = NULL;
    request->map.halos = NULL;
    request->map.efficiencies = request->values = NULL;
}

static void write_grid(struct proto_writer *header, const struct proto_request *request)
{
    const struct lens_map *map = &request->map;
    double field[] = {map->grid.xmin, map->grid.xmax, map->grid.ymin, map->grid.ymax};
    proto_put_pair(header, "size", map->grid.nx, map->grid.ny);
    if (request->has_field)
        proto_put_numbers(header, "field", field, 4);
    /* A daemon that lacks our default has its own, which keeps the same promise. */
    if (map->criteria != LENS_BY_BOUND)
        proto_put_text(header, "criteria", proto_criteria_names[map->criteria]);
    proto_put_text(header, "precision", proto_precision_names[map->precision]);
    proto_put_text(header, summation_key(request->op), proto_summation_names[map->summation]);
    proto_put_number(header, "tolerance", map->tolerance);
}

static void write_options(struct proto_writer *header, const struct proto_request *request)
{
    const struct lens_map *map = &request->map;
    if (proto_has_model(request))
        proto_put_text(header, "model", request->model);
    if (request->credit > 0)
        proto_put_int(header, "credit", request->credit);
    switch (request->op) {
    case OP_GRADIENT:
        proto_put_text(header, "dtype", proto_dtype_names[map->float_output]);
        proto_put_bool(header, "mask", map->mask);
        proto_put_bool(header, "derivatives", map->derivatives);
        proto_put_int(header, "band_rows", map->band_rows);
        proto_put_pair(header, "start", request->start_row, request->start_column);
        proto_put_numbers(header, "efficiencies", map->efficiencies, map->efficiency_count);
        if (request->ring.id) {
            proto_put_int(header, "ring_file", request->ring.file);
            proto_put_int(header, "ring_id", (int64_t)request->ring.id);
        }
        break;
    case OP_POINTS:
        proto_put_text(header, "precision", proto_precision_names[map->precision]);
        proto_put_bool(header, "derivatives", map->derivatives);
        break;
    case OP_IMAGES:
        proto_put_numbers(header, "source", (double[]){request->source.x, request->source.y}, 2);
        if (proto_has_model(request))
            proto_put_number(header, "z", request->z_source);
        else
            proto_put_number(header, "efficiency", request->source.efficiency);
        break;
    case OP_RAYS:
        proto_put_int(header, "rows", request->count);
        proto_put_bool(header, "own_points", request->rays.own_sights);
        proto_put_bool(header, "timed", request->rays.timed);
        break;
    case OP_DISMISS:
        proto_put_int(header, "target", (int64_t)request->target);
        break;
    case OP_SAMPLE:
    case OP_DESCEND:
    case OP_SOLVE:
        proto_fit_write(header, request);
        break;
    case OP_CHI2:
        proto_put_int(header, "rows", request->count);
        proto_put_text(header, "method", proto_method_names[request->chi2.method]);
        proto_put_bool(header, "details", request->chi2.details);
        proto_put_text(header, "lost", proto_lost_names[request->chi2.forbid_lost]);
        if (!has_later_keys(request))
            break;
        proto_put_text(header, "front", proto_front_names[request->chi2.skip_front]);
        proto_put_bool(header, "gradient", request->chi2.gradient);
        proto_put_bool(header, "jacobian", request->chi2.jacobian);
        proto_put_number(header, "softening", request->chi2.softening);
        break;
    default:
        break;
    }
    if (has_grid(request))
        write_grid(header, request);
}

int proto_request_encode(const struct proto_request *request, struct proto_writer *header,
                         struct proto_frame *frames)
{
    int version = has_later_keys(request) ? 2 : lens_max(request->version, PROTO_FIRST_VERSION);
    if (proto_has_chains(request))
        version = request->op == OP_SOLVE ? PROTO_SOLVE_VERSION : PROTO_FIT_VERSION;
    version = request->binned || request->task.coordinates.tilted ? PROTO_SOLVE_VERSION : version;
    proto_writer_start_message(header, version, request->id, "op", proto_op_names[request->op]);
    if (request->deadline > 0)
        proto_put_number(header, "deadline", request->deadline);
    if (request->binned)
        proto_put_bool(header, "binned", true);
    if (request->heartbeat)
        proto_put_bool(header, "heartbeat", true);
    if (request->client[0])
        proto_put_text(header, "client", request->client);
    write_options(header, request);
    if (!proto_writer_finish(header))
        return 0;
    int count = 0;
    frames[count++] = (struct proto_frame){header->data, header->size};
    if (has_halos(request))
        frames[count++] = (struct proto_frame){request->map.halos,
                                               request->map.halo_count * sizeof(struct lens_halo)};
    if (request->op == OP_POINTS || proto_has_model(request))
        frames[count++] =
            (struct proto_frame){request->values, request->value_count * sizeof(double)};
    if (request->op == OP_RAYS)
        frames[count++] = (struct proto_frame){request->rays.sights,
                                               sizeof(struct lens_sight) * request->rays.count *
                                                   (request->rays.own_sights ? request->count : 1)};
    if (proto_has_chains(request))
        frames[count++] =
            (struct proto_frame){request->coordinates, request->coordinate_count * sizeof(double)};
    if (request->op == OP_LOAD)
        frames[count++] = request->description;
    return count;
}
