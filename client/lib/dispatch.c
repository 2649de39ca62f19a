/* Keeps calls moving: sending, matching replies, retrying and giving up. */
#include "client/lib/internal.h"

#include <errno.h>
#include <sodium.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define DEFAULT_TIMEOUT 30.0
#define FIRST_TIMEOUT 2.0
#define LOOK_SECONDS 0.1 /* how soon a lost connection is noticed */
enum { MOST_SENT = 64, MOST_LOADS = 20 };

static bool is_sent(const lensd_call *call)
{
    return call->state == CALL_SENT || call->state == CALL_LOADING;
}

static void move_call(lensd_call *call, enum call_state state)
{
    lensd_client *client = call->client;
    client->sent_count -= is_sent(call);
    if (call->state != CALL_DONE)
        TAILQ_REMOVE(is_sent(call) ? &client->sent : &client->unsent, call, link);
    call->state = state;
    /* The daemon may still be writing to it, so a request that is sent again gets another. */
    proto_ring_destroy(call->ring, &call->request.ring);
    call->ring = NULL;
    client->sent_count += is_sent(call);
    if (state != CALL_DONE)
        TAILQ_INSERT_TAIL(is_sent(call) ? &client->sent : &client->unsent, call, link);
}

static bool send_request(lensd_client *client, const struct proto_request *request)
{
    struct proto_writer header;
    struct proto_frame frames[PROTO_MAX_FRAMES];
    int count = proto_request_encode(request, &header, frames);
    bool sent = count > 0 && connection_send(&client->connection, frames, count);
    proto_writer_free(&header);
    return sent;
}

static bool is_connected(const lensd_client *client)
{
    return client->connection.socket && client->connection.pid == getpid();
}

static void abandon(lensd_call *call)
{
    if (is_sent(call) && is_connected(call->client))
        send_request(call->client,
                     &(struct proto_request){.id = call->request.id, .op = OP_CANCEL});
    move_call(call, CALL_DONE);
}

static void fail_all(lensd_client *client, const struct fault *fault)
{
    while (!TAILQ_EMPTY(&client->sent) || !TAILQ_EMPTY(&client->unsent)) {
        lensd_call *call =
            TAILQ_FIRST(TAILQ_EMPTY(&client->sent) ? &client->unsent : &client->sent);
        call->fault = *fault;
        move_call(call, CALL_DONE);
    }
}

/* Every request has a new id when it is sent again, so a late reply to the old one matches nothing.
 */
static void reconnect(lensd_client *client)
{
    struct fault fault;
    while (!TAILQ_EMPTY(&client->sent))
        move_call(TAILQ_FIRST(&client->sent), CALL_UNSENT);
    if (!connection_open(&client->connection, &fault))
        fail_all(client, &fault);
}

/* Fresh pages cost more than the socket does, until each has been used a few times. */
static bool wants_ring(const lensd_call *call)
{
    const struct lens_map *map = &call->request.map;
    return call->request.op == OP_GRADIENT && connection_local_path(&call->client->connection) &&
           (size_t)map->grid.nx * map->grid.ny * lens_map_pixel_bytes(map) >
               2 * (size_t)PROTO_RING_BYTES;
}

static bool send_call(lensd_call *call, double now)
{
    lensd_client *client = call->client;
    struct proto_request *request = &call->request;
    request->id = ++client->last_id;
    if (call->needs_load) {
        const struct proto_writer *encoded = &call->model->encoded;
        int version = lens_max(lens_model_version(&call->model->cluster.model),
                               request->op == OP_CHI2 ? 1 : 2);
        move_call(call, CALL_LOADING);
        return send_request(client,
                            &(struct proto_request){.version = version,
                                                    .id = request->id,
                                                    .op = OP_LOAD,
                                                    .description = {encoded->data, encoded->size}});
    }
    request->deadline = isfinite(call->deadline) ? fmax(call->deadline - now, 1e-6) : 0;
    if (call->input) {
        request->count = lens_min(call->part, call->total - call->done);
        request->values = call->input + call->done * call->input_width;
        request->value_count = request->count * call->input_width;
    }
    if (call->sights)
        request->rays.sights =
            call->sights +
            (request->rays.own_sights ? (size_t)call->done * request->rays.count : 0);
    move_call(call, CALL_SENT);
    if (wants_ring(call))
        call->ring = proto_ring_make(&request->ring);
    return send_request(client, request);
}

/* Returns when the next of the calls that are backing off is due. */
static double send_due(lensd_client *client, double now)
{
    double next_due = INFINITY;
    if (!is_connected(client))
        reconnect(client);
    for (lensd_call *call = TAILQ_FIRST(&client->unsent), *next;
         call && client->sent_count < MOST_SENT; call = next) {
        next = TAILQ_NEXT(call, link);
        if (call->send_at > now) {
            next_due = fmin(next_due, call->send_at);
        } else if (!send_call(call, now)) {
            /* After a refused handshake, libzmq takes no more messages: the monitor says why. */
            break;
        }
    }
    return next_due;
}

static double patience(const lensd_client *client)
{
    if (client->timeout > 0)
        return client->timeout;
    return client->connection.ever_connected ? DEFAULT_TIMEOUT : FIRST_TIMEOUT;
}

static void take_error(lensd_call *call, struct proto_reader *header)
{
    char code[32] = "";
    double now = proto_now();
    proto_get_text(header, "code", code, sizeof code);
    proto_get_text(header, "message", call->fault.message, sizeof call->fault.message);
    int number = proto_find_name(proto_fault_names, code, strlen(code));
    if (number == FAULT_BUSY && call->backoff == 0)
        call->busy_since = now;
    call->client->connection.ever_connected = true;
    if (number == FAULT_BUSY && now < call->busy_since + 10 * patience(call->client)) {
        /* The jitter keeps refused clients from all coming back together. */
        call->backoff = fmin(2 * call->backoff + 0.002, 0.25);
        call->send_at = now + call->backoff * (0.5 + randombytes_uniform(1000) / 2000.0);
        move_call(call, CALL_UNSENT);
    } else if (number == FAULT_UNKNOWN_MODEL && call->model && call->loads++ < MOST_LOADS) {
        call->needs_load = true;
        call->send_at = now + 0.002 * (call->loads - 1) * randombytes_uniform(20);
        move_call(call, CALL_UNSENT);
    } else if (number == FAULT_CANCELLED) {
        move_call(call, CALL_UNSENT); /* not by us: the daemon could not deliver, and dropped it */
    } else {
        call->fault.code = number > 0 ? number : FAULT_UNSUPPORTED;
        move_call(call, CALL_DONE);
    }
}

static void take_result(lensd_call *call, struct proto_reader *header,
                        const struct received *message)
{
    if (call->state == CALL_LOADING) {
        call->needs_load = false;
        move_call(call, CALL_UNSENT);
        return;
    }
    call->backoff = call->loads = 0;
    header->fault = &call->fault;
    enum reply_outcome outcome =
        call_take_reply(call, header, message->frames + 1, message->count - 1);
    if (outcome == REPLY_FAILED)
        abandon(call);
    else if (outcome == REPLY_MORE_BANDS)
        send_request(call->client,
                     &(struct proto_request){.id = call->request.id, .op = OP_CREDIT, .credit = 1});
    else
        move_call(call, outcome == REPLY_COMPLETE ? CALL_DONE : CALL_UNSENT);
}

static void take_message(lensd_client *client, const struct received *message)
{
    struct fault fault;
    struct proto_reader header;
    uint64_t id = 0;
    int type = REPLY_HEARTBEAT;
    proto_reader_open(&header, message->frames[0], &fault);
    proto_get_id(&header, "id", &id);
    if (header.ok)
        client->silence = 0;
    proto_get_choice(&header, "type", proto_reply_names, &type);
    lensd_call *call = TAILQ_FIRST(&client->sent);
    while (call && call->request.id != id)
        call = TAILQ_NEXT(call, link);
    if (call && type == REPLY_ERROR)
        take_error(call, &header);
    else if (call && type != REPLY_HEARTBEAT)
        take_result(call, &header, message);
    proto_reader_close(&header);
}

static void look_at_connection(lensd_client *client, double now)
{
    struct fault fault = {0};
    enum connection_news news = connection_check(&client->connection, &fault);
    /* Time that the caller spent elsewhere is not the daemon's silence. */
    if (client->sent_count > 0)
        client->silence += fmin(now - client->last_check, 1);
    if (connection_has_moved(&client->connection))
        client->silence = 0;
    client->last_check = now;
    if (private_daemon_has_died(&client->daemon))
        fail(&fault, FAULT_UNREACHABLE, "the private daemon has died");
    else if (news != CONNECTION_REFUSED && client->silence > patience(client))
        connection_explain_silence(&client->connection, patience(client), &fault);
    if (fault.code) {
        fail_all(client, &fault);
        client->silence = 0;
    }
    if (fault.code || news != CONNECTION_QUIET)
        reconnect(client);
}

lensd_call *call_start(lensd_client *client, const lensd_call *filled, lensd_error *error)
{
    lensd_call *call = malloc(sizeof *call);
    if (!call) {
        free(filled->owned);
        export_fault(&(struct fault){FAULT_MEMORY, "out of memory"}, error);
        return NULL;
    }
    double now = proto_now();
    *call = *filled;
    call->client = client;
    call->deadline = now + client->deadline;
    call->request.heartbeat = true;
    memcpy(call->request.client, client->name, sizeof client->name);
    if (client->sent_count == 0)
        client->last_check = now;
    TAILQ_INSERT_TAIL(&client->unsent, call, link);
    send_due(client, now);
    return call;
}

/* False if a signal came. */
static bool take_turn(lensd_client *client, double until)
{
    double now = proto_now();
    until = fmin(fmin(until, now + LOOK_SECONDS), send_due(client, now));
    if (!is_connected(client))
        return true;
    struct received message;
    int error =
        connection_receive(&client->connection, &message, (int)ceil(1e3 * fmax(until - now, 0)));
    if (!error) {
        take_message(client, &message);
        received_release(&message);
    }
    if (!error && client->silence == 0)
        client->last_check = proto_now();
    else
        look_at_connection(client, proto_now());
    return error != EINTR;
}

int lensd_wait(lensd_call *call, double seconds, lensd_report *report, lensd_error *error)
{
    double until = seconds >= 0 ? proto_now() + seconds : INFINITY;
    for (bool waiting = true; waiting && call->state != CALL_DONE;) {
        waiting = take_turn(call->client, fmin(until, call->deadline)) && proto_now() < until;
        if (call->state != CALL_DONE && proto_now() >= call->deadline) {
            fail(&call->fault, FAULT_DEADLINE, "the deadline of %g s passed",
                 call->client->deadline);
            abandon(call);
        }
    }
    if (report)
        *report = call->report;
    if (call->state != CALL_DONE)
        return LENSD_PENDING;
    return call->fault.code ? export_fault(&call->fault, error) : LENSD_OK;
}

void lensd_end(lensd_call *call)
{
    if (!call)
        return;
    abandon(call);
    free(call->owned);
    free(call);
}

int lensd_finish(lensd_call *call, lensd_report *report, lensd_error *error)
{
    if (!call)
        return error->code;
    int code;
    do
        code = lensd_wait(call, -1, report, error);
    while (code == LENSD_PENDING);
    lensd_end(call);
    return code;
}
