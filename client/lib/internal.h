/* The library's own view of its opaque types. */
#ifndef CLIENT_LIB_INTERNAL_H
#define CLIENT_LIB_INTERNAL_H

#include "client/lenstool/cluster.h"
#include "client/lenstool/fits/sky_image.h"
#include "client/lib/connection.h"
#include "client/lib/private_daemon.h"
#include "lens/engine.h"
#include "lensd.h"
#include "proto/reader.h"
#include "proto/request.h"

#include <sys/queue.h>

struct lensd_model {
    struct cluster cluster;
    struct lens_resident *resident;
    struct proto_writer encoded;
    char hash[PROTO_HASH_BYTES];
    lensd_model_parts parts;
    lensd_parameter *parameters;
    double *stated;
};

struct lensd_image {
    struct sky_image sky;
    lensd_pixels pixels;
};

enum call_state { CALL_UNSENT, CALL_LOADING, CALL_SENT, CALL_DONE };

struct lensd_call {
    TAILQ_ENTRY(lensd_call) link; /* in the client's `sent` or `unsent`, until it is done */
    lensd_client *client;
    enum call_state state;
    struct fault fault;
    lensd_report report;
    double deadline, send_at;
    double backoff, busy_since;

    /* The part that is under way: a long list of points or rows goes in several requests. */
    struct proto_request request;
    const double *input;
    int done, total, part;
    size_t input_width; /* doubles a point or row */
    const lensd_model *model;
    const struct lens_sight *sights; /* of rays */
    const char *ring;                /* while a large map is sent to a local daemon */
    void *owned;                     /* freed with the call */
    bool needs_load;
    int loads;

    void *outputs[ENGINE_OUTPUTS];
    int (*on_band)(void *user, const lensd_band *band);
    void *user;
    double pixels, recomputed;
};

TAILQ_HEAD(call_list, lensd_call);

struct lensd_client {
    struct connection connection;
    struct private_daemon daemon;
    char name[PROTO_NAME_BYTES];
    double timeout, deadline;
    struct call_list unsent, sent;
    int sent_count;
    uint64_t last_id;
    double silence, last_check;
};

/* Copies a fault out as printable text, and returns its code. */
int export_fault(const struct fault *fault, lensd_error *error);

/* Copies the caller's options, of whatever version, over a zeroed struct of ours. */
bool import_options(void *ours, size_t size, const void *theirs, struct fault *fault);

/* Takes a filled call. NULL if out of memory. */
lensd_call *call_start(lensd_client *client, const lensd_call *filled, lensd_error *error);

enum reply_outcome { REPLY_FAILED, REPLY_MORE_BANDS, REPLY_MORE_PARTS, REPLY_COMPLETE };

/* Takes a result or a band into the caller's memory. `frames` are those after the header. */
enum reply_outcome call_take_reply(lensd_call *call, struct proto_reader *header,
                                   const struct proto_frame *frames, int count);

#endif
