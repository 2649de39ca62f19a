/* Who is served: CURVE keys, their list, and addresses that other machines could reach. */
#include "service/service.h"

#include "proto/keys.h"

#include <stdio.h>
#include <sys/stat.h>

static lensd_error error;

static const char *key_file(const char *name, const char *ending)
{
    char file[32];
    snprintf(file, sizeof file, "%s.%s", name, ending);
    return scratch(file);
}

static lensd_client *client_with(const struct daemon *remote, const char *name, const char *server)
{
    lensd_client_options options = {.size = sizeof options,
                                    .endpoint = remote->endpoint,
                                    .timeout = 60,
                                    .key = name ? key_file(name, "key") : NULL,
                                    .server_key = name ? key_file(server, "pub") : NULL};
    return lensd_connect(&options, &error);
}

static int ping(lensd_client *client)
{
    return lensd_finish(lensd_ping(client, &error), NULL, &error);
}

static void assert_refused(const struct daemon *remote, const char *name, const char *server)
{
    lensd_client *client = client_with(remote, name, server);
    for (int again = 0; again < 2; again++) {
        assert_int_equal(ping(client), LENSD_DENIED);
        assert_contains(error.message, "authentication failed");
    }
    lensd_disconnect(client);
}

static const char *allow(const char *const *names)
{
    char list[512] = "# the lab\n";
    for (; *names; names++) {
        struct proto_key key;
        struct fault fault;
        char digits[KEY_TEXT_BYTES];
        must(proto_key_read_public(key_file(*names, "pub"), &key, &fault), &fault);
        proto_key_format(&key, digits);
        snprintf(list + strlen(list), sizeof list - strlen(list), "%s %s\n", digits, *names);
    }
    return scratch_file("clients", list);
}

TEST(keys_are_written_safely)
{
    const char *names[] = {"server", "first", "second", "stranger"};
    struct stat status;
    for (int i = 0; i < COUNT(names); i++)
        assert_int_equal(lensd_keygen(scratch(names[i]), &error), LENSD_OK);
    assert_true(stat(key_file("first", "key"), &status) == 0 && (status.st_mode & 0777) == 0600);
    assert_int_equal(lensd_keygen(scratch("first"), &error), LENSD_FILE);

    struct daemon nowhere = {.endpoint = "tcp://127.0.0.1:unused"};
    chmod(key_file("stranger", "key"), 0644);
    assert_null(client_with(&nowhere, "stranger", "server"));
    assert_contains(error.message, "every user can read");
    chmod(key_file("stranger", "key"), 0600);
    struct proto_key_list list;
    struct fault fault;
    assert_false(proto_keys_read(key_file("first", "key"), &list, &fault));
    assert_contains(fault.message, "first.key:1: this is a secret key");
}

TEST(only_listed_keys_are_served)
{
    struct daemon daemon = {0};
    daemon_start(&daemon,
                 ARGS("--device", "cpu", "--bind", "tcp://127.0.0.1:*", "--secret-key",
                      key_file("server", "key"), "--allowed-keys", allow(ARGS("first", "second"))));
    struct daemon remote = daemon_over_tcp(&daemon);
    lensd_client *first = client_with(&remote, "first", "server"),
                 *second = client_with(&remote, "second", "server");
    double chi2;
    assert_true(ask_chi2(first, 1, &chi2, &error) == LENSD_OK && chi2 == example_chi2(1));
    assert_refused(&remote, "stranger", "server");
    assert_refused(&remote, "first", "stranger");
    assert_refused(&remote, NULL, NULL);

    /* A bad list changes nothing. */
    scratch_file("clients", "nonsense\n");
    kill(daemon.pid, SIGHUP);
    daemon_log_after(&daemon, "stays as it was");
    assert_int_equal(ping(second), LENSD_OK);

    lensd_map_options grid = square_map(30000);
    lensd_row row;
    lensd_call *running =
        lensd_chi2(second, example.model,
                   &(lensd_chi2_options){sizeof(lensd_chi2_options), LENSD_GRID, 0, .grid = &grid},
                   NULL, 1, &row, NULL, &error);
    daemon_await(&daemon, "queue", "requests", 1, 1);
    allow(ARGS("first", "stranger"));
    kill(daemon.pid, SIGHUP);
    assert_int_equal(lensd_finish(running, NULL, &error), LENSD_DENIED);
    assert_int_equal(ping(second), LENSD_DENIED); /* on the connection that it already had */
    assert_refused(&remote, "second", "server");
    lensd_disconnect(second);
    second = client_with(&remote, "stranger", "server");
    assert_true(ping(first) == LENSD_OK && ping(second) == LENSD_OK);
    lensd_disconnect(first);
    lensd_disconnect(second);
    assert_serving(&daemon);
    assert_stops(&daemon);
}

/* An interface's name counts as open to other machines, so "lo" tests the rule in safety. */
TEST(an_open_address_needs_keys_or_a_confession)
{
    struct daemon daemon = {.log = scratch("open.log")};
    assert_int_equal(
        reap(spawn(ARGS(LENSD, "--device", "cpu", "--bind", "tcp://lo:*"), daemon.log), NULL), 1);
    daemon_log_after(&daemon, "is open to other machines");
    assert_int_equal(reap(spawn(ARGS(LENSD, "--device", "cpu", "--bind", "tcp://lo:*",
                                     "--secret-key", key_file("server", "key")),
                                daemon.log),
                          NULL),
                     1);
    daemon_start(&daemon, ARGS("--device", "cpu", "--bind", "tcp://lo:*", "--insecure"));
    daemon_log_after(&daemon, "is insecure");
    struct daemon remote = daemon_over_tcp(&daemon);
    assert_serving(&remote);
    assert_refused(&remote, "first", "server"); /* a client that wants CURVE never falls back */
    assert_stops(&daemon);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(keys_are_written_safely),
        cmocka_unit_test(only_listed_keys_are_served),
        cmocka_unit_test(an_open_address_needs_keys_or_a_confession),
    };
    return cmocka_run_group_tests(tests, example_open, NULL);
}
