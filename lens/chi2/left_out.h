/* What one image adds to the least chi-squared, by the tensor method and to first order. */
#ifndef LENS_CHI2_LEFT_OUT_H
#define LENS_CHI2_LEFT_OUT_H

#include "lens/chi2/row.h"

/* Along an axis on which the fit follows it wholly, an image adds nothing, and not 0 / 0. */
#define LEFT_OUT_FLOOR 1e-5

LENS_FN struct lens_metric left_out_weight(const struct lens_row *row, int image)
{
    struct lens_metric m = lens_source_precision(row, image);
    double weight = row->work.weights[image];
    struct lens_metric weighted = {weight * m.xx, weight * m.xy, weight * m.yy};
    return weighted;
}

/* `leftover` is the share of an error in the image's two residuals that the parameters would leave.
 * Its family's source takes some more. */
LENS_FN double lens_left_out_chi2(const struct lens_row *row, int image,
                                  struct lens_metric leftover)
{
    const int *begin = row->model->family_begin + row->model->source_of_point[image];
    struct lens_metric all = {0, 0, 0}, own = left_out_weight(row, image);
    for (int i = begin[0]; i < begin[1]; i++) {
        struct lens_metric weight = left_out_weight(row, i);
        all.xx += weight.xx;
        all.xy += weight.xy;
        all.yy += weight.yy;
    }
    /* The residuals are (a dx, b dx + c dy), for the offset of the image's source. */
    double c = sqrt(own.yy), b = own.xy / c, a = sqrt(own.xx - b * b);
    double inverse = 1 / (all.xx * all.yy - all.xy * all.xy);
    double xx = leftover.xx - a * a * all.yy * inverse;
    double xy = leftover.xy - a * (b * all.yy - c * all.xy) * inverse;
    double yy = leftover.yy - (b * b * all.yy - 2 * b * c * all.xy + c * c * all.xx) * inverse;
    const double *r = row->work.residuals + lens_residual_of(row->model, image, RESIDUAL_X);
    /* Along the block's axes, since rounding may leave either value below 0. */
    double angle = atan2(2 * xy, xx - yy) / 2, half = lens_norm((xx - yy) / 2, xy), total = 0;
    for (int axis = 0; axis < 2; axis++) {
        double along =
            r[0] * cos(angle + axis * LENS_PI / 2) + r[1] * sin(angle + axis * LENS_PI / 2);
        double share = (xx + yy) / 2 + (axis ? -half : half);
        total += share > LEFT_OUT_FLOOR ? along * along / share : 0;
    }
    return isfinite(total) && begin[1] - begin[0] > 1 ? total : 0;
}

#endif
