#include "daemon/status.h"

#include "daemon/net/accounts.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Lists are cut short, so that the reply stays small however many there are. */
enum { MOST_LISTED = 64 };

static void write_engine(const struct scheduler *scheduler, struct proto_writer *to)
{
    const struct engine_report *engine = &scheduler->engine;
    proto_put_text(to, "device", engine->device);
    proto_put_text(to, "description", engine->description);
    proto_put_text(to, "isa", engine->isa);
    proto_put_int(to, "threads", engine->threads);
    proto_put_int(to, "chains", engine->chains);
    proto_put_number(to, "offload_share", engine->offload_share);
    proto_put_bool(to, "device_failed", engine->failed);
    proto_put_int(to, "device_fallbacks", (int64_t)engine->fallbacks);
    proto_put_number(to, "engine_seconds", scheduler->statistics.engine_seconds);
}

static void write_process_memory(struct proto_writer *to)
{
    long resident = 0, peak = 0;
    char line[128];
    FILE *file = fopen("/proc/self/status", "re");
    while (file && fgets(line, sizeof line, file)) {
        if (strncmp(line, "VmRSS:", 6) == 0)
            resident = strtol(line + 6, NULL, 10);
        if (strncmp(line, "VmHWM:", 6) == 0)
            peak = strtol(line + 6, NULL, 10);
    }
    if (file)
        fclose(file);
    proto_put_int(to, "resident_bytes", resident * 1024);
    proto_put_int(to, "peak_bytes", peak * 1024);
}

static void write_resources(const struct scheduler *scheduler, struct proto_writer *to)
{
    const struct settings *settings = scheduler->settings;
    proto_put_map(to, "memory");
    write_process_memory(to);
    proto_put_int(to, "in_flight_bytes", (int64_t)scheduler->bytes);
    proto_put_int(to, "in_flight_limit_bytes", (int64_t)settings->max_memory_mb << 20);
    proto_put_int(to, "model_bytes", (int64_t)scheduler->models.bytes);
    proto_put_int(to, "device_bytes", (int64_t)scheduler->engine.device_bytes);
    proto_put_end(to);

    proto_put_map(to, "queue");
    proto_put_int(to, "requests", scheduler->job_count);
    proto_put_int(to, "limit", settings->max_queue);
    proto_put_int(to, "clients", scheduler->client_count);
    proto_put_end(to);

    proto_put_map(to, "model_store");
    proto_put_int(to, "resident", scheduler->models.count);
    proto_put_int(to, "limit", settings->max_models);
    proto_put_int(to, "bytes", (int64_t)scheduler->models.bytes);
    proto_put_int(to, "on_device", scheduler->engine.device_models);
    proto_put_int(to, "evictions", (int64_t)scheduler->models.evictions);
    proto_put_end(to);
}

static void write_models(const struct scheduler *scheduler, struct proto_writer *to)
{
    int skipped = scheduler->models.count - MOST_LISTED;
    proto_put_array(to, "models");
    for (struct model *model = TAILQ_FIRST(&scheduler->models.list); model;
         model = TAILQ_NEXT(model, link)) {
        if (skipped-- > 0)
            continue;
        proto_put_map(to, NULL);
        proto_put_text(to, "model", model->hash);
        proto_put_int(to, "halos", model->resident->halo_count);
        proto_put_int(to, "images", model->resident->image_count);
        proto_put_int(to, "parameters", model->resident->parameter_count);
        proto_put_int(to, "rows", (int64_t)model->rows);
        proto_put_int(to, "rays", (int64_t)model->tally.rays);
        proto_put_int(to, "direct_members", (int64_t)model->tally.direct);
        proto_put_end(to);
    }
    proto_put_end(to);
}

static void write_client(const struct client *client, struct proto_writer *to)
{
    const struct client_mark *since = &client->marks[0];
    double seconds = fmax(proto_now() - since->time, 1e-3);
    proto_put_map(to, NULL);
    proto_put_int(to, "client", (int64_t)client->number);
    proto_put_text(to, "name", client->name);
    char account[KEY_OWNER_BYTES];
    if (client->peer.uid >= 0) /* its name may have come since its last request */
        account_name(client->peer.uid, account);
    proto_put_text(to, "user", client->peer.uid >= 0 ? account : client->peer.user);
    proto_put_text(to, "address", client->peer.address);
    proto_put_text(to, "key", client->peer.key);
    if (client->peer.uid >= 0) {
        proto_put_int(to, "uid", client->peer.uid);
        proto_put_int(to, "pid", client->peer.pid);
    }
    proto_put_bool(to, "cancelled", client->dismissed);
    proto_put_int(to, "held_bytes", (int64_t)client->bytes);
    proto_put_int(to, "queued", client->job_count);
    proto_put_int(to, "requests", (int64_t)client->requests);
    proto_put_int(to, "rows", (int64_t)client->rows);
    proto_put_number(to, "engine_seconds", client->engine_seconds);
    proto_put_number(to, "requests_per_second",
                     ((double)client->requests - since->requests) / seconds);
    proto_put_number(to, "rows_per_second", ((double)client->rows - since->rows) / seconds);
    proto_put_number(to, "engine_share",
                     (client->engine_seconds - since->engine_seconds) / seconds);
    proto_put_end(to);
}

static void write_clients(const struct scheduler *scheduler, struct proto_writer *to)
{
    const struct client_queue *queues[] = {&scheduler->active, &scheduler->idle};
    int listed = 0;
    proto_put_array(to, "clients");
    for (int i = 0; i < 2; i++)
        for (struct client *client = TAILQ_LAST(queues[i], client_queue);
             client && listed++ < MOST_LISTED; client = TAILQ_PREV(client, client_queue, link))
            write_client(client, to);
    proto_put_end(to);
}

static int compare_floats(const void *a, const void *b)
{
    return (*(const float *)a > *(const float *)b) - (*(const float *)a < *(const float *)b);
}

static void write_latencies(const char *name, struct latencies latencies, struct proto_writer *to)
{
    size_t count = latencies.count < LATENCY_SAMPLES ? latencies.count : LATENCY_SAMPLES;
    if (count == 0)
        return;
    qsort(latencies.seconds, count, sizeof(float), compare_floats);
    proto_put_map(to, name);
    proto_put_number(to, "p50", latencies.seconds[count / 2]);
    proto_put_number(to, "p90", latencies.seconds[count * 90 / 100]);
    proto_put_number(to, "p99", latencies.seconds[count * 99 / 100]);
    proto_put_end(to);
}

static void write_statistics(const struct statistics *statistics, struct proto_writer *to)
{
    proto_put_map(to, "batches");
    proto_put_int(to, "count", (int64_t)statistics->batches);
    proto_put_int(to, "rows", (int64_t)statistics->batch_rows);
    proto_put_int(to, "requests", (int64_t)statistics->batch_requests);
    proto_put_int(to, "largest", statistics->largest_batch);
    proto_put_int(to, "chain_slices", (int64_t)statistics->chain_slices);
    proto_put_int(to, "chain_requests", (int64_t)statistics->chain_requests);
    proto_put_end(to);

    proto_put_map(to, "requests");
    for (int op = 0; op < PROTO_OPS; op++)
        proto_put_int(to, proto_op_names[op], (int64_t)statistics->requests[op]);
    proto_put_end(to);

    proto_put_map(to, "errors");
    for (int code = FAULT_NONE + 1; code <= FAULT_TOLERANCE; code++)
        proto_put_int(to, proto_fault_names[code], (int64_t)statistics->errors[code]);
    proto_put_end(to);

    proto_put_map(to, "latency_seconds");
    for (int op = 0; op < PROTO_OPS; op++)
        write_latencies(proto_op_names[op], statistics->latencies[op], to);
    proto_put_end(to);
}

void status_write(struct scheduler *scheduler, struct proto_writer *to)
{
    proto_put_map(to, "status");
    proto_put_text(to, "version", LENSD_VERSION_STRING);
    proto_put_int(to, "pid", getpid());
    pthread_mutex_lock(&scheduler->lock);
    proto_put_number(to, "uptime_seconds", proto_now() - scheduler->started);
    proto_put_bool(to, "draining", scheduler->draining);
    write_engine(scheduler, to);
    write_resources(scheduler, to);
    write_models(scheduler, to);
    write_clients(scheduler, to);
    struct statistics statistics = scheduler->statistics;
    pthread_mutex_unlock(&scheduler->lock);
    write_statistics(&statistics, to);
    proto_put_end(to);
}
