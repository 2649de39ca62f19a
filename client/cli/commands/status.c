/* lensctl status: for people, as JSON, or for Prometheus. And lensctl cancel. */
#include "client/cli/cli.h"

#include "proto/protocol.h"

#include <stdlib.h>
#include <string.h>

static double number(const json_t *object, const char *key)
{
    const json_t *value = json_object_get(object, key);
    return json_is_true(value) ? 1 : json_number_value(value);
}

static const char *text(const json_t *object, const char *key)
{
    const char *value = json_string_value(json_object_get(object, key));
    return value ? value : "";
}

static double megabytes(const json_t *object, const char *key)
{
    return number(object, key) / (1 << 20);
}

static void print_counts(const char *title, json_t *counts)
{
    const char *key;
    json_t *value;
    int printed = 0;
    printf("%-10s", title);
    json_object_foreach (counts, key, value)
        if (json_number_value(value) > 0)
            printf("%s%.0f %s", printed++ ? ", " : "", json_number_value(value), key);
    puts(printed ? "" : "none");
}

static void print_client(const json_t *client)
{
    printf("client    %-4.0f %-20s %s", number(client, "client"), text(client, "name"),
           text(client, "user"));
    if (json_object_get(client, "pid"))
        printf(", pid %.0f", number(client, "pid"));
    if (*text(client, "address"))
        printf("%sat %s", *text(client, "user") ? " " : "", text(client, "address"));
    if (*text(client, "key"))
        printf(", key %.12s", text(client, "key"));
    printf("; %s%.0f queued; %.1f requests/s, %.1f rows/s, %.0f%% of the engine\n",
           number(client, "cancelled") ? "cancelled; " : "", number(client, "queued"),
           number(client, "requests_per_second"), number(client, "rows_per_second"),
           100 * number(client, "engine_share"));
}

static void print_lists(json_t *status)
{
    const char *key;
    json_t *item;
    size_t i;
    json_object_foreach (json_object_get(status, "latency_seconds"), key, item)
        printf("latency   %-9s median %.3g ms, 90%% %.3g ms, 99%% %.3g ms\n", key,
               1e3 * number(item, "p50"), 1e3 * number(item, "p90"), 1e3 * number(item, "p99"));
    json_array_foreach (json_object_get(status, "models"), i, item)
        printf("model     %.12s  %.0f halos, %.0f images, %.0f parameters; %.0f rows\n",
               text(item, "model"), number(item, "halos"), number(item, "images"),
               number(item, "parameters"), number(item, "rows"));
    json_array_foreach (json_object_get(status, "clients"), i, item)
        print_client(item);
}

static void print_plain(const char *endpoint, json_t *status)
{
    const json_t *memory = json_object_get(status, "memory"),
                 *queue = json_object_get(status, "queue");
    const json_t *store = json_object_get(status, "model_store");
    const json_t *batches = json_object_get(status, "batches");
    printf("lensd %s at %s, up %.0f s%s\n", text(status, "version"), endpoint,
           number(status, "uptime_seconds"), number(status, "draining") ? ", stopping" : "");
    printf("device    %s (%s), busy for %.1f s\n", text(status, "device"),
           text(status, "description"), number(status, "engine_seconds"));
    if (strcmp(text(status, "device"), "cpu") != 0)
        printf(
            "offload   %.0f%% of the recompute on the CPU; %.0f MB and %.0f models on the device\n",
            100 * number(status, "offload_share"), megabytes(memory, "device_bytes"),
            number(store, "on_device"));
    printf("memory    %.0f MB resident, %.0f at most; %.0f of %.0f MB in flight\n",
           megabytes(memory, "resident_bytes"), megabytes(memory, "peak_bytes"),
           megabytes(memory, "in_flight_bytes"), megabytes(memory, "in_flight_limit_bytes"));
    printf("queue     %.0f of %.0f requests; %.0f recent clients\n", number(queue, "requests"),
           number(queue, "limit"), number(queue, "clients"));
    printf("models    %.0f of %.0f resident; %.0f evicted\n", number(store, "resident"),
           number(store, "limit"), number(store, "evictions"));
    if (number(batches, "count") > 0)
        printf(
            "batches   %.0f, of %.1f rows from %.1f requests on average; the largest %.0f rows\n",
            number(batches, "count"), number(batches, "rows") / number(batches, "count"),
            number(batches, "requests") / number(batches, "count"), number(batches, "largest"));
    print_counts("requests", json_object_get(status, "requests"));
    print_counts("errors", json_object_get(status, "errors"));
    print_lists(status);
}

static void print_label(const char *name, const char *value, const char *after)
{
    printf("%s=\"", name);
    for (; *value; value++) /* the library has already removed line breaks */
        printf(strchr("\\\"", *value) ? "\\%c" : "%c", *value);
    printf("\"%s", after);
}

static void declare(const char *name, const char *help)
{
    printf("# HELP lensd_%s %s\n# TYPE lensd_%s %s\n", name, help, name,
           strstr(name, "_total") ? "counter" : "gauge");
}

static void print_by_label(json_t *counts, const char *name, const char *label, const char *help)
{
    const char *key;
    json_t *value;
    declare(name, help);
    json_object_foreach (counts, key, value) {
        printf("lensd_%s{", name);
        print_label(label, key, "}");
        printf(" %.0f\n", json_number_value(value));
    }
}

static void print_by_client(json_t *clients, const char *name, const char *key, const char *help)
{
    json_t *client;
    size_t i;
    declare(name, help);
    json_array_foreach (clients, i, client) {
        printf("lensd_%s{client=\"%.0f\",", name, number(client, "client"));
        print_label("name", text(client, "name"), "}");
        printf(" %.15g\n", number(client, key));
    }
}

static void print_latencies(json_t *latencies)
{
    static const char *const percentiles[] = {"p50", "p90", "p99"};
    const char *op;
    json_t *item;
    declare("latency_seconds", "From arrival to reply, over the latest requests.");
    json_object_foreach (latencies, op, item)
        for (int i = 0; i < 3; i++) {
            fputs("lensd_latency_seconds{", stdout);
            print_label("op", op, ",");
            printf("percentile=\"%s\"} %.6g\n", percentiles[i] + 1, number(item, percentiles[i]));
        }
}

static void print_prometheus(json_t *status)
{
    static const char *const metrics[][4] = {
        {"uptime_seconds", NULL, "uptime_seconds", "Time since the start."},
        {"engine_seconds_total", NULL, "engine_seconds", "Time spent computing."},
        {"device_failed", NULL, "device_failed", "1 once the GPU has been lost."},
        {"device_fallbacks_total", NULL, "device_fallbacks",
         "Calls that the CPU served for the GPU."},
        {"offload_share", NULL, "offload_share", "The CPU's share of a GPU's recompute."},
        {"resident_bytes", "memory", "resident_bytes", "The daemon's memory."},
        {"in_flight_bytes", "memory", "in_flight_bytes", "Held for requests and replies."},
        {"device_bytes", "memory", "device_bytes", "Allocated on the GPU."},
        {"queued_requests", "queue", "requests", "Requests waiting or running."},
        {"clients", "queue", "clients", "Clients seen in the last minute."},
        {"models", "model_store", "resident", "Resident models."},
        {"model_evictions_total", "model_store", "evictions", "Models dropped to make room."},
        {"batches_total", "batches", "count", "Batches of chi-squared."},
        {"batch_rows_total", "batches", "rows", "Rows in those batches."},
    };
    declare("info", "The version and the device.");
    fputs("lensd_info{", stdout);
    print_label("version", text(status, "version"), ",");
    print_label("device", text(status, "device"), "} 1\n");
    for (size_t i = 0; i < sizeof metrics / sizeof *metrics; i++) {
        declare(metrics[i][0], metrics[i][3]);
        printf(
            "lensd_%s %.15g\n", metrics[i][0],
            number(metrics[i][1] ? json_object_get(status, metrics[i][1]) : status, metrics[i][2]));
    }
    print_by_label(json_object_get(status, "requests"), "requests_total", "op",
                   "Requests received.");
    print_by_label(json_object_get(status, "errors"), "errors_total", "code", "Errors sent.");
    print_latencies(json_object_get(status, "latency_seconds"));
    json_t *clients = json_object_get(status, "clients");
    print_by_client(clients, "client_requests_total", "requests", "Requests finished.");
    print_by_client(clients, "client_rows_total", "rows", "Rows of chi-squared.");
    print_by_client(clients, "client_engine_seconds_total", "engine_seconds", "Engine time used.");
}

/* These commands are about the service, for which a private daemon must not stand in. A daemon
 * answers them at once however busy it is, so they need little patience. */
static bool connect_to_service(struct cli *cli)
{
    const char *named = cli->options.endpoint ? cli->options.endpoint : getenv("LENSD_ENDPOINT");
    if (!named || !*named)
        cli->options.endpoint = "ipc://" PROTO_SYSTEM_SOCKET;
    if (cli->options.timeout.count == 0)
        cli->options.timeout.values[0] = 5;
    return cli_connect(cli);
}

bool command_cancel(struct cli *cli)
{
    const char *word = cli->options.files[0];
    if (!*word || strlen(word) > 18 || word[strspn(word, "0123456789")])
        return cli_refuse(cli, FAULT_INVALID,
                          "'%s' is not a client's number, as lensctl status shows it", word);
    long long target = strtoll(word, NULL, 10);
    if (!connect_to_service(cli) ||
        !cli_wait(cli, lensd_cancel_client(cli->client, target, &cli->error), NULL))
        return false;
    if (cli->options.json)
        cli_print_json(json_pack("{sI}", "cancelled", (json_int_t)target));
    else
        printf("Client %lld is cancelled.\n", target);
    return true;
}

bool command_status(struct cli *cli)
{
    char *encoded = NULL;
    bool up = connect_to_service(cli) &&
              cli_wait(cli, lensd_status(cli->client, &encoded, &cli->error), NULL);
    if (cli->options.prometheus) {
        declare("up", "Whether the daemon answered.");
        printf("lensd_up %d\n", up);
    }
    if (!up && cli->error.code == LENSD_UNREACHABLE) {
        lensd_error cause = cli->error;
        return cli_refuse(cli, FAULT_UNREACHABLE, "the service is down: %s", cause.message);
    }
    if (!up)
        return false;
    json_t *status = json_loads(encoded, 0, NULL);
    if (cli->options.json)
        puts(encoded);
    else if (cli->options.prometheus)
        print_prometheus(status);
    else
        print_plain(lensd_endpoint(cli->client), status);
    json_decref(status);
    lensd_free(encoded);
    return true;
}
