/* The arithmetic of chi-squared, family by family, for any engine. docs/chi2.md defines it. */
#ifndef LENS_CHI2_CHI2_H
#define LENS_CHI2_CHI2_H

#include "lens/chi2/trace.h"
#include "lens/model/resident.h"

enum lens_chi2_method { LENS_CHI2_IMAGE, LENS_CHI2_SOURCE, LENS_CHI2_GRID };

enum lens_row_status { ROW_OK, ROW_BAD_PARAMETER, ROW_BAD_HALO, ROW_BAD_REDSHIFT, ROW_LOST_IMAGE };

enum { IMAGE_LOST = 1, IMAGE_SHARED = 2 };

/* Predictions closer than this are the same image, in arcsec. */
#define LENS_SAME_IMAGE 1e-4

struct lens_chi2_options {
    int method;       /* enum lens_chi2_method */
    bool forbid_lost; /* a lost image makes chi-squared infinite */
    bool details;     /* fill in each image's result */
};

/* Both results are all doubles, as on the wire. */
struct lens_row_result {
    double chi2, log_likelihood, rms;
    double lost, shared; /* counts of images */
    double status;       /* enum lens_row_status */
};

struct lens_image_result {
    double x, y;   /* the prediction; for the source method, the image's own source */
    double dx, dy; /* less the observed position; for the source method, less the barycentre */
    double magnification;
    double miss;  /* of a lost image, in the source plane */
    double sigma; /* as used in this term */
    double chi2;
    double flags;
};

LENS_FN struct lens_row_result lens_row_refused(int status)
{
    struct lens_row_result result = {INFINITY, -INFINITY, INFINITY, 0, 0, (double)status};
    return result;
}

/* The images of any other row are reported as zeros. */
LENS_FN bool lens_row_has_images(const struct lens_row_result *row)
{
    return row->status == ROW_OK || row->status == ROW_LOST_IMAGE;
}

/* The lens equation at an observed image, as if its source were the origin. */
LENS_FN struct lens_point lens_observed_point(const struct lens_image *image, double efficiency,
                                              const struct lens_field *field)
{
    struct lens_source origin = {0, 0, efficiency};
    return lens_point_at(origin, image->x, image->y, field);
}

/* `fields` are those at all the observed images. */
LENS_FN struct lens_source lens_barycentre(const struct lens_resident *model, int family,
                                           int method, double efficiency,
                                           const struct lens_field *fields)
{
    double x = 0, y = 0, total = 0;
    for (int i = model->family_begin[family]; i < model->family_begin[family + 1]; i++) {
        struct lens_point point = lens_observed_point(&model->images[i], efficiency, &fields[i]);
        double weight = model->weighted && method != LENS_CHI2_SOURCE ? 1 / fabs(point.det) : 1;
        x += weight * point.rx;
        y += weight * point.ry;
        total += weight;
    }
    struct lens_source source = {x / total, y / total, efficiency};
    return source;
}

LENS_FN struct lens_image_result lens_image_term(double x, double y, double from_x, double from_y,
                                                 double miss, double sigma)
{
    double dx = x - from_x, dy = y - from_y;
    struct lens_image_result result = {
        x, y, dx, dy, 0, miss, sigma, (dx * dx + dy * dy + miss * miss) / (sigma * sigma), 0};
    return result;
}

LENS_FN struct lens_image_result lens_traced_term(const struct lens_image *image,
                                                  const struct lens_trace *trace)
{
    const struct lens_point *at = &trace->at;
    struct lens_image_result result =
        lens_image_term(at->x, at->y, image->x, image->y, lens_norm(at->rx, at->ry), image->sigma);
    if (trace->phase == TRACE_LOST)
        result.flags = IMAGE_LOST;
    else
        result.magnification = 1 / at->det;
    return result;
}

LENS_FN void lens_source_terms(const struct lens_resident *model, int family,
                               struct lens_source source, const struct lens_field *fields,
                               struct lens_image_result *results)
{
    int first = model->family_begin[family], end = model->family_begin[family + 1];
    double total = 0;
    for (int i = first; i < end; i++)
        total += fabs(lens_observed_point(&model->images[i], source.efficiency, &fields[i]).det);
    for (int i = first; i < end; i++) {
        const struct lens_image *image = &model->images[i];
        struct lens_point point = lens_observed_point(image, source.efficiency, &fields[i]);
        results[i] = lens_image_term(point.rx, point.ry, source.x, source.y, 0,
                                     image->sigma * sqrt(total / (end - first)));
        results[i].magnification = 1 / point.det;
    }
}

/* Flags the observed images of a family that settled on the same prediction. */
LENS_FN void lens_flag_shared(const struct lens_resident *model, int family,
                              struct lens_image_result *results)
{
    for (int i = model->family_begin[family]; i < model->family_begin[family + 1]; i++)
        for (int j = model->family_begin[family]; j < i; j++)
            if (results[i].flags != IMAGE_LOST && results[j].flags != IMAGE_LOST &&
                fabs(results[i].x - results[j].x) + fabs(results[i].y - results[j].y) <
                    LENS_SAME_IMAGE)
                results[i].flags = results[j].flags = IMAGE_SHARED;
}

LENS_FN struct lens_row_result lens_row_total(const struct lens_image_result *results, int count,
                                              bool forbid_lost)
{
    struct lens_row_result row = {0, 0, 0, 0, 0, ROW_OK};
    double normalisation = 0;
    for (int i = 0; i < count; i++) {
        row.chi2 += results[i].chi2;
        row.rms += results[i].dx * results[i].dx + results[i].dy * results[i].dy;
        row.lost += results[i].flags == IMAGE_LOST;
        row.shared += results[i].flags == IMAGE_SHARED;
        normalisation += log(2 * LENS_PI * results[i].sigma * results[i].sigma);
    }
    row.rms = sqrt(row.rms / count);
    if (forbid_lost && row.lost > 0) {
        row.chi2 = INFINITY;
        row.status = ROW_LOST_IMAGE;
    }
    row.log_likelihood = -row.chi2 / 2 - normalisation;
    return isnan(row.log_likelihood + row.rms) ? lens_row_refused(ROW_BAD_HALO) : row;
}

LENS_FN bool lens_parameters_finite(const struct lens_resident *model, const double *parameters)
{
    for (int p = 0; p < model->parameter_count; p++)
        if (!isfinite(parameters[p]))
            return false;
    return true;
}

/* The time of one row, in SIE pairs: a few evaluations an image, with second derivatives. */
LENS_FN double lens_chi2_work(const struct lens_resident *model, int method)
{
    return (method == LENS_CHI2_SOURCE ? 2 : 6) * (model->cost + 100) * model->image_count +
           200.0 * model->halo_count;
}

#endif
