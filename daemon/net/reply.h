/* A reply on its way to a client, and the address that it goes to. */
#ifndef DAEMON_NET_REPLY_H
#define DAEMON_NET_REPLY_H

#include "base/fault.h"
#include "proto/writer.h"

#include <sys/queue.h>

enum { ROUTE_FRAMES = 5, ROUTE_BYTES = 320, REPLY_PARTS = PROTO_MAX_REPLY_FRAMES - 1 };

/* The frames before a request's header: the peer's routing id, and any envelope. */
struct route {
    uint8_t bytes[ROUTE_BYTES];
    uint16_t sizes[ROUTE_FRAMES];
    int count; /* 0 in a reply that is for nobody any more */
};

/* Bulk data. It outlives its job until ZeroMQ has written it out, and counts against the client. */
struct payload {
    struct scheduler *_Atomic scheduler; /* set when it is lent, for ZeroMQ's thread to read */
    struct job *job;
    SLIST_ENTRY(payload) link;
    size_t capacity;
    int references; /* under the scheduler's lock */
    _Alignas(16) char data[];
};

struct reply {
    STAILQ_ENTRY(reply) link;
    struct route route;
    struct proto_writer header;
    struct payload *payload;
    size_t parts[REPLY_PARTS]; /* the sizes of the frames that lie end to end in the payload */
    int part_count;
};

STAILQ_HEAD(reply_queue, reply);

/* NULL if out of memory. The caller adds keys to the header. */
struct reply *reply_new(const struct route *route, uint64_t id, int type);
struct reply *reply_error(const struct route *route, uint64_t id, const struct fault *fault);

/* The payload is not freed. */
void reply_destroy(struct reply *reply);

#endif
