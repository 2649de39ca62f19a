#include "daemon/net/router.h"

#include "daemon/jobs/admission.h"

#include <string.h>
#include <zmq.h>

enum {
    KEPT_FRAMES = ROUTE_FRAMES + PROTO_MAX_FRAMES,
    COPIED_BYTES = 1024, /* smaller frames are copied, and larger ones lent to ZeroMQ */
};

void *router_new(void *context, struct fault *fault)
{
    /* A frame over the maximum drops the connection without a word, so it is well above the limit
     * that we answer with an error. The queue out is longer than a client's queue of requests.
     * The queue in is as short as can be, since nothing counts its bytes. */
    const int64_t largest_frame = 2 * (int64_t)PROTO_MAX_REQUEST;
    const int options[][2] = {
        {ZMQ_ROUTER_MANDATORY, 1},
        {ZMQ_SNDHWM, 1024},
        {ZMQ_RCVHWM, 1},
        {ZMQ_LINGER, 250},
        {ZMQ_BACKLOG, 1024},
        {ZMQ_TCP_KEEPALIVE, 1},
        {ZMQ_TCP_KEEPALIVE_IDLE, 60},
        {ZMQ_HANDSHAKE_IVL, 10000},
        {ZMQ_ROUTER_HANDOVER, 1},
    };
    void *socket = zmq_socket(context, ZMQ_ROUTER);
    bool ok =
        socket && zmq_setsockopt(socket, ZMQ_MAXMSGSIZE, &largest_frame, sizeof(int64_t)) == 0;
    for (size_t i = 0; ok && i < sizeof options / sizeof *options; i++)
        ok = zmq_setsockopt(socket, options[i][0], &options[i][1], sizeof(int)) == 0;
    if (ok)
        return socket;
    fail(fault, FAULT_FILE, "cannot make a socket: %s", zmq_strerror(zmq_errno()));
    if (socket)
        zmq_close(socket);
    return NULL;
}

static void release_part(void *data, void *hint)
{
    (void)data;
    struct payload *payload = hint;
    scheduler_release_payload(payload->scheduler, payload);
}

static void send_part(void *socket, struct scheduler *scheduler, struct payload *payload,
                      char *data, size_t size, int flags)
{
    zmq_msg_t part;
    if (size <= COPIED_BYTES || zmq_msg_init_data(&part, data, size, release_part, payload) != 0) {
        zmq_send(socket, data, size, flags);
        return;
    }
    pthread_mutex_lock(&scheduler->lock);
    payload->references++;
    pthread_mutex_unlock(&scheduler->lock);
    payload->scheduler = scheduler;
    if (zmq_msg_send(&part, socket, flags) < 0)
        zmq_msg_close(&part);
}

/* Only a message's first frame can be refused: because the peer is gone, or is not reading. */
static bool send_frames(void *socket, struct scheduler *scheduler, const struct reply *reply)
{
    const uint8_t *address = reply->route.bytes;
    for (int i = 0; i < reply->route.count; address += reply->route.sizes[i++])
        if (zmq_send(socket, address, reply->route.sizes[i], ZMQ_SNDMORE | ZMQ_DONTWAIT) < 0)
            return false;
    zmq_send(socket, reply->header.data, reply->header.size,
             ZMQ_DONTWAIT | (reply->part_count > 0 ? ZMQ_SNDMORE : 0));
    size_t offset = 0;
    for (int i = 0; i < reply->part_count; offset += reply->parts[i++])
        send_part(socket, scheduler, reply->payload, reply->payload->data + offset, reply->parts[i],
                  ZMQ_DONTWAIT | (i + 1 < reply->part_count ? ZMQ_SNDMORE : 0));
    return true;
}

static void send_reply(void *socket, struct scheduler *scheduler, struct reply *reply)
{
    if (reply->route.count > 0 &&
        (!proto_writer_finish(&reply->header) || !send_frames(socket, scheduler, reply)))
        scheduler_cancel(scheduler, &reply->route, NULL);
    if (reply->payload)
        scheduler_release_payload(scheduler, reply->payload);
    reply_destroy(reply);
}

void router_flush(void *socket, struct scheduler *scheduler)
{
    struct reply_queue replies;
    scheduler_take_replies(scheduler, &replies);
    for (struct reply *reply = STAILQ_FIRST(&replies), *next; reply; reply = next) {
        next = STAILQ_NEXT(reply, link);
        send_reply(socket, scheduler, reply);
    }
}

/* Returns the number of frames, of which the first KEPT_FRAMES are kept. */
static int receive_frames(void *socket, zmq_msg_t *frames)
{
    int count = 0;
    for (bool more = true; more; count++) {
        zmq_msg_t spare, *frame = count < KEPT_FRAMES ? &frames[count] : &spare;
        zmq_msg_init(frame);
        bool received = zmq_msg_recv(frame, socket, ZMQ_DONTWAIT) >= 0;
        more = received && zmq_msg_more(frame);
        if (!received || frame == &spare)
            zmq_msg_close(frame);
        if (!received)
            break;
    }
    return count;
}

static bool looks_like_header(zmq_msg_t *frame)
{
    const uint8_t *data = zmq_msg_data(frame);
    return zmq_msg_size(frame) > 5 && (data[0] >> 4 == 8 || data[0] == 0xde || data[0] == 0xdf);
}

/* The envelope runs through the first empty frame, as REQ sends it. A DEALER need not send one. */
static void read_route(struct route *route, zmq_msg_t *frames, int count)
{
    size_t bytes = zmq_msg_size(&frames[0]);
    route->count = 1;
    for (int i = 1; i < count && i < ROUTE_FRAMES && !looks_like_header(&frames[i]); i++) {
        bytes += zmq_msg_size(&frames[i]);
        if (zmq_msg_size(&frames[i]) == 0 && bytes <= ROUTE_BYTES) {
            route->count = i + 1;
            break;
        }
    }
    uint8_t *to = route->bytes;
    for (int i = 0; i < route->count; i++) {
        route->sizes[i] = (uint16_t)zmq_msg_size(&frames[i]);
        to = mempcpy(to, zmq_msg_data(&frames[i]), route->sizes[i]);
    }
}

bool router_receive(void *socket, struct scheduler *scheduler, struct auth *auth)
{
    zmq_msg_t frames[KEPT_FRAMES];
    int count = receive_frames(socket, frames), kept = lens_min(count, KEPT_FRAMES);
    if (count == 0)
        return false;
    struct message message = {0};
    peer_identify(&message.peer, &frames[kept - 1]);
    read_route(&message.route, frames, kept);
    message.frame_count = count - message.route.count;
    for (int i = 0; i < lens_min(message.frame_count, PROTO_MAX_FRAMES); i++) {
        zmq_msg_t *frame = &frames[message.route.count + i];
        message.frames[i] = (struct proto_frame){zmq_msg_data(frame), zmq_msg_size(frame)};
    }
    const char *key = auth->handler ? zmq_msg_gets(&frames[kept - 1], "User-Id") : NULL;
    if (key && *key) {
        const char *owner = auth_owner(auth, key);
        snprintf(message.peer.key, sizeof message.peer.key, "%s", key);
        snprintf(message.peer.user, sizeof message.peer.user, "%s", owner ? owner : "");
        message.key_revoked = !owner;
    }
    struct reply *reply = admit(scheduler, &message);
    for (int i = 0; i < kept; i++)
        zmq_msg_close(&frames[i]);
    if (reply)
        send_reply(socket, scheduler, reply);
    return true;
}
