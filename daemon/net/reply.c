#include "daemon/net/reply.h"

#include <stdlib.h>

struct reply *reply_new(const struct route *route, uint64_t id, int type)
{
    struct reply *reply = calloc(1, sizeof *reply);
    if (reply) {
        reply->route = *route;
        proto_writer_start_message(&reply->header, PROTO_FIRST_VERSION, id, "type",
                                   proto_reply_names[type]);
    }
    return reply;
}

struct reply *reply_error(const struct route *route, uint64_t id, const struct fault *fault)
{
    struct reply *reply = reply_new(route, id, REPLY_ERROR);
    if (reply) {
        proto_put_text(&reply->header, "code", proto_fault_names[fault->code]);
        proto_put_text(&reply->header, "message", fault->message);
    }
    return reply;
}

void reply_destroy(struct reply *reply)
{
    if (reply)
        proto_writer_free(&reply->header);
    free(reply);
}
