/* What is asked of chi-squared, and what is answered. docs/chi2.md defines it. */
#ifndef LENS_CHI2_CHI2_H
#define LENS_CHI2_CHI2_H

#include "lens/model/resident.h"

enum lens_chi2_method {
    LENS_CHI2_IMAGE,
    LENS_CHI2_SOURCE,
    LENS_CHI2_GRID,
    LENS_CHI2_SMOOTH,
    LENS_CHI2_TENSOR,
    LENS_CHI2_JOINT,
    LENS_CHI2_METHODS
};

enum lens_row_status { ROW_OK, ROW_BAD_PARAMETER, ROW_BAD_HALO, ROW_BAD_REDSHIFT, ROW_LOST_IMAGE };

enum { IMAGE_LOST = 1, IMAGE_SHARED = 2, IMAGE_IN_FRONT = 4 };

/* Predictions closer than this are the same image, in arcsec. */
#define LENS_SAME_IMAGE 1e-4

#define LENS_DEFAULT_SOFTENING 0.03
#define LENS_MIN_SOFTENING 1e-6
#define LENS_MAX_SOFTENING 10.0

struct lens_chi2_options {
    int method;       /* enum lens_chi2_method */
    bool forbid_lost; /* a lost image makes chi-squared infinite */
    bool details;     /* fill in each image's result */
    bool gradient;    /* of chi-squared and of ln L */
    bool jacobian;    /* the residuals, and their derivatives */
    bool skip_front;  /* a source in front of the lens adds nothing, and is no fault */
    double softening; /* 0 for the method's own */
};

/* Both results are all doubles, as on the wire. */
struct lens_row_result {
    double chi2, log_likelihood, rms;
    double lost, shared; /* counts of images */
    double status;       /* enum lens_row_status */
};

struct lens_image_result {
    double x, y;   /* the prediction; in the source plane, the image's own source */
    double dx, dy; /* less the observed position; in the source plane, less the common source */
    double magnification;
    double miss;  /* of a lost or a smooth prediction, in the source plane */
    double sigma; /* as used in this term */
    double chi2;
    double flags;
};

LENS_FN struct lens_row_result lens_row_refused(int status)
{
    struct lens_row_result result = {HUGE_VAL, -HUGE_VAL, HUGE_VAL, 0, 0, (double)status};
    return result;
}

/* The images of any other row are reported as zeros. */
LENS_SHARED bool lens_row_has_images(const struct lens_row_result *row)
{
    return row->status == ROW_OK || row->status == ROW_LOST_IMAGE;
}

LENS_SHARED bool lens_in_image_plane(int method)
{
    return method != LENS_CHI2_SOURCE && method != LENS_CHI2_TENSOR;
}

/* As the method uses it: `source` rounds |det A| by it, and `image` has none. */
LENS_FN double lens_softening(const struct lens_chi2_options *options)
{
    if (options->method >= LENS_CHI2_SMOOTH)
        return options->softening > 0 ? options->softening : LENS_DEFAULT_SOFTENING;
    return options->method == LENS_CHI2_SOURCE ? options->softening : 0;
}

/* The errors of an image as a method takes them. But for `joint`, only an image-plane forme has any
 * that are not round. */
LENS_FN const struct lens_error_shape *lens_error_shape_of(const struct lens_resident *model,
                                                           int method, int image)
{
    return method == LENS_CHI2_JOINT || model->forme.image_plane ? &model->error_shapes[image]
                                                                 : NULL;
}

/* The doubles that a row adds to its result: d chi2 and d ln L by parameter; and the residuals,
 * followed for each parameter by their derivatives. */
LENS_SHARED size_t lens_gradient_doubles(const struct lens_resident *model,
                                         const struct lens_chi2_options *options)
{
    return options->gradient ? 2 * (size_t)model->parameter_count : 0;
}

LENS_SHARED size_t lens_jacobian_doubles(const struct lens_resident *model,
                                         const struct lens_chi2_options *options)
{
    return options->jacobian ? (size_t)model->residual_count * (model->parameter_count + 1) : 0;
}

/* Flags the observed images of a family that settled on the same prediction. */
LENS_FN void lens_flag_shared(const struct lens_resident *model, int family,
                              struct lens_image_result *results)
{
    for (int i = model->family_begin[family]; i < model->family_begin[family + 1]; i++)
        for (int j = model->family_begin[family]; j < i; j++)
            if (results[i].magnification != 0 && results[j].magnification != 0 &&
                fabs(results[i].x - results[j].x) + fabs(results[i].y - results[j].y) <
                    LENS_SAME_IMAGE)
                results[i].flags = results[j].flags = IMAGE_SHARED;
}

/* `others` is the chi-squared that belongs to no image, and `normalisation` the part of -ln L that
 * does not come from positions. */
LENS_FN struct lens_row_result lens_row_total(const struct lens_image_result *results, int count,
                                              double others, double normalisation, bool forbid_lost)
{
    struct lens_row_result row = {others, 0, 0, 0, 0, ROW_OK};
    double product = 1;
    int counted = 0;
    for (int i = 0; i < count; i++) {
        row.chi2 += results[i].chi2;
        row.rms += results[i].dx * results[i].dx + results[i].dy * results[i].dy;
        row.lost += results[i].flags == IMAGE_LOST;
        row.shared += results[i].flags == IMAGE_SHARED;
        counted += results[i].flags != IMAGE_IN_FRONT;
        product *= 2 * LENS_PI * results[i].sigma * results[i].sigma;
        if (!lens_within(product, 1e-200, 1e200)) {
            normalisation += log(product);
            product = 1;
        }
    }
    row.rms = sqrt(row.rms / lens_max(counted, 1));
    row.log_likelihood = -row.chi2 / 2 - normalisation - log(product);
    if (!isfinite(row.log_likelihood + row.rms))
        return lens_row_refused(ROW_BAD_HALO);
    if (forbid_lost && row.lost > 0) {
        row.chi2 = INFINITY;
        row.log_likelihood = -HUGE_VAL;
        row.status = ROW_LOST_IMAGE;
    }
    return row;
}

LENS_FN bool lens_parameters_finite(const struct lens_resident *model, const double *parameters)
{
    for (int p = 0; p < model->parameter_count; p++)
        if (!isfinite(parameters[p]))
            return false;
    return true;
}

/* Searches for a nearer image are cut short only where a row would otherwise take seconds. */
LENS_FN int lens_search_allowance(const struct lens_resident *model)
{
    double affordable =
        3e9 / ((model->cost + 100) * (model->image_count + 8 * model->search_count));
    return affordable > 2000 ? 2000 : affordable < 16 ? 16 : (int)affordable;
}

/* The time of one row by direct sums, in SIE pairs: a few evaluations an image, with second
 * derivatives; for the gradient a few of each halo that is free; and the terms again for each ray
 * of a family, or for the Jacobian for each parameter. */
LENS_FN double lens_chi2_work(const struct lens_resident *model,
                              const struct lens_chi2_options *options)
{
    double points = (lens_in_image_plane(options->method) ? 4.0 : 1.0) * model->image_count +
                    model->looks + model->placed_count;
    double work = 2 * (model->cost + 100 * model->plane_count) * points + 200.0 * model->halo_count;
    if (options->gradient || options->jacobian)
        work *= 2;
    if (options->gradient)
        work += 100.0 * model->image_count * model->largest_family;
    if (options->jacobian)
        work += 50.0 * model->parameter_count * (model->image_count + model->placed_count) *
                model->plane_count;
    return work;
}

#endif
