/* Walks downhill on the cost of lens/chi2/goal.h.
 *
 * With no softening it ends on an image, or at the least miss on a fold that has taken one. With
 * some, it ends on a minimum of the smooth chi-squared.
 *
 * The walk is a state machine, so that a CPU thread can drive many side by side and a CUDA warp
 * one: while it is not done, evaluate the lens at (next_x, next_y) and feed it.
 *
 * Its steps are Newton's, within a trust region. The Hessian's term in the miss uses the miss that
 * the last step foresaw, not the one that it met. That is 0 on the way to an image, where the steps
 * then converge as Newton's for a root do, and the true miss at a fold, where Gauss-Newton would
 * crawl. The second derivatives of the miss are learnt from the steps themselves.
 */
#ifndef LENS_CHI2_WALK_H
#define LENS_CHI2_WALK_H

#include "lens/chi2/goal.h"

struct lens_step {
    double x, y, length;
    double rx, ry; /* the miss that it foresees */
    double cost;   /* likewise */
    bool limited;  /* by the trust region */
};

struct lens_walk {
    struct lens_goal goal;
    struct lens_point at;           /* the best so far, and at the end the result */
    struct lens_point from;         /* where the step that is under way began */
    struct lens_metric hessians[2]; /* the Hessians of rx and ry */
    double foreseen_x, foreseen_y;
    double next_x, next_y;
    double cost, radius;
    double stride; /* the length of the last step from `at` */
    int probes, excursions;
    bool done;
};

/* A square that waits in a search, from the observed position. */
struct queued {
    float x, y, half, rank;
};

enum { SEARCH_SQUARES = 256 };

#define WALK_TOLERANCE 1e-7   /* arcsec: a tenth of what is promised */
#define WALK_FIRST_RADIUS 2.0 /* arcsec */
#define WALK_LEAST_MISS 1e-10 /* arcsec: anything less is an image */
enum { WALK_MAX_PROBES = 120, WALK_MAX_EXCURSIONS = 3 };

/* Minimises the quadratic model about a point within `radius`. `curvature` is the miss's own term.
 */
LENS_FN struct lens_step lens_step_from(const struct lens_goal *goal, const struct lens_point *p,
                                        struct lens_metric curvature, double radius)
{
    struct lens_metric pull = lens_goal_pull(goal), square = lens_point_square(p);
    struct lens_metric k = {curvature.xx + pull.xx, curvature.xy + pull.xy, curvature.yy + pull.yy};
    double det = lens_point_det(p), dx = p->x - goal->x, dy = p->y - goal->y;
    double bx = pull.xx * dx + pull.xy * dy, by = pull.xy * dx + pull.yy * dy;
    double gx = p->a11 * p->rx + p->a21 * p->ry + bx, gy = p->a12 * p->rx + p->a22 * p->ry + by;
    /* adj(A^T A) times the gradient, again without cancelling. */
    double nx = det * (p->a22 * p->rx - p->a12 * p->ry) + square.yy * bx - square.xy * by;
    double ny = det * (p->a11 * p->ry - p->a21 * p->rx) + square.xx * by - square.xy * bx;
    struct lens_step step = {0, 0, 0, 0, 0, 0, false};
    double shift = 0, xx = square.xx + k.xx, yy = square.yy + k.yy, xy = square.xy + k.xy;
    if (!(lens_hessian_det(square, det, k) > 0 && xx > 0)) {
        double least = (xx + yy) / 2 - lens_norm((xx - yy) / 2, xy);
        shift = 1e-3 * lens_norm(gx, gy) / radius + fabs(least) + 1e-15 * fabs(xx + yy) + 1e-100;
    }
    for (int i = 0; i < 12; i++) {
        struct lens_metric shifted = {k.xx + shift, k.xy, k.yy + shift};
        double inverse = 1 / lens_hessian_det(square, det, shifted);
        step.x = -(nx + shifted.yy * gx - k.xy * gy) * inverse;
        step.y = -(ny + shifted.xx * gy - k.xy * gx) * inverse;
        double length2 = step.x * step.x + step.y * step.y;
        step.length = sqrt(length2);
        if (!(step.length > 1.1 * radius))
            break;
        /* Newton's method on 1 / length, as in More and Sorensen (1983). */
        double stiffness = (yy + shift) * step.x * step.x - 2 * xy * step.x * step.y +
                           (xx + shift) * step.y * step.y;
        shift += length2 / (stiffness * inverse) * (step.length / radius - 1);
    }
    step.limited = shift > 0;
    step.rx = p->rx + p->a11 * step.x + p->a12 * step.y;
    step.ry = p->ry + p->a21 * step.x + p->a22 * step.y;
    step.cost = step.rx * step.rx + step.ry * step.ry +
                goal->softening2 * lens_goal_distance2(goal, p->x + step.x, p->y + step.y) +
                (curvature.xx * step.x + 2 * curvature.xy * step.y) * step.x +
                curvature.yy * step.y * step.y;
    return step;
}

LENS_FN struct lens_metric walk_curvature(const struct lens_walk *walk)
{
    return lens_miss_curvature(walk->hessians, walk->foreseen_x, walk->foreseen_y);
}

LENS_FN void walk_end_with(struct lens_walk *walk, const struct lens_step *step)
{
    struct lens_point *at = &walk->at;
    at->x += step->x;
    at->y += step->y;
    at->rx = step->rx;
    at->ry = step->ry;
    if (walk->goal.softening2 == 0 && lens_point_miss2(at) < WALK_LEAST_MISS * WALK_LEAST_MISS)
        at->rx = at->ry = 0;
    walk->done = true;
}

/* Rounding can stall a walk a hair short of its end, which the tangent then reaches. */
LENS_FN void walk_finish(struct lens_walk *walk)
{
    const struct lens_metric flat = {0, 0, 0};
    struct lens_step step = lens_step_from(&walk->goal, &walk->at, flat, 1e9);
    struct lens_step none = {0, 0, 0, walk->at.rx, walk->at.ry, 0, false};
    walk_end_with(walk, step.length < 10 * WALK_TOLERANCE ? &step : &none);
}

LENS_FN void walk_take(struct lens_walk *walk, const struct lens_point *from,
                       const struct lens_step *step)
{
    walk->from = *from;
    walk->next_x = from->x + step->x;
    walk->next_y = from->y + step->y;
    walk->foreseen_x = step->rx;
    walk->foreseen_y = step->ry;
    if (walk->probes >= WALK_MAX_PROBES || !lens_is_coordinate(walk->next_x) ||
        !lens_is_coordinate(walk->next_y))
        walk_finish(walk);
}

/* Steps on from the best point. A has been changing by `bending` an arcsec, over `moved` arcsec. */
LENS_FN void walk_advance(struct lens_walk *walk, double bending, double moved)
{
    const struct lens_point *at = &walk->at;
    struct lens_metric curvature = walk_curvature(walk);
    struct lens_step step = lens_step_from(&walk->goal, at, curvature, walk->radius);
    double stiffness = lens_point_weakest(at) + walk->goal.softening2;
    bool last = step.length < WALK_TOLERANCE / 4;
    if (!last && !step.limited && step.length < 1e-3 && step.length < 0.1 * moved) {
        /* The error after this step is of the order of bending (length^2 + length miss / l) / l,
         * where l is the weaker singular value. */
        double miss = fabs(step.rx) + fabs(step.ry);
        last = bending * step.length * (step.length * sqrt(stiffness) + 0.1 * miss) <
               WALK_TOLERANCE * stiffness;
    }
    walk->excursions = 0;
    walk->stride = step.length;
    /* The curvature is an estimate, so the miss that it leaves must not show in the cost. */
    double left = (fabs(curvature.xx) + fabs(curvature.xy) + fabs(curvature.yy)) * step.length;
    bool settled = walk->goal.softening2 > 0
                       ? left * left < 1e-8 * walk->goal.softening2 * stiffness
                       : fabs(step.rx) + fabs(step.ry) < WALK_LEAST_MISS;
    if (last && !step.limited && settled)
        walk_end_with(walk, &step);
    else if (step.length < WALK_TOLERANCE / 4)
        walk_finish(walk);
    else
        walk_take(walk, at, &step);
}

LENS_FN void lens_walk_begin(struct lens_walk *walk, const struct lens_goal *goal,
                             const struct lens_point *start, double radius)
{
    const struct lens_metric unknown = {0, 0, 0};
    walk->goal = *goal;
    walk->at = *start;
    walk->hessians[0] = walk->hessians[1] = unknown;
    walk->foreseen_x = walk->foreseen_y = 0;
    walk->cost = lens_goal_cost(goal, start);
    walk->radius = radius;
    walk->probes = 0;
    walk->done = false;
    walk_advance(walk, INFINITY, 0);
}

/* `trial` is the lens at (next_x, next_y). */
LENS_FN void lens_walk_feed(struct lens_walk *walk, const struct lens_point *trial)
{
    const struct lens_point *from = &walk->from;
    double moved = lens_norm(trial->x - from->x, trial->y - from->y);
    double change = fabs(trial->a11 - from->a11) + fabs(trial->a12 - from->a12) +
                    fabs(trial->a21 - from->a21) + fabs(trial->a22 - from->a22);
    lens_learn_hessians(walk->hessians, from, trial);
    walk->probes++;
    double cost = lens_goal_cost(&walk->goal, trial);
    if (cost < walk->cost) {
        walk->at = *trial;
        walk->cost = cost;
        if (walk->excursions == 0 && walk->radius < 2 * moved)
            walk->radius = 2 * moved;
        walk_advance(walk, change / (2 * moved + 1e-100) + 0.01, moved);
        return;
    }
    /* Along the curved valley of an arc, even a good step climbs its side. Follow it for a while,
     * if shorter and shorter steps promise to end below the best point. */
    if (walk->excursions++ < WALK_MAX_EXCURSIONS) {
        struct lens_step step = lens_step_from(&walk->goal, trial, walk_curvature(walk), moved / 2);
        if (step.cost < walk->cost && step.length > WALK_TOLERANCE / 4) {
            walk_take(walk, trial, &step);
            return;
        }
    }
    walk->radius = walk->stride / 4;
    walk_advance(walk, INFINITY, 0);
}

#endif
