/* The daemon over ipc: chains against a batch, chains beside a map, and ZeroMQ's own floor. */
#include "bench/bench.h"

#include "base/sort.h"
#include "support/process.h"

#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <zmq.h>

enum { VECTORS = 8192, CHAINS = 8, MOST_TIMES = 1 << 16, MAP_BANDS = 173 };

struct service {
    struct bench *bench;
    struct daemon daemon;
    lensd_client *client;
    lensd_model *model;
    double *vectors;
    atomic_bool stop;
    int think; /* microseconds between an answer and the next request */
};

struct chain {
    struct service *service;
    pthread_t thread;
    int first, count;
    double *times;
};

static double ask(struct service *service, lensd_client *client, int first, int rows,
                  lensd_row *results)
{
    lensd_error error;
    const double *vector =
        service->vectors + (size_t)first * service->bench->free.model->parameter_count;
    double start = proto_now();
    must_finish(lensd_chi2(client, service->model, NULL, vector, rows, results, NULL, &error),
                &error);
    return proto_now() - start;
}

static void *run_chain(void *argument)
{
    struct chain *chain = argument;
    lensd_client *client = daemon_client(&chain->service->daemon);
    lensd_row row;
    for (; !chain->service->stop && chain->count < MOST_TIMES; chain->count++) {
        chain->times[chain->count] =
            ask(chain->service, client, (chain->first + chain->count) % VECTORS, 1, &row);
        if (chain->service->think)
            usleep(chain->service->think);
    }
    lensd_disconnect(client);
    return NULL;
}

static void start_chains(struct service *service, struct chain *chains, int count)
{
    service->stop = false;
    for (int i = 0; i < count; i++) {
        chains[i] = (struct chain){
            .service = service, .first = 1000 * i, .times = must_alloc(MOST_TIMES, sizeof(double))};
        must(pthread_create(&chains[i].thread, NULL, run_chain, &chains[i]) == 0, NULL);
    }
}

static double percentile(double *times, int count, int percent)
{
    lens_sort(times, count);
    return times[count * percent / 100];
}

static void time_chains(struct service *service)
{
    static lensd_row results[VECTORS];
    double batch = 0, together = 0, fairness = 0;
    for (int run = 0; run < service->bench->repeats; run++) {
        batch = fmax(batch, VECTORS / ask(service, service->client, 0, VECTORS, results));
        struct chain chains[CHAINS];
        double start = proto_now(), total = 0, least = INFINITY, most = 0;
        start_chains(service, chains, CHAINS);
        sleep(2);
        service->stop = true;
        for (int i = 0; i < CHAINS; i++) {
            pthread_join(chains[i].thread, NULL);
            total += chains[i].count;
            least = fmin(least, chains[i].count);
            most = fmax(most, chains[i].count);
            free(chains[i].times);
        }
        together = fmax(together, total / (proto_now() - start));
        fairness = run ? fmin(fairness, least / most) : least / most;
    }
    report(service->bench, "one large batch, rows a second", batch, NULL, 0);
    report(service->bench, "eight chains of single vectors, times that", together / batch,
           ">=", 0.75);
    report(service->bench, "the slowest chain, times the fastest", fairness, ">=", 0.8);
}

/* The seconds until the last band, which is then dropped. */
static double time_paper_map(const struct service *service, int halos, double *compute_seconds)
{
    lensd_error error;
    lensd_map_options options = {.size = sizeof options,
                                 .nx = 6730,
                                 .ny = 6730,
                                 .field = {-100.935, 100.935, -100.935, 100.935}};
    double start = proto_now();
    lensd_call *call = lensd_gradient(service->client, (lensd_halo *)service->bench->paper.halos,
                                      halos, &options, NULL, NULL, &error);
    *compute_seconds = must_finish(call, &error).compute_seconds;
    return proto_now() - start;
}

/* Waits for a call meanwhile, if there is one. */
static double chain_rate(struct service *service, lensd_call *beside)
{
    struct chain chain;
    lensd_error error;
    double start = proto_now();
    start_chains(service, &chain, 1);
    if (beside)
        must(lensd_wait(beside, 1.5, NULL, &error) == LENSD_PENDING,
             &(struct fault){.message = "the long call ended"});
    else
        usleep(1500000);
    service->stop = true;
    pthread_join(chain.thread, NULL);
    double rate = chain.count / (proto_now() - start);
    lensd_end(beside);
    free(chain.times);
    return rate;
}

static void time_thinking_chains(struct service *service)
{
    enum { ROWS = 200000 };
    static const int thinks[] = {0, 500, 2000, 20000};
    const struct scene *paper = &service->bench->paper;
    double *vectors = bench_vectors(service->bench, ROWS);
    lensd_row *rows = must_alloc(ROWS, sizeof *rows);
    lensd_map_options options = {
        .size = sizeof options, .nx = 30000, .ny = 30000, .field = {-100, 100, -100, 100}};
    lensd_error error;
    for (size_t i = 0; i < sizeof thinks / sizeof *thinks; i++) {
        service->think = thinks[i];
        double alone = chain_rate(service, NULL);
        for (int batch = 0; batch < 2; batch++) {
            char what[80];
            lensd_call *call = batch ? lensd_chi2(service->client, service->model, NULL, vectors,
                                                  ROWS, rows, NULL, &error)
                                     : lensd_gradient(service->client, (lensd_halo *)paper->halos,
                                                      paper->count, &options, NULL, NULL, &error);
            snprintf(what, sizeof what, "thinking %g ms beside a %s, times its %.0f a second alone",
                     thinks[i] / 1e3, batch ? "batch" : "map", alone);
            report(service->bench, what, chain_rate(service, call) / alone, ">=", 0.5);
            daemon_await(&service->daemon, "queue", "requests", 0, 0);
        }
    }
    service->think = 0;
    free(vectors);
    free(rows);
}

/* As under systemd, the next daemon starts when this one has gone. */
static void time_restart(struct service *service, const char *const *arguments)
{
    lensd_error error;
    pid_t reader =
        spawn(ARGS(LENSCTL, "--endpoint", service->daemon.endpoint, "gradient",
                   (EXAMPLES "paper-cluster.par"), "--size", "6730", "-o", scratch("stalled.fits")),
              scratch("stalled.log"));
    daemon_await(&service->daemon, "queue", "requests", 1, 1);
    suspend(reader);
    struct chain chain;
    service->think = 2000;
    start_chains(service, &chain, 1);
    usleep(500000);
    bench_stop_daemon(service->bench, &service->daemon);
    daemon_start(&service->daemon, arguments);
    must_finish(lensd_ping(service->client, &error), &error);
    usleep(500000);
    service->stop = true;
    pthread_join(chain.thread, NULL);
    lens_sort(chain.times, chain.count);
    report(service->bench, "a chain's longest wait in a restart with a stalled map, seconds",
           chain.times[chain.count - 1], "<=", 1);
    kill(reader, SIGKILL);
    reap(reader, NULL);
    free(chain.times);
}

/* A ROUTER that echoes a short message, and answers an empty one with a band's worth of bytes. */
int bare_server(const char *endpoint)
{
    void *band = memset(must_alloc(LENS_BAND_BYTES, 1), 1, LENS_BAND_BYTES);
    void *socket = zmq_socket(zmq_ctx_new(), ZMQ_ROUTER);
    char id[256], text[256];
    for (int size = zmq_bind(socket, endpoint); size >= 0;) {
        int id_size = zmq_recv(socket, id, sizeof id, 0);
        size = zmq_recv(socket, text, sizeof text, 0);
        zmq_send(socket, id, id_size, ZMQ_SNDMORE);
        if (size == 0)
            zmq_send_const(socket, band, LENS_BAND_BYTES, 0);
        else
            zmq_send(socket, text, size, 0);
    }
    free(band);
    return 1;
}

static double bare_transfer(void *socket)
{
    double start = proto_now();
    for (int asked = 0, received = 0; received < MAP_BANDS; received++) {
        for (; asked < lens_min(received + 4, MAP_BANDS); asked++)
            zmq_send(socket, "", 0, 0);
        zmq_msg_t band;
        zmq_msg_init(&band);
        zmq_msg_recv(&band, socket, 0);
        zmq_msg_close(&band);
    }
    return proto_now() - start;
}

static void time_round_trips(struct service *service, void *socket)
{
    enum { TRIPS = 6000, RUN = 200 };
    static double times[3][TRIPS];
    const lensd_halo *halo = (lensd_halo *)service->bench->paper.halos;
    double point[2] = {1, 2}, gradient[2];
    char text[64] = "";
    lensd_error error;
    for (int i = 0; i < 3 * TRIPS; i++) {
        int kind = i / RUN % 3;
        double start = proto_now();
        if (kind == 0) {
            zmq_send(socket, text, sizeof text, 0);
            zmq_recv(socket, text, sizeof text, 0);
        } else {
            must_finish(kind == 1 ? lensd_ping(service->client, &error)
                                  : lensd_points(service->client, halo, 1, point, 1, LENSD_DOUBLE,
                                                 0, gradient, &error),
                        &error);
        }
        times[kind][i / (3 * RUN) * RUN + i % RUN] = proto_now() - start;
    }
    double echo = percentile(times[0], TRIPS, 50);
    report(service->bench, "a bare ZeroMQ echo, microseconds", 1e6 * echo, NULL, 0);
    report(service->bench, "a ping, times that", percentile(times[1], TRIPS, 50) / echo, "<=", 2);
    report(service->bench, "one halo at one point, through the engine, times that",
           percentile(times[2], TRIPS, 50) / echo, "<=", 2);
}

static void time_delivery(struct service *service, void *socket)
{
    struct bench *bench = service->bench;
    struct lens_map map = {
        .grid = PAPER_GRID, .halos = bench->paper.halos, .halo_count = bench->paper.count};
    double bare = INFINITY, delivered = INFINITY, computed = INFINITY, unused;
    for (int run = 0; run < bench->repeats; run++) {
        bare = fmin(bare, bare_transfer(socket));
        delivered = fmin(delivered, time_paper_map(service, bench->paper.count, &unused));
        computed = fmin(computed, time_map(bench->engine, &map, 1, NULL));
    }
    report(bench, "a bare ZeroMQ transfer of 725 MB, seconds", bare, NULL, 0);
    report(bench, "what delivering the paper's map adds to computing it, times that",
           (delivered - computed) / bare, "<=", 1.5);
}

void bench_service(struct bench *bench)
{
    char threads[16], endpoint[128];
    struct service service = {.bench = bench,
                              .model = public_model(bench->free.model),
                              .vectors = bench_vectors(bench, VECTORS)};
    printf("\nThe service over ipc, with %s; clients share the daemon's cores\n", bench->name);
    snprintf(threads, sizeof threads, "%d", bench->threads);
    const char *const *arguments =
        ARGS("--device", bench->device, "--threads", threads, "--isa", bench->isa);
    daemon_start(&service.daemon, arguments);
    service.client = daemon_client(&service.daemon);
    time_chains(&service);
    time_thinking_chains(&service);

    snprintf(endpoint, sizeof endpoint, "ipc://%s", scratch("bare.sock"));
    pid_t bare = spawn(ARGS("/proc/self/exe", "bare-server", endpoint), service.daemon.log);
    void *context = zmq_ctx_new(), *socket = zmq_socket(context, ZMQ_DEALER);
    must(zmq_connect(socket, endpoint) == 0, NULL);
    time_round_trips(&service, socket);
    time_delivery(&service, socket);
    zmq_close(socket);
    zmq_ctx_term(context);
    kill(bare, SIGTERM);
    reap(bare, NULL);
    time_restart(&service, arguments);

    lensd_disconnect(service.client);
    bench_stop_daemon(bench, &service.daemon);
    lensd_model_destroy(service.model);
    free(service.vectors);
}
