#include "cpu/grid_chi2.h"

#include "base/sort.h"
#include "cpu/cpu_engine.h"

#include <stdlib.h>
#include <string.h>

struct grid_chi2 {
    struct engine_batch batch;
    struct lens_plan *plan; /* NULL for an unphysical row */
    struct lens_window band;
    struct lens_source *sources;
    struct lens_image_result *traced;  /* by the image method */
    struct lens_image_result *nearest; /* of the triangles so far */
    struct lens_hit *hits;
};

/* Predictions lie an arcsecond or so from what is observed, and must be inside as well. */
#define FIELD_MARGIN 5.0

struct lens_grid grid_chi2_field(const struct lens_resident *model, struct lens_grid grid)
{
    for (int i = 0; i < model->image_count; i++) {
        const struct lens_image *image = &model->images[i];
        grid.xmin = fmin(grid.xmin, image->x - FIELD_MARGIN);
        grid.xmax = fmax(grid.xmax, image->x + FIELD_MARGIN);
        grid.ymin = fmin(grid.ymin, image->y - FIELD_MARGIN);
        grid.ymax = fmax(grid.ymax, image->y + FIELD_MARGIN);
    }
    return grid;
}

static bool make_plan(struct grid_chi2 *search, struct lens_map map, struct fault *fault)
{
    const struct lens_resident *model = search->batch.model;
    double efficiencies[LENS_MAX_EFFICIENCIES];
    for (int family = 0; family < model->family_count; family++)
        efficiencies[family] = search->sources[family].efficiency;
    lens_sort(efficiencies, model->family_count);
    map.efficiencies = efficiencies;
    map.efficiency_count = 1;
    for (int i = 1; i < model->family_count; i++)
        if (efficiencies[i] != efficiencies[map.efficiency_count - 1])
            efficiencies[map.efficiency_count++] = efficiencies[i];

    struct lens_halo *halos = calloc((size_t)model->halo_count + 1, sizeof *halos);
    if (!halos)
        return fail_memory(fault);
    map.halos = halos;
    map.halo_count = model->halo_count;
    map.grid = grid_chi2_field(model, map.grid);
    bool ok = lens_resident_halos(model, search->batch.parameters, halos, fault);
    if (ok) {
        search->plan = lens_plan_new(&map);
        ok = search->plan || fail_memory(fault);
    }
    free(halos);
    return ok;
}

static bool start(struct grid_chi2 *search, struct engine *engine, const struct lens_map *map,
                  struct fault *fault)
{
    const struct lens_resident *model = search->batch.model;
    search->sources = calloc(model->family_count, sizeof *search->sources);
    search->traced = calloc(model->image_count, sizeof *search->traced);
    search->nearest = calloc(model->image_count, sizeof *search->nearest);
    search->hits = malloc(ENGINE_MAX_HITS * sizeof *search->hits);
    if (!search->sources || !search->traced || !search->nearest || !search->hits)
        return fail_memory(fault);
    struct engine_batch traced = search->batch;
    traced.options = (struct lens_chi2_options){.method = LENS_CHI2_IMAGE, .details = true};
    traced.images = search->traced;
    if (!cpu_chi2_with_sources(engine->host, &traced, search->sources, fault))
        return false;
    if (!lens_row_has_images(traced.results))
        return true;
    for (int i = 0; i < model->image_count; i++)
        search->nearest[i].chi2 = INFINITY;
    if (!make_plan(search, *map, fault))
        return false;
    search->band = lens_plan_band(search->plan, 0, 0);
    return true;
}

struct grid_chi2 *grid_chi2_new(struct engine *engine, const struct engine_batch *batch,
                                const struct lens_map *map, struct fault *fault)
{
    struct grid_chi2 *search = calloc(1, sizeof *search);
    if (!search) {
        fail_memory(fault);
        return NULL;
    }
    search->batch = *batch;
    if (start(search, engine, map, fault))
        return search;
    grid_chi2_destroy(search);
    return NULL;
}

static double pixel_diagonal(const struct lens_plan *plan)
{
    return lens_norm(plan->criteria.step_x, plan->criteria.step_y);
}

static void take_hit(struct grid_chi2 *search, const struct lens_hit *hit)
{
    const struct lens_resident *model = search->batch.model;
    /* A triangle at a singular centre spans the jump in the gradient, and contains sources that
     * have no image there. */
    if (lens_plan_near_singularity(search->plan, hit->x, hit->y,
                                   1.5 * pixel_diagonal(search->plan)))
        return;
    for (int i = model->family_begin[hit->source]; i < model->family_begin[hit->source + 1]; i++) {
        const struct lens_image *image = &model->images[i];
        struct lens_image_result *best = &search->nearest[i];
        struct lens_image_result term =
            lens_image_term(hit->x, hit->y, image->x, image->y, 0, image->sigma);
        term.magnification = hit->magnification;
        /* Hits come in any order, so ties are broken by position. */
        bool earlier = term.y < best->y || (term.y == best->y && term.x < best->x);
        if (term.chi2 < best->chi2 || (term.chi2 == best->chi2 && earlier))
            *best = term;
    }
}

/* Triangles miss an image that is lost, or that is within a pixel of a fold or a galaxy. The
 * nearest hit is then some other image, far away; the traced point takes its place. */
static void finish(struct grid_chi2 *search)
{
    const struct engine_batch *batch = &search->batch;
    const struct lens_resident *model = batch->model;
    if (search->plan) {
        for (int i = 0; i < model->image_count; i++) {
            const struct lens_image_result *traced = &search->traced[i];
            double slack = 2 * pixel_diagonal(search->plan) / traced->sigma;
            if (sqrt(search->nearest[i].chi2) > sqrt(traced->chi2) + slack) {
                search->nearest[i] = *traced;
                search->nearest[i].flags = traced->flags == IMAGE_LOST ? IMAGE_LOST : 0;
            }
        }
        for (int family = 0; family < model->family_count; family++)
            lens_flag_shared(model, family, search->nearest);
        *batch->results =
            lens_row_total(search->nearest, model->image_count, batch->options.forbid_lost);
    }
    if (batch->options.details)
        memcpy(batch->images, search->nearest, model->image_count * sizeof *batch->images);
}

bool grid_chi2_step(struct grid_chi2 *search, struct engine *engine, bool *done,
                    struct fault *fault)
{
    if (search->band.rows > 0) {
        struct engine_search request = {search->band, search->sources,
                                        search->batch.model->family_count, search->hits, 0};
        if (!engine->ops->search(engine, search->plan, &request, fault))
            return false;
        if (request.hit_count > ENGINE_MAX_HITS)
            return fail(fault, FAULT_LIMIT, "one band of the grid has more than %d images",
                        ENGINE_MAX_HITS);
        for (int i = 0; i < request.hit_count; i++)
            take_hit(search, &search->hits[i]);
        search->band = lens_plan_next(search->plan, search->band);
    }
    *done = search->band.rows == 0;
    if (*done)
        finish(search);
    return true;
}

void grid_chi2_destroy(struct grid_chi2 *search)
{
    if (!search)
        return;
    lens_plan_destroy(search->plan);
    free(search->sources);
    free(search->traced);
    free(search->nearest);
    free(search->hits);
    free(search);
}

bool grid_chi2_whole(struct engine *engine, const struct engine_batch *batch,
                     const struct lens_map *map, struct fault *fault)
{
    struct grid_chi2 *search = grid_chi2_new(engine, batch, map, fault);
    bool ok = search, done = false;
    while (ok && !done)
        ok = grid_chi2_step(search, engine, &done, fault);
    grid_chi2_destroy(search);
    return ok;
}
