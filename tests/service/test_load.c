/* Many clients at once, over ipc and loopback TCP. */
#include "service/service.h"

#include <pthread.h>

enum { CLIENTS = 64, KINDS = 40, SIDE = 24, REQUESTS = SANITIZED ? 8192 : 102400, ROUNDS = 4 };

/* The right answers, from this process's engine. */
static double chi2s[KINDS];
static struct whole_map maps[KINDS];

static int count_band(void *user, const lensd_band *band)
{
    *(int *)user += band->rows;
    return 0;
}

/* Four calls of three kinds are under way together. */
static bool four_requests(lensd_client *client, int kind)
{
    double vector[PARAMETERS], values[2 * SIDE * SIDE], xy[] = {kind, 1}, point[2];
    int rows = 0;
    lensd_row row;
    lensd_error error;
    lensd_map_options options = square_map(SIDE);
    options.on_band = count_band;
    options.user = &rows;
    example_vector(kind, vector);
    lensd_halo sheet = {.profile = 14, .kappa = 0.25};
    lensd_call *calls[] = {
        lensd_chi2(client, example.model, NULL, vector, 1, &row, NULL, &error),
        lensd_gradient(client, example.halos + kind, 2, &options, values, NULL, &error),
        lensd_points(client, &sheet, 1, xy, 1, LENSD_DOUBLE, 0, point, &error),
        lensd_ping(client, &error)};
    for (int i = 0; i < 4; i++)
        must_finish(calls[i], &error);
    bool right = row.chi2 == chi2s[kind] && point[0] == 0.25 * kind && rows == SIDE;
    for (int i = 0; i < COUNT(values); i++)
        right = right && values[i] == maps[kind].values[i];
    return right;
}

struct player {
    pthread_t thread;
    lensd_client *client;
    int number, wrong;
};

static void *play(void *argument)
{
    struct player *player = argument;
    for (int i = 0; i < REQUESTS / ROUNDS / CLIENTS / 4; i++)
        player->wrong += !four_requests(player->client, (player->number + i) % KINDS);
    return NULL;
}

TEST(sixty_four_clients_get_right_answers_once_from_flat_memory)
{
    for (int kind = 0; kind < KINDS; kind++) {
        chi2s[kind] = example_chi2(kind);
        maps[kind] =
            compute_map(example.engine,
                        (struct lens_map){.grid = {SIDE, SIDE, -50, 50, -50, 50},
                                          .halos = (struct lens_halo *)example.halos + kind,
                                          .halo_count = 2},
                        NULL);
    }
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS("--device", "cpu", "--bind", "tcp://127.0.0.1:*"));
    struct daemon remote = daemon_over_tcp(&daemon);
    assert_serving(&daemon);
    double before = daemon_status(&daemon, "batches", "rows"), warm = 0;
    struct player players[CLIENTS];
    for (int i = 0; i < CLIENTS; i++)
        players[i] =
            (struct player){.client = daemon_client(i % 2 ? &daemon : &remote), .number = i};
    for (int round = 0; round < ROUNDS; round++) {
        for (int i = 0; i < CLIENTS; i++)
            assert_int_equal(pthread_create(&players[i].thread, NULL, play, &players[i]), 0);
        for (int i = 0; i < CLIENTS; i++) {
            pthread_join(players[i].thread, NULL);
            assert_int_equal(players[i].wrong, 0);
        }
        warm = round ? warm : daemon_status(&daemon, "memory", "resident_bytes");
    }
    assert_at_most(daemon_status(&daemon, "memory", "resident_bytes"),
                   SANITIZED ? INFINITY : warm + (2 << 20));
    double each = REQUESTS / 4.0;
    assert_true(daemon_status(&daemon, "batches", "rows") - before == each);
    assert_true(daemon_status(&daemon, "requests", "gradient") == each);
    assert_at_most(daemon_status(&daemon, "batches", "count"), each / 2); /* they were merged */
    for (int i = 0; i < CLIENTS; i++)
        lensd_disconnect(players[i].client);
    assert_stops(&daemon);
}

/* One client has far more queued than the other, and it is first. Each should get half. */
TEST(engine_time_is_shared_by_client_and_not_by_request)
{
    enum { HOGS = 12, ROWS = SANITIZED ? 500 : 4000 };
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS("--device", "cpu"));
    assert_serving(&daemon);
    lensd_client *hog = daemon_client(&daemon), *chain = daemon_client(&daemon);
    lensd_map_options grid = square_map(20000);
    lensd_chi2_options slow = {sizeof slow, LENSD_GRID, 0, .grid = &grid};
    static double vectors[ROWS][PARAMETERS];
    static lensd_row rows[ROWS], unused[HOGS];
    lensd_call *calls[HOGS];
    lensd_error error;
    for (int i = 0; i < HOGS; i++)
        calls[i] = lensd_chi2(hog, example.model, &slow, NULL, 1, &unused[i], NULL, &error);
    for (int i = 0; i < ROWS; i++)
        example_vector(i % 50, vectors[i]);
    daemon_await(&daemon, "queue", "requests", HOGS, HOGS);
    double before = daemon_status(&daemon, NULL, "engine_seconds");
    lensd_report report = must_finish(
        lensd_chi2(chain, example.model, NULL, vectors[0], ROWS, rows, NULL, &error), &error);
    double share =
        report.compute_seconds / (daemon_status(&daemon, NULL, "engine_seconds") - before);
    if (!SANITIZED) /* or every slice overruns, and the two are served side by side */
        assert_between(share, 0.25, 0.75);
    assert_true(rows[ROWS - 1].chi2 == example_chi2(49));
    assert_true(daemon_status(&daemon, "queue", "requests") == HOGS);
    for (int i = 0; i < HOGS; i++)
        lensd_end(calls[i]);
    lensd_disconnect(hog);
    daemon_await(&daemon, "queue", "requests", 0, 0);
    lensd_disconnect(chain);
    assert_stops(&daemon);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sixty_four_clients_get_right_answers_once_from_flat_memory),
        cmocka_unit_test(engine_time_is_shared_by_client_and_not_by_request),
    };
    return cmocka_run_group_tests(tests, example_open, NULL);
}
