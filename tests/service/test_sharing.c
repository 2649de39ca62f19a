/* One daemon among many users: turns, stalled readers, restarts, and who is who. */
#include "service/service.h"

#include "daemon/cores.h"

#include <sched.h>
#include <stdio.h>
#include <sys/stat.h>
#include <zmq.h>

static lensd_error error;

static void ask(lensd_client *client, int number)
{
    double chi2;
    assert_int_equal(ask_chi2(client, number, &chi2, &error), LENSD_OK);
    assert_true(chi2 == example_chi2(number));
}

/* Bands are counted, and not seconds. With one thread that takes turns, a chain that thinks gets
 * one answer for each band at most. */
TEST(a_chain_that_thinks_is_answered_within_a_band)
{
    enum { BANDS = SANITIZED ? 2 : 12 };
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS(CPU, "--threads", "1"));
    lensd_client *chain = daemon_client(&daemon);
    ask(chain, 0);
    struct bare bare = bare_connect(&daemon, 0);
    struct proto_request map = bare_map(1, 20000, HALOS);
    map.credit = BANDS;
    bare_send(&bare, &map);
    int answers = 0;
    for (int bands = 0; bands < BANDS; answers++) {
        double chi2;
        assert_int_equal(ask_chi2(chain, answers, &chi2, &error), LENSD_OK);
        usleep(2000);
        bands += strcmp(bare_receive(&bare).type, "band") == 0;
    }
    assert_at_least(answers, 3 * BANDS);
    bare_close(&bare);
    lensd_disconnect(chain);
    assert_stops(&daemon);
}

/* Two maps of one connection each. The second has had many bands while the first had no credit. */
TEST(a_map_that_could_not_run_is_owed_nothing)
{
    enum { BANDS = 24 };
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS(CPU, "--threads", "1"));
    struct bare paused = bare_connect(&daemon, PATIENT_MS),
                busy = bare_connect(&daemon, PATIENT_MS);
    struct proto_request map = bare_map(1, 8192, SANITIZED ? 20 : 100);
    map.credit = 1;
    map.map.band_rows = 4;
    bare_send(&paused, &map);
    assert_string_equal(bare_receive(&paused).type, "band");
    map.credit = 2 * BANDS;
    bare_send(&busy, &map);
    for (int i = 0; i < 2 * BANDS; i++)
        assert_string_equal(bare_receive(&busy).type, "band");
    struct proto_request more = {.id = 1, .op = OP_CREDIT, .credit = BANDS};
    bare_send(&busy, &more);
    bare_send(&paused, &more);
    int resumed = 0, meanwhile = 0;
    zmq_pollitem_t items[] = {{paused.socket, -1, ZMQ_POLLIN, 0}, {busy.socket, -1, ZMQ_POLLIN, 0}};
    while (resumed < BANDS && zmq_poll(items, 2, PATIENT_MS) > 0) {
        resumed += items[0].revents && strcmp(bare_receive(&paused).type, "band") == 0;
        meanwhile += items[1].revents && strcmp(bare_receive(&busy).type, "band") == 0;
    }
    assert_at_least(meanwhile, BANDS / 3.0);
    bare_close(&paused);
    bare_close(&busy);
    assert_int_equal(daemon_stop(&daemon, SIGKILL), 128 + SIGKILL);
}

/* A socket that takes one message, and then leaves the rest in the daemon. */
static struct bare connect_as(const struct daemon *daemon, const char *routing_id)
{
    struct bare bare = {.context = zmq_ctx_new()};
    bare.socket = zmq_socket(bare.context, ZMQ_DEALER);
    const int options[][2] = {
        {ZMQ_RCVHWM, 1}, {ZMQ_LINGER, 0}, {ZMQ_RECONNECT_IVL, -1}, {ZMQ_RCVTIMEO, PATIENT_MS}};
    for (int i = 0; i < COUNT(options); i++)
        zmq_setsockopt(bare.socket, options[i][0], &options[i][1], sizeof(int));
    zmq_setsockopt(bare.socket, ZMQ_ROUTING_ID, routing_id, strlen(routing_id));
    assert_int_equal(zmq_connect(bare.socket, daemon->endpoint), 0);
    return bare;
}

static struct bare stall(const struct daemon *daemon)
{
    struct bare bare = connect_as(daemon, "stalled");
    struct proto_request map = bare_map(1, 8192, 1);
    map.credit = PROTO_MAX_CREDIT;
    bare_send(&bare, &map);
    daemon_await(daemon, "memory", "in_flight_bytes", 1 << 20, INFINITY);
    return bare;
}

TEST(a_reader_that_stops_is_logged_and_its_memory_comes_back)
{
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS(CPU, "--stall-timeout", "1"));
    struct bare bare = stall(&daemon);
    daemon_log_after(&daemon, "it is disconnected");
    daemon_await(&daemon, "memory", "in_flight_bytes", 0, 0);
    bare_close(&bare);
    assert_stops(&daemon);
}

TEST(a_stopping_daemon_serves_chains_and_does_not_wait_for_a_stalled_map)
{
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS(CPU, "--drain-timeout", "1e5", "--stall-timeout", "1e5"));
    lensd_client *chain = daemon_client(&daemon);
    ask(chain, 0);
    struct bare bare = stall(&daemon);
    kill(daemon.pid, SIGTERM);
    daemon_log_after(&daemon, "stopping, with 1 ");
    ask(chain, 1);
    assert_int_equal(reap(daemon.pid, NULL), 0);
    bare_close(&bare);
    lensd_disconnect(chain);
}

TEST(pipelined_requests_hold_two_messages_a_connection)
{
    enum { CONNECTIONS = 4, EACH = 12, MB = 16 };
    if (SANITIZED)
        skip();
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS(CPU, "--max-memory", "64"));
    double *zeros = must_alloc(MB << 20, 1);
    struct proto_request request = {
        .op = OP_POINTS, .values = zeros, .value_count = (MB << 20) / sizeof *zeros};
    struct bare bares[CONNECTIONS];
    for (int i = 0; i < CONNECTIONS; i++) {
        bares[i] = bare_connect(&daemon, PATIENT_MS);
        bare_send(&bares[i], &(struct proto_request){.op = OP_PING});
        bare_receive(&bares[i]);
    }
    suspend(daemon.pid);
    for (int i = 0; i < CONNECTIONS * EACH; i++)
        bare_send(&bares[i % CONNECTIONS], &request);
    kill(daemon.pid, SIGCONT);
    daemon_await(&daemon, "requests", "points", CONNECTIONS * EACH, INFINITY);
    assert_at_most(daemon_status(&daemon, "memory", "peak_bytes") / (1 << 20),
                   64 + (2 * CONNECTIONS + 2) * MB + 30);
    for (int i = 0; i < CONNECTIONS; i++)
        bare_close(&bares[i]);
    free(zeros);
    assert_stops(&daemon);
}

TEST(a_routing_id_in_use_is_handed_over_without_its_replies)
{
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS(CPU));
    struct bare first = connect_as(&daemon, "mine");
    struct proto_request map = bare_map(1, 64, 1);
    map.credit = map.map.band_rows = 1;
    bare_send(&first, &map);
    assert_string_equal(bare_receive(&first).type, "band");
    struct bare second = connect_as(&daemon, "mine");
    bare_send(&second, &(struct proto_request){
                           .id = 1, .op = OP_POINTS, .values = (double[]){1, 2}, .value_count = 2});
    assert_string_equal(bare_receive(&second).type, "result");
    assert_true(daemon_status(&daemon, "queue", "requests") == 0);
    bare_close(&first);
    bare_close(&second);
    assert_stops(&daemon);
}

static int threads_with(const char *variable, const char *value, cpu_set_t *cores)
{
    struct daemon daemon = {0};
    setenv(variable, value, 1);
    daemon_start(&daemon, ARGS(CPU));
    unsetenv(variable);
    assert_serving(&daemon);
    int threads = (int)daemon_status(&daemon, NULL, "threads");
    assert_int_equal(sched_getaffinity(daemon.pid, sizeof *cores, cores), 0);
    assert_stops(&daemon);
    return threads;
}

TEST(threads_follow_the_environment_and_are_never_pinned)
{
    cpu_set_t ours, theirs;
    sched_getaffinity(0, sizeof ours, &ours);
    assert_int_equal(threads_with("OMP_NUM_THREADS", "1", &theirs), 1);
    static const char *const bindings[][2] = {{"OMP_PROC_BIND", "true"}, {"OMP_PLACES", "threads"}};
    for (int i = 0; i < COUNT(bindings); i++) {
        assert_int_equal(threads_with(bindings[i][0], bindings[i][1], &theirs),
                         cores_default_threads());
        assert_true(CPU_EQUAL(&ours, &theirs));
    }
}

TEST(the_tightest_quota_of_any_cgroup_counts)
{
    static const char *const folders[] = {"g", "g/a", "g/a/b", "g/cpu,cpuacct",
                                          "g/cpu,cpuacct/job"};
    for (int i = 0; i < COUNT(folders); i++)
        mkdir(scratch(folders[i]), 0700);
    scratch_file("g/a/cpu.max", "250000 100000\n");
    scratch_file("g/a/b/cpu.max", "max 100000\n");
    scratch_file("g/cpu,cpuacct/cpu.cfs_quota_us", "-1\n");
    scratch_file("g/cpu,cpuacct/job/cpu.cfs_quota_us", "150000\n");
    scratch_file("g/cpu,cpuacct/job/cpu.cfs_period_us", "50000\n");
    assert_true(cores_quota(scratch_file("list", "0::/a/b\n"), scratch("g")) == 2.5);
    assert_true(
        cores_quota(scratch_file("list", "4:memory:/a\n3:cpu,cpuacct:/job\n"), scratch("g")) == 3);
    assert_true(isinf(cores_quota(scratch_file("list", "0::/\n"), scratch("g"))));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_chain_that_thinks_is_answered_within_a_band),
        cmocka_unit_test(a_map_that_could_not_run_is_owed_nothing),
        cmocka_unit_test(a_reader_that_stops_is_logged_and_its_memory_comes_back),
        cmocka_unit_test(a_stopping_daemon_serves_chains_and_does_not_wait_for_a_stalled_map),
        cmocka_unit_test(pipelined_requests_hold_two_messages_a_connection),
        cmocka_unit_test(a_routing_id_in_use_is_handed_over_without_its_replies),
        cmocka_unit_test(threads_follow_the_environment_and_are_never_pinned),
        cmocka_unit_test(the_tightest_quota_of_any_cgroup_counts),
    };
    return cmocka_run_group_tests(tests, example_open, NULL);
}
