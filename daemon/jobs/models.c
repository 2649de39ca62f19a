#include "daemon/jobs/models.h"

#include <stdlib.h>
#include <string.h>

void model_store_init(struct model_store *store, int most, size_t most_bytes)
{
    *store = (struct model_store){.most = most, .most_bytes = most_bytes};
    TAILQ_INIT(&store->list);
}

static void destroy_one(struct model *model)
{
    cpu_tables_destroy(model->tables);
    lens_resident_destroy(model->resident);
    free(model);
}

static void model_destroy(struct model *model)
{
    if (model->binned)
        destroy_one(model->binned);
    destroy_one(model);
}

static struct model *make_one(const struct model_store *store, const char *hash,
                              struct lens_resident *resident)
{
    struct model *model = calloc(1, sizeof *model);
    if (!model) {
        lens_resident_destroy(resident);
        return NULL;
    }
    memcpy(model->hash, hash, sizeof model->hash);
    model->resident = resident;
    if (resident->bytes < store->most_bytes / 4)
        model->tables = cpu_tables_new(resident, store->most_bytes / 4 - resident->bytes);
    model->bytes = resident->bytes + (model->tables ? model->tables->bytes : 0);
    return model;
}

struct model *model_new(const struct model_store *store, const char *hash,
                        struct lens_resident *resident, struct lens_resident *binned)
{
    struct model *model = make_one(store, hash, resident);
    if (!model || !binned) {
        lens_resident_destroy(binned);
        return model;
    }
    model->binned = make_one(store, hash, binned);
    if (!model->binned) {
        model_destroy(model);
        return NULL;
    }
    model->binned->whole = model;
    model->bytes += model->binned->bytes;
    return model;
}

static void drop(struct model_store *store, struct model *model)
{
    TAILQ_REMOVE(&store->list, model, link);
    store->count--;
    store->bytes -= model->bytes;
    model_destroy(model);
}

void model_store_clear(struct model_store *store)
{
    for (struct model *model = TAILQ_FIRST(&store->list), *next; model; model = next) {
        next = TAILQ_NEXT(model, link);
        drop(store, model);
    }
}

struct model *model_store_find(struct model_store *store, const char *hash)
{
    for (struct model *model = TAILQ_FIRST(&store->list); model; model = TAILQ_NEXT(model, link))
        if (strcmp(model->hash, hash) == 0) {
            TAILQ_REMOVE(&store->list, model, link);
            TAILQ_INSERT_TAIL(&store->list, model, link);
            return model;
        }
    return NULL;
}

static bool has_room(const struct model_store *store, size_t bytes)
{
    return store->count < store->most && store->bytes + bytes <= store->most_bytes;
}

static bool make_room(struct model_store *store, size_t bytes, struct fault *fault)
{
    if (bytes > store->most_bytes)
        return fail(fault, FAULT_LIMIT, "the model needs %zu bytes, more than max-model-memory",
                    bytes);
    for (struct model *model = TAILQ_FIRST(&store->list), *next; model && !has_room(store, bytes);
         model = next) {
        next = TAILQ_NEXT(model, link);
        if (model->users == 0 && !(model->binned && model->binned->users > 0)) {
            drop(store, model);
            store->evictions++;
        }
    }
    return has_room(store, bytes) ||
           fail(fault, FAULT_BUSY, "every resident model is in use (max-models, max-model-memory)");
}

bool model_store_add(struct model_store *store, struct model *model, struct fault *fault)
{
    bool known = model_store_find(store, model->hash);
    if (known || !make_room(store, model->bytes, fault)) {
        model_destroy(model);
        return known;
    }
    TAILQ_INSERT_TAIL(&store->list, model, link);
    store->count++;
    store->bytes += model->bytes;
    return true;
}
