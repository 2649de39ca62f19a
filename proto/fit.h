/* The keys of the requests that move chains: sample, descend and solve. */
#ifndef PROTO_FIT_H
#define PROTO_FIT_H

#include "proto/reader.h"
#include "proto/request.h"

enum { PROTO_FIT_VERSION = 3, PROTO_SOLVE_VERSION = 4, PROTO_DEFAULT_RETRIES = 2 };

/* Both ends check a task's keys by this. It also chooses the mover, and what its rows compute. */
bool proto_fit_prepare(struct proto_request *request, struct fault *fault);

/* Gives a task its sizes. */
void proto_fit_measure(struct proto_request *request, const struct lens_resident *model);

/* Checks the bulk frames against a model. */
bool proto_fit_bind(struct proto_request *request, const struct lens_resident *model,
                    struct fault *fault);

void proto_fit_read(struct proto_reader *reader, struct proto_request *request);
void proto_fit_write(struct proto_writer *header, const struct proto_request *request);

#endif
