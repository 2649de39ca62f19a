#include "daemon/net/endpoints.h"

#include "base/local_socket.h"
#include "daemon/log.h"
#include "proto/protocol.h"

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>
#include <zmq.h>

enum { SCHEME = sizeof "ipc://" - 1, LOCK_PATH_BYTES = SETTINGS_TEXT + 64 };

static bool is_tcp(const struct endpoint *endpoint)
{
    return strncmp(endpoint->address, "tcp://", SCHEME) == 0;
}

bool endpoint_is_loopback(const char *address)
{
    char host[SETTINGS_TEXT];
    snprintf(host, sizeof host, "%s", address + SCHEME + (address[SCHEME] == '['));
    char *end = strrchr(host, address[SCHEME] == '[' ? ']' : ':');
    if (end)
        *end = '\0';
    struct in_addr four;
    struct in6_addr six;
    if (inet_pton(AF_INET, host, &four) == 1)
        return ntohl(four.s_addr) >> 24 == 127;
    return inet_pton(AF_INET6, host, &six) == 1 && memcmp(&six, &in6addr_loopback, sizeof six) == 0;
}

static struct endpoint *add(struct endpoints *endpoints, int inherited)
{
    struct endpoint *endpoint = &endpoints->list[endpoints->count++];
    *endpoint = (struct endpoint){.inherited = inherited, .lock = -1};
    return endpoint;
}

static bool add_inherited(struct endpoints *endpoints, int file, struct fault *fault)
{
    union {
        struct sockaddr any;
        struct sockaddr_un local;
        char bytes[sizeof(struct sockaddr_storage) + 1];
    } name = {.bytes = {0}};
    socklen_t size = sizeof(struct sockaddr_storage);
    if (sd_is_socket(file, AF_UNSPEC, SOCK_STREAM, 1) <= 0 ||
        getsockname(file, &name.any, &size) != 0 || fcntl(file, F_SETFL, O_NONBLOCK) != 0)
        return fail(fault, FAULT_INVALID, "inherited descriptor %d is no listening stream socket",
                    file);
    struct endpoint *endpoint = add(endpoints, file);
    char host[64], port[8];
    if (name.any.sa_family == AF_UNIX)
        snprintf(endpoint->address, sizeof endpoint->address, "ipc://%s",
                 name.local.sun_path[0] ? name.local.sun_path : "@inherited");
    else if (getnameinfo(&name.any, size, host, sizeof host, port, sizeof port,
                         NI_NUMERICHOST | NI_NUMERICSERV) == 0)
        snprintf(endpoint->address, sizeof endpoint->address,
                 name.any.sa_family == AF_INET6 ? "tcp://[%s]:%s" : "tcp://%s:%s", host, port);
    else
        return fail(fault, FAULT_INVALID, "inherited descriptor %d is neither local nor TCP", file);
    return true;
}

static bool add_named(struct endpoints *endpoints, const char *address, struct fault *fault)
{
    static const char localhost[] = "tcp://localhost:";
    bool ipc = strncmp(address, "ipc://", SCHEME) == 0;
    if ((!ipc && strncmp(address, "tcp://", SCHEME) != 0) || (ipc && strchr("@*", address[SCHEME])))
        return fail(fault, FAULT_INVALID, "cannot bind '%s': use ipc://PATH or tcp://ADDRESS:PORT",
                    address);
    const char *port = strrchr(address, ':') + 1;
    if (!ipc && strcmp(port, "*") != 0 &&
        (!*port || port[strspn(port, "0123456789")] || strtol(port, NULL, 10) > UINT16_MAX))
        return fail(fault, FAULT_INVALID, "cannot bind '%s': it must end with a port", address);
    struct endpoint *endpoint = add(endpoints, -1);
    /* libzmq looks up no host names when it binds. */
    if (strncmp(address, localhost, sizeof localhost - 1) == 0)
        snprintf(endpoint->address, sizeof endpoint->address, "tcp://127.0.0.1:%s",
                 address + sizeof localhost - 1);
    else
        snprintf(endpoint->address, sizeof endpoint->address, "%s", address);
    return true;
}

static bool collect(struct endpoints *endpoints, const struct settings *settings,
                    struct fault *fault)
{
    int inherited = sd_listen_fds(1);
    if (inherited > SETTINGS_MAX_BINDS)
        return fail(fault, FAULT_LIMIT, "more than %d sockets were inherited", SETTINGS_MAX_BINDS);
    for (int i = 0; i < inherited; i++)
        if (!add_inherited(endpoints, SD_LISTEN_FDS_START + i, fault))
            return false;
    for (int i = 0; i < settings->bind_count; i++)
        if (!add_named(endpoints, settings->binds[i], fault))
            return false;
    if (endpoints->count > 0)
        return true;
    if (settings->private_directory[0]) {
        struct endpoint *endpoint = add(endpoints, -1);
        snprintf(endpoint->address, sizeof endpoint->address, "ipc://%s/" PROTO_PRIVATE_SOCKET,
                 settings->private_directory);
        return true;
    }
    if (mkdir(PROTO_SYSTEM_DIRECTORY, 0755) != 0 && errno != EEXIST)
        return fail(fault, FAULT_FILE, PROTO_SYSTEM_DIRECTORY ": %s; name a socket with --bind",
                    strerror(errno));
    return add_named(endpoints, "ipc://" PROTO_SYSTEM_SOCKET, fault);
}

static void lock_path(const struct endpoint *endpoint, char path[LOCK_PATH_BYTES])
{
    snprintf(path, LOCK_PATH_BYTES, "%s.lock", endpoint->address + SCHEME);
}

/* libzmq deletes whatever is at the path, so first make sure that nobody needs it. */
static bool claim_path(struct endpoint *endpoint, struct fault *fault)
{
    const char *path = endpoint->address + SCHEME;
    char lock[LOCK_PATH_BYTES];
    struct stat status, held;
    if (strlen(path) > LOCAL_SOCKET_MAX_PATH)
        return fail(fault, FAULT_INVALID, "%s: a socket's path has at most %d bytes", path,
                    LOCAL_SOCKET_MAX_PATH);
    if (lstat(path, &status) == 0 && !S_ISSOCK(status.st_mode))
        return fail(fault, FAULT_FILE, "%s exists and is not a socket", path);
    lock_path(endpoint, lock);
    int file = open(lock, O_RDONLY | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600);
    if (file < 0)
        return fail(fault, FAULT_FILE, "%s: %s", lock, strerror(errno));
    /* A daemon that is leaving unlinks its lock: holding that one would guard nothing. */
    if (flock(file, LOCK_EX | LOCK_NB) != 0 || fstat(file, &held) != 0 ||
        stat(lock, &status) != 0 || held.st_ino != status.st_ino) {
        close(file);
        return fail(fault, FAULT_BUSY, "%s is in use by another daemon", path);
    }
    endpoint->lock = file;
    int error = local_socket_probe(path);
    return error == ENOENT || error == ECONNREFUSED ||
           fail(fault, FAULT_BUSY, "%s is in use by another program", path);
}

static bool bind_one(struct endpoint *endpoint, void *socket, const struct settings *settings,
                     const char *security, struct fault *fault)
{
    if (!is_tcp(endpoint) && endpoint->inherited < 0 && !claim_path(endpoint, fault))
        return false;
    /* ZMQ_USE_FD persists, so it is set before every bind. */
    int six = endpoint->address[SCHEME] == '[';
    mode_t before = umask(~strtoul(settings->socket_mode, NULL, 8) & 0777);
    endpoint->bound = zmq_setsockopt(socket, ZMQ_USE_FD, &endpoint->inherited, sizeof(int)) == 0 &&
                      zmq_setsockopt(socket, ZMQ_IPV6, &six, sizeof six) == 0 &&
                      zmq_bind(socket, endpoint->address) == 0;
    umask(before);
    if (!endpoint->bound)
        return fail(fault, FAULT_FILE, "cannot bind %s: %s", endpoint->address,
                    zmq_strerror(zmq_errno()));
    size_t size = sizeof endpoint->address;
    if (is_tcp(endpoint))
        zmq_getsockopt(socket, ZMQ_LAST_ENDPOINT, endpoint->address, &size);
    log_line(LOG_INFO, "listening on %s%s", endpoint->address, security);
    return true;
}

static bool check_exposure(const struct endpoints *endpoints, const struct settings *settings,
                           struct fault *fault)
{
    for (int i = 0; i < endpoints->count; i++) {
        const char *address = endpoints->list[i].address;
        if (!is_tcp(&endpoints->list[i]) || settings->secret_key[0] ||
            endpoint_is_loopback(address))
            continue;
        if (!settings->insecure)
            return fail(fault, FAULT_DENIED,
                        "%s is open to other machines: give --secret-key and --allowed-keys, or "
                        "--insecure",
                        address);
        log_line(LOG_WARNING, "%s is insecure: anybody who can reach it is served", address);
    }
    return true;
}

bool endpoints_check(const struct settings *settings, struct fault *fault)
{
    struct endpoints endpoints = {0};
    for (int i = 0; i < settings->bind_count; i++)
        if (!add_named(&endpoints, settings->binds[i], fault))
            return false;
    return check_exposure(&endpoints, settings, fault);
}

bool endpoints_bind(struct endpoints *endpoints, void *socket, const struct settings *settings,
                    const struct auth *auth, struct fault *fault)
{
    endpoints->count = 0;
    if (!collect(endpoints, settings, fault) || !check_exposure(endpoints, settings, fault))
        return false;
    /* A listener keeps the options of the moment that it was bound: ipc first, then CURVE. */
    for (int tcp = 0; tcp < 2; tcp++) {
        bool curve = tcp && auth->handler;
        if (curve && !auth_protect(auth, socket, fault))
            return false;
        for (int i = 0; i < endpoints->count; i++)
            if (is_tcp(&endpoints->list[i]) == tcp &&
                !bind_one(&endpoints->list[i], socket, settings, curve ? " with CURVE" : "", fault))
                return false;
    }
    return true;
}

void endpoints_release(struct endpoints *endpoints)
{
    for (int i = 0; i < endpoints->count; i++) {
        struct endpoint *endpoint = &endpoints->list[i];
        char lock[LOCK_PATH_BYTES];
        if (endpoint->lock < 0)
            continue;
        if (endpoint->bound)
            unlink(endpoint->address + SCHEME);
        lock_path(endpoint, lock);
        unlink(lock);
        close(endpoint->lock);
    }
    endpoints->count = 0;
}
