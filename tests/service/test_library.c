/* liblensd against real daemons: pipelining, retrying, restarts, forks and deadlines. */
#include "service/service.h"

#include <stdio.h>

TEST(a_chain_outlives_a_restart_with_the_same_values)
{
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS(CPU, "--bind", "tcp://127.0.0.1:*"));
    struct daemon remote = daemon_over_tcp(&daemon);
    lensd_client *clients[] = {daemon_client(&daemon), daemon_client(&remote)};
    lensd_error error;
    for (int number = 0; number < (SANITIZED ? 6 : 12); number++) {
        double vector[PARAMETERS];
        lensd_row row;
        example_vector(number, vector);
        if (number % 3 == 2) /* so that the request is lost with the daemon */
            suspend(daemon.pid);
        lensd_call *call =
            lensd_chi2(clients[number % 2], example.model, NULL, vector, 1, &row, NULL, &error);
        if (number % 3 == 2) {
            assert_int_equal(lensd_wait(call, 0.05, NULL, &error), LENSD_PENDING);
            daemon_stop(&daemon, SIGKILL);
            daemon_start(&daemon,
                         ARGS(CPU, "--bind", remote.endpoint, "--threads", number % 2 ? "1" : "3"));
        }
        must_finish(call, &error);
        assert_true(row.chi2 == example_chi2(number));
    }
    lensd_disconnect(clients[0]);
    lensd_disconnect(clients[1]);
    assert_stops(&daemon);
}

struct bands {
    struct daemon *daemon;
    int count, next_row, stop_at;
};

static int restart_midway(void *user, const lensd_band *band)
{
    struct bands *bands = user;
    assert_int_equal(band->row, bands->next_row);
    bands->next_row += band->rows;
    if (++bands->count == 1 && bands->daemon) {
        daemon_stop(bands->daemon, SIGKILL);
        daemon_start(bands->daemon, ARGS(CPU));
    }
    return bands->count == bands->stop_at;
}

TEST(a_map_goes_on_after_a_restart_and_can_be_cancelled)
{
    enum { SIZE = 1500 };
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS(CPU));
    lensd_client *client = daemon_client(&daemon);
    struct bands bands = {.daemon = &daemon};
    lensd_map_options options = square_map(SIZE);
    options.on_band = restart_midway;
    options.user = &bands;
    struct whole_map exact =
        compute_map(example.engine,
                    (struct lens_map){.grid = {SIZE, SIZE, -50, 50, -50, 50},
                                      .halos = (struct lens_halo *)example.halos,
                                      .halo_count = 2},
                    NULL);
    double *values = must_alloc(2 * exact.pixels, sizeof *values);
    unsigned char *mask = must_alloc(exact.pixels, 1);
    lensd_error error;
    lensd_report report = must_finish(
        lensd_gradient(client, example.halos, 2, &options, values, mask, &error), &error);
    assert_true(memcmp(values, exact.values, 2 * exact.pixels * sizeof *values) == 0 &&
                memcmp(mask, exact.mask, exact.pixels) == 0);
    assert_near(report.recomputed_fraction, (double)exact.recomputed / (double)exact.pixels, 1e-12);
    assert_true(daemon_status(&daemon, "requests", "gradient") == 1 && bands.next_row == SIZE);

    /* The bands that were on their way must not be taken for the next call's. */
    bands = (struct bands){.stop_at = 2};
    assert_int_equal(
        lensd_finish(lensd_gradient(client, example.halos, 2, &options, NULL, NULL, &error), NULL,
                     &error),
        LENSD_CANCELLED);
    double chi2;
    assert_true(ask_chi2(client, 1, &chi2, &error) == LENSD_OK && chi2 == example_chi2(1) &&
                bands.count == 2);
    daemon_await(&daemon, "memory", "in_flight_bytes", 0, 0);
    free(values);
    free(mask);
    whole_map_free(&exact);
    lensd_disconnect(client);
    assert_stops(&daemon);
}

TEST(pipelined_calls_ride_out_busy_and_eviction)
{
    enum { CALLS = SANITIZED ? 21 : 120 };
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS(CPU, "--max-client-queue", "3", "--max-models", "1"));
    lensd_client *client = daemon_client(&daemon);
    lensd_model *other = must_read(EXAMPLES "cluster/input.par", EXAMPLES "cluster/truth.par");
    static double vectors[CALLS][PARAMETERS];
    lensd_row rows[CALLS];
    lensd_call *calls[CALLS];
    lensd_error error;
    for (int i = 0; i < CALLS; i++) {
        example_vector(i, vectors[i]);
        calls[i] = lensd_chi2(client, i % 10 ? example.model : other, NULL,
                              i % 10 ? vectors[i] : NULL, 1, &rows[i], NULL, &error);
    }
    for (int i = CALLS - 1; i >= 0; i--) {
        must_finish(calls[i], &error);
        assert_near(rows[i].chi2, example_chi2(i % 10 ? i : 0), i % 10 ? 0 : 1e-4);
    }
    assert_at_least(daemon_status(&daemon, "errors", "busy"), 1);
    assert_at_least(daemon_status(&daemon, "model_store", "evictions"), 1);
    lensd_model_destroy(other);
    lensd_disconnect(client);
    assert_stops(&daemon);
}

TEST(long_lists_go_in_parts)
{
    enum { POINTS = 300000 };
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS(CPU));
    lensd_client *client = daemon_client(&daemon);
    double *xy = must_alloc(2 * (size_t)POINTS, sizeof *xy),
           *values = must_alloc(2 * (size_t)POINTS, sizeof *xy);
    for (int i = 0; i < 2 * POINTS; i++)
        xy[i] = i;
    lensd_error error;
    must_finish(lensd_points(client, &(lensd_halo){.profile = 14, .kappa = 0.5}, 1, xy, POINTS,
                             LENSD_DOUBLE, 0, values, &error),
                &error);
    for (int i = 0; i < 2 * POINTS; i++)
        assert_true(values[i] == 0.5 * i);
    assert_true(daemon_status(&daemon, "requests", "points") == 3);
    free(xy);
    free(values);
    lensd_disconnect(client);
    assert_stops(&daemon);
}

TEST(a_client_works_after_fork_and_shares_its_private_daemon)
{
    lensd_error error;
    unsetenv("LENSD_ENDPOINT");
    lensd_client *client = lensd_connect(NULL, &error);
    check(client, "%s", error.message);
    double chi2, expected = example_chi2(2);
    assert_int_equal(ask_chi2(client, 1, &chi2, &error), LENSD_OK);
    pid_t pid = fork();
    if (pid == 0) {
        alarm(60);
        bool right = ask_chi2(client, 2, &chi2, &error) == LENSD_OK && fabs(chi2 - expected) < 1e-4;
        lensd_disconnect(client);
        _exit(!right);
    }
    assert_int_equal(reap(pid, NULL), 0);
    assert_int_equal(ask_chi2(client, 2, &chi2, &error), LENSD_OK);
    char path[160];
    snprintf(path, sizeof path, "%s", lensd_endpoint(client) + 6);
    bool was_private = lensd_is_private(client);
    lensd_disconnect(client);
    *strrchr(path, '/') = '\0';
    assert_int_equal(access(path, F_OK) != 0, was_private);
}

TEST(silence_and_slowness_are_errors)
{
    struct daemon daemon = {0};
    lensd_error error;
    char endpoint[160];
    snprintf(endpoint, sizeof endpoint, "ipc://%s", scratch("nobody.sock"));
    lensd_client *client = lensd_connect(
        &(lensd_client_options){.size = sizeof(lensd_client_options), .endpoint = endpoint},
        &error);
    assert_int_equal(lensd_finish(lensd_ping(client, &error), NULL, &error), LENSD_UNREACHABLE);
    assert_contains(error.message, "nobody.sock");
    lensd_disconnect(client);

    /* Heartbeats keep a long call from being taken for silence, until its deadline. */
    daemon_start(&daemon, ARGS(CPU));
    client = lensd_connect(&(lensd_client_options){.size = sizeof(lensd_client_options),
                                                   .endpoint = daemon.endpoint,
                                                   .timeout = 2,
                                                   .deadline = 3},
                           &error);
    lensd_map_options grid = square_map(30000);
    lensd_chi2_options options = {sizeof options, LENSD_GRID, 0, .grid = &grid};
    lensd_row row;
    assert_int_equal(
        lensd_finish(lensd_chi2(client, example.model, &options, NULL, 1, &row, NULL, &error), NULL,
                     &error),
        LENSD_DEADLINE);
    daemon_await(&daemon, "queue", "requests", 0, 0);
    suspend(daemon.pid);
    assert_int_equal(lensd_finish(lensd_ping(client, &error), NULL, &error), LENSD_UNREACHABLE);
    kill(daemon.pid, SIGCONT);
    must_finish(lensd_ping(client, &error), &error);
    lensd_disconnect(client);
    assert_stops(&daemon);
}

TEST(sigterm_finishes_the_work_in_hand)
{
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS(CPU));
    struct bare bare = bare_connect(&daemon, 60000);
    struct proto_request map = bare_map(1, 2, 1);
    map.credit = map.map.band_rows = 1;
    bare_send(&bare, &map);
    assert_string_equal(bare_receive(&bare).type, "band");
    kill(daemon.pid, SIGTERM);
    daemon_log_after(&daemon, "stopping, with 1 ");
    bare_send(&bare, &map);
    assert_string_equal(bare_receive(&bare).code, "busy");
    bare_send(&bare, &(struct proto_request){.id = 1, .op = OP_CREDIT, .credit = 1});
    assert_string_equal(bare_receive(&bare).type, "band");
    assert_int_equal(reap(daemon.pid, NULL), 0);
    bare_close(&bare);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_chain_outlives_a_restart_with_the_same_values),
        cmocka_unit_test(a_map_goes_on_after_a_restart_and_can_be_cancelled),
        cmocka_unit_test(pipelined_calls_ride_out_busy_and_eviction),
        cmocka_unit_test(long_lists_go_in_parts),
        cmocka_unit_test(a_client_works_after_fork_and_shares_its_private_daemon),
        cmocka_unit_test(silence_and_slowness_are_errors),
        cmocka_unit_test(sigterm_finishes_the_work_in_hand),
    };
    return cmocka_run_group_tests(tests, example_open, NULL);
}
