/* The cost of one prediction, which walks, searches and the joint method all lessen:
 *
 *     cost = |beta(theta) - source|^2 + softening^2 |theta - observed|^2
 */
#ifndef LENS_CHI2_GOAL_H
#define LENS_CHI2_GOAL_H

#include "lens/chi2/point.h"

/* Another measure of the miss: from the place (x, y), and times a symmetric matrix. */
struct lens_view {
    struct lens_metric matrix;
    double x, y;
    double norm; /* the matrix's larger eigenvalue */
};

struct lens_goal {
    double x, y;               /* observed */
    double weight_x, weight_y; /* of the squared offsets, with a determinant of 1 */
    double softening2;
    double weight_xy;
    const struct lens_view *view; /* may be NULL */
};

LENS_FN struct lens_point lens_goal_view(const struct lens_goal *goal, struct lens_point p)
{
    if (!goal->view)
        return p;
    const struct lens_metric *m = &goal->view->matrix;
    double rx = p.rx - goal->view->x, ry = p.ry - goal->view->y;
    struct lens_point seen = {p.x,
                              p.y,
                              m->xx * rx + m->xy * ry,
                              m->xy * rx + m->yy * ry,
                              m->xx * p.a11 + m->xy * p.a21,
                              m->xx * p.a12 + m->xy * p.a22,
                              m->xy * p.a11 + m->yy * p.a21,
                              m->xy * p.a12 + m->yy * p.a22};
    return seen;
}

/* Half the Hessian of the cost's second part. */
LENS_FN struct lens_metric lens_goal_pull(const struct lens_goal *goal)
{
    double s2 = goal->softening2;
    struct lens_metric pull = {s2 * goal->weight_x, s2 * goal->weight_xy, s2 * goal->weight_y};
    return pull;
}

LENS_FN double lens_goal_distance2(const struct lens_goal *goal, double x, double y)
{
    double dx = x - goal->x, dy = y - goal->y;
    return (goal->weight_x * dx + 2 * goal->weight_xy * dy) * dx + goal->weight_y * dy * dy;
}

LENS_FN double lens_point_miss2(const struct lens_point *point)
{
    return point->rx * point->rx + point->ry * point->ry;
}

LENS_FN bool lens_point_is_image(const struct lens_point *point)
{
    return lens_point_miss2(point) == 0;
}

LENS_FN double lens_goal_cost(const struct lens_goal *goal, const struct lens_point *point)
{
    return lens_point_miss2(point) +
           goal->softening2 * lens_goal_distance2(goal, point->x, point->y);
}

/* The determinant of A^T A + k, in a form that does not cancel on a critical line. */
LENS_FN double lens_hessian_det(struct lens_metric square, double det, struct lens_metric k)
{
    return det * det + square.yy * k.xx + square.xx * k.yy - 2 * square.xy * k.xy + k.xx * k.yy -
           k.xy * k.xy;
}

/* With H = A^T A + k, half the Hessian of a cost: how its minimum moves with the source. */
struct lens_response {
    struct lens_metric inverse; /* of H; 0 if that is singular */
    double g11, g12, g21, g22;  /* H^-1 A^T: the step, for a step of the source */
    struct lens_metric weight;  /* 1 - A H^-1 A^T: the share of that step which stays as a miss */
};

/* No entry is a difference of nearly equal numbers, however small k is. */
LENS_FN struct lens_response lens_response_of(const struct lens_point *p, struct lens_metric k)
{
    struct lens_metric square = lens_point_square(p);
    double det = lens_point_det(p), whole = lens_hessian_det(square, det, k);
    double inverse = whole > 1e-30 ? 1 / whole : 0, det_k = k.xx * k.yy - k.xy * k.xy;
    /* adj(k) A^T */
    double m11 = k.yy * p->a11 - k.xy * p->a12, m12 = k.yy * p->a21 - k.xy * p->a22;
    double m21 = k.xx * p->a12 - k.xy * p->a11, m22 = k.xx * p->a22 - k.xy * p->a21;
    struct lens_response response = {
        {(square.yy + k.yy) * inverse, -(square.xy + k.xy) * inverse, (square.xx + k.xx) * inverse},
        (det * p->a22 + m11) * inverse,
        (m12 - det * p->a12) * inverse,
        (m21 - det * p->a21) * inverse,
        (det * p->a11 + m22) * inverse,
        {(det_k + p->a21 * m12 + p->a22 * m22) * inverse, -(p->a11 * m12 + p->a12 * m22) * inverse,
         (det_k + p->a11 * m11 + p->a12 * m21) * inverse}};
    return response;
}

/* The least change to a symmetric matrix that makes it send the step u to v (Powell). `inverse` is
 * 1 / |u|^2. */
LENS_FN void lens_learn_row(struct lens_metric *m, double ux, double uy, double inverse, double vx,
                            double vy)
{
    double ex = (vx - m->xx * ux - m->xy * uy) * inverse,
           ey = (vy - m->xy * ux - m->yy * uy) * inverse;
    double half = (ex * ux + ey * uy) * inverse / 2;
    ex -= half * ux;
    ey -= half * uy;
    m->xx += 2 * ex * ux;
    m->xy += ex * uy + ey * ux;
    m->yy += 2 * ey * uy;
}

/* Improves the Hessians of the miss's two components from a step. */
LENS_FN void lens_learn_hessians(struct lens_metric *hessians, const struct lens_point *from,
                                 const struct lens_point *to)
{
    double dx = to->x - from->x, dy = to->y - from->y, length2 = dx * dx + dy * dy;
    if (!(length2 > 1e-20))
        return;
    double inverse = 1 / length2;
    lens_learn_row(&hessians[0], dx, dy, inverse, to->a11 - from->a11, to->a12 - from->a12);
    lens_learn_row(&hessians[1], dx, dy, inverse, to->a21 - from->a21, to->a22 - from->a22);
}

/* The miss's own term in the Hessian of the cost. */
LENS_FN struct lens_metric lens_miss_curvature(const struct lens_metric *hessians, double rx,
                                               double ry)
{
    const struct lens_metric *a = &hessians[0], *b = &hessians[1];
    struct lens_metric curvature = {rx * a->xx + ry * b->xx, rx * a->xy + ry * b->xy,
                                    rx * a->yy + ry * b->yy};
    return curvature;
}

#endif
