/* The models that stay on the device, with their tables, within the budget of its memory. */
#include "gpu/device.h"

#include <stdlib.h>

/* Fewer images to a warp shorten a row, and more of them waste fewer lanes. */
enum { BUNCH_IMAGES = 32 };

_Static_assert(LENS_KINDS <= 1 << GPU_KIND_BITS, "a site has room for its kind");

/* Whole numbers that are written straight into the mirror, or only counted. */
struct numbers {
    int *values;
    int count;
};

static void put(struct numbers *numbers, int value)
{
    if (numbers->values)
        numbers->values[numbers->count] = value;
    numbers->count++;
}

static struct numbers begin_numbers(const struct gpu_packer *packer)
{
    return (struct numbers){packer->host ? (int *)(packer->host + packer->used) : NULL, 0};
}

static void *end_numbers(struct gpu_packer *packer, struct numbers numbers)
{
    return gpu_pack_array(packer, NULL, numbers.count * sizeof(int));
}

static int layer_of_run(const struct cpu_tables *tables, const struct lens_run *run)
{
    for (int i = 0; tables && i < tables->layer_count; i++)
        if (tables->layers[i].run == run)
            return i;
    return -1;
}

static void put_list(struct numbers *sites, const struct lens_resident *model,
                     const struct cpu_tables *tables, int list)
{
    int patch = list - model->plane_count - 1;
    const struct lens_plane *plane = &model->planes[list < model->plane_count ? list : 0];
    for (int i = plane->first_run; i < plane->end_run; i++) {
        const struct lens_run *run = &model->runs[i];
        int layer = patch < -1 ? -1 : layer_of_run(tables, run);
        for (int slot = run->begin; layer < 0 && slot < run->end; slot++)
            put(sites, slot << GPU_KIND_BITS | run->kind);
        if (layer < 0 || patch < 0 || tables->reaches[patch] == 0)
            continue;
        struct cpu_blocks near = tables->layers[layer].patches[patch].near;
        for (int at = near.first * tables->lanes; at < (near.first + near.count) * tables->lanes;
             at++)
            if (tables->slots[at] >= 0)
                put(sites, tables->slots[at] << GPU_KIND_BITS | run->kind);
    }
}

static void pack_lists(struct gpu_packer *packer, const struct lens_resident *model,
                       const struct cpu_tables *tables, struct gpu_model *to)
{
    int lists = gpu_patch_list(to, to->tables.levels * model->image_count);
    struct numbers begins = begin_numbers(packer);
    to->list_begin = gpu_pack_array(packer, NULL, (lists + 2) * sizeof(int));
    struct numbers sites = begin_numbers(packer);
    for (int list = 0; list < lists + 2; list++) {
        put(&begins, sites.count);
        if (list < lists)
            put_list(&sites, model, tables, list);
    }
    to->sites = end_numbers(packer, sites);
    struct numbers layers = begin_numbers(packer);
    for (const struct lens_run *run = model->runs; run < model->runs + model->run_count; run++)
        for (int slot = run->begin; slot < run->end; slot++)
            put(&layers, layer_of_run(tables, run));
    to->layer_of_slot = end_numbers(packer, layers);
}

static void pack_changes(struct gpu_packer *packer, const struct lens_resident *model,
                         const struct cpu_tables *tables, struct gpu_model *to)
{
    int touches = 0;
    for (int p = 0; p < model->parameter_count; p++)
        touches = lens_max(touches, model->freedoms[p].end_touch);
    int *firsts = begin_numbers(packer).values;
    to->first_change = gpu_pack_array(packer, NULL, touches * sizeof(int));
    struct numbers changes = begin_numbers(packer);
    for (int p = 0; p < model->parameter_count; p++)
        for (int t = model->freedoms[p].first_touch; t < model->freedoms[p].end_touch; t++) {
            const struct lens_touch *touch = &model->touches[t];
            bool tabled = layer_of_run(tables, &model->runs[touch->run]) >= 0;
            if (firsts)
                firsts[t] = changes.count / 2;
            for (int slot = touch->begin; !tabled && slot < touch->end; slot++) {
                put(&changes, p);
                put(&changes, slot);
            }
        }
    to->change_count = changes.count / 2;
    to->changes = end_numbers(packer, changes);
}

static void pack_bunches(struct gpu_packer *packer, const struct lens_resident *model,
                         struct gpu_model *to)
{
    struct numbers begins = begin_numbers(packer);
    for (int family = 0, first = 0; family < model->family_count; family++)
        if (family == 0 || family - first == GPU_WARP ||
            model->family_begin[family + 1] - model->family_begin[first] > BUNCH_IMAGES)
            put(&begins, first = family);
    to->bunch_count = begins.count;
    put(&begins, model->family_count);
    to->bunch_begin = end_numbers(packer, begins);
    to->positions_only = true;
    for (int i = 0; i < model->item_count; i++)
        if (model->items[i].term != LENS_TERM_positions || lens_is_lone(model, model->items[i].row))
            to->positions_only = false;
}

/* Of the tables: none, those at the points, or the patches too. */
static int stage_of(const struct cpu_tables *tables)
{
    return tables ? 1 + cpu_tables_ready(tables, LENS_CHI2_JOINT) : 0;
}

static void pack_tables(struct gpu_packer *packer, const struct cpu_tables *from,
                        struct gpu_model *to)
{
    struct cpu_tables *tables = &to->tables;
    *tables = *from;
    tables->levels = stage_of(from) == 2 ? from->levels : 0;
    size_t patches = (size_t)tables->levels * from->model->image_count;
    tables->reaches = gpu_pack_array(packer, from->reaches, patches * sizeof(double));
    for (struct cpu_layer *layer = tables->layers; layer < tables->layers + tables->layer_count;
         layer++) {
        size_t pieces = (size_t)layer->parts * layer->pieces, terms = pieces * layer->terms;
        layer->run =
            to->resident.runs ? to->resident.runs + (layer->run - from->model->runs) : NULL;
        layer->points = gpu_pack_array(packer, layer->points,
                                       terms * tables->rows * tables->stride * sizeof(double));
        layer->patches = gpu_pack_array(packer, layer->patches, patches * sizeof *layer->patches);
        layer->terms_of_patches = gpu_pack_array(packer, layer->terms_of_patches,
                                                 patches * terms * sizeof *layer->terms_of_patches);
        layer->kept = gpu_pack_array(packer, layer->kept, patches * pieces);
    }
}

/* The struct comes first. */
static size_t pack_model(struct gpu_packer packer, const struct engine_batch *batch,
                         struct gpu_model *to)
{
    const struct lens_resident *model = batch->model;
    struct gpu_model *there = gpu_pack_array(&packer, NULL, sizeof *to);
    void *block = gpu_pack_array(&packer, model->block, model->bytes);
    *to = (struct gpu_model){.resident = block ? lens_resident_moved(model, block) : *model};
    if (batch->tables)
        pack_tables(&packer, batch->tables, to);
    to->tables.model = there ? &there->resident : NULL;
    pack_lists(&packer, model, batch->tables, to);
    pack_changes(&packer, model, batch->tables, to);
    pack_bunches(&packer, model, to);
    if (packer.host)
        memcpy(packer.host, to, sizeof *to);
    return packer.used;
}

static struct gpu_kept *find(struct gpu_engine *gpu, const struct engine_batch *batch)
{
    for (struct gpu_kept *entry = gpu->models; entry < gpu->models + GPU_MODELS; entry++)
        if (entry->like && entry->like->resident.serial == batch->model->serial &&
            entry->stage == stage_of(batch->tables))
            return entry;
    return NULL;
}

void gpu_forget_model(struct gpu_engine *gpu, struct gpu_kept *entry)
{
    gpu_release(gpu, &entry->memory);
    free(entry->like);
    entry->like = NULL;
}

/* The least recently used, or NULL if there is none. */
static struct gpu_kept *oldest_but(struct gpu_engine *gpu, const struct gpu_kept *spared)
{
    struct gpu_kept *oldest = NULL;
    for (struct gpu_kept *entry = gpu->models; entry < gpu->models + GPU_MODELS; entry++)
        if (entry->like && entry != spared && (!oldest || entry->last_use < oldest->last_use))
            oldest = entry;
    return oldest;
}

struct gpu_kept *gpu_know_model(struct gpu_engine *gpu, const struct engine_batch *batch)
{
    struct gpu_kept *entry = find(gpu, batch);
    if (!entry) {
        for (entry = gpu->models; entry < gpu->models + GPU_MODELS && entry->like;)
            entry++;
        if (entry == gpu->models + GPU_MODELS)
            gpu_forget_model(gpu, entry = oldest_but(gpu, NULL));
        entry->like = malloc(sizeof *entry->like);
        if (!entry->like)
            return NULL;
        entry->stage = stage_of(batch->tables);
        entry->bytes = pack_model((struct gpu_packer){0}, batch, entry->like);
    }
    entry->last_use = ++gpu->uses;
    return entry;
}

void gpu_make_room(struct gpu_engine *gpu, const struct gpu_kept *spared, size_t bytes)
{
    for (struct gpu_kept *oldest; gpu_memory_used(gpu) + bytes > gpu->options.memory_budget &&
                                  (oldest = oldest_but(gpu, spared));)
        gpu_forget_model(gpu, oldest);
}

const struct gpu_kept *gpu_use_model(struct gpu_engine *gpu, const struct engine_batch *batch)
{
    struct gpu_kept *entry = gpu_know_model(gpu, batch);
    if (!entry)
        gpu_check(gpu, cudaErrorMemoryAllocation, "malloc");
    if (!entry || entry->memory.data)
        return entry;
    struct gpu_mirror both = {0};
    gpu_make_room(gpu, entry, entry->bytes);
    bool ok = gpu_reserve_mirror(gpu, &both, entry->bytes);
    if (ok)
        pack_model(gpu_packer_of(&both), batch, entry->like);
    ok = ok && gpu_upload(gpu, &both, entry->bytes, STREAM_BATCH) && gpu_wait(gpu, STREAM_BATCH);
    if (ok) {
        entry->memory = both.device;
        both.device = (struct gpu_buffer){0};
    }
    gpu_release_mirror(gpu, &both);
    return ok ? entry : NULL;
}
