/* A DEALER socket, and what its monitor says about the peer. */
#ifndef CLIENT_LIB_CONNECTION_H
#define CLIENT_LIB_CONNECTION_H

#include "proto/keys.h"
#include "proto/protocol.h"

#include <sys/types.h>
#include <zmq.h>

struct connection {
    char endpoint[512];
    bool curve;
    struct proto_key secret, public_key, server;
    pid_t pid;
    void *context, *socket, *monitor;
    unsigned generation;
    bool ever_connected, greeted; /* the latter by the present peer */
    int file;                     /* ZeroMQ's descriptor; -1 while it has none */
    uint64_t moved;               /* bytes either way, as last seen */
    int failed_handshakes;
};

struct received {
    zmq_msg_t parts[PROTO_MAX_REPLY_FRAMES];
    struct proto_frame frames[PROTO_MAX_REPLY_FRAMES];
    int count;
};

enum connection_news { CONNECTION_QUIET, CONNECTION_LOST, CONNECTION_REFUSED };

/* Replaces the socket, and so drops whatever was queued either way. Works in a forked child. */
bool connection_open(struct connection *connection, struct fault *fault);
void connection_close(struct connection *connection);

/* Never blocks. */
bool connection_send(struct connection *connection, const struct proto_frame *frames, int count);

/* 0, or EAGAIN after the time, or EINTR. Release what was received. */
int connection_receive(struct connection *connection, struct received *message, int milliseconds);
void received_release(struct received *message);

enum connection_news connection_check(struct connection *connection, struct fault *fault);

/* Whether TCP has carried any bytes since the last call, though perhaps no whole message. */
bool connection_has_moved(struct connection *connection);

/* Says why nothing has come for some time, as far as that can be known. */
void connection_explain_silence(const struct connection *connection, double seconds,
                                struct fault *fault);

/* NULL unless the endpoint is a local socket. */
const char *connection_local_path(const struct connection *connection);

/* Fails if the endpoint is a local socket that we may not use. */
bool connection_check_access(const struct connection *connection, struct fault *fault);

#endif
