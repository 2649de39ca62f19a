/* Resident models, by the hash of their description. The scheduler's lock guards the store. */
#ifndef DAEMON_JOBS_MODELS_H
#define DAEMON_JOBS_MODELS_H

#include "cpu/tables/tables.h"
#include "lens/engine.h"
#include "proto/protocol.h"

#include <sys/queue.h>

struct model {
    TAILQ_ENTRY(model) link; /* the least recently used first */
    char hash[PROTO_HASH_BYTES];
    struct lens_resident *resident;
    struct cpu_tables *tables; /* may be NULL */
    bool building;             /* a thread is filling them, or those of its bins */
    /* The same with its galaxies in bins, which it owns, or NULL; and for that one, its owner. */
    struct model *binned, *whole;
    size_t bytes;              /* of all that it owns */
    int users;                 /* jobs, which keep it from being evicted */
    uint64_t rows;             /* evaluated so far */
    struct engine_tally tally; /* of those rows */
    /* Measured, by method, without derivatives and with; 0 until then. */
    double seconds_per_row[LENS_CHI2_METHODS][2];
    _Atomic double host_seconds; /* for struct engine_chains */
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

/* Takes `resident` and `binned`, which may be NULL, and plans their tables. Each may have a quarter
 * of the store. It needs no lock. NULL if out of memory. */
struct model *model_new(const struct model_store *store, const char *hash,
                        struct lens_resident *resident, struct lens_resident *binned);

/* Takes `model` whether or not it succeeds, and evicts idle models to make room. */
bool model_store_add(struct model_store *store, struct model *model, struct fault *fault);

#endif
