#include "daemon/upkeep.h"

#include "daemon/log.h"

#define HEARTBEAT_SECONDS 0.5
#define FORGET_SECONDS 60.0
#define RATE_SECONDS 5.0
/* How long a stopping daemon waits for a reader. Its map goes on with the next daemon. */
#define LEAVING_SECONDS 2.0

static bool has_stalled(const struct scheduler *scheduler, double since, double now)
{
    return now > since + scheduler->settings->stall_seconds ||
           (scheduler->draining && now > fmax(since, scheduler->draining_since) + LEAVING_SECONDS);
}

static void log_stall(const struct client *client, const char *what)
{
    log_limited(LOG_WARNING, "client %llu (%s, of %s%s%s) has stopped reading, and held %zu MB: %s",
                (unsigned long long)client->number, client->name, client->peer.user,
                client->peer.address[0] ? " at " : "", client->peer.address, client->bytes >> 20,
                what);
}

/* What ZeroMQ has been given cannot be taken back, except by ending the connection. */
static void drop_stalled_readers(struct scheduler *scheduler, struct client_queue *clients,
                                 double now)
{
    for (struct client *client = TAILQ_FIRST(clients); client; client = TAILQ_NEXT(client, link))
        if (client->unread > 0 && has_stalled(scheduler, client->last_read, now)) {
            log_stall(client, "it is disconnected");
            peer_disconnect(&client->peer);
            client->last_read = now;
        }
}

/* A heartbeat tells the client that we are alive. Failing to send it tells us that it is not. */
static void tick_client(struct scheduler *scheduler, struct client *client, double now)
{
    for (struct job *job = TAILQ_FIRST(&client->jobs), *next; job; job = next) {
        next = TAILQ_NEXT(job, link);
        const struct proto_request *request = &job->request;
        if (job->running || scheduler_runnable(job))
            job->last_progress = now;
        if (request->heartbeat && now > client->last_heartbeat + HEARTBEAT_SECONDS) {
            client->last_heartbeat = now;
            scheduler_post(scheduler, reply_new(&job->route, request->id, REPLY_HEARTBEAT));
        }
        if (job_is_late(job, now)) {
            scheduler_stop(scheduler, job, FAULT_DEADLINE);
        } else if (has_stalled(scheduler, job->last_progress, now)) {
            log_stall(client, "its map is dropped");
            /* A ring fills no socket, so its reader is not disconnected: this makes it resume. */
            int code = job->ring ? FAULT_CANCELLED : FAULT_DEADLINE;
            scheduler_stop(scheduler, job, scheduler->draining ? FAULT_BUSY : code);
        }
    }
}

static void mark_rates(struct client_queue *clients, double now)
{
    for (struct client *client = TAILQ_FIRST(clients); client; client = TAILQ_NEXT(client, link))
        if (now > client->marks[1].time + RATE_SECONDS) {
            client->marks[0] = client->marks[1];
            client->marks[1] = (struct client_mark){now, (double)client->requests,
                                                    (double)client->rows, client->engine_seconds};
        }
}

void upkeep_tick(struct scheduler *scheduler)
{
    double now = proto_now();
    pthread_mutex_lock(&scheduler->lock);
    for (struct client *client = TAILQ_FIRST(&scheduler->active), *next; client; client = next) {
        next = TAILQ_NEXT(client, link);
        tick_client(scheduler, client, now);
    }
    drop_stalled_readers(scheduler, &scheduler->active, now);
    drop_stalled_readers(scheduler, &scheduler->idle, now);
    mark_rates(&scheduler->active, now);
    mark_rates(&scheduler->idle, now);
    scheduler_forget_idle(scheduler, now - FORGET_SECONDS, MAX_CLIENTS);
    pthread_mutex_unlock(&scheduler->lock);
}
