/* Who is at the other end of a connection, and the one way to hang up on them. */
#ifndef DAEMON_NET_PEER_H
#define DAEMON_NET_PEER_H

#include "proto/keys.h"

#include <sys/types.h>
#include <zmq.h>

struct peer {
    int file;                   /* ZeroMQ's descriptor, which it may close and reuse at any time */
    ino_t inode;                /* of the socket behind it; 0 if unknown */
    long uid, pid;              /* -1 unless it is local */
    char user[KEY_OWNER_BYTES]; /* its account, or its key's owner */
    char address[48];           /* empty if it is local */
    char key[KEY_TEXT_BYTES];   /* empty without CURVE */
};

/* From a frame that it sent. For the socket loop only. */
void peer_identify(struct peer *peer, zmq_msg_t *frame);

/* ZeroMQ then drops all that it holds for the peer. */
void peer_disconnect(const struct peer *peer);

#endif
