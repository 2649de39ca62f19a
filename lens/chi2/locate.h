/* Finds the points of a row that are not given: the predictions, and the items' own. The includer
 * supplies a prober, as lens/chi2/search.h describes, and:
 *
 *     prober_aim(prober, source, image)    the image, or -1, is the one that the looks are near
 *     prober_recall(prober, point)         as if the kept ray of that point had been looked at last
 */
#ifndef LENS_CHI2_LOCATE_H
#define LENS_CHI2_LOCATE_H

#include "lens/chi2/row.h"
#include "lens/chi2/search.h"

/* Whether `end` can stand without a search, if anything of a score under `score` is wanted. */
LENS_FN bool locate_is_sure(const struct lens_row *row, struct prober *prober, int image,
                            const struct lens_goal *goal, const struct lens_point *end,
                            double score)
{
    double radius = lens_search_radius(goal, score);
    if (!(radius < LENS_MAX_COORDINATE))
        return false;
    struct lens_point observed = lens_goal_view(goal, lens_row_observed(row, image));
    prober_recall(prober, image);
    return lens_search_is_needless(goal, &observed, end, radius,
                                   search_nonlinearity(prober, goal, radius));
}

/* `first` is the end of the walk from the observed position. */
LENS_APART struct lens_point lens_locate_image(const struct lens_row *row, struct prober *prober,
                                               int image, const struct lens_point *first)
{
    struct lens_goal goal = lens_row_goal(row, image);
    if (lens_row_origin(row, image)->in_front ||
        locate_is_sure(row, prober, image, &goal, first, search_score(&goal, first)))
        return *first;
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
    prober_aim(prober, item->source, -1);
    int placed = item->first_point - lens_first_placed(row->model);
    for (int axis = 0; placed >= 0 && axis < 2; axis++)
        located->xy[0][axis] = row->model->places[2 * placed + axis];
#define X(name, table, points, residuals, reads)                                                   \
    if (item->term == LENS_TERM_##name)                                                            \
        name##_locate(row, prober, item, located);
    LENS_LOCATED_TERMS(X)
#undef X
}

#endif
