/* Resident models, by the hash of their description. The scheduler's lock guards the store. */
#ifndef DAEMON_MODELS_H
#define DAEMON_MODELS_H

#include "lens/model/resident.h"
#include "proto/protocol.h"

#include <sys/queue.h>

struct model {
    TAILQ_ENTRY(model) link; /* the least recently used first */
    char hash[PROTO_HASH_BYTES];
    struct lens_resident *resident;
    int users;                 /* jobs, which keep it from being evicted */
    uint64_t rows;             /* evaluated so far */
    double seconds_per_row[2]; /* measured, by the image and the source method; 0 until then */
};

struct model_store {
    TAILQ_HEAD(, model) list;
    int count, most;
    size_t bytes, most_bytes;
    uint64_t evictions;
};

void model_store_init(struct model_store *store, int most, size_t most_bytes);
void model_store_clear(struct model_store *store);
struct model *model_store_find(struct model_store *store, const char *hash);

/* Takes `resident` whether or not it succeeds, and evicts idle models to make room. */
bool model_store_add(struct model_store *store, const char *hash, struct lens_resident *resident,
                     struct fault *fault);

#endif
