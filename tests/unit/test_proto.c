/* Seeded properties of encoding and decoding, and the text that goes with them. */
#include "support/check.h"

#include "base/text.h"
#include "daemon/net/endpoints.h"
#include "proto/fit.h"
#include "proto/model_codec.h"
#include "proto/reader.h"
#include "proto/request.h"
#include "support/scene.h"

#include <stdlib.h>

static struct fault fault;
static struct lens_halo halos[5];
static double values[8];

static int pick(uint64_t *seed, int count)
{
    return (int)uniform(seed, 0, count);
}

/* Sets only what the operation carries, so that all of it must come back. */
static struct proto_request random_request(uint64_t *seed)
{
    struct proto_request request = {.op = pick(seed, PROTO_OPS),
                                    .client = "cha\xc3\xae"
                                              "ne"};
    struct lens_map *map = &request.map;
    int op = request.op;
    request.id = *seed;
    request.deadline = pick(seed, 2) * uniform(seed, 0, 9);
    request.heartbeat = pick(seed, 2);
    for (int i = 0; i < COUNT(values); i++) {
        halos[i % COUNT(halos)] = random_halo(seed, 100, 0.9);
        values[i] = uniform(seed, 0.1, 1);
    }
    request.credit = op == OP_GRADIENT || op == OP_CREDIT ? 1 + pick(seed, 9) : 0;
    if (op == OP_CHI2) {
        request.chi2 = (struct lens_chi2_options){pick(seed, LENS_CHI2_METHODS), pick(seed, 2),
                                                  .details = pick(seed, 2)};
        if (request.chi2.method > LENS_CHI2_GRID) {
            request.chi2.gradient = pick(seed, 2);
            request.chi2.jacobian = pick(seed, 2);
            request.chi2.skip_front = pick(seed, 2);
            request.chi2.softening = 0.1 * pick(seed, 3);
        }
    }
    if (op == OP_SAMPLE)
        request.task = (struct fit_task){.coordinates = {0, pick(seed, 9), pick(seed, 9)},
                                         .draws = 1 + pick(seed, 99),
                                         .retries = pick(seed, 4),
                                         .length = values[0]};
    if (op == OP_DESCEND)
        request.task = (struct fit_task){.steps = pick(seed, 99),
                                         .tolerance = values[0],
                                         .flat = pick(seed, 2),
                                         .curvature = pick(seed, 2)};
    if (op == OP_SOLVE)
        request.task = (struct fit_task){.coordinates.tilted = pick(seed, 2),
                                         .steps = pick(seed, 99),
                                         .tolerance = values[0],
                                         .left_out = pick(seed, 2)};
    if (proto_has_chains(&request)) {
        request.binned = pick(seed, 2);
        request.coordinates = values;
        request.coordinate_count = pick(seed, COUNT(values));
        request.chi2 = (struct lens_chi2_options){LENS_CHI2_TENSOR, .softening = values[1]};
        must(proto_fit_prepare(&request, &fault), &fault);
    }
    if (proto_has_model(&request))
        strcpy(request.model, "0123456789abcdef0123456789abcdef");
    static const struct lens_sight sights[] = {{1, 2, 3}, {-4, 5, 0}};
    if (op == OP_RAYS)
        request.rays = (struct lens_rays){.sights = sights, .count = 2, .timed = pick(seed, 2)};
    request.target = op == OP_DISMISS ? pick(seed, 1000) : 0;
    if (op == OP_GRADIENT || op == OP_IMAGES || request.chi2.method == LENS_CHI2_GRID) {
        *map = (struct lens_map){
            .grid = {2 + pick(seed, 60000), 2 + pick(seed, 60000), -values[0], values[1], -3, 4},
            .precision = pick(seed, 3),
            .summation = pick(seed, 2),
            .tolerance = values[2],
            .criteria = pick(seed, 3)};
        request.has_field = true;
    }
    if (op == OP_GRADIENT) {
        map->float_output = pick(seed, 2);
        map->mask = pick(seed, 2);
        map->band_rows = pick(seed, 99);
        map->efficiencies = values;
        map->efficiency_count = pick(seed, 8);
        request.start_row = pick(seed, map->grid.ny);
    }
    if (op == OP_POINTS)
        *map = (struct lens_map){.precision = pick(seed, 3), .derivatives = pick(seed, 2)};
    if (op == OP_GRADIENT || op == OP_POINTS || op == OP_IMAGES) {
        map->halos = halos;
        map->halo_count = pick(seed, COUNT(halos) + 1);
    }
    if (op == OP_POINTS || proto_has_model(&request)) {
        request.count = 1 + pick(seed, 4);
        request.values = values;
        request.value_count = 2 * (size_t)request.count;
    }
    if (op == OP_IMAGES)
        request.source = (struct lens_source){values[3], -values[4], values[5]};
    if (op == OP_LOAD)
        request.description = (struct proto_frame){values, sizeof values};
    return request;
}

#define SAME(member) check(sent->member == got->member, #member " differs")

static void check_same(const struct proto_request *sent, const struct proto_request *got)
{
    SAME(id), SAME(op), SAME(deadline), SAME(heartbeat), SAME(credit), SAME(has_field),
        SAME(start_row);
    SAME(count), SAME(value_count), SAME(description.size), SAME(source.y), SAME(source.efficiency);
    SAME(chi2.gradient), SAME(chi2.jacobian), SAME(chi2.skip_front), SAME(chi2.softening);
    SAME(chi2.method), SAME(chi2.details), SAME(chi2.forbid_lost), SAME(map.precision),
        SAME(map.summation);
    SAME(map.tolerance), SAME(map.criteria), SAME(map.float_output), SAME(map.mask),
        SAME(map.band_rows);
    SAME(task.mover), SAME(task.draws), SAME(task.retries), SAME(task.length), SAME(task.steps);
    SAME(task.tolerance), SAME(task.flat), SAME(task.curvature), SAME(coordinate_count);
    SAME(task.coordinates.feature_count), SAME(task.coordinates.shifted_count);
    SAME(target), SAME(rays.count), SAME(rays.timed);
    SAME(map.derivatives), SAME(map.efficiency_count), SAME(map.halo_count);
    assert_memory_equal(&sent->map.grid, &got->map.grid, sizeof got->map.grid);
    assert_string_equal(sent->client, got->client);
    assert_string_equal(sent->model, got->model);
    assert_memory_equal(sent->map.halos, got->map.halos, sent->map.halo_count * sizeof *halos);
    assert_memory_equal(sent->map.efficiencies, got->map.efficiencies,
                        sent->map.efficiency_count * sizeof(double));
    assert_memory_equal(sent->values, got->values, sent->value_count * sizeof(double));
}

TEST(requests_survive_the_wire_and_any_truncation_is_refused)
{
    uint64_t seed = 1;
    for (int trial = 0; trial < 3000; trial++) {
        struct proto_request sent = random_request(&seed), got;
        struct proto_writer header;
        struct proto_frame frames[PROTO_MAX_FRAMES];
        int count = proto_request_encode(&sent, &header, frames);
        check(proto_request_decode(&got, frames, count, &fault), "%s", fault.message);
        check_same(&sent, &got);
        proto_request_release(&got);

        assert_false(proto_request_decode(&got, frames, count - 1, &fault));
        proto_request_release(&got);
        frames[0].size = (size_t)pick(&seed, (int)frames[0].size);
        assert_false(proto_request_decode(&got, frames, count, &fault));
        assert_int_equal(fault.code, FAULT_MALFORMED);
        proto_request_release(&got);
        proto_writer_free(&header);
    }
}

TEST(models_survive_the_wire_and_any_change_renames_them)
{
    struct scene scene = scene_read(EXAMPLES "cluster/input.par", NULL);
    struct proto_writer sent, again = {0};
    struct lens_model got = {0};
    char first[PROTO_HASH_BYTES], second[PROTO_HASH_BYTES];
    assert_true(proto_model_encode(&scene.cluster.model, &sent));
    struct proto_frame frame = {sent.data, sent.size};
    must(proto_model_decode(&got, frame, &fault) && proto_model_encode(&got, &again), &fault);
    assert_int_equal(again.size, sent.size);
    assert_memory_equal(again.data, sent.data, sent.size);
    assert_memory_equal(got.tables[MODEL_HALOS].values,
                        scene.cluster.model.tables[MODEL_HALOS].values,
                        scene.count * sizeof(struct lens_model_halo));
    proto_model_hash(frame, first);
    uint64_t seed = 9;
    for (int trial = 0; trial < 500; trial++) {
        int at = pick(&seed, (int)sent.size);
        sent.data[at] = (char)(sent.data[at] ^ 1 << pick(&seed, 8));
        proto_model_hash(frame, second);
        assert_string_not_equal(first, second);
        lens_model_clear(&got);
        if (proto_model_decode(&got, frame, &fault))
            lens_resident_destroy(lens_resident_new(&got, &fault));
        sent.data[at] = again.data[at];
    }
    lens_model_clear(&got);
    proto_writer_free(&sent);
    proto_writer_free(&again);
    scene_free(&scene);
}

static bool opens(const char *bytes, size_t size)
{
    struct proto_reader reader;
    double number;
    proto_reader_open(&reader, (struct proto_frame){bytes, size}, &fault);
    proto_get_number(&reader, "a", &number);
    proto_reader_close(&reader);
    return reader.ok;
}

#define OPENS(literal) opens(literal, sizeof(literal) - 1)

TEST(what_msgpack_would_let_through_is_refused)
{
    assert_true(OPENS("\x81\xa1\x61\x02"));
    assert_true(OPENS("\x82\xa1\x61\xca\x40\x00\x00\x00\x05\xc7\x01\x05\x00"));
    assert_false(OPENS("\x81\xa1\x61\xdd\x04\x00\x00\x00")); /* declares 67 million items */
    assert_false(OPENS("\x81\xa1\x61\x02\x00"));             /* a trailing byte */
    assert_false(OPENS("\x82\xa1\x61\x02\xa1\x61\x03"));     /* a key twice */
    assert_false(OPENS("\x81\xa1\x61\xca\x7f\xc0\x00\x00")); /* NaN */
    char deep[103] = "\x81\xa1\x62";
    memset(deep + 3, 0x91, sizeof deep - 4);
    assert_false(opens(deep, sizeof deep));
    assert_contains(fault.message, "nested");
}

TEST(text_is_made_printable)
{
    static const char wild[] = "a\nb\x1b[0m\xff\xc3\xa9\xc2\x9b\xed\xa0\x80";
    char out[32];
    text_printable(out, sizeof out, wild, sizeof wild - 1);
    assert_string_equal(out, "a?b?[0m?\xc3\xa9????");
    text_printable(out, 3, "a\xc3\xa9", 3);
    assert_string_equal(out, "a");
}

TEST(only_loopback_counts_as_local)
{
    static const char *const local[] = {"tcp://127.0.0.1:1", "tcp://127.9.9.9:*", "tcp://[::1]:7"};
    static const char *const open[] = {"tcp://*:1",
                                       "tcp://0.0.0.0:1",
                                       "tcp://[::]:1",
                                       "tcp://eth0:1",
                                       "tcp://127.0.0.1.example:1",
                                       "tcp://",
                                       "tcp://127.0.0.1:1;*:2"};
    for (int i = 0; i < COUNT(local); i++)
        assert_true(endpoint_is_loopback(local[i]));
    for (int i = 0; i < COUNT(open); i++)
        assert_false(endpoint_is_loopback(open[i]));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(requests_survive_the_wire_and_any_truncation_is_refused),
        cmocka_unit_test(models_survive_the_wire_and_any_change_renames_them),
        cmocka_unit_test(what_msgpack_would_let_through_is_refused),
        cmocka_unit_test(text_is_made_printable),
        cmocka_unit_test(only_loopback_counts_as_local),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
