/* lensctl load: chains that each send one vector at a time, on a connection of their own. */
#include "client/cli/cli.h"

#include "base/sort.h"
#include "lens/model/model.h"
#include "proto/protocol.h"

#include <pthread.h>
#include <stdlib.h>

enum { MAX_CHAINS = 256, MAX_SECONDS = 3600, KEPT_LATENCIES = 4096 };

struct chain {
    const struct cli *cli;
    pthread_t thread;
    int number;
    double end;
    long requests;
    double *latencies; /* the latest KEPT_LATENCIES */
    lensd_error error;
};

/* Small steps around the stated values, so that no two requests are alike. */
static void propose(const lensd_model_parts *parts, unsigned *seed, double *vector)
{
    for (int p = 0; p < parts->parameter_count; p++) {
        const lensd_parameter *parameter = &parts->parameters[p];
        double width =
            parameter->prior == LENSD_UNIFORM ? parameter->b - parameter->a : parameter->b;
        vector[p] = parameter->stated + 1e-3 * width * rand_r(seed) / RAND_MAX;
    }
}

static void *play(void *argument)
{
    struct chain *chain = argument;
    const struct cli *cli = chain->cli;
    char name[32];
    snprintf(name, sizeof name, "load chain %d", chain->number);
    lensd_client_options connection = cli_client_options(cli);
    lensd_chi2_options options = cli_chi2_options(cli, NULL);
    connection.endpoint = lensd_endpoint(cli->client);
    connection.name = name;
    lensd_client *client = lensd_connect(&connection, &chain->error);
    unsigned seed = (unsigned)chain->number;
    double vector[LENS_MAX_PARAMETERS], gradient[2 * LENS_MAX_PARAMETERS];
    for (double start; client && (start = proto_now()) < chain->end;) {
        lensd_row row;
        propose(cli->parts, &seed, vector);
        if (lensd_finish(lensd_chi2_derivatives(client, cli->model, &options, vector, 1, &row, NULL,
                                                cli->options.gradient ? gradient : NULL, NULL,
                                                &chain->error),
                         NULL, &chain->error) != LENSD_OK)
            break;
        chain->latencies[chain->requests++ % KEPT_LATENCIES] = proto_now() - start;
    }
    lensd_disconnect(client);
    return NULL;
}

static void summarise(const struct cli *cli, const struct chain *chains, int count, double seconds,
                      double *latencies)
{
    double total = 0, slowest = INFINITY, fastest = 0;
    size_t kept = 0;
    for (int i = 0; i < count; i++) {
        double rate = (double)chains[i].requests / seconds;
        total += rate;
        slowest = fmin(slowest, rate);
        fastest = fmax(fastest, rate);
        for (long j = 0; j < chains[i].requests && j < KEPT_LATENCIES; j++)
            latencies[kept++] = chains[i].latencies[j];
    }
    lens_sort(latencies, kept);
    double median = latencies[kept / 2], tail = latencies[kept * 99 / 100];
    if (cli->options.json)
        cli_print_json(json_pack("{si sf sf sf sf sf sf}", "chains", count, "seconds", seconds,
                                 "rows_per_second", total, "slowest_rows_per_second", slowest,
                                 "fastest_rows_per_second", fastest, "latency_p50_seconds", median,
                                 "latency_p99_seconds", tail));
    else
        printf(
            "%d chains for %.1f s: %.0f rows/s in all, from %.0f to %.0f a chain; latency %.3g ms "
            "(median), %.3g ms (99%%)\n",
            count, seconds, total, slowest, fastest, 1e3 * median, 1e3 * tail);
}

bool command_load(struct cli *cli)
{
    double wanted = cli->options.chains.count ? cli->options.chains.values[0] : 8;
    double seconds = cli->options.seconds.count ? cli->options.seconds.values[0] : 5;
    if (!lens_is_index(wanted - 1, MAX_CHAINS) || seconds > MAX_SECONDS)
        return cli_fail(
            cli, &(struct fault){FAULT_LIMIT, "a load is 1 to 256 chains, for at most an hour"});
    if (!cli_connect(cli))
        return false;
    int count = (int)wanted, started = 0;
    struct chain *chains = calloc(count, sizeof *chains);
    double *latencies = calloc((size_t)count * KEPT_LATENCIES, sizeof *latencies),
           start = proto_now();
    for (; chains && latencies && started < count; started++) {
        chains[started] = (struct chain){.cli = cli,
                                         .number = started + 1,
                                         .end = start + seconds,
                                         .latencies = latencies + (size_t)started * KEPT_LATENCIES};
        if (pthread_create(&chains[started].thread, NULL, play, &chains[started]) != 0)
            break;
    }
    bool ok = (chains && latencies && started == count) || cli_fail_memory(cli);
    for (int i = 0; i < started; i++) {
        pthread_join(chains[i].thread, NULL);
        if (chains[i].error.code) {
            cli->error = chains[i].error;
            ok = false;
        }
    }
    if (ok && chains && latencies)
        summarise(cli, chains, count, proto_now() - start, latencies);
    free(chains);
    free(latencies);
    return ok;
}
