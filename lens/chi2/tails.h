/* Under heavy-tailed errors, the source of a family is found by reweighted least squares. An image
 * whose Gaussian chi-squared is q has the weight (nu + 2) / (nu + q). Part of lens/chi2/row.h.
 */

enum { TAILS_MAX_ROUNDS = 300 };
#define TAILS_TOLERANCE 1e-9 /* of a weight */

LENS_FN double lens_tails_weight(double nu, double q)
{
    return (nu + 2) / (nu + q);
}

/* The inverse of the covariance of an observed image's source, before any weight. */
LENS_FN struct lens_metric lens_source_precision(const struct lens_row *row, int image)
{
    struct terms terms = {row};
    struct spread spread = terms_spread(&terms, image, &row->work.beams[image].ray);
    double sigma = row->work.sigmas[image], inverse = 1 / (spread.det * sigma * sigma);
    struct lens_metric precision = {spread.yy * inverse, -spread.xy * inverse, spread.xx * inverse};
    return precision;
}

/* Sets the weights for a source. Returns the family's chi-squared, and the largest change. */
LENS_FN double tails_weigh(const struct lens_row *row, int first, int end, struct spot source,
                           double *change)
{
    double nu = row->model->tails, product = 1, total = 0;
    *change = 0;
    for (int i = first; i < end; i++) {
        struct lens_metric m = lens_source_precision(row, i);
        double dx = row->work.beams[i].ray.x - source.x, dy = row->work.beams[i].ray.y - source.y;
        double q = (m.xx * dx + 2 * m.xy * dy) * dx + m.yy * dy * dy;
        *change = fmax(*change, fabs(lens_tails_weight(nu, q) / row->work.weights[i] - 1));
        row->work.weights[i] = lens_tails_weight(nu, q);
        product *= 1 + q / nu;
        if (product > 1e100 || i + 1 == end) {
            total += log(product);
            product = 1;
        }
    }
    return (nu + 2) * total;
}

LENS_FN double tails_descend(const struct lens_row *row, int first, int end, struct spot *source)
{
    struct terms terms = {row};
    double change, chi2 = tails_weigh(row, first, end, *source, &change);
    for (int round = 0; round == 0 || (round < TAILS_MAX_ROUNDS && change > TAILS_TOLERANCE);
         round++) {
        *source = terms_best_source(&terms, first, end);
        chi2 = tails_weigh(row, first, end, *source, &change);
    }
    return chi2;
}

/* By the tensor method. Where an image lies in the tails there may be several minima, so the source
 * of each of the first few is then tried as a start too. */
LENS_APART void lens_tails_settle(const struct lens_row *row, int family)
{
    struct terms terms = {row};
    int first = row->model->family_begin[family], end = row->model->family_begin[family + 1];
    struct spot best = terms_best_source(&terms, first, end);
    double least = tails_descend(row, first, end, &best), change;
    bool convex = true;
    for (int i = first; i < end; i++)
        convex = convex &&
                 row->work.weights[i] > lens_tails_weight(row->model->tails, row->model->tails / 2);
    for (int i = first; !convex && i < lens_min(end, first + 8); i++) {
        struct spot source = {row->work.beams[i].ray.x, row->work.beams[i].ray.y};
        double chi2 = tails_descend(row, first, end, &source);
        if (chi2 < least - 1e-9) {
            least = chi2;
            best = source;
        }
    }
    tails_weigh(row, first, end, best, &change);
}
