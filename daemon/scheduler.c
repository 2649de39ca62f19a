#include "daemon/scheduler.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

enum {
    SPARE_BANDS = 4,
    BAND_CAPACITY = LENS_BAND_BYTES + LENS_BAND_BYTES / 8, /* with a mask */
    SMALL_JOB = 1 << 20,
};

#define HEARTBEAT_SECONDS 0.5
#define FORGET_SECONDS 60.0
#define RATE_SECONDS 5.0

bool scheduler_init(struct scheduler *scheduler, const struct settings *settings,
                    struct fault *fault)
{
    memset(scheduler, 0, sizeof *scheduler);
    scheduler->settings = settings;
    scheduler->started = proto_now();
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(&scheduler->work, &attributes);
    pthread_condattr_destroy(&attributes);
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

/* Forgets up to `most` of the clients that have been idle since `before`, the oldest first. */
static void forget_idle(struct scheduler *scheduler, double before, int most)
{
    for (struct client *client = TAILQ_FIRST(&scheduler->idle), *next;
         client && most > 0 && client->last_active < before; client = next) {
        next = TAILQ_NEXT(client, link);
        if (client->references > 0)
            continue;
        if (scheduler->awaited == client)
            scheduler->awaited = NULL;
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
        forget_idle(scheduler, INFINITY, 1);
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

bool scheduler_enqueue(struct scheduler *scheduler, struct job *job, const char *key,
                       struct fault *fault)
{
    if (scheduler->draining)
        return fail(fault, FAULT_BUSY, "the daemon is shutting down");
    struct client *client = find_client(scheduler, &job->route);
    if (!client)
        client = new_client(scheduler, &job->route);
    size_t bytes = job_memory(job);
    if (!has_room(scheduler, client, bytes, fault))
        return false;
    if (client->job_count++ == 0) {
        TAILQ_REMOVE(&scheduler->idle, client, link);
        TAILQ_INSERT_TAIL(&scheduler->active, client, link);
        client->virtual_time = fmax(client->virtual_time, scheduler->virtual_time);
        client->last_heartbeat = job->arrived;
    }
    if (job->request.client[0])
        memcpy(client->name, job->request.client, sizeof client->name);
    snprintf(client->key, sizeof client->key, "%s", key);
    client->references++;
    job->client = client;
    job->credit = job->request.credit;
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
    if (job->payload)
        return true;
    size_t bytes = job_payload_bytes(job);
    if (job->request.op == OP_GRADIENT && bytes > LENS_BAND_BYTES / 2)
        bytes = BAND_CAPACITY;
    if (bytes == BAND_CAPACITY && scheduler->spare_band_count > 0) {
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
    if (payload->capacity == BAND_CAPACITY && scheduler->spare_band_count < SPARE_BANDS) {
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
        free(job);
    }
}

void scheduler_release_payload(struct scheduler *scheduler, struct payload *payload)
{
    pthread_mutex_lock(&scheduler->lock);
    struct job *job = payload->job;
    if (--payload->references == 0) {
        free_payload(scheduler, payload);
        if (job->finished)
            settle(scheduler, job);
        else
            pthread_cond_signal(&scheduler->work);
    }
    pthread_mutex_unlock(&scheduler->lock);
}

void scheduler_post(struct scheduler *scheduler, struct reply *reply)
{
    if (reply)
        STAILQ_INSERT_TAIL(&scheduler->outbox, reply, link);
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
    };
    job->stop = code;
    if (!job->running) {
        struct fault fault;
        fault_format(&fault, code, "%s", reasons[code]);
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
        if (client->key[0] && !allowed(context, client->key))
            stop_jobs(scheduler, client, NULL, FAULT_DENIED);
    }
    pthread_mutex_unlock(&scheduler->lock);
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
    pthread_mutex_unlock(&scheduler->lock);
    pthread_cond_signal(&scheduler->work);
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
        if (job_is_late(job, now) || now > job->last_progress + scheduler->settings->stall_seconds)
            scheduler_stop(scheduler, job, FAULT_DEADLINE);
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

void scheduler_tick(struct scheduler *scheduler)
{
    double now = proto_now();
    pthread_mutex_lock(&scheduler->lock);
    for (struct client *client = TAILQ_FIRST(&scheduler->active), *next; client; client = next) {
        next = TAILQ_NEXT(client, link);
        tick_client(scheduler, client, now);
    }
    mark_rates(&scheduler->active, now);
    mark_rates(&scheduler->idle, now);
    forget_idle(scheduler, now - FORGET_SECONDS, MAX_CLIENTS);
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
    forget_idle(scheduler, INFINITY, MAX_CLIENTS);
    for (struct payload *payload = SLIST_FIRST(&scheduler->spare_bands), *next; payload;
         payload = next) {
        next = SLIST_NEXT(payload, link);
        free(payload);
    }
    model_store_clear(&scheduler->models);
    close(scheduler->wake);
    pthread_cond_destroy(&scheduler->work);
    pthread_mutex_destroy(&scheduler->lock);
}
