/* What the socket loop and the engine thread share: clients, their jobs, the memory that those
 * hold, and the replies that wait to be sent.
 *
 * One lock guards it all. It is never held in a call to ZeroMQ or to the engine. A function whose
 * comment says "locked" expects the caller to hold it; the others take it themselves.
 */
#ifndef DAEMON_JOBS_SCHEDULER_H
#define DAEMON_JOBS_SCHEDULER_H

#include "daemon/jobs/crew.h"
#include "daemon/jobs/job.h"
#include "daemon/net/peer.h"
#include "daemon/settings.h"

#include <pthread.h>

enum { CLIENT_BUCKETS = 1024, MAX_CLIENTS = 8192, LATENCY_SAMPLES = 1024 };

struct client {
    LIST_ENTRY(client) bucket;
    TAILQ_ENTRY(client) link; /* in `active` if it has jobs, and else in `idle` */
    TAILQ_HEAD(, job) jobs;
    struct route route;
    uint64_t number;
    char name[PROTO_NAME_BYTES];
    struct peer peer;
    bool dismissed; /* by an administrator: it is served no more */
    int job_count, running;
    int references; /* jobs, including finished ones whose payloads are still unsent */
    size_t bytes;
    int unread;          /* payloads that are on their way to it */
    double last_read;    /* when the latest of those left, or the first began to wait */
    double virtual_time; /* engine seconds used, not counting what it let pass */
    double last_active, last_heartbeat;
    uint64_t requests, rows;
    double engine_seconds;
    /* For the rates in the status: the totals at the last two marks. */
    struct client_mark {
        double time, requests, rows, engine_seconds;
    } marks[2];
};

TAILQ_HEAD(client_queue, client);

struct statistics {
    uint64_t requests[PROTO_OPS], errors[FAULT_CODES];
    uint64_t batches, batch_rows, batch_requests;
    uint64_t chain_slices, chain_requests; /* on a device */
    int largest_batch;
    double engine_seconds;
    struct latencies {
        float seconds[LATENCY_SAMPLES]; /* the latest */
        uint64_t count;
    } latencies[PROTO_OPS];
};

struct scheduler {
    const struct settings *settings;
    pthread_mutex_t lock;
    struct crew crew;
    int wake; /* an eventfd, readable when there are replies */

    LIST_HEAD(, client) buckets[CLIENT_BUCKETS];
    struct client_queue active, idle;
    int client_count, job_count;
    uint64_t clients_seen;
    size_t bytes,
        workspace_bytes; /* the first includes the second, which is of large rows under way */
    double virtual_time;
    int lasting; /* jobs that are not brief, until their last payload has left */

    struct model_store models;
    struct reply_queue outbox;
    SLIST_HEAD(, payload) spare_bands;
    int spare_band_count;

    struct engine_report engine;
    const struct cpu_kernels *kernels; /* of the CPU engine; NULL where there is none */
    struct statistics statistics;
    double started;
    int side_slices; /* during the present slice */
    bool in_long_slice, draining, stopping;
    double draining_since;
};

bool scheduler_init(struct scheduler *scheduler, const struct settings *settings,
                    struct fault *fault);

/* After the engine thread and ZeroMQ have both ended. */
void scheduler_destroy(struct scheduler *scheduler);

/* Locked. Queues a job, or fails with `busy`. */
bool scheduler_enqueue(struct scheduler *scheduler, struct job *job, const struct peer *peer,
                       struct fault *fault);

void scheduler_credit(struct scheduler *scheduler, const struct route *route, uint64_t id,
                      int bands);

/* Ends a client's job, or with no `id` all of them. */
void scheduler_cancel(struct scheduler *scheduler, const struct route *route, const uint64_t *id);

/* Ends the jobs of every client whose key `allowed` no longer accepts. */
void scheduler_revoke(struct scheduler *scheduler, bool (*allowed)(void *context, const char *key),
                      void *context);

/* Ends the jobs of the client with this number, and refuses its later ones. `by` must be local, and
 * root, the daemon's account or the client's own. */
bool scheduler_dismiss(struct scheduler *scheduler, uint64_t number, const struct peer *by,
                       struct fault *fault);

/* Locked. Forgets up to `most` of the clients that have been idle since `before`. */
void scheduler_forget_idle(struct scheduler *scheduler, double before, int most);

/* Moves the waiting replies to `to`. */
void scheduler_take_replies(struct scheduler *scheduler, struct reply_queue *to);
void scheduler_release_payload(struct scheduler *scheduler, struct payload *payload);

/* Locked. These are for the threads that compute. */
bool scheduler_runnable(const struct job *job);
bool scheduler_give_payload(struct scheduler *scheduler, struct job *job);
void scheduler_post(struct scheduler *scheduler, struct reply *reply);

/* Locked. Ends a job that is not running, and sends the fault if there is one. */
void scheduler_finish(struct scheduler *scheduler, struct job *job, const struct fault *fault);

/* Locked. Ends a job with one of the faults that need no detail, now or after its slice. */
void scheduler_stop(struct scheduler *scheduler, struct job *job, int code);

#endif
