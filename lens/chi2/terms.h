/* Runs the terms of lens/terms/. There is no guard: lens/chi2/row.h includes this for their values,
 * and lens/dual/terms.h for their derivatives. Each supplies `lens_number`, and:
 *
 *     struct terms                        which has the `row`
 *     TERMS_DIFFERENTIATE                 whether the numbers carry derivatives
 *     terms_ray(terms, point)             a kept ray, in its source's plane
 *     terms_beam(terms, point)            the same with its time, for a term that READS_TIMES
 *     terms_sigma(terms, image)           the error of an image's position
 *     terms_given(terms, item, which)     what the item reads of the model directly
 *     terms_put(terms, index, residual)
 *     terms_put_normalisation(terms, item, its part of -ln L), for an item that is given something
 *     terms_put_variance(terms, image, the product of its two errors)
 *     terms_need_responses(terms)         whether it matters how the predictions move
 */
#define LENS_TERM_FORMULA
#include "lens/terms/all.h"
#undef LENS_TERM_FORMULA

LENS_FN void terms_item(struct terms *terms, const struct lens_item *item)
{
    if (!(item->reads & READS_IN_FRONT) && terms->row->work.origins[item->source].in_front)
        return;
#define X(name, table, points, residuals, reads)                                                   \
    if (item->term == LENS_TERM_##name)                                                            \
        name##_residuals(terms, item);
    LENS_TERMS(X)
#undef X
}

LENS_FN void terms_of_source(struct terms *terms, int source)
{
    const struct lens_resident *model = terms->row->model;
    for (int i = model->item_begin[source]; i < model->item_begin[source + 1]; i++)
        terms_item(terms, &model->items[i]);
}
