/* A request that needs the engine: what it will cost, and how it advances by one slice. */
#ifndef DAEMON_JOBS_JOB_H
#define DAEMON_JOBS_JOB_H

#include "cpu/chi2/grid.h"
#include "cpu/fit/chains.h"
#include "cpu/rays/finder.h"
#include "cpu/rays/tracer.h"
#include "daemon/jobs/models.h"
#include "daemon/net/reply.h"
#include "proto/request.h"

/* Bands that may wait for one map, in ZeroMQ or in a ring, whatever its credit. */
enum { JOB_UNSENT_BANDS = PROTO_RING_SLOTS };

struct job {
    /* Set on admission. */
    struct proto_request request;
    struct route route;
    struct client *client;
    struct model *model;
    double arrived;
    size_t workspace; /* that one thread needs for a row */
    char *ring;       /* takes a map's bands in place of payloads, if not NULL */
    bool brief;       /* a chain's step or the like, which must not wait for long work */

    /* Under the scheduler's lock. */
    TAILQ_ENTRY(job) link;
    size_t charge; /* bytes counted against the client */
    int credit;
    int payloads; /* alive */
    size_t payload_bytes;
    double last_progress;
    bool running, finished;
    bool orphaned; /* another connection has taken its routing id, and must hear nothing of it */
    int stop;      /* the fault code with which it ends, once its slice is over */

    /* The engine thread's, while it is running. */
    int next; /* point, row or ray; or the slot of the ring */
    double compute_seconds;
    struct payload *payload;
    struct lens_plan *plan;
    struct lens_window band;
    size_t recomputed;
    struct grid_chi2 *grid;
    struct finder *finder;
    double *focuses; /* of rays */
    struct cpu_chains *chains;
    int slice_rows; /* that the chains took in the last slice */
    struct engine_tally slice_tally;
    bool announced, used_device; /* the second is of its chains */
};

static inline bool job_is_late(const struct job *job, double now)
{
    return job->request.deadline > 0 && now > job->arrived + job->request.deadline;
}

/* In SIE pairs: all of it, and one row of chi-squared with what a chain does about it. */
double job_work(const struct job *job);
double job_row_work(const struct job *job);

/* Of its result, or of one band. */
size_t job_payload_bytes(const struct job *job);

/* The most memory that it will hold at once. */
size_t job_memory(const struct job *job);

/* A workspace up to this is part of the engine, which keeps it warm. */
enum { JOB_SMALL_WORKSPACE = 2 << 20 };
size_t job_workspace(const struct job *job, const struct cpu_kernels *kernels);

/* Locked. Where a batch's model keeps the time of a row like its own, and that time or a guess. */
double *job_measured_seconds(const struct job *job);
double job_seconds_per_row(const struct job *job);

/* Locked. */
bool job_is_brief(const struct job *job);

/* Whether it is a batch of rows that can share an engine call with others. */
bool job_is_batch(const struct job *job);

/* Whether two batches, or two jobs of chains, have the same kind of row. */
bool job_merges_with(const struct job *job, const struct job *other);

/* The job's rows from `next` on, as a batch that writes into its payload. */
struct engine_batch job_batch(const struct job *job, int rows);

/* Whether its model's tables must be built first. */
bool job_awaits_tables(const struct job *job);

/* Tells the engine of its work, once. */
void job_announce(struct job *job, struct engine *engine);

/* One slice of any job but a batch, or of its tables. It has a payload or a ring. Sets *done
 * after the last. */
bool job_advance(struct job *job, struct engine *engine, bool *done, struct fault *fault);

/* The reply for a band or a finished job, which takes the payload. NULL if out of memory. */
struct reply *job_reply(struct job *job, bool done, const struct engine_report *engine);

/* Frees all but the job itself and its payload. */
void job_release(struct job *job);

#endif
