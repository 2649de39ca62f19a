/* Finds the points of a row that are not given: predictions, critical crossings, and the other
 * images of lone families. The includer supplies a prober for each, as lens/chi2/search.h
 * describes.
 */
#ifndef LENS_CHI2_LOCATE_H
#define LENS_CHI2_LOCATE_H

#include "lens/chi2/row.h"
#include "lens/chi2/search.h"

/* `first` is the end of the walk from the observed position, and that position is the last that the
 * prober looked at. */
LENS_APART struct lens_point lens_locate_image(const struct lens_row *row, struct prober *prober,
                                               int image, const struct lens_point *first)
{
    struct lens_goal goal = lens_row_goal(row, image);
    double radius = lens_search_radius(&goal, search_score(&goal, first));
    if (lens_row_origin(row, image)->in_front)
        return *first;
    if (radius < LENS_MAX_COORDINATE) {
        struct lens_point observed = lens_row_observed(row, image);
        if (lens_search_is_needless(&goal, &observed, first, radius,
                                    prober_nonlinearity(prober, radius)))
            return *first;
    }
    return lens_search_best(prober, &goal, first, lens_search_allowance(row->model));
}

LENS_APART double locate_det(struct prober *prober, const struct lens_critic *critic, double at,
                             double *xy)
{
    xy[0] = critic->x + at * critic->reach * cos(critic->angle * LENS_DEGREE);
    xy[1] = critic->y + at * critic->reach * sin(critic->angle * LENS_DEGREE);
    struct lens_point point = prober_look(prober, xy[0], xy[1]);
    return lens_point_det(&point);
}

/* Fills the CRITIC_POINTS positions of a critic. The zero is found by the Illinois method. */
LENS_APART struct lens_crossing
lens_locate_critic(struct prober *prober, const struct lens_critic *critic, double (*xy)[2])
{
    struct lens_crossing crossing = {0, 0};
    double kept = -1, latest = 1, kept_det = locate_det(prober, critic, kept, xy[0]);
    double det = locate_det(prober, critic, latest, xy[1]), beside[2];
    xy[2][0] = critic->x;
    xy[2][1] = critic->y;
    if (!(kept_det * det < 0))
        return crossing;
    for (int i = 0; i < 60 && fabs(latest - kept) > 1e-10 && fabs(det) > 1e-13; i++) {
        double at = (kept * det - latest * kept_det) / (det - kept_det);
        double found = locate_det(prober, critic, at, xy[2]);
        kept = found * det < 0 ? latest : kept;
        kept_det = found * det < 0 ? det : kept_det / 2;
        latest = at;
        det = found;
    }
    double step = LENS_SLOPE_STEP / critic->reach;
    crossing.at = latest;
    crossing.slope = (locate_det(prober, critic, latest + step, beside) - det) / step;
    return crossing;
}

/* Fills the LONE_POINTS positions of a lone image, and returns how many are other images. */
LENS_APART int lens_locate_others(const struct lens_row *row, struct prober *prober, int image,
                                  double (*xy)[2])
{
    const struct lens_rules *rules = &row->model->rules;
    const struct lens_image *seen = &row->model->images[image];
    struct lens_goal goal = {seen->x, seen->y, 1, 1, 0};
    struct square field = {(rules->xmin + rules->xmax) / 2, (rules->ymin + rules->ymax) / 2,
                           fmax(rules->xmax - rules->xmin, rules->ymax - rules->ymin) / 2, 0};
    struct search search;
    bool in_front = lens_row_origin(row, image)->in_front;
    lens_search_all(&search, prober, &goal, field,
                    in_front ? 0 : 8 * lens_search_allowance(row->model));
    int count = 0;
    for (int i = 0; i < LONE_POINTS; i++) {
        xy[i][0] = seen->x;
        xy[i][1] = seen->y;
    }
    for (int i = 1; i < search.known_count; i++)
        if (lens_within(search.known[i][0], rules->xmin, rules->xmax) &&
            lens_within(search.known[i][1], rules->ymin, rules->ymax)) {
            xy[count][0] = search.known[i][0];
            xy[count++][1] = search.known[i][1];
        }
    return count;
}

/* Needs the prediction's path. */
LENS_APART void lens_locate_response(const struct lens_row *row, struct prober *prober, int image,
                                     bool writes)
{
    struct lens_point at = lens_row_predicted(row, image), beside[2];
    bool curved = lens_row_needs_curvature(row, image);
    for (int axis = 0; curved && axis < 2; axis++)
        beside[axis] = prober_look(prober, at.x + (axis ? 0 : LENS_SLOPE_STEP),
                                   at.y + (axis ? LENS_SLOPE_STEP : 0));
    if (writes)
        lens_row_set_response(row, image, &at, curved ? beside : NULL);
}

#endif
