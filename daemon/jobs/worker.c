#include "daemon/jobs/worker.h"

#include "cpu/cpu_engine.h"
#include "daemon/jobs/chains.h"

#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>

/* How far one client's rows may take it ahead of the others, and how long a batch may be. */
#define QUANTUM_SECONDS 0.01
#define BATCH_SECONDS 0.025
/* Past this many slices a second on the side, chains and their sockets need a core of their own. */
#define BUSY_SIDE_RATE 300
enum { MAX_SHARES = 512, MAX_BATCH_BYTES = 8 << 20 };

/* A job's part in a slice. */
struct share {
    struct job *job;
    int rows;
    bool done;
    struct reply *reply;
};

/* A thread's engine, and the slice that it is on. */
struct slice {
    struct scheduler *scheduler;
    struct engine *engine;
    int index;          /* in the crew */
    bool in_charge;     /* it takes any work, and not only what is brief */
    bool side_was_busy; /* during the latest long slice */
    int round;          /* the fewest rows that keep the engine busy */
    int count, rows;
    int moved; /* rows that a device gave to the chains of its jobs */
    struct share shares[MAX_SHARES];
    struct cpu_buffer merged;
    struct engine_tally tally;
};

static struct model *owner_of(const struct job *job)
{
    return job->model->whole ? job->model->whole : job->model;
}

static bool is_large(const struct job *job)
{
    return job->workspace > JOB_SMALL_WORKSPACE;
}

static size_t most_memory(const struct scheduler *scheduler)
{
    return (size_t)scheduler->settings->max_memory_mb << 20;
}

/* The side trusts a batch to be brief once a row like its own has been timed. */
static bool may_take(const struct slice *slice, const struct job *job)
{
    const struct scheduler *scheduler = slice->scheduler;
    if (job->running || !scheduler_runnable(job) ||
        (job->model && owner_of(job)->building && job_awaits_tables(job)) ||
        (is_large(job) && scheduler->workspace_bytes > 0 &&
         scheduler->bytes + job->workspace > most_memory(scheduler)))
        return false;
    return slice->in_charge ||
           (job->brief && (!job_is_batch(job) || *job_measured_seconds(job) > 0));
}

static struct job *choose(const struct scheduler *scheduler, const struct slice *slice)
{
    struct job *best = NULL;
    for (struct client *client = TAILQ_FIRST(&scheduler->active); client;
         client = TAILQ_NEXT(client, link)) {
        /* An idle client does not build up credit. */
        client->virtual_time = fmax(client->virtual_time, scheduler->virtual_time);
        /* One client's long rows must not take the whole crew. */
        bool has_thread = slice->index > CREW_ENGINE && slice->in_charge && client->running > 0;
        if (has_thread || (best && best->client->virtual_time <= client->virtual_time))
            continue;
        struct job *job = TAILQ_FIRST(&client->jobs);
        while (job && !may_take(slice, job))
            job = TAILQ_NEXT(job, link);
        best = job ? job : best;
    }
    return best;
}

static bool may_join(const struct slice *slice, const struct job *first, const struct job *job)
{
    return job_merges_with(first, job) && job->brief == first->brief && may_take(slice, job);
}

static size_t row_bytes(const struct job *job)
{
    return job_payload_bytes(job) / job->request.count +
           job->model->resident->parameter_count * sizeof(double);
}

static bool add_share(struct scheduler *scheduler, struct slice *slice, struct job *job, int rows)
{
    if (slice->count == MAX_SHARES || !scheduler_give_payload(scheduler, job))
        return false;
    job->running = true;
    job->client->running++;
    slice->shares[slice->count++] = (struct share){.job = job, .rows = rows};
    slice->rows += rows;
    return true;
}

static void add_client_rows(struct scheduler *scheduler, struct slice *slice,
                            const struct job *first, struct client *client, int most)
{
    double lead = client->virtual_time - first->client->virtual_time;
    double fair = fmax((QUANTUM_SECONDS - lead) / job_seconds_per_row(first), 0);
    if (client == first->client)
        fair = fmax(fair, slice->round);
    int allowed = (int)fmin(fair, most - slice->rows);
    for (struct job *job = TAILQ_FIRST(&client->jobs); job && allowed > 0;
         job = TAILQ_NEXT(job, link)) {
        if (!may_join(slice, first, job))
            continue;
        int rows = lens_min(job->request.count - job->next, allowed);
        if (add_share(scheduler, slice, job, rows))
            allowed -= rows;
    }
}

/* A row left over from the last round of threads would keep the others idle. It waits for the next
 * batch instead, by when it will have company. */
static int whole_rounds(const struct scheduler *scheduler, const struct slice *slice,
                        const struct job *first, int most)
{
    int waiting = 0, round = slice->round;
    for (struct client *client = TAILQ_FIRST(&scheduler->active); client && waiting < most;
         client = TAILQ_NEXT(client, link))
        for (struct job *job = TAILQ_FIRST(&client->jobs); job; job = TAILQ_NEXT(job, link))
            waiting += may_join(slice, first, job) ? job->request.count - job->next : 0;
    waiting = lens_min(waiting, most);
    return waiting > round ? waiting - waiting % round : most;
}

static bool offers_chains(const struct slice *slice, const struct job *first)
{
    return slice->engine->ops->sample && job_suits_device(first);
}

static void add_chains(struct scheduler *scheduler, struct slice *slice, const struct job *first)
{
    for (struct client *client = TAILQ_FIRST(&scheduler->active); client;
         client = TAILQ_NEXT(client, link))
        for (struct job *job = TAILQ_FIRST(&client->jobs); job; job = TAILQ_NEXT(job, link))
            if (may_join(slice, first, job) && job_suits_device(job) &&
                !job_is_late(job, proto_now()))
                add_share(scheduler, slice, job, 0);
}

/* False if out of memory. */
static bool gather(struct scheduler *scheduler, struct slice *slice, struct job *first)
{
    slice->count = slice->rows = slice->moved = 0;
    if (!job_is_batch(first) || job_awaits_tables(first)) {
        if (add_share(scheduler, slice, first, 0) && offers_chains(slice, first))
            add_chains(scheduler, slice, first);
        return slice->count > 0;
    }
    double most = fmax(BATCH_SECONDS / job_seconds_per_row(first), slice->round);
    int rows = (int)fmin(most, fmax(MAX_BATCH_BYTES / (double)row_bytes(first), 1));
    rows = whole_rounds(scheduler, slice, first, rows);
    add_client_rows(scheduler, slice, first, first->client, rows);
    for (struct client *client = TAILQ_FIRST(&scheduler->active); client && slice->rows < rows;
         client = TAILQ_NEXT(client, link))
        if (client != first->client)
            add_client_rows(scheduler, slice, first, client, rows);
    return slice->count > 0;
}

/* The engine may stop early: the shares then keep the rows that it did. */
static void trim_shares(struct slice *slice, int done)
{
    slice->rows = done;
    for (int i = 0; i < slice->count; i++) {
        slice->shares[i].rows = lens_min(slice->shares[i].rows, done);
        done -= slice->shares[i].rows;
    }
}

static bool run_merged(struct slice *slice, struct engine *engine, struct fault *fault)
{
    struct engine_batch all = job_batch(slice->shares[0].job, slice->rows);
    int done = slice->rows;
    all.done = &done;
    all.tally = &slice->tally;
    slice->tally = (struct engine_tally){0, 0};
    if (slice->count > 1) {
        double *parameters =
            cpu_buffer_reserve(&slice->merged, slice->rows * row_bytes(slice->shares[0].job));
        if (!parameters)
            return fail_memory(fault);
        all.parameters = parameters;
        for (int i = 0; i < slice->count; i++) {
            struct engine_batch part = job_batch(slice->shares[i].job, slice->shares[i].rows);
            parameters = mempcpy(parameters, part.parameters,
                                 sizeof(double) * part.rows * all.model->parameter_count);
        }
        engine_batch_place(&all, (char *)parameters, slice->rows);
    }
    if (!engine->ops->chi2(engine, &all, fault))
        return false;
    trim_shares(slice, done);
    for (int i = 0, row = 0; slice->count > 1 && i < slice->count; row += slice->shares[i++].rows) {
        struct engine_batch part = job_batch(slice->shares[i].job, slice->shares[i].rows);
        struct engine_batch from = engine_batch_from(&all, row);
        engine_batch_copy(&part, &from);
    }
    return true;
}

/* False if the device leaves them. The CPU then takes the first job's alone. */
static bool move_together(struct slice *slice, struct engine *engine)
{
    struct job *jobs[MAX_SHARES] = {0};
    for (int i = 0; i < slice->count; i++)
        jobs[i] = slice->shares[i].job;
    if (!jobs_move_together(jobs, slice->count, engine))
        return false;
    for (int i = 0; i < slice->count; i++) {
        slice->moved += jobs[i]->slice_rows;
        slice->shares[i].done = jobs[i]->chains && cpu_chains_review(jobs[i]->chains);
    }
    return true;
}

static double fraction_of(const struct slice *slice, const struct share *share)
{
    if (slice->moved > 0)
        return (double)share->job->slice_rows / slice->moved;
    return slice->rows > 0 ? (double)share->rows / slice->rows : share == slice->shares;
}

/* Unlocked. Returns the seconds in the engine. */
static double run(struct slice *slice, struct engine *engine, struct engine_report *report,
                  struct fault *fault)
{
    struct share *first = &slice->shares[0];
    for (int i = 0; i < slice->count; i++)
        job_announce(slice->shares[i].job, engine);
    double start = proto_now();
    bool ok = slice->rows > 0
                  ? run_merged(slice, engine, fault)
                  : (offers_chains(slice, first->job) && move_together(slice, engine)) ||
                        job_advance(first->job, engine, &first->done, fault);
    double seconds = proto_now() - start;
    engine->ops->report(engine, report);
    if (ok)
        fault->code = FAULT_NONE;
    else
        first->done = false;
    for (int i = 0; ok && i < slice->count; i++) {
        struct share *share = &slice->shares[i];
        struct job *job = share->job;
        if (slice->rows > 0 || !job_is_batch(job)) /* tables belong to loading the model */
            job->compute_seconds += seconds * fraction_of(slice, share);
        job->next += share->rows;
        if (share->rows > 0)
            share->done = job->next == job->request.count;
        if (share->done || job->request.op == OP_GRADIENT)
            share->reply = job_reply(job, share->done, report);
    }
    return seconds;
}

static void count_rows(struct model *model, int rows, struct engine_tally tally)
{
    model->rows += rows;
    model->tally.rays += tally.rays;
    model->tally.direct += tally.direct;
}

static void count_batch(struct scheduler *scheduler, const struct slice *slice, double seconds)
{
    struct statistics *statistics = &scheduler->statistics;
    const struct job *job = slice->shares[0].job;
    *job_measured_seconds(job) = (job_seconds_per_row(job) + seconds / slice->rows) / 2;
    count_rows(job->model, slice->rows, slice->tally);
    statistics->batches++;
    statistics->batch_rows += slice->rows;
    statistics->batch_requests += slice->count;
    statistics->largest_batch = lens_max(statistics->largest_batch, slice->rows);
}

static void settle_share(struct scheduler *scheduler, const struct share *share, double seconds,
                         const struct fault *fault)
{
    struct job *job = share->job;
    struct client *client = job->client;
    bool owes_reply = share->done || job->request.op == OP_GRADIENT;
    client->virtual_time += seconds;
    client->engine_seconds += seconds;
    client->rows += share->rows;
    job->running = false;
    client->running--;
    if (job->chains) {
        client->rows += job->slice_rows;
        count_rows(job->model, job->slice_rows, job->slice_tally);
    }
    job->credit -= job->request.op == OP_GRADIENT;
    scheduler_post(scheduler, share->reply);
    if (fault->code != FAULT_NONE) {
        scheduler_finish(scheduler, job, fault);
    } else if (share->done && share->reply) {
        scheduler_finish(scheduler, job, NULL);
    } else if (job->stop || (owes_reply && !share->reply)) {
        scheduler_stop(scheduler, job, job->stop ? job->stop : FAULT_MEMORY);
    } else {
        /* A client's own jobs take turns as well. */
        TAILQ_REMOVE(&client->jobs, job, link);
        TAILQ_INSERT_TAIL(&client->jobs, job, link);
    }
}

static bool is_long(const struct slice *slice)
{
    bool brief = slice->rows > 0 || !job_is_batch(slice->shares[0].job);
    for (int i = 0; i < slice->count; i++)
        brief = brief && slice->shares[i].job->brief;
    return !brief;
}

/* A local reader with two bands in hand is working all the while. If it had to push one of the
 * team off a core, the others would wait for that one. */
static bool reader_is_behind(const struct job *job)
{
    return job->ring && job->credit <= PROTO_RING_SLOTS - 2;
}

/* Tells the engine how much its rows may take together. Returns what that counts against
 * max-memory. */
static size_t grant_workspace(struct scheduler *scheduler, struct cpu_engine *cpu,
                              const struct job *job)
{
    size_t total = most_memory(scheduler),
           room = total > scheduler->bytes ? total - scheduler->bytes : 0;
    bool large = job && is_large(job);
    double each = large ? (double)job->workspace : JOB_SMALL_WORKSPACE;
    double most = fmin(fmin(each * (cpu->threads + 0.5), (double)(large ? room : total) / 2),
                       CPU_MOST_ROW_BYTES);
    cpu->most_row_bytes =
        large ? (size_t)fmax(most, each) : (size_t)fmin((double)total / 4, CPU_MOST_ROW_BYTES);
    if ((double)cpu->rows.bytes > fmax(most, each) + JOB_SMALL_WORKSPACE &&
        (!job || job->workspace)) {
        free(cpu->rows.data);
        cpu->rows = (struct cpu_buffer){0};
    }
    return large ? cpu->most_row_bytes : 0;
}

static void serve(struct scheduler *scheduler, struct slice *slice)
{
    struct fault fault;
    struct engine_report report;
    const struct job *first = slice->shares[0].job;
    struct model *built = job_awaits_tables(first) ? owner_of(first) : NULL;
    size_t workspace = grant_workspace(scheduler, slice->engine->host, first);
    bool leads = slice->index == CREW_ENGINE;
    scheduler->bytes += workspace;
    scheduler->workspace_bytes += workspace;
    if (built)
        built->building = true;
    crew_begin(&scheduler->crew, slice->index, first->model);
    if (leads) {
        scheduler->in_long_slice = is_long(slice);
        scheduler->side_slices = 0;
        slice->engine->host->yields =
            scheduler->in_long_slice && (slice->side_was_busy || reader_is_behind(first));
        if (scheduler->in_long_slice && scheduler->job_count > slice->count)
            pthread_cond_signal(&scheduler->crew.workers[CREW_SIDE].wake);
    }
    pthread_mutex_unlock(&scheduler->lock);
    double seconds = run(slice, slice->engine, &report, &fault);
    pthread_mutex_lock(&scheduler->lock);
    crew_end(&scheduler->crew, slice->index);
    if (built)
        built->building = false;
    scheduler->bytes -= workspace;
    scheduler->workspace_bytes -= workspace;
    slice->round = report.batch_rows;
    scheduler->side_slices += !leads;
    if (leads) {
        if (scheduler->in_long_slice)
            slice->side_was_busy = scheduler->side_slices > BUSY_SIDE_RATE * seconds;
        scheduler->in_long_slice = false;
        scheduler->engine = report;
    }
    scheduler->statistics.engine_seconds += slice->in_charge ? seconds : 0;
    if (slice->rows > 0)
        count_batch(scheduler, slice, seconds);
    for (int i = 0; i < slice->count; i++)
        settle_share(scheduler, &slice->shares[i], seconds * fraction_of(slice, &slice->shares[i]),
                     &fault);
    scheduler->statistics.chain_requests += slice->moved > 0 ? slice->count : 0;
    scheduler->statistics.chain_slices += slice->moved > 0;
    if (!leads) /* another may have passed over what we held */
        crew_call(&scheduler->crew);
}

static void *work(void *argument)
{
    struct slice *slice = argument;
    struct scheduler *scheduler = slice->scheduler;
    pthread_mutex_lock(&scheduler->lock);
    while (!scheduler->stopping) {
        slice->in_charge = slice->index == crew_in_charge(&scheduler->crew, proto_now());
        bool has_turn = slice->in_charge || (slice->index == CREW_SIDE && scheduler->in_long_slice);
        struct job *job = has_turn ? choose(scheduler, slice) : NULL;
        if (!job) {
            if (slice->index > CREW_ENGINE ||
                slice->engine->host->rows.bytes > most_memory(scheduler) / 8)
                grant_workspace(scheduler, slice->engine->host, NULL);
            crew_wait(&scheduler->crew, slice->index, &scheduler->lock);
            continue;
        }
        if (slice->in_charge)
            scheduler->virtual_time = job->client->virtual_time;
        if (job_is_late(job, proto_now()))
            scheduler_stop(scheduler, job, FAULT_DEADLINE);
        else if (gather(scheduler, slice, job))
            serve(scheduler, slice);
        else
            scheduler_stop(scheduler, job, FAULT_MEMORY);
        if (!STAILQ_EMPTY(&scheduler->outbox)) {
            pthread_mutex_unlock(&scheduler->lock);
            eventfd_write(scheduler->wake, 1);
            pthread_mutex_lock(&scheduler->lock);
        }
    }
    pthread_mutex_unlock(&scheduler->lock);
    free(slice->merged.data);
    return NULL;
}

void worker_run(struct scheduler *scheduler, struct engine *engine)
{
    static struct slice slices[CREW_SIZE];
    struct fault unused;
    const struct cpu_engine *cpu = engine->host;
    bool all_on_gpu = engine != &cpu->base && scheduler->settings->route == SETTINGS_ROUTE_GPU;
    pthread_t threads[CREW_SIZE];
    int count = 1;
    slices[CREW_ENGINE] = (struct slice){scheduler, engine, .round = cpu->threads};
    for (; !all_on_gpu && count < CREW_SIZE; count++) {
        int team = count == CREW_SIDE ? cpu->threads : 1;
        slices[count] = (struct slice){scheduler, cpu_engine_new(team, cpu->kernels->name, &unused),
                                       count, .round = team};
        if (!slices[count].engine ||
            pthread_create(&threads[count], NULL, work, &slices[count]) != 0) {
            engine_destroy(slices[count].engine);
            break;
        }
    }
    work(&slices[CREW_ENGINE]);
    while (--count > 0) {
        pthread_join(threads[count], NULL);
        engine_destroy(slices[count].engine);
    }
}
