/* Finds the points of a row that are not given: the predictions, and the items' own. The includer
 * supplies a prober for each, as lens/chi2/search.h describes.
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

#define LENS_TERM_LOCATE
#include "lens/terms/all.h"
#undef LENS_TERM_LOCATE

/* Where an item's own rays start. */
LENS_FN void lens_locate_item(const struct lens_row *row, struct prober *prober,
                              const struct lens_item *item, struct lens_located *located)
{
    located->note.at = located->note.slope = 0;
#define X(name, table, points, residuals, reads)                                                   \
    if (item->term == LENS_TERM_##name)                                                            \
        name##_locate(row, prober, item, located);
    LENS_LOCATED_TERMS(X)
#undef X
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
