/* What the service tests share: the example cluster, and a bare socket for saying wrong things. */
#ifndef TESTS_SERVICE_SERVICE_H
#define TESTS_SERVICE_SERVICE_H

#include "support/check.h"

#include "proto/request.h"
#include "support/process.h"
#include "support/scene.h"

#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#define CPU "--device", "cpu"
enum { PARAMETERS = 18, HALOS = 203, PATIENT_MS = 60000 };

/* The example cluster, and the answers of an engine in this process. */
struct example {
    lensd_model *model;
    struct scene scene;
    double *truth;
    lensd_halo halos[HALOS];
    struct engine *engine;
    struct cpu_tables *tables;
};

extern struct example example;
int example_open(void **state);

/* The true values, with one of them moved a little for each `number`. */
void example_vector(int number, double vector[PARAMETERS]);
double example_chi2(int number);

/* Asks a daemon for that, and returns the library's code. */
int ask_chi2(lensd_client *client, int number, double *chi2, lensd_error *error);

/* Asserts that the daemon gives right answers to a new client. */
void assert_serving(const struct daemon *daemon);

/* Stops it with SIGTERM, and asserts a clean exit, which a sanitizer's report would spoil. */
void assert_stops(struct daemon *daemon);

lensd_map_options square_map(int size);

struct bare {
    void *context, *socket;
};

struct bare_reply {
    uint64_t id;
    char type[16], code[16], message[512];
};

struct bare bare_connect(const struct daemon *daemon, int milliseconds);
void bare_close(struct bare *bare);
void bare_send_frames(struct bare *bare, const struct proto_frame *frames, int count);
void bare_send(struct bare *bare, const struct proto_request *request);

/* Its type is empty if nothing came in time. */
struct bare_reply bare_receive(struct bare *bare);

/* A double-precision map of the example's first halos. */
struct proto_request bare_map(uint64_t id, int size, int halos);

#endif
