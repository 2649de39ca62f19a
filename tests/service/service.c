#include "service/service.h"

#include "proto/reader.h"

#include <zmq.h>

struct example example;

int example_open(__attribute__((unused)) void **state)
{
    lensd_error error;
    struct fault fault;
    double *chi2;
    int rows;
    example.model = must_read(EXAMPLES "cluster/input.par", NULL);
    example.scene = scene_read(EXAMPLES "cluster/input.par", NULL);
    example.engine = cpu_engine_new(1, NULL, &fault);
    example.tables = build_tables(example.engine, example.scene.model);
    if (lensd_bayes_read(example.model, EXAMPLES "cluster/truth.dat", &example.truth, &chi2, &rows,
                         &error))
        return 1;
    lensd_free(chi2);
    return lensd_model_halos(example.model, example.truth, example.halos, &error);
}

void example_vector(int number, double vector[PARAMETERS])
{
    memcpy(vector, example.truth, PARAMETERS * sizeof *vector);
    vector[number % PARAMETERS] *= 1 + 1e-5 * number;
}

double example_chi2(int number)
{
    double vector[PARAMETERS];
    example_vector(number, vector);
    return compute_row(example.engine, example.scene.model, example.tables,
                       (struct lens_chi2_options){0}, vector, NULL, NULL, NULL)
        .chi2;
}

int ask_chi2(lensd_client *client, int number, double *chi2, lensd_error *error)
{
    double vector[PARAMETERS];
    lensd_row row = {0};
    example_vector(number, vector);
    int code = lensd_finish(lensd_chi2(client, example.model, NULL, vector, 1, &row, NULL, error),
                            NULL, error);
    *chi2 = row.chi2;
    return code;
}

void assert_serving(const struct daemon *daemon)
{
    lensd_client *client = daemon_client(daemon);
    lensd_error error;
    for (int number = 0; number < 5; number++) {
        double chi2;
        check(ask_chi2(client, number, &chi2, &error) == LENSD_OK, "%s", error.message);
        assert_true(chi2 == example_chi2(number));
    }
    lensd_disconnect(client);
}

void assert_stops(struct daemon *daemon)
{
    int status = daemon_stop(daemon, SIGTERM);
    if (status != 0)
        reap(spawn(ARGS("cat", daemon->log), "/dev/stderr"), NULL);
    assert_int_equal(status, 0);
}

lensd_map_options square_map(int size)
{
    return (lensd_map_options){
        .size = sizeof(lensd_map_options), .nx = size, .ny = size, .field = {-50, 50, -50, 50}};
}

struct bare bare_connect(const struct daemon *daemon, int milliseconds)
{
    struct bare bare = {.context = zmq_ctx_new()};
    int zero = 0, one = 1;
    bare.socket = zmq_socket(bare.context, ZMQ_DEALER);
    zmq_setsockopt(bare.socket, ZMQ_LINGER, &zero, sizeof zero);
    zmq_setsockopt(bare.socket, ZMQ_RCVHWM, &one, sizeof one);
    zmq_setsockopt(bare.socket, ZMQ_RCVTIMEO, &milliseconds, sizeof milliseconds);
    assert_int_equal(zmq_connect(bare.socket, daemon->endpoint), 0);
    return bare;
}

void bare_close(struct bare *bare)
{
    zmq_close(bare->socket);
    zmq_ctx_term(bare->context);
}

void bare_send_frames(struct bare *bare, const struct proto_frame *frames, int count)
{
    for (int i = 0; i < count; i++)
        assert_true(zmq_send(bare->socket, frames[i].size ? frames[i].data : "", frames[i].size,
                             i + 1 < count ? ZMQ_SNDMORE : 0) >= 0);
}

void bare_send(struct bare *bare, const struct proto_request *request)
{
    struct proto_writer header;
    struct proto_frame frames[PROTO_MAX_FRAMES];
    bare_send_frames(bare, frames, proto_request_encode(request, &header, frames));
    proto_writer_free(&header);
}

struct bare_reply bare_receive(struct bare *bare)
{
    struct bare_reply reply = {0};
    zmq_msg_t frame;
    zmq_msg_init(&frame);
    for (bool more = true; more && zmq_msg_recv(&frame, bare->socket, 0) >= 0;) {
        more = zmq_msg_more(&frame);
        if (reply.type[0] || zmq_msg_size(&frame) == 0)
            continue;
        struct proto_reader header;
        struct fault fault;
        proto_reader_open(&header, (struct proto_frame){zmq_msg_data(&frame), zmq_msg_size(&frame)},
                          &fault);
        proto_get_id(&header, "id", &reply.id);
        proto_get_text(&header, "type", reply.type, sizeof reply.type);
        proto_get_text(&header, "code", reply.code, sizeof reply.code);
        proto_get_text(&header, "message", reply.message, sizeof reply.message);
        proto_reader_close(&header);
    }
    zmq_msg_close(&frame);
    return reply;
}

struct proto_request bare_map(uint64_t id, int size, int halos)
{
    return (struct proto_request){.id = id,
                                  .op = OP_GRADIENT,
                                  .has_field = true,
                                  .map = {.grid = {size, size, -50, 50, -50, 50},
                                          .precision = LENS_DOUBLE,
                                          .halos = (struct lens_halo *)example.halos,
                                          .halo_count = halos}};
}
