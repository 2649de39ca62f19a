/* A request, to and from its frames. Decoding checks all that can be checked without a model. */
#ifndef PROTO_REQUEST_H
#define PROTO_REQUEST_H

#include "lens/chi2/chi2.h"
#include "lens/chi2/point.h"
#include "lens/fit/task.h"
#include "lens/maps/plan.h"
#include "lens/model/rays.h"
#include "proto/ring.h"
#include "proto/writer.h"

enum { PROTO_DEFAULT_GRID = 1024, PROTO_DEFAULT_CREDIT = 4 };

struct proto_request {
    int version; /* as it came; to send, 0 or the least that its bulk frames need */
    int op;      /* enum proto_op */
    uint64_t id;
    double deadline; /* seconds from arrival; 0 for none */
    bool heartbeat;
    char client[PROTO_NAME_BYTES];

    uint64_t target; /* dismiss: a client's number in the status */

    struct lens_map map; /* gradient, points, images, and the grid of chi2 */
    bool has_field;
    int credit;                  /* gradient, credit */
    int start_row, start_column; /* gradient */
    struct proto_ring_name ring; /* gradient */
    struct lens_source source;   /* images */

    double z_source; /* images through a model */

    char model[PROTO_HASH_BYTES]; /* of every request that has one */
    struct lens_rays rays;        /* its rows and parameters are `count` and `values` */
    struct lens_chi2_options chi2;
    bool binned; /* take the galaxies in bins, if the model has many */

    struct fit_task task; /* sample, descend, solve: their chains are `count` and `values` */
    const double *coordinates;
    size_t coordinate_count;

    int count;            /* of points, or rows of parameters */
    const double *values; /* the points, or the parameters */
    size_t value_count;
    struct proto_frame description; /* load: points into the frame, and is not copied */
};

/* On failure, `id` and `op` (-1 if unknown) are filled as far as they could be read. Either way,
 * release the request afterwards. */
bool proto_request_decode(struct proto_request *request, const struct proto_frame *frames,
                          int count, struct fault *fault);
void proto_request_release(struct proto_request *request);

static inline bool proto_has_chains(const struct proto_request *request)
{
    return request->op == OP_SAMPLE || request->op == OP_DESCEND || request->op == OP_SOLVE;
}

static inline bool proto_has_model(const struct proto_request *request)
{
    return proto_has_chains(request) || request->op == OP_CHI2 || request->op == OP_RAYS ||
           (request->op == OP_IMAGES && request->model[0]);
}

bool proto_sights_check(const struct lens_sight *sights, size_t count, struct fault *fault);
bool proto_chi2_check(const struct lens_chi2_options *options, struct fault *fault);

/* Fills up to PROTO_MAX_FRAMES, which point into the header and the request. Returns their number,
 * or 0 if out of memory. Free the header afterwards. */
int proto_request_encode(const struct proto_request *request, struct proto_writer *header,
                         struct proto_frame *frames);

#endif
