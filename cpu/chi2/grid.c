#include "cpu/chi2/grid.h"

#include "base/sort.h"
#include "cpu/chi2/batch.h"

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
        efficiencies[family] = fmax(search->sources[family].efficiency, 1e-9);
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
    if (model->plane_count > 1)
        return fail(fault, FAULT_UNSUPPORTED,
                    "method grid needs one gradient for all sources, which %d lens planes do not "
                    "have: use image",
                    model->plane_count);
    search->sources = calloc(model->family_count, sizeof *search->sources);
    search->traced = calloc(model->image_count, sizeof *search->traced);
    search->nearest = calloc(model->image_count, sizeof *search->nearest);
    search->hits = malloc(ENGINE_MAX_HITS * sizeof *search->hits);
    if (!search->sources || !search->traced || !search->nearest || !search->hits)
        return fail_memory(fault);
    struct engine_batch traced = search->batch;
    traced.options = (struct lens_chi2_options){
        .method = LENS_CHI2_IMAGE, .details = true, .skip_front = search->batch.options.skip_front};
    traced.images = search->traced;
    traced.tables = NULL;
    traced.done = NULL;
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

/* An image's result, were it predicted at (x, y). Its other terms stay as they were traced. */
static struct lens_image_result moved_term(const struct grid_chi2 *search, int index, double x,
                                           double y)
{
    const struct lens_resident *model = search->batch.model;
    const struct lens_image *image = &model->images[index];
    struct lens_image_result term = search->traced[index];
    const struct lens_error_shape *shape = lens_error_shape_of(model, LENS_CHI2_GRID, index);
    double wide = shape ? shape->wide : 1, variance = term.sigma * term.sigma;
    double before = pow(term.dx / wide, 2) + pow(term.dy * wide, 2) + term.miss * term.miss;
    term.x = x;
    term.y = y;
    term.dx = x - image->x;
    term.dy = y - image->y;
    term.chi2 = fmax(term.chi2 - before / variance, 0) +
                (pow(term.dx / wide, 2) + pow(term.dy * wide, 2)) / variance;
    term.miss = term.flags = 0;
    return term;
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
        struct lens_image_result *best = &search->nearest[i];
        struct lens_image_result term = moved_term(search, i, hit->x, hit->y);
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
            if (traced->flags == IMAGE_IN_FRONT ||
                sqrt(search->nearest[i].chi2) > sqrt(traced->chi2) + slack) {
                search->nearest[i] = *traced;
                search->nearest[i].flags = traced->flags == IMAGE_SHARED ? 0 : traced->flags;
            }
        }
        for (int family = 0; family < model->family_count; family++)
            lens_flag_shared(model, family, search->nearest);
        /* What belongs to no position is the traced row's. */
        struct lens_row_result whole = *batch->results;
        struct lens_row_result part =
            lens_row_total(search->traced, model->image_count, 0, 0, false);
        double others = whole.chi2 - part.chi2;
        *batch->results = lens_row_total(search->nearest, model->image_count, others,
                                         part.log_likelihood - whole.log_likelihood - others / 2,
                                         batch->options.forbid_lost);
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
