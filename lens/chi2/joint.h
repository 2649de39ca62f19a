/* The joint method. For one family, with s = softening, it finds the least of
 *
 *     sum over images of (|theta - observed|^2 + |beta(theta) - source|^2 / s^2) / sigma^2
 *
 * over the source and every theta together. docs/chi2.md has the method.
 *
 * Like lens/chi2/walk.h it is a state machine, so that many families can go side by side: while one
 * is not done, evaluate the lens at each image's (next_x, next_y) into its `trial`, and feed it.
 * The steps are Newton's, with the images eliminated, which leaves two equations for the source.
 * Every miss here is from the family's origin in the workspace, which stays until a result is
 * taken.
 */
#ifndef LENS_CHI2_JOINT_H
#define LENS_CHI2_JOINT_H

#include "lens/chi2/row.h"

#define JOINT_TOLERANCE 2e-7 /* arcsec: of what is thought to be left after the last step */
enum { JOINT_MAX_LOOKS = 100, JOINT_MAX_EXCURSIONS = 3, JOINT_MAX_DAMPINGS = 6 };

/* A family's part of the workspace. */
struct joint {
    struct lens_descent *descent;
    struct lens_follower *images;
    int count;
    double tails;
};

LENS_FN struct joint joint_of(const struct lens_row *row, int family)
{
    struct joint joint = {&row->work.descents[family],
                          row->work.followers + row->model->family_begin[family],
                          lens_family_size(row->model, family), row->model->tails};
    return joint;
}

/* The cost at the points that were looked at last, with their best source. */
LENS_FN double joint_cost(struct joint joint)
{
    double x = 0, y = 0, total = 0, cost = 0;
    for (const struct lens_follower *f = joint.images; f < joint.images + joint.count; f++) {
        x += f->weight * f->at.rx;
        y += f->weight * f->at.ry;
        total += f->weight;
    }
    x /= total;
    y /= total;
    for (const struct lens_follower *f = joint.images; f < joint.images + joint.count; f++)
        cost += f->weight * ((f->at.rx - x) * (f->at.rx - x) + (f->at.ry - y) * (f->at.ry - y) +
                             f->goal.softening2 * lens_goal_distance2(&f->goal, f->at.x, f->at.y));
    return cost;
}

/* The curvature of an image's miss, as far as its steps have shown it. Where that would leave no
 * minimum, or if `wary`, it is shifted until it is nowhere negative. */
LENS_FN void joint_curvature(struct lens_follower *f, bool wary)
{
    struct lens_metric k = lens_miss_curvature(f->hessians, f->miss_x, f->miss_y);
    f->curvature = k;
    f->damping = 0;
    if (k.xx >= 0 && k.yy >= 0 && k.xx * k.yy >= k.xy * k.xy)
        return;
    struct lens_metric square = lens_point_square(&f->at), pull = lens_goal_pull(&f->goal);
    struct lens_metric both = {k.xx + pull.xx, k.xy + pull.xy, k.yy + pull.yy};
    double det = lens_point_det(&f->at);
    if (wary || !(square.xx + both.xx > 0 &&
                  lens_hessian_det(square, det, both) > 0.02 * lens_hessian_det(square, det, pull)))
        f->damping = lens_norm((k.xx - k.yy) / 2, k.xy) - (k.xx + k.yy) / 2;
}

/* Solves the quadratic model, for the source and each image's step. False if it has no minimum. */
LENS_FN bool joint_solve(struct joint joint)
{
    struct lens_metric sum = {0, 0, 0};
    double x = 0, y = 0;
    for (struct lens_follower *f = joint.images; f < joint.images + joint.count; f++) {
        struct lens_metric pull = lens_goal_pull(&f->goal), *w = &f->response.weight;
        struct lens_metric k = {pull.xx + f->curvature.xx + f->damping, pull.xy + f->curvature.xy,
                                pull.yy + f->curvature.yy + f->damping};
        double dx = f->at.x - f->goal.x, dy = f->at.y - f->goal.y;
        double bx = pull.xx * dx + pull.xy * dy, by = pull.xy * dx + pull.yy * dy;
        f->response = lens_response_of(&f->at, k);
        const struct lens_response *r = &f->response;
        /* The step and the miss for a source at the origin. */
        f->next_x =
            -(r->g11 * f->at.rx + r->g12 * f->at.ry + r->inverse.xx * bx + r->inverse.xy * by);
        f->next_y =
            -(r->g21 * f->at.rx + r->g22 * f->at.ry + r->inverse.xy * bx + r->inverse.yy * by);
        f->next_miss_x = w->xx * f->at.rx + w->xy * f->at.ry - r->g11 * bx - r->g21 * by;
        f->next_miss_y = w->xy * f->at.rx + w->yy * f->at.ry - r->g12 * bx - r->g22 * by;
        sum.xx += f->weight * w->xx;
        sum.xy += f->weight * w->xy;
        sum.yy += f->weight * w->yy;
        x += f->weight * f->next_miss_x;
        y += f->weight * f->next_miss_y;
    }
    double det = sum.xx * sum.yy - sum.xy * sum.xy, inverse = det > 0 ? 1 / det : 0;
    double source_x = (sum.yy * x - sum.xy * y) * inverse,
           source_y = (sum.xx * y - sum.xy * x) * inverse;
    joint.descent->x = source_x;
    joint.descent->y = source_y;
    for (struct lens_follower *f = joint.images; f < joint.images + joint.count; f++) {
        const struct lens_response *r = &f->response;
        f->next_x += r->g11 * source_x + r->g12 * source_y;
        f->next_y += r->g21 * source_x + r->g22 * source_y;
        f->next_miss_x -= r->weight.xx * source_x + r->weight.xy * source_y;
        f->next_miss_y -= r->weight.xy * source_x + r->weight.yy * source_y;
    }
    return det > 0 && sum.xx > 0;
}

/* The cost that the last solution foresees for an image, before its weight. */
LENS_FN double joint_foreseen(const struct lens_follower *f)
{
    const struct lens_metric *k = &f->curvature;
    double x = f->next_x, y = f->next_y;
    return f->next_miss_x * f->next_miss_x + f->next_miss_y * f->next_miss_y +
           f->goal.softening2 * lens_goal_distance2(&f->goal, f->at.x + x, f->at.y + y) +
           (k->xx * x + 2 * k->xy * y) * x + k->yy * y * y;
}

/* Damps the images whose steps are too long, by Newton's method on 1 / length. False if none is. */
LENS_FN bool joint_damp(struct joint joint, double radius)
{
    bool any = false;
    for (struct lens_follower *f = joint.images; f < joint.images + joint.count; f++) {
        const struct lens_metric *m = &f->response.inverse;
        double x = f->next_x, y = f->next_y, length2 = x * x + y * y;
        if (!(length2 > 1.5 * radius * radius))
            continue;
        f->damping += length2 / ((m->xx * x + 2 * m->xy * y) * x + m->yy * y * y) *
                      (sqrt(length2) / radius - 1);
        any = true;
    }
    return any;
}

struct joint_step {
    double length; /* the longest of any image */
    double cost;   /* that it foresees */
    bool limited;  /* by the trust region, or by a curvature that is negative */
};

/* Leaves the steps, not yet the places, in next_x and next_y. */
LENS_FN struct joint_step joint_plan(struct joint joint, double radius)
{
    struct joint_step step = {0, 0, false};
    for (int wary = 0; wary < 2; wary++) {
        for (int i = 0; i < joint.count; i++)
            joint_curvature(&joint.images[i], wary);
        if (joint_solve(joint))
            break;
    }
    for (int i = 0; i < JOINT_MAX_DAMPINGS && joint_damp(joint, radius); i++)
        joint_solve(joint);
    for (const struct lens_follower *f = joint.images; f < joint.images + joint.count; f++) {
        double length2 = f->next_x * f->next_x + f->next_y * f->next_y;
        step.length = length2 <= step.length ? step.length : length2;
        step.limited = step.limited || f->damping > 0;
        step.cost += f->weight * joint_foreseen(f);
    }
    step.length = sqrt(step.length);
    return step;
}

/* Under heavy tails, settles the weights for the step that they lead to. */
LENS_APART void joint_reweigh(struct joint joint)
{
    double change = 1;
    for (int round = 0; round < TAILS_MAX_ROUNDS && change > 100 * TAILS_TOLERANCE; round++) {
        joint_plan(joint, joint.descent->radius);
        change = 0;
        for (struct lens_follower *f = joint.images; f < joint.images + joint.count; f++) {
            double q = f->precision * fmax(joint_foreseen(f), 0.0) / f->goal.softening2;
            double weight = f->precision * lens_tails_weight(joint.tails, q);
            change = fmax(change, fabs(weight / f->weight - 1));
            f->weight = weight > 0 ? weight : f->weight;
        }
    }
    joint.descent->cost = joint_cost(joint);
}

/* What makes the weighted cost that of Student's t, less a constant. */
LENS_FN double joint_penalty(struct joint joint)
{
    double total = 0;
    for (const struct lens_follower *f = joint.images; f < joint.images + joint.count; f++) {
        double weight = f->weight / f->precision, most = lens_tails_weight(joint.tails, 0);
        total += f->goal.softening2 *
                 (joint.tails * (weight - most) - (joint.tails + 2) * log(weight / most));
    }
    return total;
}

LENS_FN void joint_take(struct joint joint, struct joint_step step, bool last)
{
    joint.descent->done = last;
    joint.descent->result = step.cost + (joint.tails > 0 ? joint_penalty(joint) : 0);
    joint.descent->moved = step.length;
    for (struct lens_follower *f = joint.images; f < joint.images + joint.count; f++) {
        f->next_x += f->at.x;
        f->next_y += f->at.y;
        f->miss_x = f->next_miss_x;
        f->miss_y = f->next_miss_y;
    }
}

LENS_FN void joint_go_back(struct joint joint)
{
    for (int i = 0; i < joint.count; i++)
        joint.images[i].at = joint.images[i].best;
}

/* Steps on from the best points. A descent that cannot end otherwise ends with a step so short that
 * it only settles the source. */
LENS_FN void joint_advance(struct joint joint, double previous)
{
    struct lens_descent *descent = joint.descent;
    if (joint.tails > 0)
        joint_reweigh(joint);
    struct joint_step step = joint_plan(joint, descent->radius);
    bool stuck = descent->looks >= JOINT_MAX_LOOKS || !(step.length < LENS_MAX_COORDINATE);
    if (stuck)
        step = joint_plan(joint, JOINT_TOLERANCE);
    bool converged = !step.limited && step.length < 1e-3 &&
                     step.length * step.length < JOINT_TOLERANCE * previous;
    descent->excursions = 0;
    descent->stride = step.length;
    joint_take(joint, step, stuck || converged || step.length < JOINT_TOLERANCE / 4);
}

/* Starts from each image's `at`. */
LENS_APART void joint_begin(struct joint joint, double radius)
{
    const struct lens_metric unknown = {0, 0, 0};
    for (struct lens_follower *f = joint.images; f < joint.images + joint.count; f++) {
        f->best = f->at;
        f->hessians[0] = f->hessians[1] = unknown;
        f->miss_x = f->miss_y = 0;
    }
    joint.descent->cost = joint_cost(joint);
    joint.descent->radius = radius;
    joint.descent->looks = 0;
    joint_advance(joint, 0);
}

LENS_APART void lens_joint_feed(const struct lens_row *row, int family)
{
    struct joint joint = joint_of(row, family);
    struct lens_descent *descent = joint.descent;
    for (struct lens_follower *f = joint.images; f < joint.images + joint.count; f++) {
        lens_learn_hessians(f->hessians, &f->at, &f->trial);
        f->at = f->trial;
    }
    descent->looks++;
    double cost = joint_cost(joint), moved = descent->moved;
    if (cost < descent->cost) {
        for (int i = 0; i < joint.count; i++)
            joint.images[i].best = joint.images[i].at;
        descent->cost = cost;
        if (descent->excursions == 0 && descent->radius < 2 * moved)
            descent->radius = 2 * moved;
        joint_advance(joint, moved);
        return;
    }
    /* Along the curved valley of an arc, even a good step climbs its side. Follow it for a while,
     * if shorter and shorter steps promise to end below the best points. */
    if (descent->excursions++ < JOINT_MAX_EXCURSIONS && descent->looks < JOINT_MAX_LOOKS) {
        struct joint_step step = joint_plan(joint, moved / 2);
        if (step.cost < descent->cost && step.length < moved) {
            joint_take(joint, step,
                       !step.limited && step.length * step.length < JOINT_TOLERANCE * moved &&
                           step.length < 1e-3);
            return;
        }
    }
    joint_go_back(joint);
    descent->radius = descent->stride / 4;
    joint_advance(joint, 0);
}

/* Starts from the observed images, whose rays must have been kept. */
LENS_FN void lens_joint_begin(const struct lens_row *row, int family)
{
    struct joint joint = joint_of(row, family);
    int first = row->model->family_begin[family];
    if (joint.tails > 0)
        lens_tails_settle(row, family);
    row->work.origins[family].x = row->work.beams[first].ray.x;
    row->work.origins[family].y = row->work.beams[first].ray.y;
    for (int i = 0; i < joint.count; i++) {
        double sigma = row->work.sigmas[first + i];
        joint.images[i].goal = lens_row_goal(row, first + i);
        joint.images[i].precision = 1 / (sigma * sigma);
        joint.images[i].weight = joint.images[i].precision * row->work.weights[first + i];
        joint.images[i].at = lens_row_observed(row, first + i);
    }
    joint_begin(joint, WALK_FIRST_RADIUS);
}

/* Makes a finished descent the family's source and predictions. */
LENS_FN void lens_joint_keep(const struct lens_row *row, int family)
{
    struct joint joint = joint_of(row, family);
    struct lens_point *ends = row->work.ends + row->model->family_begin[family];
    row->work.origins[family].x += joint.descent->x;
    row->work.origins[family].y += joint.descent->y;
    joint.descent->kept = joint.descent->result;
    for (int i = 0; i < joint.count; i++) {
        const struct lens_follower *f = &joint.images[i];
        row->work.weights[row->model->family_begin[family] + i] = f->weight / f->precision;
        ends[i] = f->at;
        ends[i].x = f->next_x;
        ends[i].y = f->next_y;
        ends[i].rx = f->miss_x;
        ends[i].ry = f->miss_y;
    }
}

#endif
