#include "cpu/chi2/locate.h"

/* One ray at a time, for lens/chi2/search.h. */
struct prober {
    struct cpu_row *row;
    const struct lens_origin *origin;
    int owner;
    double crossings[LENS_MAX_PLANES][2]; /* of the last ray */
    struct queued heap[SEARCH_SQUARES];
};

static struct queued *prober_heap(struct prober *prober)
{
    return prober->heap;
}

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

static void prober_recall(struct prober *prober, int point)
{
    for (int plane = 0; plane < prober->row->base.model->plane_count; plane++) {
        prober->crossings[plane][0] = lens_path_row(&prober->row->base.work, plane, PATH_X)[point];
        prober->crossings[plane][1] = lens_path_row(&prober->row->base.work, plane, PATH_Y)[point];
    }
}

static bool prober_leads(void)
{
    return true;
}

static void prober_meet(void)
{
}

#include "lens/chi2/joint_search.h"

static void place_point(struct cpu_row *row, int point, double x, double y)
{
    lens_path_row(&row->base.work, 0, PATH_X)[point] = x;
    lens_path_row(&row->base.work, 0, PATH_Y)[point] = y;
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

static void predict_by_walks(struct cpu_row *row, struct prober *prober)
{
    const struct lens_row *base = &row->base;
    walk_together(row);
    for (int i = 0; i < base->model->image_count; i++) {
        prober_aim(prober, base->model->source_of_point[i], i);
        base->work.ends[i] = lens_locate_image(base, prober, i, &row->walks[i].at);
    }
}

/* Lists the images of the families that are still descending. Returns their number. */
static int list_followers(struct cpu_row *row)
{
    const struct lens_resident *model = row->base.model;
    const struct lens_workspace *work = &row->base.work;
    int count = 0;
    for (int family = 0; family < model->family_count; family++)
        for (int i = model->family_begin[family];
             !work->descents[family].done && i < model->family_begin[family + 1]; i++) {
            row->x[count] = work->followers[i].next_x;
            row->y[count] = work->followers[i].next_y;
            row->sources[count] = family;
            row->owners[count++] = i;
        }
    return count;
}

/* The first descents of all families go side by side, as the walks do. */
static void predict_jointly(struct cpu_row *row, struct prober *prober)
{
    const struct lens_row *base = &row->base;
    for (int family = 0; family < base->model->family_count; family++)
        lens_joint_begin(base, family);
    for (int count; (count = list_followers(row)) > 0;) {
        cpu_row_trace(row, count);
        for (int i = 0; i < count; i++) {
            struct lens_follower *follower = &base->work.followers[row->owners[i]];
            follower->trial = lens_point_of(follower->next_x, follower->next_y, &row->beams[i].ray,
                                            &base->work.origins[row->sources[i]]);
            if (i + 1 == count || row->sources[i + 1] != row->sources[i])
                lens_joint_feed(base, row->sources[i]);
        }
    }
    for (int family = 0; family < base->model->family_count; family++) {
        lens_joint_keep(base, family);
        lens_joint_check(base, prober, family);
    }
}

static void locate_items(struct cpu_row *row, struct prober *prober)
{
    const struct lens_resident *model = row->base.model;
    int placed = lens_first_placed(model);
    for (const struct lens_item *item = model->items; item < model->items + model->item_count;
         item++) {
        if (item->first_point == item->end_point || item->first_point >= placed)
            continue;
        struct lens_located located = {0};
        lens_locate_item(&row->base, prober, item, &located);
        *lens_row_note(&row->base, item) = located.note;
        for (int i = 0; i < item->end_point - item->first_point; i++)
            place_point(row, item->first_point + i, located.xy[i][0], located.xy[i][1]);
    }
    cpu_row_keep(row, model->image_count, placed - model->image_count);
    for (int i = 0; i < model->placed_count; i++)
        place_point(row, placed + i, model->places[2 * (size_t)i], model->places[2 * i + 1]);
    cpu_row_keep(row, placed, model->placed_count);
}

void cpu_row_locate(struct cpu_row *row)
{
    const struct lens_row *base = &row->base;
    const struct lens_resident *model = base->model;
    struct prober prober;
    prober.row = row;
    for (int i = 0; i < model->image_count; i++)
        place_point(row, i, model->images[i].x, model->images[i].y);
    cpu_row_keep(row, 0, model->image_count);
    for (int family = 0; base->options.method != LENS_CHI2_JOINT && family < model->family_count;
         family++)
        lens_row_find_source(base, family);
    if (base->options.method == LENS_CHI2_JOINT)
        predict_jointly(row, &prober);
    else if (lens_in_image_plane(base->options.method))
        predict_by_walks(row, &prober);
    if (model->first_prediction > model->image_count)
        locate_items(row, &prober);
    if (!lens_row_keeps_predictions(base))
        return;
    for (int i = 0; i < model->image_count; i++)
        place_point(row, lens_predicted_point(model, i), base->work.ends[i].x,
                    base->work.ends[i].y);
    if (lens_row_traces_predictions(base))
        cpu_row_keep(row, model->first_prediction, model->image_count);
    for (int i = 0; lens_row_infers_predictions(base) && i < model->image_count; i++)
        lens_row_infer_prediction(base, i);
}
