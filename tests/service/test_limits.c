/* Bad messages, limits, and clients that misbehave. The daemon answers, and serves the next. */
#include "service/service.h"

#include "proto/model_codec.h"

#include <stdio.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>

enum { PROMPT_MS = SANITIZED ? 30000 : 1000 };

static void expect_error(struct bare *bare, const char *code, const char *cause)
{
    struct bare_reply reply = bare_receive(bare);
    check(strcmp(reply.code, code) == 0 && strstr(reply.message, cause),
          "expected %s (%s), but got '%s %s: %s'", code, cause, reply.type, reply.code,
          reply.message);
}

static void refuse(struct bare *bare, struct proto_request request, const char *code,
                   const char *cause)
{
    bare_send(bare, &request);
    expect_error(bare, code, cause);
}

#define FRAME(literal)                                                                             \
    {                                                                                              \
        literal, sizeof(literal) - 1                                                               \
    }

TEST(malformed_messages_are_answered)
{
    static const struct {
        struct proto_frame frame;
        const char *code, *cause;
    } cases[] = {
        {FRAME(""), "malformed", "no header"},
        {FRAME("hello"), "malformed", "MessagePack"},
        {FRAME("\xdd\xff\xff\xff\xff"), "malformed", "MessagePack"},
        {FRAME("\x91\x01"), "malformed", "not a map"},
        {FRAME("\x80"), "malformed", "version is missing"},
        {FRAME("\x81\xa7version\x7f"), "unsupported", "version is 127"},
        {FRAME("\x82\xa7version\x01\xa2op\xa3x\n\xff"), "unsupported", "op is 'x?"},
        {FRAME("\x82\xa7version\x01\xa2op\xa8gradient"), "malformed", "size is missing"},
        {FRAME("\x82\xa7version\x01\xa2op\xa6points"), "malformed", "takes 2 frames"},
    };
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS("--device", "cpu"));
    struct bare bare = bare_connect(&daemon, PATIENT_MS);
    for (int i = 0; i < COUNT(cases); i++) {
        bare_send_frames(&bare, &cases[i].frame, 1);
        expect_error(&bare, cases[i].code, cases[i].cause);
    }
    struct proto_frame many[100] = {FRAME("\x82\xa7version\x01\xa2op\xa4ping")};
    bare_send_frames(&bare, many, COUNT(many));
    expect_error(&bare, "malformed", "has 99");

    struct lens_halo halo = {81, 0, 0, 0.1, 0, 5, 4, 900, 0, 0};
    struct proto_request request = bare_map(1, 8, 1);
    request.map.halos = &halo;
    refuse(&bare, request, "invalid", "halos[0]: cut_radius");
    halo.x = NAN;
    refuse(&bare, request, "invalid", "halos[0]: x_centre");
    request = bare_map(2, 8, 1);
    request.map.grid.xmax = -60;
    refuse(&bare, request, "invalid", "xmax");
    refuse(&bare,
           (struct proto_request){
               .op = OP_POINTS, .values = (double[]){0, INFINITY}, .value_count = 2},
           "invalid", "points[0]");
    refuse(&bare, (struct proto_request){.op = OP_CHI2, .model = "none", .count = 1},
           "unknown_model", "none");
    bare_close(&bare);
    assert_serving(&daemon);
    assert_stops(&daemon);
}

static void load(struct bare *bare, const struct lens_model *model, char hash[PROTO_HASH_BYTES])
{
    struct proto_writer encoded;
    assert_true(proto_model_encode(model, &encoded));
    struct proto_request request = {.op = OP_LOAD, .description = {encoded.data, encoded.size}};
    proto_model_hash(request.description, hash);
    bare_send(bare, &request);
    proto_writer_free(&encoded);
}

static void refuse_large_models(struct bare *bare, const struct lens_halo *halos)
{
    static const double places[LENS_MAX_FAMILY + 1][2];
    char hash[PROTO_HASH_BYTES];
    const struct {
        int halos, families, size, parameters;
        const char *cause;
    } cases[] = {{1, 1, LENS_MAX_FAMILY + 1, 0, "256 images"},
                 {1, LENS_MAX_EFFICIENCIES + 1, 1, 0, "families has 4097"},
                 {1, 400, 251, 0, "images has 100400"},
                 {50000, 1, 201, 0, "halos times"},
                 {1, 1, 2, LENS_MAX_PARAMETERS + 1, "parameters has 4097"},
                 {120000, 1, 2, 0, "max-model-memory"}};
    for (int i = 0; i < COUNT(cases); i++) {
        struct scene scene = scene_of(halos, cases[i].halos);
        for (int family = 0; family < cases[i].families; family++)
            scene_add_family(&scene, 2, places, cases[i].size, 1);
        for (int p = 0; p < cases[i].parameters; p++)
            assert_true(lens_model_add_parameter(
                &scene.cluster.model, &(struct lens_parameter){"p", PRIOR_UNIFORM, 0, 1}));
        load(bare, &scene.cluster.model, hash);
        expect_error(bare, "limit", cases[i].cause);
        scene_free(&scene);
    }
}

TEST(each_limit_is_refused_promptly_under_a_memory_cap)
{
    enum { MANY = PROTO_MAX_REQUEST / sizeof(struct lens_halo) + 1 };
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS("--device", "cpu", "--threads", "2", "--max-model-memory", "16",
                               "--max-client-memory", "100"));
    if (!SANITIZED)
        assert_int_equal(
            prlimit(daemon.pid, RLIMIT_DATA, &(struct rlimit){400 << 20, 400 << 20}, NULL), 0);
    struct bare bare = bare_connect(&daemon, PROMPT_MS);
    struct lens_halo *halos = must_alloc(MANY, sizeof *halos);
    double *zeros = must_alloc(PROTO_MAX_REQUEST / sizeof(double), sizeof *zeros);
    for (int h = 0; h < MANY; h++)
        halos[h] = (struct lens_halo){.profile = 1, .v_disp = 10};

    refuse(&bare, bare_map(1, LENS_MAX_SIDE + 1, 1), "limit", "65537");
    struct proto_request map = bare_map(2, 2, LENS_MAX_HALOS + 1);
    map.map.halos = halos;
    refuse(&bare, map, "limit", "200001 halos");
    map.map.halo_count = LENS_MAX_HALOS;
    refuse(&bare, map, "limit", "max-client-memory");
    map.map.halo_count = MANY;
    refuse(&bare, map, "limit", "the request has");
    map = bare_map(3, 2, 1);
    map.map.efficiencies = zeros;
    map.map.efficiency_count = LENS_MAX_EFFICIENCIES + 1;
    refuse(&bare, map, "limit", "efficiencies has");
    map.map.efficiency_count = PROTO_MAX_HEADER / 8;
    refuse(&bare, map, "limit", "the header has");
    refuse(&bare,
           (struct proto_request){
               .op = OP_POINTS, .values = zeros, .value_count = 2 * PROTO_MAX_POINTS + 2},
           "limit", "points are more");
    refuse_large_models(&bare, halos);

    struct proto_request rows = {.op = OP_CHI2, .count = PROTO_MAX_ROWS + 1, .values = zeros};
    load(&bare, &example.scene.cluster.model, rows.model);
    assert_string_equal(bare_receive(&bare).type, "result");
    refuse(&bare, rows, "limit", "rows is");
    rows.count = 20000;
    rows.value_count = (size_t)rows.count * PARAMETERS;
    rows.chi2.details = true;
    refuse(&bare, rows, "limit", "the reply would have");
    /* A few hundred bytes that ask for days of work. */
    rows = (struct proto_request){.op = OP_CHI2,
                                  .count = 4,
                                  .values = zeros,
                                  .value_count = 4 * (size_t)PARAMETERS,
                                  .chi2.method = LENS_CHI2_GRID,
                                  .map = bare_map(0, LENS_MAX_SIDE, 0).map,
                                  .has_field = true};
    memcpy(rows.model, lensd_model_hash(example.model), sizeof rows.model);
    refuse(&bare, rows, "limit", "max-work");
    free(halos);
    free(zeros);
    bare_close(&bare);
    assert_serving(&daemon);
    assert_stops(&daemon);
}

TEST(the_promised_sizes_are_served)
{
    enum { MANY = 100000 };
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS("--device", "cpu"));
    struct bare bare = bare_connect(&daemon, PATIENT_MS);
    struct proto_request request = bare_map(1, 32768, HALOS);
    request.credit = 1;
    bare_send(&bare, &request);
    assert_string_equal(bare_receive(&bare).type, "band");
    struct lens_halo *halos = must_alloc(MANY, sizeof *halos);
    for (int h = 0; h < MANY; h++)
        halos[h] = (struct lens_halo){.profile = 1, .x = 1e-3 * h, .v_disp = 10};
    request = bare_map(2, 8192, MANY);
    request.map.halos = halos;
    request.credit = 1;
    bare_send(&bare, &request);
    struct bare_reply reply = bare_receive(&bare);
    assert_true(reply.id == 2 && strcmp(reply.type, "band") == 0);
    free(halos);
    for (uint64_t id = 1; id <= 2; id++)
        refuse(&bare, (struct proto_request){.id = id, .op = OP_CANCEL}, "cancelled", "cancelled");
    bare_close(&bare);
    assert_stops(&daemon);
}

TEST(full_queues_are_busy_and_idle_maps_end)
{
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS("--device", "cpu", "--max-client-queue", "2", "--max-queue", "3",
                               "--stall-timeout", "4"));
    struct bare first = bare_connect(&daemon, PATIENT_MS),
                second = bare_connect(&daemon, PATIENT_MS);
    struct proto_request waiting = bare_map(1, 64, 1);
    waiting.credit = waiting.map.band_rows = 1;
    for (int i = 0; i < 3; i++) {
        bare_send(i < 2 ? &first : &second, &waiting);
        assert_string_equal(bare_receive(i < 2 ? &first : &second).type, "band");
    }
    refuse(&first, waiting, "busy", "max-client-queue");
    refuse(&second, waiting, "busy", "max-queue");
    expect_error(&second, "deadline", "stall-timeout");
    waiting.deadline = 0.2;
    waiting.id = 9;
    bare_send(&second, &waiting);
    while (strcmp(bare_receive(&second).code, "deadline") != 0)
        continue;
    assert_true(daemon_status(&daemon, "queue", "requests") == 0);
    bare_close(&first);
    bare_close(&second);
    assert_stops(&daemon);
}

static pid_t start_endless_map(const struct daemon *daemon)
{
    pid_t pid = fork();
    if (pid == 0) {
        /* Reads for minutes, and keeps nothing. */
        lensd_error error;
        lensd_map_options options = square_map(LENS_MAX_SIDE);
        lensd_halo halo = {.profile = 1, .v_disp = 900};
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        alarm(120);
        _exit(lensd_finish(
            lensd_gradient(daemon_client(daemon), &halo, 1, &options, NULL, NULL, &error), NULL,
            &error));
    }
    return pid;
}

TEST(killed_stopped_and_flooding_clients_hold_up_nobody)
{
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS("--device", "cpu", "--max-client-memory", "40"));
    pid_t readers[3];
    for (int i = 0; i < COUNT(readers); i++)
        readers[i] = start_endless_map(&daemon);
    daemon_await(&daemon, "queue", "requests", 3, 3);
    daemon_await(&daemon, "requests", "credit", 10, INFINITY);
    kill(readers[0], SIGKILL);
    kill(readers[1], SIGSTOP);
    kill(readers[2], SIGSTOP);
    daemon_await(&daemon, "queue", "requests", 2, 2);
    assert_serving(&daemon);

    /* This one grants all the credit that it can, and reads nothing. */
    struct bare flood = bare_connect(&daemon, PATIENT_MS);
    struct proto_request greedy = bare_map(1, 8192, 1);
    greedy.credit = PROTO_MAX_CREDIT;
    for (int i = 0; i < 20000; i++) {
        bare_send(&flood, i % 2 ? &greedy : &(struct proto_request){.op = OP_STATUS});
        if (i % 5000 == 0)
            assert_serving(&daemon);
    }
    daemon_await(&daemon, "requests", "gradient", 10003, INFINITY);
    assert_at_least(daemon_status(&daemon, "errors", "busy"), 100);
    assert_at_most(daemon_status(&daemon, "memory", "in_flight_bytes"), 70 << 20);
    assert_at_most(daemon_status(&daemon, "memory", "peak_bytes"),
                   SANITIZED ? INFINITY : 120 << 20);
    assert_serving(&daemon);

    bare_close(&flood);
    for (int i = 0; i < COUNT(readers); i++) {
        kill(readers[i], SIGKILL);
        reap(readers[i], NULL);
    }
    daemon_await(&daemon, "memory", "in_flight_bytes", 0, 0);
    assert_stops(&daemon);
}

TEST(a_live_socket_or_a_file_is_never_taken)
{
    struct daemon daemon = {0};
    char endpoint[160];
    daemon_start(&daemon, ARGS("--device", "cpu", "--socket-mode", "0600"));
    struct stat status;
    assert_true(stat(daemon.endpoint + 6, &status) == 0 && (status.st_mode & 0777) == 0600);
    for (int lock_is_gone = 0; lock_is_gone < 2; lock_is_gone++) {
        assert_int_equal(
            reap(spawn(ARGS(LENSD, "--device", "cpu", "--bind", daemon.endpoint), daemon.log),
                 NULL),
            1);
        daemon_log_after(&daemon,
                         lock_is_gone ? "in use by another program" : "in use by another daemon");
        snprintf(endpoint, sizeof endpoint, "%s.lock", daemon.endpoint + 6);
        unlink(endpoint);
    }
    snprintf(endpoint, sizeof endpoint, "ipc://%s", scratch_file("thesis.txt", "precious"));
    assert_int_equal(
        reap(spawn(ARGS(LENSD, "--device", "cpu", "--bind", endpoint), daemon.log), NULL), 1);
    assert_true(stat(endpoint + 6, &status) == 0 && status.st_size == 8);
    assert_serving(&daemon);
    assert_stops(&daemon);
    assert_int_not_equal(access(daemon.endpoint + 6, F_OK), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(malformed_messages_are_answered),
        cmocka_unit_test(each_limit_is_refused_promptly_under_a_memory_cap),
        cmocka_unit_test(the_promised_sizes_are_served),
        cmocka_unit_test(full_queues_are_busy_and_idle_maps_end),
        cmocka_unit_test(killed_stopped_and_flooding_clients_hold_up_nobody),
        cmocka_unit_test(a_live_socket_or_a_file_is_never_taken),
    };
    return cmocka_run_group_tests(tests, example_open, NULL);
}
