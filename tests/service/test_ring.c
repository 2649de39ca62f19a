/* Large maps that reach a local client through shared memory. */
#include "service/service.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/resource.h>

enum { SIDE = 1600, PIXELS = SIDE * SIDE, BYTES = 17 * PIXELS };

static lensd_error error;

static int rings_of(pid_t pid)
{
    char line[512];
    snprintf(line, sizeof line, "/proc/%d/maps", pid);
    FILE *file = fopen(line, "r");
    int count = 0;
    while (fgets(line, sizeof line, file))
        count += strstr(line, "lensd-ring") != NULL;
    fclose(file);
    return count;
}

struct reader {
    struct daemon *daemon;
    void (*interrupt)(struct daemon *daemon); /* at the second band */
    int bands, rings;
};

static int watch(void *user, const lensd_band *band)
{
    (void)band;
    struct reader *reader = user;
    if (++reader->bands == 2) {
        reader->rings = rings_of(reader->daemon->pid);
        if (reader->interrupt)
            reader->interrupt(reader->daemon);
    }
    return 0;
}

/* The values, and then the mask. */
static char *fetch(const struct daemon *address, struct reader *reader)
{
    char *map = must_alloc(BYTES, 1);
    lensd_map_options options = square_map(SIDE);
    options.on_band = watch;
    options.user = reader;
    lensd_client *client = daemon_client(address);
    must_finish(lensd_gradient(client, example.halos, 2, &options, map,
                               (unsigned char *)map + (size_t)16 * PIXELS, &error),
                &error);
    lensd_disconnect(client);
    assert_int_equal(rings_of(getpid()), 0);
    return map;
}

static void stall(struct daemon *daemon)
{
    daemon_log_after(daemon, "its map is dropped");
    daemon_await(daemon, "memory", "in_flight_bytes", 0, 0);
    assert_int_equal(rings_of(daemon->pid), 0);
}

static void crash(struct daemon *daemon)
{
    daemon_stop(daemon, SIGKILL);
    daemon_start(daemon, ARGS(CPU));
}

TEST(a_ring_gives_the_sockets_bytes_through_a_stall_and_a_crash)
{
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS(CPU, "--bind", "tcp://127.0.0.1:*", "--stall-timeout", "3"));
    struct daemon remote = daemon_over_tcp(&daemon);
    struct reader plain = {&daemon};
    char *expected = fetch(&remote, &plain);
    assert_int_equal(plain.rings, 0);
    struct reader readers[] = {{&daemon}, {&daemon, stall}, {&daemon, crash}};
    for (int i = 0; i < COUNT(readers); i++) {
        char *map = fetch(&daemon, &readers[i]);
        assert_int_equal(readers[i].rings, 1);
        assert_at_least(readers[i].bands, 2 * PROTO_RING_SLOTS + 1);
        assert_true(memcmp(map, expected, BYTES) == 0);
        free(map);
    }
    free(expected);
    daemon_await(&daemon, "memory", "in_flight_bytes", 0, 0);
    assert_int_equal(rings_of(daemon.pid), 0);
    assert_stops(&daemon);
}

static struct proto_ring_name imitation(uint64_t id, off_t bytes, int seals)
{
    char label[48];
    snprintf(label, sizeof label, "lensd-ring-%d", (int)id);
    int file = memfd_create(label, MFD_CLOEXEC | MFD_ALLOW_SEALING);
    assert_true(ftruncate(file, bytes) == 0 && fcntl(file, F_ADD_SEALS, seals) == 0);
    return (struct proto_ring_name){file, id};
}

/* A ring that is used is no longer zeros. */
static bool is_used(struct bare *bare, struct proto_ring_name name)
{
    struct proto_request map = bare_map(1, 8, 1);
    map.ring = name;
    bare_send(bare, &map);
    assert_string_equal(bare_receive(bare).type, "band");
    double first = 0;
    return pread(name.file, &first, sizeof first, 0) > 0 && first != 0;
}

TEST(anything_but_a_whole_sealed_ring_is_left_alone)
{
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS(CPU));
    struct bare bare = bare_connect(&daemon, PATIENT_MS);
    struct proto_ring_name good = imitation(7, PROTO_RING_BYTES, F_SEAL_SHRINK);
    int ends[2], file = open(scratch("plain"), O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    assert_true(pipe(ends) == 0 && ftruncate(file, PROTO_RING_BYTES) == 0);
    const struct proto_ring_name others[] = {{good.file, 8},
                                             {file, 7},
                                             {ends[0], 7},
                                             {9999, 7},
                                             imitation(7, 4096, F_SEAL_SHRINK),
                                             imitation(7, PROTO_RING_BYTES, 0)};
    for (int i = 0; i < COUNT(others); i++)
        check(!is_used(&bare, others[i]), "imitation %d was written to", i);
    assert_true(is_used(&bare, good));
    bare_close(&bare);
    assert_stops(&daemon);
}

TEST(a_limit_on_the_size_of_files_means_no_ring)
{
    struct rlimit limit;
    struct proto_ring_name name = {0};
    getrlimit(RLIMIT_FSIZE, &limit);
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){1 << 20, limit.rlim_max});
    const char *ring = proto_ring_make(&name);
    setrlimit(RLIMIT_FSIZE, &limit);
    assert_true(!ring && !name.id);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_ring_gives_the_sockets_bytes_through_a_stall_and_a_crash),
        cmocka_unit_test(anything_but_a_whole_sealed_ring_is_left_alone),
        cmocka_unit_test(a_limit_on_the_size_of_files_means_no_ring),
    };
    return cmocka_run_group_tests(tests, example_open, NULL);
}
