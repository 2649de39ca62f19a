/* Follows one image from its observed position to where its source is the barycentre.
 *
 * The trace is a state machine, so that a CPU thread and a CUDA warp drive the same code: while it
 * is not done, evaluate the field at (next_x, next_y), in double precision if `precise`, and feed
 * it.
 *
 * It first takes damped Newton steps, which move the source along a straight line and may not cross
 * a critical line. If those stall, the image is nearing a fold: it then minimises the miss in the
 * source plane by trust-region steps, and the image is lost if the least miss is not zero.
 */
#ifndef LENS_CHI2_TRACE_H
#define LENS_CHI2_TRACE_H

#include "lens/halos/term.h"

struct lens_source {
    double x, y; /* arcsec */
    double efficiency;
};

/* The lens equation at a point: the miss r = beta(theta) - source, and its Jacobian A. */
struct lens_point {
    double x, y;
    double rx, ry;
    struct lens_metric a;
    double det;
};

enum trace_phase { TRACE_FOLLOW, TRACE_CURVATURE, TRACE_DESCEND, TRACE_FOUND, TRACE_LOST };

struct lens_trace {
    struct lens_source source;
    struct lens_point at;
    struct lens_metric curvature; /* the Hessian of half the squared miss */
    double next_x, next_y;
    double radius;   /* the longest step that is trusted, arcsec */
    double fraction; /* of the full Newton step that is being tried */
    int phase, probes, setbacks;
    bool precise;    /* the next evaluation must be in double precision */
    bool at_precise; /* `at` was */
};

#define TRACE_TOLERANCE 1e-7   /* arcsec: a tenth of what is promised */
#define TRACE_FIRST_RADIUS 2.0 /* arcsec */
#define TRACE_SINGLE_STEP 2e-2 /* arcsec: after a shorter step, finish in double precision */
#define TRACE_DIFFERENCE 1e-6  /* arcsec: the step that estimates third derivatives */
#define TRACE_MAX_MAGNIFICATION 1e12
enum { TRACE_MAX_PROBES = 160, TRACE_MAX_SETBACKS = 3, TRACE_MAX_SINGLE = 16 };

LENS_FN double lens_norm(double x, double y)
{
    return sqrt(x * x + y * y);
}

LENS_FN struct lens_point lens_point_at(struct lens_source source, double x, double y,
                                        const struct lens_field *field)
{
    double k = source.efficiency;
    struct lens_point point = {x,
                               y,
                               x - k * field->gx - source.x,
                               y - k * field->gy - source.y,
                               {1 - k * (field->kappa + field->gamma1), -k * field->gamma2,
                                1 - k * (field->kappa - field->gamma1)},
                               0};
    point.det = point.a.xx * point.a.yy - point.a.xy * point.a.xy;
    if (fabs(point.det) < 1 / TRACE_MAX_MAGNIFICATION)
        point.det = copysign(1 / TRACE_MAX_MAGNIFICATION, point.det);
    return point;
}

/* The step that would cancel the miss (rx, ry) if the lens were linear about `point`. */
LENS_FN void lens_newton_step(const struct lens_point *point, double rx, double ry, double *sx,
                              double *sy)
{
    double inverse = 1 / point->det;
    *sx = (point->a.xy * ry - point->a.yy * rx) * inverse;
    *sy = (point->a.xy * rx - point->a.xx * ry) * inverse;
}

LENS_FN bool lens_trace_done(const struct lens_trace *trace)
{
    return trace->phase >= TRACE_FOUND;
}

LENS_FN void trace_found(struct lens_trace *trace, double sx, double sy)
{
    trace->at.x += sx;
    trace->at.y += sy;
    trace->at.rx = trace->at.ry = 0;
    trace->phase = TRACE_FOUND;
}

/* `bending` bounds how fast the Jacobian changes, per arcsec; it is infinite while unknown. */
LENS_FN void trace_follow(struct lens_trace *trace, double bending)
{
    const struct lens_point *at = &trace->at;
    double sx, sy;
    lens_newton_step(at, at->rx, at->ry, &sx, &sy);
    double length = lens_norm(sx, sy);
    if (trace->at_precise) {
        /* Newton's error after this step is of the order of |A^-1| bending length^2. */
        double inverse = (fabs(at->a.xx) + fabs(at->a.yy) + fabs(at->a.xy)) / fabs(at->det);
        if (length < TRACE_TOLERANCE ||
            (length < 1e-3 && inverse * bending * length * length < TRACE_TOLERANCE)) {
            trace_found(trace, sx, sy);
            return;
        }
    }
    trace->fraction = length > trace->radius ? trace->radius / length : 1;
    trace->next_x = at->x + trace->fraction * sx;
    trace->next_y = at->y + trace->fraction * sy;
    trace->precise |= length < TRACE_SINGLE_STEP || trace->probes > TRACE_MAX_SINGLE;
}

/* Third derivatives are symmetric, so the change of A along the miss is all that its Hessian needs.
 */
LENS_FN void trace_ask_curvature(struct lens_trace *trace)
{
    const struct lens_point *at = &trace->at;
    double sx, sy;
    lens_newton_step(at, at->rx, at->ry, &sx, &sy);
    if (lens_norm(sx, sy) < TRACE_TOLERANCE) {
        trace_found(trace, sx, sy);
        return;
    }
    double scale = TRACE_DIFFERENCE / lens_norm(at->rx, at->ry);
    trace->next_x = at->x + scale * at->rx;
    trace->next_y = at->y + scale * at->ry;
    trace->phase = TRACE_CURVATURE;
}

/* A Newton step on the squared miss, with the Hessian shifted until the step fits the radius. */
LENS_FN void trace_descend(struct lens_trace *trace)
{
    const struct lens_point *at = &trace->at;
    struct lens_metric h = trace->curvature;
    double gx = at->a.xx * at->rx + at->a.xy * at->ry, gy = at->a.xy * at->rx + at->a.yy * at->ry;
    double least = (h.xx + h.yy) / 2 - lens_norm((h.xx - h.yy) / 2, h.xy);
    double shift = least > 0 ? 0 : 1e-3 * lens_norm(gx, gy) / trace->radius - least;
    double sx = 0, sy = 0, length = 0;
    for (int i = 0; i < 8; i++) {
        double xx = h.xx + shift, yy = h.yy + shift, inverse = 1 / (xx * yy - h.xy * h.xy);
        sx = (h.xy * gy - yy * gx) * inverse;
        sy = (h.xy * gx - xx * gy) * inverse;
        length = lens_norm(sx, sy);
        if (!(length > 1.1 * trace->radius))
            break;
        /* Newton's method on 1 / length, as in More and Sorensen (1983). */
        double bend = (yy * sx * sx - 2 * h.xy * sx * sy + xx * sy * sy) * inverse;
        shift += length * length / bend * (length / trace->radius - 1);
    }
    trace->next_x = at->x + sx;
    trace->next_y = at->y + sy;
    trace->phase = length > TRACE_TOLERANCE / 4 && isfinite(length) ? TRACE_DESCEND : TRACE_LOST;
}

LENS_FN void trace_judge_newton(struct lens_trace *trace, const struct lens_point *trial,
                                double moved)
{
    /* Progress is judged in the image plane, as the length of the step that remains (Deuflhard).
     * The miss itself grows along the curved valley of an arc, even on a good step. */
    const struct lens_point *at = &trace->at;
    double sx, sy;
    lens_newton_step(at, trial->rx, trial->ry, &sx, &sy);
    double remaining = lens_norm(sx, sy), before = moved / trace->fraction;
    bool mere_rounding = trace->precise && !trace->at_precise && moved < 1e-3;
    if (trial->det * at->det > 0 && (remaining < before - moved / 4 || mere_rounding)) {
        double change = lens_norm(trial->a.xx - at->a.xx, trial->a.yy - at->a.yy) +
                        fabs(trial->a.xy - at->a.xy);
        if (remaining < before - 0.75 * moved)
            trace->radius = fmax(trace->radius, 2 * moved);
        trace->at = *trial;
        trace->at_precise = trace->precise;
        trace_follow(trace, moved > 0 ? change / moved + 0.01 : INFINITY);
        return;
    }
    trace->radius = moved / 3;
    if (++trace->setbacks <= TRACE_MAX_SETBACKS) {
        trace_follow(trace, INFINITY);
        return;
    }
    /* Evaluate this point again, in double precision, to descend from it. */
    trace->next_x = at->x;
    trace->next_y = at->y;
    trace->radius = fmax(moved, 1e-3);
    trace->precise = true;
    trace->at_precise = false;
    trace->phase = TRACE_DESCEND;
}

LENS_FN void trace_judge_descent(struct lens_trace *trace, const struct lens_point *trial,
                                 double moved)
{
    const struct lens_point *at = &trace->at;
    if (!trace->at_precise || lens_norm(trial->rx, trial->ry) < lens_norm(at->rx, at->ry)) {
        trace->radius = fmax(trace->radius, 1.5 * moved);
        trace->at = *trial;
        trace->at_precise = true;
        trace_ask_curvature(trace);
    } else {
        trace->radius = moved / 4;
        trace_descend(trace);
    }
}

LENS_FN void trace_take_curvature(struct lens_trace *trace, const struct lens_point *trial)
{
    struct lens_metric a = trace->at.a;
    double scale = lens_norm(trace->at.rx, trace->at.ry) / TRACE_DIFFERENCE;
    trace->curvature.xx = a.xx * a.xx + a.xy * a.xy + scale * (trial->a.xx - a.xx);
    trace->curvature.xy = a.xy * (a.xx + a.yy) + scale * (trial->a.xy - a.xy);
    trace->curvature.yy = a.yy * a.yy + a.xy * a.xy + scale * (trial->a.yy - a.yy);
    trace_descend(trace);
}

/* `field` is that at (x, y), in double precision. */
LENS_FN struct lens_trace lens_trace_begin(struct lens_source source, double x, double y,
                                           const struct lens_field *field, double radius)
{
    struct lens_trace trace = {source,    lens_point_at(source, x, y, field),
                               {0, 0, 0}, x,
                               y,         radius,
                               1,         TRACE_FOLLOW,
                               0,         0,
                               false,     true};
    trace_follow(&trace, INFINITY);
    return trace;
}

LENS_FN void lens_trace_feed(struct lens_trace *trace, const struct lens_field *field)
{
    struct lens_point trial = lens_point_at(trace->source, trace->next_x, trace->next_y, field);
    double moved = lens_norm(trial.x - trace->at.x, trial.y - trace->at.y);
    trace->probes++;
    if (!trace->precise && !isfinite(trial.det + trial.rx + trial.ry))
        trace->precise = true;
    else if (trace->phase == TRACE_FOLLOW)
        trace_judge_newton(trace, &trial, moved);
    else if (trace->phase == TRACE_DESCEND)
        trace_judge_descent(trace, &trial, moved);
    else
        trace_take_curvature(trace, &trial);
    if (!lens_trace_done(trace) &&
        (trace->probes >= TRACE_MAX_PROBES || !lens_is_coordinate(trace->next_x) ||
         !lens_is_coordinate(trace->next_y)))
        trace->phase = TRACE_LOST;
}

/* The last step moved the image a little: takes its magnification from the field there. */
LENS_FN void lens_trace_refresh(struct lens_trace *trace, const struct lens_field *field)
{
    trace->at.det = lens_point_at(trace->source, trace->at.x, trace->at.y, field).det;
}

#endif
