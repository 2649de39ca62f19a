/* Memory through which a map's bands reach a local client, without the socket's two copies.
 *
 * The client makes it, and names it in its request. The daemon fills its slots in turn, and credit
 * tells it which are free again. A daemon that cannot use it sends frames as usual.
 */
#ifndef PROTO_RING_H
#define PROTO_RING_H

#include "lens/maps/plan.h"

enum {
    PROTO_RING_SLOTS = 3,
    PROTO_RING_BYTES = PROTO_RING_SLOTS * LENS_BAND_CAPACITY,
};

struct proto_ring_name {
    int file;    /* a descriptor of the client's */
    uint64_t id; /* random, since that descriptor may be closed and used again; 0 for no ring */
};

/* The client's side. The name stays empty if the system refuses. */
const char *proto_ring_make(struct proto_ring_name *name);
void proto_ring_destroy(const char *ring, struct proto_ring_name *name);

/* The daemon's side. NULL unless process `pid` holds a ring of that name. */
char *proto_ring_borrow(long pid, struct proto_ring_name name);
void proto_ring_return(char *ring);

#endif
