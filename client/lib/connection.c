#include "client/lib/connection.h"

#include "base/local_socket.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static bool set_int(void *socket, int option, int value)
{
    return zmq_setsockopt(socket, option, &value, sizeof value) == 0;
}

static void close_sockets(struct connection *connection)
{
    if (connection->socket) {
        zmq_socket_monitor(connection->socket, NULL, 0);
        zmq_close(connection->socket);
    }
    if (connection->monitor)
        zmq_close(connection->monitor);
    connection->socket = connection->monitor = NULL;
    connection->file = -1;
    connection->greeted = false;
}

static bool watch(struct connection *connection)
{
    char address[48];
    snprintf(address, sizeof address, "inproc://monitor-%u", ++connection->generation);
    int events = ZMQ_EVENT_CONNECTED | ZMQ_EVENT_DISCONNECTED | ZMQ_EVENT_HANDSHAKE_SUCCEEDED |
                 ZMQ_EVENT_HANDSHAKE_FAILED_AUTH | ZMQ_EVENT_HANDSHAKE_FAILED_PROTOCOL |
                 ZMQ_EVENT_HANDSHAKE_FAILED_NO_DETAIL;
    connection->monitor = zmq_socket(connection->context, ZMQ_PAIR);
    return connection->monitor && set_int(connection->monitor, ZMQ_LINGER, 0) &&
           set_int(connection->monitor, ZMQ_RCVHWM, 0) &&
           zmq_socket_monitor(connection->socket, address, events) == 0 &&
           zmq_connect(connection->monitor, address) == 0;
}

static bool configure(const struct connection *connection)
{
    void *socket = connection->socket;
    const int64_t largest_frame = 2 * (int64_t)PROTO_MAX_REPLY;
    return set_int(socket, ZMQ_LINGER, 0) && set_int(socket, ZMQ_SNDHWM, 0) &&
           set_int(socket, ZMQ_RECONNECT_IVL, 50) && set_int(socket, ZMQ_RECONNECT_IVL_MAX, 500) &&
           set_int(socket, ZMQ_TCP_KEEPALIVE, 1) && set_int(socket, ZMQ_TCP_KEEPALIVE_IDLE, 60) &&
           set_int(socket, ZMQ_IPV6, strchr(connection->endpoint, '[') != NULL) &&
           zmq_setsockopt(socket, ZMQ_MAXMSGSIZE, &largest_frame, sizeof largest_frame) == 0 &&
           (!connection->curve ||
            (zmq_setsockopt(socket, ZMQ_CURVE_SERVERKEY, &connection->server, KEY_BYTES) == 0 &&
             zmq_setsockopt(socket, ZMQ_CURVE_PUBLICKEY, &connection->public_key, KEY_BYTES) == 0 &&
             zmq_setsockopt(socket, ZMQ_CURVE_SECRETKEY, &connection->secret, KEY_BYTES) == 0));
}

bool connection_open(struct connection *connection, struct fault *fault)
{
    /* A parent's context has no threads in the child: it can be neither used nor closed. */
    if (connection->pid != getpid())
        connection->context = connection->socket = connection->monitor = NULL;
    connection->pid = getpid();
    close_sockets(connection);
    if (!connection->context)
        connection->context = zmq_ctx_new();
    if (connection->context)
        connection->socket = zmq_socket(connection->context, ZMQ_DEALER);
    if (connection->socket && configure(connection) && watch(connection) &&
        zmq_connect(connection->socket, connection->endpoint) == 0)
        return true;
    fail(fault, FAULT_UNREACHABLE,
         "cannot use endpoint '%s': %s (it is ipc://PATH or tcp://HOST:PORT)", connection->endpoint,
         zmq_strerror(zmq_errno()));
    close_sockets(connection);
    return false;
}

void connection_close(struct connection *connection)
{
    if (connection->pid != getpid() || !connection->context)
        return;
    close_sockets(connection);
    while (zmq_ctx_term(connection->context) != 0 && errno == EINTR)
        continue;
    connection->context = NULL;
}

bool connection_send(struct connection *connection, const struct proto_frame *frames, int count)
{
    for (int i = 0; i < count; i++) {
        int flags = ZMQ_DONTWAIT | (i + 1 < count ? ZMQ_SNDMORE : 0), sent;
        do
            sent = zmq_send(connection->socket, frames[i].size ? frames[i].data : "",
                            frames[i].size, flags);
        while (sent < 0 && errno == EINTR);
        if (sent < 0)
            return false;
    }
    return true;
}

int connection_receive(struct connection *connection, struct received *message, int milliseconds)
{
    set_int(connection->socket, ZMQ_RCVTIMEO, milliseconds);
    message->count = 0;
    for (bool more = true; more;) {
        zmq_msg_t spare, *part = message->count < PROTO_MAX_REPLY_FRAMES
                                     ? &message->parts[message->count]
                                     : &spare;
        zmq_msg_init(part);
        int error = zmq_msg_recv(part, connection->socket, 0) < 0 ? errno : 0;
        if (!error)
            more = zmq_msg_more(part);
        if (error || part == &spare)
            zmq_msg_close(part);
        else
            message->frames[message->count++] =
                (struct proto_frame){zmq_msg_data(part), zmq_msg_size(part)};
        if (error && (error != EINTR || message->count == 0)) {
            received_release(message);
            return error == EINTR ? EINTR : EAGAIN;
        }
    }
    return 0;
}

void received_release(struct received *message)
{
    while (message->count > 0)
        zmq_msg_close(&message->parts[--message->count]);
}

static enum connection_news refused(struct connection *connection, bool by_list,
                                    struct fault *fault)
{
    const char *cause = by_list ? "the daemon does not allow this key"
                        : connection->curve
                            ? "the server key is wrong, or the daemon does not use keys"
                            : "the daemon wants keys (LENSD_KEY and LENSD_SERVER_KEY), "
                              "or this is not lensd";
    connection->failed_handshakes = 0;
    fail(fault, FAULT_DENIED, "authentication failed at %s: %s", connection->endpoint, cause);
    return CONNECTION_REFUSED;
}

enum connection_news connection_check(struct connection *connection, struct fault *fault)
{
    enum connection_news news = CONNECTION_QUIET;
    uint16_t event;
    char frame[sizeof event + sizeof connection->file], address[8];
    while (zmq_recv(connection->monitor, frame, sizeof frame, ZMQ_DONTWAIT) >= 0) {
        memcpy(&event, frame, sizeof event);
        zmq_recv(connection->monitor, address, sizeof address, ZMQ_DONTWAIT);
        connection->ever_connected = true;
        connection->greeted = event == ZMQ_EVENT_HANDSHAKE_SUCCEEDED;
        if (event == ZMQ_EVENT_CONNECTED)
            memcpy(&connection->file, frame + sizeof event, sizeof connection->file);
        if (connection->greeted)
            connection->failed_handshakes = 0;
        if (event == ZMQ_EVENT_DISCONNECTED)
            news = CONNECTION_LOST;
        /* A daemon that cannot read our greeting just hangs up. So does one that is dying, once. */
        if (event == ZMQ_EVENT_HANDSHAKE_FAILED_AUTH ||
            event == ZMQ_EVENT_HANDSHAKE_FAILED_PROTOCOL ||
            (event == ZMQ_EVENT_HANDSHAKE_FAILED_NO_DETAIL && ++connection->failed_handshakes >= 5))
            return refused(connection, event == ZMQ_EVENT_HANDSHAKE_FAILED_AUTH, fault);
    }
    return news;
}

bool connection_has_moved(struct connection *connection)
{
    struct tcp_info info = {0};
    socklen_t size = sizeof info;
    if (!connection->greeted ||
        getsockopt(connection->file, IPPROTO_TCP, TCP_INFO, &info, &size) != 0)
        return false;
    /* A stopped daemon's kernel acknowledges what we send, but only until its buffer is full. */
    uint64_t before = connection->moved;
    connection->moved = info.tcpi_bytes_received + info.tcpi_bytes_acked;
    return connection->moved != before;
}

const char *connection_local_path(const struct connection *connection)
{
    static const char scheme[] = "ipc://";
    return strncmp(connection->endpoint, scheme, sizeof scheme - 1) == 0
               ? connection->endpoint + sizeof scheme - 1
               : NULL;
}

/* 0 for an endpoint that is not local. */
static int probe(const struct connection *connection)
{
    const char *path = connection_local_path(connection);
    return path ? local_socket_probe(path) : 0;
}

static bool deny(const struct connection *connection, struct fault *fault)
{
    return fail(fault, FAULT_DENIED,
                "permission denied for %s: ask to join the socket's group, and log in again",
                connection->endpoint);
}

/* Asking the file system spares the daemon a connection. */
bool connection_check_access(const struct connection *connection, struct fault *fault)
{
    const char *path = connection_local_path(connection);
    return !path || faccessat(AT_FDCWD, path, W_OK, AT_EACCESS) == 0 || errno != EACCES ||
           deny(connection, fault);
}

void connection_explain_silence(const struct connection *connection, double seconds,
                                struct fault *fault)
{
    const char *cause = "is lensd running there?";
    if (connection->file < 0 && probe(connection) == EACCES) {
        deny(connection, fault);
        return;
    }
    if (connection->greeted)
        cause = "the daemon is there, but it is stopped, or the link is too slow for this timeout";
    else if (connection->file >= 0)
        cause = "the socket is open, but nothing serves it; the service may be failing to start "
                "(see journalctl -u lensd, and lensd --check-config)";
    fail(fault, FAULT_UNREACHABLE, "no answer from %s within %g s: %s", connection->endpoint,
         seconds, cause);
}
