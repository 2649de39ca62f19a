/* Checks a reply against its request, and copies it to where the caller wants it. */
#include "client/lib/internal.h"

#include "base/text.h"

#include <jansson.h>
#include <string.h>

static bool unexpected(lensd_call *call)
{
    return fail(&call->fault, FAULT_MALFORMED, "the daemon's reply does not fit the request");
}

static json_t *json_text(msgpack_object_str text)
{
    char printable[512];
    text_printable(printable, sizeof printable, text.ptr, text.size);
    return json_string(printable);
}

/* NOLINTNEXTLINE(misc-no-recursion): msgpack-c limits the depth */
static json_t *to_json(const msgpack_object *value)
{
    json_t *container;
    switch (value->type) {
    case MSGPACK_OBJECT_BOOLEAN:
        return json_boolean(value->via.boolean);
    case MSGPACK_OBJECT_POSITIVE_INTEGER:
    case MSGPACK_OBJECT_NEGATIVE_INTEGER:
        return json_integer(value->via.i64);
    case MSGPACK_OBJECT_FLOAT32:
    case MSGPACK_OBJECT_FLOAT64:
        return json_real(value->via.f64);
    case MSGPACK_OBJECT_STR:
        return json_text(value->via.str);
    case MSGPACK_OBJECT_ARRAY:
        container = json_array();
        for (uint32_t i = 0; i < value->via.array.size; i++)
            json_array_append_new(container, to_json(&value->via.array.ptr[i]));
        return container;
    case MSGPACK_OBJECT_MAP:
        container = json_object();
        for (uint32_t i = 0; i < value->via.map.size; i++) {
            json_t *key = to_json(&value->via.map.ptr[i].key);
            json_object_set_new(container, json_string_value(key),
                                to_json(&value->via.map.ptr[i].val));
            json_decref(key);
        }
        return container;
    default:
        return json_null();
    }
}

static bool take_status(lensd_call *call, struct proto_reader *header)
{
    const msgpack_object *status = proto_find(header, "status");
    if (!status || status->type != MSGPACK_OBJECT_MAP)
        return unexpected(call);
    json_t *json = to_json(status);
    char *text = json_dumps(json, JSON_REAL_PRECISION(9));
    json_decref(json);
    *(char **)call->outputs[0] = text;
    return text || fail_memory(&call->fault);
}

static void paste(void *map, const struct lens_grid *grid, const lensd_band *band, const void *from,
                  int planes, size_t size)
{
    size_t row_bytes = band->columns * size;
    for (int plane = 0; map && plane < planes; plane++)
        for (int row = 0; row < band->rows; row++) {
            size_t at = ((size_t)plane * grid->ny + band->row + row) * grid->nx + band->column;
            memcpy((char *)map + at * size,
                   (const char *)from + ((size_t)plane * band->rows + row) * row_bytes, row_bytes);
        }
}

/* Small frames lie at any address inside ZeroMQ's buffer, and the callback is promised an array. */
static bool hand_over(lensd_call *call, lensd_band band, size_t bytes)
{
    void *aligned = NULL;
    if ((uintptr_t)band.values % sizeof(double) != 0) {
        aligned = malloc(bytes);
        if (!aligned)
            return fail_memory(&call->fault);
        band.values = memcpy(aligned, band.values, bytes);
    }
    int stop = call->on_band(call->user, &band);
    free(aligned);
    return !stop || fail(&call->fault, FAULT_CANCELLED, "the map was cancelled by its receiver");
}

/* Moves the request's start past the band, so that after a restart the map goes on from there. */
static bool take_band(lensd_call *call, struct proto_reader *header,
                      const struct proto_frame *frames, int count)
{
    struct proto_request *request = &call->request;
    const struct lens_map *map = &request->map;
    lensd_band band = {0};
    double recomputed = 0;
    proto_get_pair(header, "start", &band.row, &band.column);
    proto_get_pair(header, "shape", &band.rows, &band.columns);
    proto_get_number(header, "recomputed", &recomputed);
    proto_get_choice(header, "method", proto_summation_names, &call->report.method);
    size_t pixels = (size_t)band.rows * band.columns, pixel_bytes = lens_map_pixel_bytes(map);
    int slot = -1;
    proto_get_int(header, "slot", 0, PROTO_RING_SLOTS - 1, &slot);
    struct proto_frame shared[2];
    if (slot >= 0 && call->ring && pixels <= LENS_BAND_BYTES / pixel_bytes) {
        const char *values = call->ring + (size_t)slot * LENS_BAND_CAPACITY;
        shared[0] = (struct proto_frame){values, pixels * pixel_bytes};
        shared[1] = (struct proto_frame){values + shared[0].size, pixels};
        frames = shared;
        count = 2;
    }
    if (!header->ok || band.row != request->start_row || band.column != request->start_column ||
        pixels == 0 || band.rows > map->grid.ny - band.row ||
        band.columns > map->grid.nx - band.column ||
        (band.rows > 1 && band.columns < map->grid.nx) || count < 1 + map->mask ||
        frames[0].size != pixels * pixel_bytes || (map->mask && frames[1].size != pixels))
        return unexpected(call);
    band.values = frames[0].data;
    band.mask = map->mask ? frames[1].data : NULL;
    int planes = lens_map_planes(map);
    paste(call->outputs[0], &map->grid, &band, band.values, planes, pixel_bytes / planes);
    if (band.mask)
        paste(call->outputs[1], &map->grid, &band, band.mask, 1, 1);

    request->start_column = (band.column + band.columns) % map->grid.nx;
    request->start_row += request->start_column == 0 ? band.rows : 0;
    call->pixels += (double)pixels;
    call->recomputed += recomputed;
    call->report.progress = call->pixels / ((double)map->grid.nx * map->grid.ny);
    call->report.recomputed_fraction = call->recomputed / call->pixels;
    return !call->on_band || hand_over(call, band, frames[0].size);
}

static bool take_rows(lensd_call *call, void *to, size_t row_bytes, const struct proto_frame *frame)
{
    if (frame->size != call->request.count * row_bytes)
        return unexpected(call);
    if (frame->size > 0)
        memcpy((char *)to + call->done * row_bytes, frame->data, frame->size);
    return true;
}

/* Of one output, for each point, row or chain. */
static size_t row_bytes_of(const lensd_call *call, int output)
{
    const struct proto_request *request = &call->request;
    if (proto_has_chains(request))
        return request->task.mover->sizes(&request->task).output * sizeof(double);
    if (request->op == OP_CHI2)
        return engine_output_bytes(call->model->resident, &request->chi2, output);
    return request->op == OP_RAYS ? request->rays.count * sizeof(lensd_ray)
                                  : lens_map_pixel_bytes(&request->map);
}

static bool take_part(lensd_call *call, const struct proto_frame *frames, int count)
{
    const struct proto_request *request = &call->request;
    int outputs = request->op == OP_CHI2 ? ENGINE_OUTPUTS : 1;
    for (int output = 0, frame = 0; output < outputs; output++) {
        if (!engine_has_output(&request->chi2, output))
            continue;
        if (frame == count)
            return unexpected(call);
        if (!take_rows(call, call->outputs[output], row_bytes_of(call, output), &frames[frame++]))
            return false;
    }
    call->done += request->count;
    call->report.progress = call->total ? (double)call->done / call->total : 1;
    return true;
}

static bool take_images(lensd_call *call, const struct proto_frame *frames, int count)
{
    if (count < 1 || frames[0].size > LENSD_MAX_FOUND * sizeof(lensd_found))
        return unexpected(call);
    call->request.count = (int)(frames[0].size / sizeof(lensd_found));
    *(int *)call->outputs[1] = call->request.count;
    call->total = 0;
    return take_rows(call, call->outputs[0], sizeof(lensd_found), &frames[0]);
}

enum reply_outcome call_take_reply(lensd_call *call, struct proto_reader *header,
                                   const struct proto_frame *frames, int count)
{
    int op = call->request.op;
    double seconds = 0;
    proto_get_number(header, "compute_seconds", &seconds);
    proto_get_text(header, "device", call->report.device, sizeof call->report.device);
    call->report.compute_seconds += seconds;
    bool ok = header->ok && (op == OP_PING || op == OP_DISMISS ? true
                             : op == OP_STATUS                 ? take_status(call, header)
                             : op == OP_GRADIENT ? take_band(call, header, frames, count)
                             : op == OP_IMAGES   ? take_images(call, frames, count)
                                                 : take_part(call, frames, count));
    if (!ok)
        return REPLY_FAILED;
    if (op == OP_GRADIENT && call->request.start_row < call->request.map.grid.ny)
        return REPLY_MORE_BANDS;
    if (call->done < call->total)
        return REPLY_MORE_PARTS;
    call->report.progress = 1;
    return REPLY_COMPLETE;
}
