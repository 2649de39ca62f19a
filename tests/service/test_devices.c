/* The CUDA engine on the stand-in, through a real daemon and client: choosing it, and losing it. */
#include "service/service.h"

#define STANDIN (LENSD_BINARY_DIR "/lensd-standin")

static lensd_error error;

static void start_with(struct daemon *daemon, const char *variable, const char *value,
                       const char *const *arguments)
{
    *daemon = (struct daemon){.program = STANDIN};
    setenv(variable, value, 1);
    daemon_start(daemon, arguments);
    unsetenv(variable);
}

/* Returns the device that made the last band. */
static const char *check_map(lensd_client *client, int precision)
{
    enum { SIZE = 96, COUNT = 12 };
    static lensd_report report;
    static double values[2 * SIZE * SIZE];
    lensd_map_options options = square_map(SIZE);
    options.precision = precision;
    report = must_finish(
        lensd_gradient(client, example.halos, COUNT, &options, values, NULL, &error), &error);
    struct whole_map exact =
        compute_map(example.engine,
                    (struct lens_map){.grid = {SIZE, SIZE, -50, 50, -50, 50},
                                      .precision = LENS_DOUBLE,
                                      .halos = (struct lens_halo *)example.halos,
                                      .halo_count = COUNT},
                    NULL);
    assert_at_most(
        largest_difference(&(struct whole_map){.values = values, .pixels = exact.pixels}, &exact),
        precision == LENSD_DOUBLE ? 1e-9 : 1e-4);
    whole_map_free(&exact);
    return report.device;
}

static void check_chi2(lensd_client *client, int method)
{
    lensd_map_options grid = square_map(40);
    struct lens_map same = {.grid = {40, 40, -50, 50, -50, 50}};
    lensd_row row;
    lensd_chi2_options options = {sizeof options, method, 0, .grid = &grid};
    lensd_call *call =
        lensd_chi2(client, example.model, &options, example.truth, 1, &row, NULL, &error);
    lensd_report report = must_finish(call, &error);
    assert_near(row.rms,
                compute_chi2(example.engine, example.scene.model, method - LENSD_IMAGE,
                             example.truth, &same, NULL)
                    .rms,
                1e-5);
    assert_string_equal(report.device, "cuda:0");
}

TEST(every_request_is_served_at_every_share)
{
    static const char *const shares[] = {"0", "0.3", "1"};
    for (int i = 0; i < COUNT(shares); i++) {
        struct daemon daemon;
        start_with(&daemon, "STANDIN_EAGER", i == 1 ? "1" : "0",
                   ARGS("--device", "cuda", "--offload", shares[i], "--route", "gpu"));
        lensd_client *client = daemon_client(&daemon);
        for (int precision = 0; precision < 3; precision++) {
            assert_string_equal(check_map(client, precision), "cuda:0");
            check_chi2(client, LENSD_IMAGE + precision);
        }
        assert_true(daemon_status(&daemon, NULL, "offload_share") == strtod(shares[i], NULL));
        assert_at_least(daemon_status(&daemon, "model_store", "on_device"), 1);
        lensd_disconnect(client);
        assert_stops(&daemon);
    }
}

TEST(auto_says_why_it_uses_the_cpu_and_cuda_fails)
{
    static const char *const cases[][3] = {{"STANDIN_DEVICES", "0", "no NVIDIA driver"},
                                           {"STANDIN_CORRUPT", "1", "the self-test failed"}};
    for (int i = 0; i < COUNT(cases); i++) {
        struct daemon daemon;
        start_with(&daemon, cases[i][0], cases[i][1], ARGS("--device", "auto"));
        assert_contains(daemon_log_after(&daemon, "using the CPU: "), cases[i][2]);
        assert_serving(&daemon);
        assert_stops(&daemon);
        setenv(cases[i][0], cases[i][1], 1);
        assert_int_equal(
            reap(spawn(ARGS(STANDIN, "--device", "cuda", "--bind", daemon.endpoint), daemon.log),
                 NULL),
            1);
        assert_int_equal(
            reap(spawn(ARGS(STANDIN, "--device", "cuda", "--self-test"), daemon.log), NULL), 1);
        unsetenv(cases[i][0]);
    }
}

TEST(an_old_driver_is_a_warning_and_a_report_has_timings)
{
    setenv("STANDIN_DEVICES", "0", 1);
    setenv("STANDIN_DRIVER", "12020", 1);
    struct daemon quiet = {.log = scratch("report.log")};
    assert_int_equal(reap(spawn(ARGS(STANDIN, "--quiet", "--report"), quiet.log), NULL), 0);
    unsetenv("STANDIN_DEVICES");
    assert_contains(daemon_log_after(&quiet, "driver is too old"),
                    "CUDA 12.2, and this build needs CUDA 13 (driver 580");
    daemon_log_after(&quiet, "a batch of gradients: rows");
}

TEST(a_lost_device_loses_no_request)
{
    for (int strict = 0; strict < 2; strict++) {
        struct daemon daemon;
        start_with(&daemon, "STANDIN_FAIL_AFTER_KERNEL", "450",
                   ARGS("--device", strict ? "cuda" : "auto"));
        lensd_client *client = daemon_client(&daemon);
        int on_device = 0;
        while (strcmp(check_map(client, LENSD_MIXED), "cuda:0") == 0 && on_device < 40)
            on_device++;
        assert_between(on_device, 1, 20);
        lensd_disconnect(client);
        daemon_log_after(&daemon, "the CPU has taken over");
        if (strict) {
            assert_int_equal(reap(daemon.pid, NULL), 1);
        } else {
            assert_serving(&daemon);
            assert_stops(&daemon);
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_request_is_served_at_every_share),
        cmocka_unit_test(auto_says_why_it_uses_the_cpu_and_cuda_fails),
        cmocka_unit_test(an_old_driver_is_a_warning_and_a_report_has_timings),
        cmocka_unit_test(a_lost_device_loses_no_request),
    };
    return cmocka_run_group_tests(tests, example_open, NULL);
}
