/* The nearest image of either parity, the least minimum of the smooth cost, or all images in a
 * field. docs/chi2.md has the definitions.
 *
 * A walk gives a first answer. If the lens cannot bend enough to hold a better one, that stands.
 * Otherwise squares are split, the most promising first, until each is ruled out or so nearly
 * linear that a walk settles it.
 *
 * The includer defines `struct prober`, which knows a source, and:
 *
 *     prober_look(prober, x, y)            the lens there, as a lens_point
 *     prober_nonlinearity(prober, radius)  a lens_nonlinearity about the last point looked at
 *     prober_heap(prober)                  room for SEARCH_SQUARES of struct queued
 *     prober_leads(), prober_meet()        where several threads share a prober, one writes to what
 *                                          they share, and they meet before the others read it
 */
#ifndef LENS_CHI2_SEARCH_H
#define LENS_CHI2_SEARCH_H

#include "lens/chi2/walk.h"
#include "lens/halos/table.h"

/* The least miss m at a fold, d from the observed position, stands for a lost image unless a real
 * one is nearer than either of
 *
 *     sqrt(d^2 + (m / SEARCH_JUST_MERGED)^2)
 *     sqrt(d^2 + (m / SEARCH_FOLD_SOFTENING)^2) + SEARCH_BEYOND_FOLD
 *
 * The first lets a pair that has only just merged stay where it was, and the second keeps the other
 * images of the family, far across the cluster, from standing in for it. */
#define SEARCH_JUST_MERGED 0.005
#define SEARCH_FOLD_SOFTENING 0.25
#define SEARCH_BEYOND_FOLD 3.0
#define SEARCH_LEAST_HALF 2e-3 /* arcsec: smaller squares are left to a walk */
#define SEARCH_SAME 1e-4       /* arcsec */
/* A lens_nonlinearity adds up every halo at its worst, and these shares of it are trusted. With a
 * fifth less of each, the tests against brute force begin to find misses. */
#define SEARCH_SWING 0.6
#define SEARCH_TILT 0.3
enum { SEARCH_KNOWN = 16 };

struct square {
    double x, y, half;
    double floor; /* no score within it is less */
};

/* A point's score is its squared distance, plus its squared miss over the squared softening. */
struct search {
    struct lens_goal goal;
    struct lens_point best;
    double score; /* to beat */
    bool improved;
    bool collects; /* every image is wanted, so `score` stays */
    int allowance; /* of evaluations */
    struct queued *squares;
    int square_count;
    double known[SEARCH_KNOWN][2]; /* where walks have ended */
    int known_count;
};

LENS_FN struct lens_nonlinearity search_viewed(const struct lens_goal *goal,
                                               struct lens_nonlinearity bound)
{
    bound.swing *= goal->view ? goal->view->norm : 1;
    bound.tilt *= goal->view ? goal->view->norm : 1;
    return bound;
}

LENS_FN struct lens_nonlinearity search_nonlinearity(struct prober *prober,
                                                     const struct lens_goal *goal, double radius)
{
    return search_viewed(goal, prober_nonlinearity(prober, radius));
}

LENS_FN double search_score(const struct lens_goal *goal, const struct lens_point *point)
{
    if (goal->softening2 > 0)
        return lens_goal_cost(goal, point) / goal->softening2;
    return lens_point_is_image(point) ? lens_goal_distance2(goal, point->x, point->y) : INFINITY;
}

/* The radius that holds every point of a lesser score. */
LENS_FN double lens_search_radius(const struct lens_goal *goal, double score)
{
    double larger = goal->weight_x > goal->weight_y ? goal->weight_x : goal->weight_y;
    return sqrt(score * (larger + fabs(goal->weight_xy)));
}

/* The least curvature of the cost by the tangent. A tilt whose square is less leaves one minimum.
 */
LENS_FN double search_stiffness(const struct lens_goal *goal, const struct lens_point *point)
{
    return lens_point_weakest(point) + goal->softening2;
}

/* How far the miss stays from 0 along (ux, uy), over a square about the offset (dx, dy). */
LENS_FN double search_clearance(const struct lens_point *p, double ux, double uy, double dx,
                                double dy, double half)
{
    double along_x = ux * p->a11 + uy * p->a21, along_y = ux * p->a12 + uy * p->a22;
    return fabs(ux * p->rx + uy * p->ry + along_x * dx + along_y * dy) -
           half * (fabs(along_x) + fabs(along_y));
}

/* The direction in the source plane in which A stretches most. */
LENS_FN void search_stiff_axis(const struct lens_point *p, double *ux, double *uy)
{
    double half = (p->a11 * p->a11 + p->a12 * p->a12 - p->a21 * p->a21 - p->a22 * p->a22) / 2;
    double cross = p->a11 * p->a21 + p->a12 * p->a22;
    double longer = fabs(half) + lens_norm(half, cross) + 1e-100;
    double inverse = 1 / lens_norm(longer, cross);
    *ux = (half >= 0 ? longer : cross) * inverse;
    *uy = (half >= 0 ? cross : longer) * inverse;
}

LENS_FN double search_above(double value)
{
    return value > 0 ? value : 0;
}

/* Sets a square's floor, from the tangent at `p`, its stiff axis, and the swing that covers both.
 */
LENS_FN void search_floor(const struct lens_goal *goal, const struct lens_point *p, double ux,
                          double uy, double bound, struct square *square)
{
    double dx = square->x - p->x, dy = square->y - p->y;
    double stiff = search_above(search_clearance(p, ux, uy, dx, dy, square->half) - bound);
    double soft = search_above(search_clearance(p, -uy, ux, dx, dy, square->half) - bound);
    double gap_x = search_above(fabs(square->x - goal->x) - square->half);
    double gap_y = search_above(fabs(square->y - goal->y) - square->half);
    double miss2 = stiff * stiff + soft * soft;
    square->floor = goal->weight_x * gap_x * gap_x + goal->weight_y * gap_y * gap_y;
    if (goal->weight_xy != 0) /* the least over all y at this x, or over all x at this y */
        square->floor = fmax(gap_x * gap_x / goal->weight_y, gap_y * gap_y / goal->weight_x);
    if (miss2 > 0)
        square->floor += goal->softening2 > 0 ? miss2 / goal->softening2 : INFINITY;
}

/* The squares are a heap with the least floor first. When it is full, the worst is given up.
 * When every image is wanted, the smallest square goes first, which keeps the heap small. */
LENS_FN void search_push(struct search *search, struct square square)
{
    struct queued entry = {(float)(square.x - search->goal.x), (float)(square.y - search->goal.y),
                           (float)square.half,
                           (float)(search->collects ? square.half : square.floor)};
    int at = search->square_count;
    search->square_count += at < SEARCH_SQUARES;
    if (!prober_leads())
        return;
    if (at == SEARCH_SQUARES) {
        at = SEARCH_SQUARES / 2;
        for (int leaf = at + 1; leaf < SEARCH_SQUARES; leaf++)
            at = search->squares[leaf].rank > search->squares[at].rank ? leaf : at;
        if (search->squares[at].rank < entry.rank)
            return;
    }
    for (; at > 0 && entry.rank < search->squares[(at - 1) / 2].rank; at = (at - 1) / 2)
        search->squares[at] = search->squares[(at - 1) / 2];
    search->squares[at] = entry;
}

LENS_FN struct square search_pop(struct search *search)
{
    prober_meet();
    struct queued *heap = search->squares, top = heap[0], last = heap[--search->square_count];
    struct square square = {search->goal.x + top.x, search->goal.y + top.y, top.half, top.rank};
    prober_meet();
    if (!prober_leads())
        return square;
    int at = 0;
    for (int child = 1; child < search->square_count; at = child, child = 2 * at + 1) {
        child += child + 1 < search->square_count && heap[child + 1].rank < heap[child].rank;
        if (!(heap[child].rank < last.rank))
            break;
        heap[at] = heap[child];
    }
    heap[at] = last;
    return square;
}

LENS_FN struct square search_quarter(double x, double y, double half, int which)
{
    struct square quarter = {x + (which & 1 ? half : -half) / 2, y + (which & 2 ? half : -half) / 2,
                             half / 2, 0};
    return quarter;
}

LENS_FN bool search_knows(const struct search *search, double x, double y, double within)
{
    for (int i = 0; i < search->known_count; i++) {
        double dx = search->known[i][0] - x, dy = search->known[i][1] - y;
        if (dx * dx + dy * dy < within * within)
            return true;
    }
    return false;
}

LENS_FN void search_note(struct search *search, double x, double y)
{
    if (search->known_count < SEARCH_KNOWN) {
        search->known[search->known_count][0] = x;
        search->known[search->known_count++][1] = y;
    }
}

/* Takes note of where a walk ended. */
LENS_FN void search_offer(struct search *search, const struct lens_point *end)
{
    double score = search_score(&search->goal, end);
    if (search_knows(search, end->x, end->y, SEARCH_SAME) ||
        !(score < (search->collects ? search->score : INFINITY)))
        return;
    search_note(search, end->x, end->y);
    if (score < search->score && !search->collects) {
        search->best = *end;
        search->score = score;
        search->improved = true;
    }
}

LENS_FN void search_begin(struct search *search, struct prober *prober,
                          const struct lens_goal *goal, double score, int allowance)
{
    search->squares = prober_heap(prober);
    search->goal = *goal;
    search->score = score;
    search->improved = search->collects = false;
    search->allowance = allowance;
    search->square_count = search->known_count = 0;
}

LENS_APART struct lens_point search_walk(struct prober *prober, const struct lens_goal *goal,
                                         const struct lens_point *start, double radius,
                                         int *allowance)
{
    struct lens_walk walk;
    lens_walk_begin(&walk, goal, start, radius);
    while (!walk.done) {
        struct lens_point trial =
            lens_goal_view(goal, prober_look(prober, walk.next_x, walk.next_y));
        lens_walk_feed(&walk, &trial);
    }
    *allowance -= walk.probes;
    return walk.at;
}

/* Whether a square that needs no splitting may hold a minimum. */
LENS_FN bool search_is_promising(const struct lens_goal *goal, const struct lens_point *p,
                                 double half, struct lens_nonlinearity bound)
{
    const struct lens_metric flat = {0, 0, 0};
    double stiffness = search_stiffness(goal, p);
    if (bound.tilt * bound.tilt >= stiffness)
        return true;
    /* The tangent's minimum is off by the swing, and by the curvature of the miss that remains. */
    struct lens_step step = lens_step_from(goal, p, flat, 1e9);
    double slack =
        bound.swing / sqrt(stiffness) + lens_norm(step.rx, step.ry) * bound.tilt / stiffness;
    return fabs(step.x) < half + slack && fabs(step.y) < half + slack;
}

#define SEARCH_DIAGONAL 1.42 /* the radius about a square, over its half side */

/* What the look at a square's centre has shown. */
struct verdict {
    bool splits, settles;
    double ux, uy;                  /* the stiff axis */
    struct lens_nonlinearity bound; /* as it is trusted */
};

/* `error` is that of the look's miss, if it was taken in floats. */
LENS_FN struct verdict search_judge(const struct lens_goal *goal, const struct lens_point *p,
                                    struct square square, struct lens_nonlinearity bound,
                                    double error, double score)
{
    struct verdict verdict = {
        false, false, 0, 0, {SEARCH_SWING * bound.swing + error, SEARCH_TILT * bound.tilt}};
    search_stiff_axis(p, &verdict.ux, &verdict.uy);
    search_floor(goal, p, verdict.ux, verdict.uy, verdict.bound.swing, &square);
    verdict.splits = square.floor < score && square.half > SEARCH_LEAST_HALF &&
                     verdict.bound.tilt * verdict.bound.tilt >= search_stiffness(goal, p);
    verdict.settles = square.floor < score && !verdict.splits;
    return verdict;
}

LENS_APART void search_run(struct search *search, struct prober *prober)
{
    const struct lens_goal *goal = &search->goal;
    while (search->square_count > 0 && search->allowance-- > 0) {
        struct square square = search_pop(search);
        if (!(square.floor < search->score))
            break;
        struct lens_point p = lens_goal_view(goal, prober_look(prober, square.x, square.y));
        double radius = SEARCH_DIAGONAL * square.half;
        struct verdict verdict = search_judge(
            goal, &p, square, search_nonlinearity(prober, goal, radius), 0, search->score);
        for (int i = 0; verdict.splits && i < 4; i++) {
            struct square quarter = search_quarter(p.x, p.y, square.half, i);
            search_floor(goal, &p, verdict.ux, verdict.uy, verdict.bound.swing, &quarter);
            if (quarter.floor < search->score)
                search_push(search, quarter);
        }
        if (verdict.settles && !search_knows(search, p.x, p.y, radius) &&
            search_is_promising(goal, &p, square.half, verdict.bound)) {
            struct lens_point end = search_walk(prober, goal, &p, radius, &search->allowance);
            search_offer(search, &end);
        }
    }
}

/* Looks for a score under `search->score` around the observed position. */
LENS_APART void search_around(struct search *search, struct prober *prober)
{
    double half = lens_search_radius(&search->goal, search->score);
    for (int i = 0; i < 4 && half < LENS_MAX_COORDINATE; i++)
        search_push(search, search_quarter(search->goal.x, search->goal.y, half, i));
    search_run(search, prober);
}

/* The least miss of the fold that explains the observed position best, or the image that lies there
 * instead. It must lie within `score`, or else `first` is returned. */
LENS_APART struct lens_point search_fold(struct search *search, struct prober *prober,
                                         const struct lens_goal *goal,
                                         const struct lens_point *first, double score,
                                         int allowance)
{
    struct lens_goal soft = *goal;
    soft.softening2 = SEARCH_FOLD_SOFTENING * SEARCH_FOLD_SOFTENING;
    search_begin(search, prober, &soft, score, allowance);
    struct lens_point end = search_walk(prober, &soft, first, WALK_FIRST_RADIUS, &allowance);
    search_offer(search, &end);
    search_around(search, prober);
    if (!search->improved)
        return *first;
    end = prober_look(prober, search->best.x, search->best.y);
    return search_walk(prober, goal, &end, WALK_FIRST_RADIUS / 4, &allowance);
}

/* Whether the end of the walk from the observed position can stand without a search. `bound` is
 * that about the observed position, within the radius of the end's score. */
LENS_FN bool lens_search_is_needless(const struct lens_goal *goal,
                                     const struct lens_point *observed,
                                     const struct lens_point *end, double radius,
                                     struct lens_nonlinearity bound)
{
    if (radius < SEARCH_SAME)
        return true;
    double tilt = SEARCH_TILT * bound.tilt, doubt = tilt * (tilt + sqrt(goal->softening2));
    return doubt < search_stiffness(goal, observed) || doubt < search_stiffness(goal, end);
}

/* The square of the distance within which a real image replaces a least miss. */
LENS_FN double search_reach2(const struct lens_goal *goal, const struct lens_point *point)
{
    double distance2 = lens_goal_distance2(goal, point->x, point->y),
           miss2 = lens_point_miss2(point);
    double beyond = SEARCH_BEYOND_FOLD +
                    sqrt(distance2 + miss2 / (SEARCH_FOLD_SOFTENING * SEARCH_FOLD_SOFTENING));
    return fmin(distance2 + miss2 / (SEARCH_JUST_MERGED * SEARCH_JUST_MERGED), beyond * beyond);
}

/* The prediction for an observed image. `first` is the end of the walk from its position, and
 * `allowance` about the most evaluations to spend on each search. */
LENS_APART struct lens_point lens_search_best(struct prober *prober, const struct lens_goal *goal,
                                              const struct lens_point *first, int allowance)
{
    const double near = SEARCH_BEYOND_FOLD * SEARCH_BEYOND_FOLD;
    struct search search;
    struct lens_point other = *first;
    double reach2 = goal->softening2 > 0 ? INFINITY : search_reach2(goal, first);
    /* An image this near replaces any fold, so it is looked for first. */
    search_begin(&search, prober, goal, goal->softening2 > 0 ? INFINITY : fmin(reach2, near),
                 allowance);
    search_offer(&search, first);
    search_around(&search, prober);
    if (search.improved || reach2 <= near || goal->softening2 > 0)
        return search.improved ? search.best : *first;
    double within = sqrt(search_score(goal, first)) - SEARCH_BEYOND_FOLD;
    other = search_fold(&search, prober, goal, first, within * within, allowance);
    search_begin(&search, prober, goal, search_reach2(goal, &other), allowance);
    search_offer(&search, first);
    search_offer(&search, &other);
    search_around(&search, prober);
    return search.improved ? search.best : other;
}

/* Leaves in `known` the images within a square, with the observed one first. */
LENS_APART void lens_search_all(struct search *search, struct prober *prober,
                                const struct lens_goal *goal, struct square field, int allowance)
{
    search_begin(search, prober, goal, 1e300, allowance);
    search->collects = true;
    search_note(search, goal->x, goal->y);
    search_push(search, field);
    search_run(search, prober);
}

#endif
