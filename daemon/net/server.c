#include "daemon/net/server.h"

#include "daemon/jobs/worker.h"
#include "daemon/log.h"
#include "daemon/net/endpoints.h"
#include "daemon/net/router.h"
#include "daemon/upkeep.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>
#include <zmq.h>

enum { TICK_MS = 50, MESSAGES_A_TURN = 64 };
enum { POLL_ROUTER, POLL_REPLIES, POLL_SIGNALS, POLL_AUTH, POLL_PARENT, POLL_ITEMS };

struct server {
    const struct settings *settings;
    struct scheduler scheduler;
    struct auth auth;
    struct endpoints endpoints;
    void *context, *socket;
    int signals;
    double leave_at; /* infinite until it drains */
    double watchdog_seconds, next_watchdog;
    bool device_lost;
};

static sigset_t handled_signals(void)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGTERM);
    sigaddset(&set, SIGINT);
    sigaddset(&set, SIGHUP);
    return set;
}

void server_block_signals(void)
{
    sigset_t set = handled_signals();
    pthread_sigmask(SIG_BLOCK, &set, NULL);
    signal(SIGPIPE, SIG_IGN);
}

static void start_draining(struct server *server, double seconds)
{
    pthread_mutex_lock(&server->scheduler.lock);
    server->scheduler.draining = true;
    server->scheduler.draining_since = proto_now();
    int jobs = server->scheduler.job_count;
    pthread_mutex_unlock(&server->scheduler.lock);
    server->leave_at = proto_now() + seconds;
    log_line(LOG_INFO, "stopping, with %d requests in hand", jobs);
    sd_notify(0, "STOPPING=1");
}

static void reload(struct server *server)
{
    struct fault fault;
    sd_notify(0, "RELOADING=1");
    if (!server->auth.handler)
        log_line(LOG_INFO, "there is no list of keys to read again");
    else if (auth_reload(&server->auth, &fault))
        scheduler_revoke(&server->scheduler, auth_allows, &server->auth);
    else
        log_line(LOG_ERR, "the list of keys stays as it was: %s", fault.message);
    sd_notify(0, "READY=1");
}

static void read_signals(struct server *server)
{
    struct signalfd_siginfo info;
    while (read(server->signals, &info, sizeof info) == sizeof info) {
        if (info.ssi_signo == SIGHUP)
            reload(server);
        else /* the second request to stop does not wait */
            start_draining(server,
                           isfinite(server->leave_at) ? 0 : server->settings->drain_seconds);
    }
}

static void tick(struct server *server, double now)
{
    struct scheduler *scheduler = &server->scheduler;
    upkeep_tick(scheduler);
    pthread_mutex_lock(&scheduler->lock);
    bool progressing = !crew_is_stuck(&scheduler->crew, now, fmax(server->watchdog_seconds / 4, 5));
    bool lost = scheduler->engine.failed && !server->device_lost;
    struct engine_report engine = scheduler->engine;
    pthread_mutex_unlock(&scheduler->lock);

    if (server->watchdog_seconds > 0 && now >= server->next_watchdog && progressing) {
        sd_notify(0, "WATCHDOG=1");
        server->next_watchdog = now + server->watchdog_seconds / 4;
    }
    if (lost) {
        server->device_lost = true;
        log_line(LOG_ERR, "%s", engine.description);
        sd_notifyf(0, "STATUS=%s", engine.description);
        if (settings_device(server->settings->device) != DEVICE_AUTO)
            start_draining(server, server->settings->drain_seconds);
    }
}

static bool has_drained(struct server *server)
{
    if (!isfinite(server->leave_at))
        return false;
    struct scheduler *scheduler = &server->scheduler;
    pthread_mutex_lock(&scheduler->lock);
    bool empty =
        scheduler->job_count == 0 && scheduler->lasting == 0 && STAILQ_EMPTY(&scheduler->outbox);
    pthread_mutex_unlock(&scheduler->lock);
    return empty || proto_now() >= server->leave_at;
}

static void count_refused_keys(struct scheduler *scheduler, int refused)
{
    pthread_mutex_lock(&scheduler->lock);
    scheduler->statistics.errors[FAULT_DENIED] += refused;
    pthread_mutex_unlock(&scheduler->lock);
}

static void *socket_loop(void *argument)
{
    struct server *server = argument;
    struct scheduler *scheduler = &server->scheduler;
    zmq_pollitem_t items[POLL_ITEMS] = {
        [POLL_ROUTER] = {server->socket, -1, ZMQ_POLLIN, 0},
        [POLL_REPLIES] = {NULL, scheduler->wake, ZMQ_POLLIN, 0},
        [POLL_SIGNALS] = {NULL, server->signals, ZMQ_POLLIN, 0},
        [POLL_AUTH] = {server->auth.handler, -1, ZMQ_POLLIN, 0},
        [POLL_PARENT] = {NULL, server->settings->private_directory[0] ? 0 : -1, ZMQ_POLLIN, 0},
    };
    for (double next_tick = 0; !has_drained(server);) {
        eventfd_t unused;
        if (zmq_poll(items, POLL_ITEMS, TICK_MS) < 0)
            continue;
        if (items[POLL_SIGNALS].revents)
            read_signals(server);
        if (items[POLL_PARENT].revents)
            start_draining(server, 0);
        if (items[POLL_AUTH].revents)
            count_refused_keys(scheduler, auth_serve(&server->auth));
        if (items[POLL_REPLIES].revents)
            eventfd_read(scheduler->wake, &unused);
        double now = proto_now(), turn_end = now + 0.005;
        for (int i = 0; items[POLL_ROUTER].revents && i < MESSAGES_A_TURN && now < turn_end; i++) {
            if (!router_receive(server->socket, scheduler, &server->auth))
                break;
            now = proto_now();
        }
        if (now >= next_tick) {
            tick(server, now);
            next_tick = now + TICK_MS / 1e3;
        }
        router_flush(server->socket, scheduler);
    }
    pthread_mutex_lock(&scheduler->lock);
    scheduler->stopping = true;
    crew_call_all(&scheduler->crew);
    pthread_mutex_unlock(&scheduler->lock);
    return NULL;
}

static bool open_server(struct server *server, struct fault *fault)
{
    sigset_t set = handled_signals();
    server->signals = signalfd(-1, &set, SFD_CLOEXEC | SFD_NONBLOCK);
    server->context = zmq_ctx_new();
    if (server->signals < 0 || !server->context)
        return fail(fault, FAULT_FILE, "cannot start: %s", strerror(errno));
    uint64_t microseconds = 0;
    if (sd_watchdog_enabled(0, &microseconds) > 0)
        server->watchdog_seconds = (double)microseconds / 1e6;
    if (!auth_open(&server->auth, server->context, server->settings, fault))
        return false;
    server->socket = router_new(server->context, fault);
    return server->socket && endpoints_bind(&server->endpoints, server->socket, server->settings,
                                            &server->auth, fault);
}

static void close_server(struct server *server)
{
    if (server->socket)
        zmq_close(server->socket);
    auth_close(&server->auth);
    while (server->context && zmq_ctx_term(server->context) != 0 && errno == EINTR)
        continue;
    endpoints_release(&server->endpoints);
    scheduler_destroy(&server->scheduler);
    if (server->signals >= 0)
        close(server->signals);
}

static bool serve(struct server *server, struct engine *engine, struct fault *fault)
{
    struct engine_report report;
    engine->ops->report(engine, &report);
    server->scheduler.kernels = engine->host->kernels;
    server->scheduler.engine = report;
    log_line(LOG_INFO, "ready: version " LENSD_VERSION_STRING " on %s (%s)", report.device,
             report.description);
    sd_notifyf(0, "READY=1\nSTATUS=serving on %s (%s)", report.device, report.description);
    if (server->settings->private_directory[0])
        send(STDIN_FILENO, "", 1, MSG_NOSIGNAL);
    pthread_t thread;
    if (pthread_create(&thread, NULL, socket_loop, server) != 0)
        return fail(fault, FAULT_MEMORY, "cannot start a thread");
    worker_run(&server->scheduler, engine);
    pthread_join(thread, NULL);
    return !server->device_lost || settings_device(server->settings->device) == DEVICE_AUTO ||
           fail(fault, FAULT_DEVICE, "exiting, so that a restart can reset the GPU");
}

bool server_run(const struct settings *settings, struct engine *engine, struct fault *fault)
{
    struct server *server = calloc(1, sizeof *server);
    if (!server)
        return fail_memory(fault);
    server->settings = settings;
    server->leave_at = INFINITY;
    server->signals = -1;
    bool ok = scheduler_init(&server->scheduler, settings, fault) && open_server(server, fault) &&
              serve(server, engine, fault);
    close_server(server);
    free(server);
    return ok;
}
