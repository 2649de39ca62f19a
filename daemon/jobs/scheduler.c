#include "daemon/jobs/scheduler.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

enum { SPARE_BANDS = 4, SMALL_JOB = 1 << 20 };

#define SHUTTING_DOWN "the daemon is shutting down"
#define DISMISSED "this client was cancelled by an administrator"

bool scheduler_init(struct scheduler *scheduler, const struct settings *settings,
                    struct fault *fault)
{
    memset(scheduler, 0, sizeof *scheduler);
    scheduler->settings = settings;
    scheduler->started = proto_now();
    crew_init(&scheduler->crew);
    pthread_mutex_init(&scheduler->lock, NULL);
    TAILQ_INIT(&scheduler->active);
    TAILQ_INIT(&scheduler->idle);
    STAILQ_INIT(&scheduler->outbox);
    model_store_init(&scheduler->models, settings->max_models,
                     (size_t)settings->max_model_memory_mb << 20);
    scheduler->wake = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    return scheduler->wake >= 0 || fail(fault, FAULT_FILE, "eventfd: %s", strerror(errno));
}

static unsigned bucket_of(const struct route *route)
{
    unsigned hash = 0;
    for (int i = 0; i < route->sizes[0]; i++)
        hash = hash * 31 + route->bytes[i];
    return hash % CLIENT_BUCKETS;
}

static struct client *find_client(struct scheduler *scheduler, const struct route *route)
{
    struct client *client = LIST_FIRST(&scheduler->buckets[bucket_of(route)]);
    while (client && (client->route.sizes[0] != route->sizes[0] ||
                      memcmp(client->route.bytes, route->bytes, route->sizes[0]) != 0))
        client = LIST_NEXT(client, bucket);
    return client;
}

void scheduler_forget_idle(struct scheduler *scheduler, double before, int most)
{
    for (struct client *client = TAILQ_FIRST(&scheduler->idle), *next;
         client && most > 0 && client->last_active < before; client = next) {
        next = TAILQ_NEXT(client, link);
        if (client->references > 0)
            continue;
        TAILQ_REMOVE(&scheduler->idle, client, link);
        LIST_REMOVE(client, bucket);
        scheduler->client_count--;
        free(client);
        most--;
    }
}

static struct client *new_client(struct scheduler *scheduler, const struct route *route)
{
    if (scheduler->client_count == MAX_CLIENTS)
        scheduler_forget_idle(scheduler, INFINITY, 1);
    struct client *client =
        scheduler->client_count < MAX_CLIENTS ? calloc(1, sizeof *client) : NULL;
    if (!client)
        return NULL;
    client->route = *route;
    client->number = ++scheduler->clients_seen;
    client->last_active = client->marks[0].time = client->marks[1].time = proto_now();
    TAILQ_INIT(&client->jobs);
    LIST_INSERT_HEAD(&scheduler->buckets[bucket_of(route)], client, bucket);
    TAILQ_INSERT_TAIL(&scheduler->idle, client, link);
    scheduler->client_count++;
    return client;
}

static void set_charge(struct scheduler *scheduler, struct job *job, size_t bytes)
{
    scheduler->bytes += bytes - job->charge;
    job->client->bytes += bytes - job->charge;
    job->charge = bytes;
}

static bool has_room(const struct scheduler *scheduler, const struct client *client, size_t bytes,
                     struct fault *fault)
{
    const struct settings *settings = scheduler->settings;
    size_t total = (size_t)settings->max_memory_mb << 20;
    size_t own = (size_t)settings->max_client_memory_mb << 20;
    /* The last eighth is kept for small requests, so that stalled maps cannot shut chains out. */
    if (bytes > SMALL_JOB)
        total -= total / 8;
    if (bytes > total || bytes > own)
        return fail(fault, FAULT_LIMIT, "the request needs %zu bytes, more than %s allows", bytes,
                    bytes > own ? "max-client-memory" : "max-memory");
    const char *full = !client                                           ? "the table of clients"
                       : client->job_count >= settings->max_client_queue ? "max-client-queue"
                       : scheduler->job_count >= settings->max_queue     ? "max-queue"
                       : client->bytes + bytes > own                     ? "max-client-memory"
                       : scheduler->bytes + bytes > total                ? "max-memory"
                                                                         : NULL;
    return !full || fail(fault, FAULT_BUSY, "%s is full: try again shortly", full);
}

static void take_over(struct scheduler *scheduler, struct client *client, const struct peer *peer)
{
    if (peer->inode && client->peer.inode && peer->inode != client->peer.inode) {
        peer_disconnect(&client->peer);
        client->dismissed = false;
        for (struct job *job = TAILQ_FIRST(&client->jobs), *next; job; job = next) {
            next = TAILQ_NEXT(job, link);
            job->orphaned = true;
            scheduler_stop(scheduler, job, FAULT_CANCELLED);
        }
    }
    if (peer->inode || !client->peer.inode)
        client->peer = *peer;
}

static void activate(struct scheduler *scheduler, struct client *client)
{
    TAILQ_REMOVE(&scheduler->idle, client, link);
    TAILQ_INSERT_TAIL(&scheduler->active, client, link);
    client->last_heartbeat = proto_now();
}

bool scheduler_enqueue(struct scheduler *scheduler, struct job *job, const struct peer *peer,
                       struct fault *fault)
{
    /* Chains are served for as long as other work keeps a stopping daemon here anyway. */
    job->brief = job_is_brief(job);
    if (scheduler->draining && !(job->brief && scheduler->lasting > 0))
        return fail(fault, FAULT_BUSY, SHUTTING_DOWN);
    struct client *client = find_client(scheduler, &job->route);
    if (!client)
        client = new_client(scheduler, &job->route);
    if (client)
        take_over(scheduler, client, peer);
    if (client && client->dismissed) {
        client->last_active = job->arrived;
        return fail(fault, FAULT_DENIED, DISMISSED);
    }
    size_t bytes = job_memory(job), total = (size_t)scheduler->settings->max_memory_mb << 20;
    if (job->workspace > JOB_SMALL_WORKSPACE && bytes + job->workspace > total)
        return fail(fault, FAULT_LIMIT,
                    "one row needs %zu bytes of workspace, more than max-memory allows",
                    job->workspace);
    if (!has_room(scheduler, client, bytes, fault))
        return false;
    if (client->job_count++ == 0)
        activate(scheduler, client);
    if (job->request.client[0])
        memcpy(client->name, job->request.client, sizeof client->name);
    scheduler->lasting += !job->brief;
    client->references++;
    job->client = client;
    job->credit = job->ring ? lens_min(job->request.credit, PROTO_RING_SLOTS) : job->request.credit;
    job->last_progress = job->arrived;
    if (job->model)
        job->model->users++;
    set_charge(scheduler, job, bytes);
    TAILQ_INSERT_TAIL(&client->jobs, job, link);
    scheduler->job_count++;
    return true;
}

bool scheduler_runnable(const struct job *job)
{
    return job->request.op != OP_GRADIENT || (job->credit > 0 && job->payloads < JOB_UNSENT_BANDS);
}

bool scheduler_give_payload(struct scheduler *scheduler, struct job *job)
{
    if (job->payload || job->ring)
        return true;
    size_t bytes = job_payload_bytes(job);
    if (job->request.op == OP_GRADIENT && bytes > LENS_BAND_BYTES / 2)
        bytes = LENS_BAND_CAPACITY;
    if (bytes == LENS_BAND_CAPACITY && scheduler->spare_band_count > 0) {
        job->payload = SLIST_FIRST(&scheduler->spare_bands);
        SLIST_REMOVE_HEAD(&scheduler->spare_bands, link);
        scheduler->spare_band_count--;
    } else {
        job->payload = malloc(sizeof *job->payload + bytes);
    }
    if (!job->payload)
        return false;
    *job->payload = (struct payload){.job = job, .capacity = bytes, .references = 1};
    job->payloads++;
    job->payload_bytes += bytes;
    return true;
}

static void free_payload(struct scheduler *scheduler, struct payload *payload)
{
    payload->job->payloads--;
    payload->job->payload_bytes -= payload->capacity;
    if (payload->capacity == LENS_BAND_CAPACITY && scheduler->spare_band_count < SPARE_BANDS) {
        SLIST_INSERT_HEAD(&scheduler->spare_bands, payload, link);
        scheduler->spare_band_count++;
    } else {
        free(payload);
    }
}

/* A finished job is charged for what its client has yet to read, and goes when that has. */
static void settle(struct scheduler *scheduler, struct job *job)
{
    set_charge(scheduler, job, job->payload_bytes);
    if (job->payloads == 0) {
        job->client->references--;
        scheduler->lasting -= !job->brief;
        free(job);
    }
}

void scheduler_release_payload(struct scheduler *scheduler, struct payload *payload)
{
    pthread_mutex_lock(&scheduler->lock);
    struct job *job = payload->job;
    if (--payload->references == 0) {
        job->client->unread--;
        job->client->last_read = proto_now();
        free_payload(scheduler, payload);
        if (job->finished)
            settle(scheduler, job);
        else
            crew_call(&scheduler->crew);
    }
    pthread_mutex_unlock(&scheduler->lock);
}

void scheduler_post(struct scheduler *scheduler, struct reply *reply)
{
    if (!reply)
        return;
    STAILQ_INSERT_TAIL(&scheduler->outbox, reply, link);
    if (!reply->payload)
        return;
    const struct job *job = reply->payload->job;
    if (job->client->unread++ == 0)
        job->client->last_read = proto_now();
    if (job->orphaned)
        reply->route.count = 0;
}

void scheduler_take_replies(struct scheduler *scheduler, struct reply_queue *to)
{
    STAILQ_INIT(to);
    pthread_mutex_lock(&scheduler->lock);
    STAILQ_CONCAT(to, &scheduler->outbox);
    pthread_mutex_unlock(&scheduler->lock);
}

void scheduler_finish(struct scheduler *scheduler, struct job *job, const struct fault *fault)
{
    struct client *client = job->client;
    client->last_active = proto_now();
    client->requests++;
    if (fault) {
        scheduler->statistics.errors[fault->code]++;
        if (!job->orphaned)
            scheduler_post(scheduler, reply_error(&job->route, job->request.id, fault));
    } else {
        struct latencies *latencies = &scheduler->statistics.latencies[job->request.op];
        latencies->seconds[latencies->count++ % LATENCY_SAMPLES] =
            (float)(client->last_active - job->arrived);
    }
    TAILQ_REMOVE(&client->jobs, job, link);
    scheduler->job_count--;
    if (--client->job_count == 0) {
        TAILQ_REMOVE(&scheduler->active, client, link);
        TAILQ_INSERT_TAIL(&scheduler->idle, client, link);
    }
    job_release(job);
    if (job->model)
        job->model->users--;
    if (job->payload)
        free_payload(scheduler, job->payload);
    job->finished = true;
    settle(scheduler, job);
}

void scheduler_stop(struct scheduler *scheduler, struct job *job, int code)
{
    static const char *const reasons[FAULT_CODES] = {
        [FAULT_CANCELLED] = "the request was cancelled",
        [FAULT_DEADLINE] = "the deadline passed, or the map was left unread for stall-timeout",
        [FAULT_DENIED] = "authentication failed: this key is no longer allowed",
        [FAULT_MEMORY] = "out of memory",
        [FAULT_BUSY] = SHUTTING_DOWN,
    };
    job->stop = code;
    if (!job->running) {
        struct fault fault;
        fault_format(&fault, code, "%s",
                     code == FAULT_DENIED && job->client->dismissed ? DISMISSED : reasons[code]);
        scheduler_finish(scheduler, job, &fault);
    }
}

static void stop_jobs(struct scheduler *scheduler, struct client *client, const uint64_t *id,
                      int code)
{
    for (struct job *job = TAILQ_FIRST(&client->jobs), *next; job; job = next) {
        next = TAILQ_NEXT(job, link);
        if (!id || job->request.id == *id)
            scheduler_stop(scheduler, job, code);
    }
}

void scheduler_cancel(struct scheduler *scheduler, const struct route *route, const uint64_t *id)
{
    pthread_mutex_lock(&scheduler->lock);
    struct client *client = find_client(scheduler, route);
    if (client)
        stop_jobs(scheduler, client, id, FAULT_CANCELLED);
    pthread_mutex_unlock(&scheduler->lock);
}

void scheduler_revoke(struct scheduler *scheduler, bool (*allowed)(void *context, const char *key),
                      void *context)
{
    pthread_mutex_lock(&scheduler->lock);
    for (struct client *client = TAILQ_FIRST(&scheduler->active), *next; client; client = next) {
        next = TAILQ_NEXT(client, link);
        if (client->peer.key[0] && !allowed(context, client->peer.key))
            stop_jobs(scheduler, client, NULL, FAULT_DENIED);
    }
    pthread_mutex_unlock(&scheduler->lock);
}

static struct client *find_numbered(struct client_queue *clients, uint64_t number)
{
    struct client *client = TAILQ_FIRST(clients);
    while (client && client->number != number)
        client = TAILQ_NEXT(client, link);
    return client;
}

bool scheduler_dismiss(struct scheduler *scheduler, uint64_t number, const struct peer *by,
                       struct fault *fault)
{
    pthread_mutex_lock(&scheduler->lock);
    struct client *client = find_numbered(&scheduler->active, number);
    client = client ? client : find_numbered(&scheduler->idle, number);
    bool allowed = client && by->uid >= 0 &&
                   (by->uid == 0 || by->uid == geteuid() || by->uid == client->peer.uid);
    if (allowed) {
        client->dismissed = true;
        stop_jobs(scheduler, client, NULL, FAULT_DENIED);
    }
    pthread_mutex_unlock(&scheduler->lock);
    if (!client)
        return fail(fault, FAULT_INVALID, "there is no client %llu: the status lists them",
                    (unsigned long long)number);
    return allowed || fail(fault, FAULT_DENIED,
                           "only root, the daemon's account or its own user may cancel a client, "
                           "and only over the local socket");
}

void scheduler_credit(struct scheduler *scheduler, const struct route *route, uint64_t id,
                      int bands)
{
    pthread_mutex_lock(&scheduler->lock);
    struct client *client = find_client(scheduler, route);
    for (struct job *job = client ? TAILQ_FIRST(&client->jobs) : NULL; job;
         job = TAILQ_NEXT(job, link))
        if (job->request.id == id)
            job->credit = lens_min(job->credit + bands, PROTO_MAX_CREDIT);
    crew_call(&scheduler->crew);
    pthread_mutex_unlock(&scheduler->lock);
}

void scheduler_destroy(struct scheduler *scheduler)
{
    while (!TAILQ_EMPTY(&scheduler->active))
        stop_jobs(scheduler, TAILQ_FIRST(&scheduler->active), NULL, FAULT_CANCELLED);
    for (struct reply *reply = STAILQ_FIRST(&scheduler->outbox), *next; reply; reply = next) {
        next = STAILQ_NEXT(reply, link);
        if (reply->payload)
            scheduler_release_payload(scheduler, reply->payload);
        reply_destroy(reply);
    }
    scheduler_forget_idle(scheduler, INFINITY, MAX_CLIENTS);
    for (struct payload *payload = SLIST_FIRST(&scheduler->spare_bands), *next; payload;
         payload = next) {
        next = SLIST_NEXT(payload, link);
        free(payload);
    }
    model_store_clear(&scheduler->models);
    close(scheduler->wake);
    crew_destroy(&scheduler->crew);
    pthread_mutex_destroy(&scheduler->lock);
}
