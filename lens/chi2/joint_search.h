/* The rest of the joint method: a descent ends in the nearest minimum, and beside a galaxy or a
 * fold there may be a lower one.
 *
 * Each image in turn is given the cost that it has when the source is free to follow it, held only
 * by the other images. That is a smooth cost with a wider softening, so lens/chi2/search.h serves,
 * and mostly shows at once that no search is needed.
 */
#ifndef LENS_CHI2_JOINT_SEARCH_H
#define LENS_CHI2_JOINT_SEARCH_H

#include "lens/chi2/joint.h"
#include "lens/chi2/locate.h"

/* Takes a descent that has begun to its end, one look at a time. */
LENS_APART void lens_joint_descend(const struct lens_row *row, struct prober *prober, int family)
{
    struct joint joint = joint_of(row, family);
    for (prober_meet(); !joint.descent->done; prober_meet()) {
        for (int i = 0; i < joint.count; i++) {
            prober_aim(prober, family, row->model->family_begin[family] + i);
            struct lens_point trial =
                prober_look(prober, joint.images[i].next_x, joint.images[i].next_y);
            if (prober_leads())
                joint.images[i].trial = trial;
        }
        if (prober_leads())
            lens_joint_feed(row, family);
    }
}

/* The other images hold the source by a spring, whose stiffness is only estimated. So a rival
 * prediction gets a descent of its own if it comes within this much chi-squared, and this share. */
#define JOINT_MARGIN 0.3
#define JOINT_MARGIN_SHARE 0.1
enum { JOINT_MAX_SWEEPS = 4 };

/* In the family's result, whatever has been tried since. */
LENS_FN double joint_weight(const struct lens_row *row, int image)
{
    return row->work.followers[image].precision * row->work.weights[image];
}

/* The stiffness with which one image holds its source. */
LENS_FN struct lens_metric joint_spring(const struct lens_row *row, int image)
{
    const struct lens_follower *f = &row->work.followers[image];
    struct lens_metric w =
        lens_response_of(&row->work.ends[image], lens_goal_pull(&f->goal)).weight;
    double weight = joint_weight(row, image);
    struct lens_metric spring = {weight * w.xx, weight * w.xy, weight * w.yy};
    return spring;
}

/* What an image's miss costs once the source has given way: `others` is the rest of the springs. */
LENS_FN struct lens_view joint_view(const struct lens_point *end, struct lens_metric others,
                                    double weight)
{
    double xx = others.xx / weight, xy = others.xy / weight, yy = others.yy / weight;
    double least = 1e-14 * (xx + yy) * (xx + yy), det = fmax(xx * yy - xy * xy, least);
    /* The metric is (1 + others^-1)^-1, and the view has its square root. */
    double scale = 1 / (det + xx + yy + 1), root = sqrt(det * scale);
    double mxx = (xx + det) * scale, mxy = xy * scale, myy = (yy + det) * scale;
    double trace = sqrt(mxx + myy + 2 * root), inverse = 1 / trace;
    struct lens_view view = {{(mxx + root) * inverse, mxy * inverse, (myy + root) * inverse},
                             -(yy * end->rx - xy * end->ry) / det,
                             -(xx * end->ry - xy * end->rx) / det,
                             (trace + sqrt(search_above(mxx + myy - 2 * root))) / 2};
    return view;
}

/* Begins a descent from the family's result, with one prediction moved. */
LENS_FN void joint_begin_rival(const struct lens_row *row, int family, int image,
                               const struct lens_point *rival)
{
    struct joint joint = joint_of(row, family);
    int first = row->model->family_begin[family];
    for (int i = 0; i < joint.count; i++) {
        joint.images[i].at = first + i == image ? *rival : row->work.ends[first + i];
        joint.images[i].weight = joint_weight(row, first + i);
    }
    joint_begin(joint, WALK_FIRST_RADIUS / 2);
}

LENS_FN bool joint_has_gained(const struct lens_descent *descent)
{
    return descent->result < descent->kept * (1 - 1e-9);
}

/* Keeps the better of the family's result and the end of a rival's descent. */
LENS_APART bool joint_try(const struct lens_row *row, struct prober *prober, int family, int image,
                          double x, double y)
{
    struct lens_point rival = prober_look(prober, x, y);
    if (prober_leads())
        joint_begin_rival(row, family, image, &rival);
    lens_joint_descend(row, prober, family);
    bool better = joint_has_gained(&row->work.descents[family]);
    prober_meet();
    if (better && prober_leads())
        lens_joint_keep(row, family);
    prober_meet();
    return better;
}

/* Looks for another place for one prediction, with the source free to follow it. */
LENS_APART bool joint_search(const struct lens_row *row, struct prober *prober, int family,
                             int image, const struct lens_goal *goal, double score)
{
    const struct lens_point *end = &row->work.ends[image];
    struct search search;
    search_begin(&search, prober, goal, score, lens_search_allowance(row->model) / 2);
    search_note(&search, end->x, end->y);
    search_around(&search, prober);
    return search.improved && joint_try(row, prober, family, image, search.best.x, search.best.y);
}

LENS_FN struct lens_metric joint_springs(const struct lens_row *row, int first, int end)
{
    struct lens_metric all = {0, 0, 0};
    for (int i = first; i < end; i++) {
        struct lens_metric spring = joint_spring(row, i);
        all.xx += spring.xx;
        all.xy += spring.xy;
        all.yy += spring.yy;
    }
    return all;
}

/* Fills an image's view, and its goal, which points to that. `all` is its family's springs. Returns
 * the score that a rival must beat. */
LENS_FN double joint_challenge(const struct lens_row *row, int image, struct lens_metric all,
                               struct lens_view *view, struct lens_goal *goal)
{
    double weight = joint_weight(row, image);
    struct lens_metric own = joint_spring(row, image);
    struct lens_metric others = {all.xx - own.xx, all.xy - own.xy, all.yy - own.yy};
    *view = joint_view(&row->work.ends[image], others, weight);
    *goal = lens_row_goal(row, image);
    goal->view = view;
    struct lens_point end = lens_goal_view(goal, row->work.ends[image]);
    return search_score(goal, &end) * (1 + JOINT_MARGIN_SHARE) + JOINT_MARGIN / weight;
}

/* After a family's first descent: makes sure that no prediction has a better place. */
LENS_APART void lens_joint_check(const struct lens_row *row, struct prober *prober, int family)
{
    int first = row->model->family_begin[family], count = lens_family_size(row->model, family);
    if (count < 2 || row->work.origins[family].in_front)
        return;
    struct lens_metric all = joint_springs(row, first, first + count);
    for (int turn = 0, sure = 0; sure < count && turn < JOINT_MAX_SWEEPS * count; turn++, sure++) {
        int image = first + turn % count;
        struct lens_view view;
        struct lens_goal goal;
        double score = joint_challenge(row, image, all, &view, &goal);
        struct lens_point end = lens_goal_view(&goal, row->work.ends[image]);
        prober_aim(prober, family, image);
        if (!locate_is_sure(row, prober, image, &goal, &end, score) &&
            joint_search(row, prober, family, image, &goal, score)) {
            all = joint_springs(row, first, first + count);
            sure = 0;
        }
    }
}

#endif
