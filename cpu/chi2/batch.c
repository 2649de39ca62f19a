#include "cpu/chi2/batch.h"

#include "cpu/chi2/row.h"

#include <omp.h>

/* One ray at a time, for lens/chi2/search.h. */
struct prober {
    struct cpu_row *row;
    const struct lens_origin *origin;
    int owner;
    double crossings[LENS_MAX_PLANES][2]; /* of the last ray */
};

static void prober_aim(struct prober *prober, int source, int owner)
{
    prober->origin = &prober->row->base.work.origins[source];
    prober->owner = owner;
}

static struct lens_point prober_look(struct prober *prober, double x, double y)
{
    struct cpu_row *row = prober->row;
    struct beam beam;
    beam_begin(&beam, x, y);
    for (int plane = 0; plane < row->base.model->plane_count; plane++) {
        double field[FIELD_PSI];
        prober->crossings[plane][0] = beam.ray.x;
        prober->crossings[plane][1] = beam.ray.y;
        cpu_row_field(row, plane, prober->owner, beam.ray.x, beam.ray.y, field);
        lens_row_cross(&row->base, plane, prober->origin->focus, field, &beam);
    }
    return lens_point_of(x, y, &beam.ray, prober->origin);
}

static struct lens_nonlinearity prober_nonlinearity(const struct prober *prober, double radius)
{
    const struct lens_row *base = &prober->row->base;
    struct lens_nonlinearity total = {0, 0};
    for (int i = 0; i < base->model->plane_count; i++) {
        double reach = i ? LENS_REAR_STRETCH * radius : radius;
        const double *at = prober->crossings[i];
        /* NOLINTNEXTLINE(clang-analyzer-core.CallAndMessage): a look has filled every plane's. */
        lens_nonlinearity_add(
            &total, cpu_row_nonlinearity(prober->row, i, prober->owner, at[0], at[1], reach), reach,
            lens_plane_efficiency(base->work.planes[i], prober->origin->focus));
    }
    return total;
}

#include "lens/chi2/locate.h"

static void place_point(struct cpu_row *row, int first, int point, int source, int owner, double x,
                        double y)
{
    lens_path_row(&row->base.work, 0, PATH_X)[point] = x;
    lens_path_row(&row->base.work, 0, PATH_Y)[point] = y;
    row->sources[point - first] = source;
    row->owners[point - first] = owner;
}

/* The first walks of all images go side by side, so that vectors can run over their points. */
static void walk_together(struct cpu_row *row)
{
    const struct lens_row *base = &row->base;
    int count = base->model->image_count;
    for (int i = 0; i < count; i++) {
        struct lens_goal goal = lens_row_goal(base, i);
        struct lens_point observed = lens_row_observed(base, i);
        lens_walk_begin(&row->walks[i], &goal, &observed, WALK_FIRST_RADIUS);
        row->owners[i] = i;
    }
    while (count > 0) {
        int active = 0;
        for (int i = 0; i < count; i++) {
            int image = row->owners[i];
            if (row->walks[image].done)
                continue;
            row->x[active] = row->walks[image].next_x;
            row->y[active] = row->walks[image].next_y;
            row->sources[active] = (int)base->model->images[image].family;
            row->owners[active++] = image;
        }
        count = active;
        cpu_row_trace(row, count);
        for (int i = 0; i < count; i++) {
            struct lens_walk *walk = &row->walks[row->owners[i]];
            struct lens_point trial = lens_point_of(walk->next_x, walk->next_y, &row->beams[i].ray,
                                                    &base->work.origins[row->sources[i]]);
            lens_walk_feed(walk, &trial);
        }
    }
}

static void predict(struct cpu_row *row, struct prober *prober)
{
    const struct lens_row *base = &row->base;
    const struct lens_resident *model = base->model;
    int first = lens_predicted_point(model, 0);
    walk_together(row);
    for (int i = 0; i < model->image_count; i++) {
        int family = (int)model->images[i].family;
        prober_aim(prober, family, i);
        for (int plane = 0; plane < model->plane_count; plane++) {
            prober->crossings[plane][0] = lens_path_row(&base->work, plane, PATH_X)[i];
            prober->crossings[plane][1] = lens_path_row(&base->work, plane, PATH_Y)[i];
        }
        struct lens_point *end = &base->work.ends[i];
        *end = lens_locate_image(base, prober, i, &row->walks[i].at);
        place_point(row, first, first + i, family, i, end->x, end->y);
    }
    if (lens_row_keeps_predictions(base))
        cpu_row_keep(row, first, model->image_count);
}

static void locate_items(struct cpu_row *row, struct prober *prober)
{
    const struct lens_resident *model = row->base.model;
    int first = model->image_count;
    for (const struct lens_item *item = model->items; item < model->items + model->item_count;
         item++) {
        struct lens_located located;
        if (item->first_point == item->end_point)
            continue;
        prober_aim(prober, item->source, -1);
        lens_locate_item(&row->base, prober, item, &located);
        *lens_row_note(&row->base, item) = located.note;
        for (int i = 0; i < item->end_point - item->first_point; i++)
            place_point(row, first, item->first_point + i, item->source, -1, located.xy[i][0],
                        located.xy[i][1]);
    }
    cpu_row_keep(row, first, lens_predicted_point(model, 0) - first);
}

static struct lens_row_result evaluate(struct cpu_row *row, struct prober *prober,
                                       const double *parameters)
{
    const struct lens_row *base = &row->base;
    const struct lens_resident *model = base->model;
    int status = cpu_row_prepare(row, parameters);
    if (status != ROW_OK)
        return lens_row_refused(status);
    for (int i = 0; i < model->image_count; i++) {
        const struct lens_image *image = &model->images[i];
        place_point(row, 0, i, (int)image->family, i, image->x, image->y);
    }
    cpu_row_keep(row, 0, model->image_count);
    for (int family = 0; family < model->family_count; family++)
        lens_row_find_source(base, family);
    if (model->first_prediction > model->image_count)
        locate_items(row, prober);
    if (lens_in_image_plane(base->options.method))
        predict(row, prober);
    for (int source = 0; source < model->source_count; source++)
        lens_row_score_source(base, source);
    return lens_row_result(base);
}

static void differentiate(struct cpu_row *row, struct prober *prober, double *gradient,
                          double *jacobian)
{
    const struct lens_resident *model = row->base.model;
    for (int family = 0;
         lens_in_image_plane(row->base.options.method) && family < model->family_count; family++) {
        for (int i = model->family_begin[family]; i < model->family_begin[family + 1]; i++) {
            prober_aim(prober, family, i);
            lens_locate_response(&row->base, prober, i, true);
        }
        lens_row_residuals(&row->base, family, true);
    }
    cpu_row_differentiate(row, gradient, jacobian);
}

static void run_row(struct cpu_row *row, const struct engine_batch *batch, int index)
{
    struct engine_batch own = engine_batch_from(batch, index);
    struct prober prober;
    prober.row = row;
    *own.results = evaluate(row, &prober, own.parameters);
    if (own.options.details)
        engine_batch_put_images(&own, 0, row->base.work.images);
    if (own.results->status != ROW_OK)
        engine_batch_clear_derivatives(&own);
    else if (own.gradients || own.jacobians)
        differentiate(row, &prober, own.gradients, own.jacobians);
}

/* Rows are taken in order, so those that are done when the time is up are the first. */
static void run_rows(const struct cpu_engine *cpu, const struct engine_batch *batch, void *memory,
                     double until, int *next)
{
    struct cpu_row row;
    cpu_row_place(&row, cpu->kernels, batch->model, batch->tables, batch->options, memory);
    do {
        int index;
#pragma omp atomic capture
        index = (*next)++;
        if (index >= batch->rows)
            break;
        run_row(&row, batch, index);
    } while (!batch->done || omp_get_wtime() < until);
}

bool cpu_chi2(struct engine *engine, const struct engine_batch *batch, struct fault *fault)
{
    struct cpu_engine *cpu = engine->host;
    struct cpu_row sized;
    cpu_row_place(&sized, cpu->kernels, batch->model, batch->tables, batch->options, NULL);
    double work = batch->rows * lens_chi2_work(batch->model, &batch->options);
    int team = lens_min(cpu_team(cpu, batch->tables ? work / 10 : work), batch->rows), next = 0;
    team = (int)fmax(fmin(team, CPU_MOST_ROW_BYTES / (double)sized.bytes), 1);
    char *memory = cpu_buffer_reserve(&cpu->rows, team * sized.bytes);
    if (!memory)
        return fail_memory(fault);
    double until = omp_get_wtime() + ENGINE_BATCH_SECONDS;
    if (team == 1) {
        run_rows(cpu, batch, memory, until, &next);
    } else {
#pragma omp parallel num_threads(team)
        run_rows(cpu, batch, memory + omp_get_thread_num() * sized.bytes, until, &next);
    }
    if (batch->done)
        *batch->done = lens_min(next, batch->rows);
    return true;
}

bool cpu_chi2_with_sources(struct cpu_engine *cpu, const struct engine_batch *batch,
                           struct lens_source *sources, struct fault *fault)
{
    if (!cpu_chi2(&cpu->base, batch, fault))
        return false;
    struct lens_workspace work = lens_workspace_in(batch->model, cpu->rows.data);
    for (int i = 0; i < batch->model->family_count; i++)
        sources[i] =
            (struct lens_source){work.origins[i].x, work.origins[i].y,
                                 lens_plane_efficiency(work.planes[0], work.origins[i].focus)};
    return true;
}
