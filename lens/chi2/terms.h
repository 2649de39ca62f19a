/* The residuals of every method and constraint, written once over `lane` (see lens/chi2/beam.h).
 *
 * In scalars this gives chi-squared. Its derivatives come from running it again with one parameter
 * stepped: only the halos that the parameter touches are summed again, on the rays that the row
 * kept, and no search is repeated. A prediction follows by one Newton step.
 */
#ifndef LENS_CHI2_TERMS_H
#define LENS_CHI2_TERMS_H

#include "lens/chi2/beam.h"

/* An observed image's ray, and three numbers that its method keeps. */
struct held {
    struct ray ray;
    lane scale, shear, second;
};

struct spot {
    lane x, y;
};

struct terms {
    const struct lens_resident *model;
    const struct lens_workspace *work;
    int method;
    double softening;
    bool responds; /* the predictions have paths and responses */
    const lane *parameters;
    const lane *planes, *focuses; /* NULL for the row's own */
    const double *changes;        /* of the fields; NULL for the row itself */
    lane *residuals;              /* with `changes`, receives their changes, and may be NULL */
    lane gain;                    /* a factor on `changes` */
    lane chi2, normalisation;     /* with `changes`, these sum the changes of chi2 and -ln L */
};

LANE_FN lane terms_cell(const struct terms *terms, int cell)
{
    int driver = terms->model->drivers[cell];
    return driver < 0 ? lane_of(terms->model->cells[cell]) : terms->parameters[driver];
}

/* Differences are taken of residuals, and not of their squares, which curve far more. */
LANE_FN void terms_put(struct terms *terms, int index, lane value)
{
    if (terms->changes) {
        double base = terms->work->residuals[index];
        value -= base;
        terms->chi2 += (2 * base) * value;
    }
    if (terms->residuals)
        terms->residuals[index] = value;
}

/* The product of an image's two errors. */
LANE_FN void terms_put_variance(struct terms *terms, int image, lane value)
{
    double *base = &terms->work->variances[image];
    if (terms->changes)
        terms->normalisation += (value - *base) * (1 / *base);
    else
        memcpy(base, &value, sizeof *base);
}

/* The field on a kept ray in one plane, where the beam now crosses it. */
LANE_FN void terms_field(const struct terms *terms, int point, int plane, const struct ray *at,
                         int rows, lane *field)
{
    size_t stride = terms->work->point_stride;
    const double *path = lens_path_row(terms->work, plane, 0) + point;
    for (int row = 0; row < rows; row++) {
        field[row] = lane_of(path[row * stride]);
        if (terms->changes)
            field[row] += terms->gain *
                          lane_gather(terms->changes + (plane * FIELD_ROWS + row) * stride + point,
                                      lens_changes_of_lane(terms->model, terms->work));
    }
    if (plane == 0 || !terms->changes)
        return;
    lane dx = at->x - path[PATH_X * stride], dy = at->y - path[PATH_Y * stride];
    if (rows > FIELD_PSI)
        field[FIELD_PSI] += field[FIELD_GX] * dx + field[FIELD_GY] * dy;
    field[FIELD_GX] += (field[FIELD_KAPPA] + field[FIELD_GAMMA1]) * dx + field[FIELD_GAMMA2] * dy;
    field[FIELD_GY] += field[FIELD_GAMMA2] * dx + (field[FIELD_KAPPA] - field[FIELD_GAMMA1]) * dy;
    for (int i = 0; i < 3; i++)
        field[FIELD_KAPPA + i] +=
            path[(PATH_ALONG_X + i) * stride] * dx + path[(PATH_ALONG_Y + i) * stride] * dy;
}

/* Follows a kept ray to a source's plane. */
LANE_FN void terms_follow(const struct terms *terms, int point, int source, bool timed,
                          struct beam *beam)
{
    const struct lens_workspace *work = terms->work;
    const lane *planes = terms->planes ? terms->planes : (const lane *)work->planes;
    double base_focus = work->origins[source].focus;
    lane focus = terms->focuses ? terms->focuses[source] : lane_of(base_focus), field[FIELD_ROWS];
    int rows = timed ? FIELD_ROWS : FIELD_PSI;
    beam_begin(beam, lens_path_row(work, 0, PATH_X)[point], lens_path_row(work, 0, PATH_Y)[point]);
    bool more = lens_plane_follows(work->planes, terms->model->plane_count, 0, base_focus);
    terms_field(terms, point, 0, &beam->ray, rows, field);
    beam_cross(beam, true, planes[0], planes[1] - (more ? planes[3] : focus), field);
    if (timed)
        beam_delay(beam, planes[0], field[FIELD_PSI]);
    for (int plane = 1; more; plane++) {
        planes += 2;
        more = lens_plane_follows(work->planes, terms->model->plane_count, plane, base_focus);
        terms_field(terms, point, plane, &beam->ray, rows, field);
        beam_cross(beam, false, planes[0], planes[1] - (more ? planes[3] : focus), field);
        if (timed)
            beam_delay(beam, planes[0], field[FIELD_PSI]);
    }
}

LANE_APART struct ray terms_ray(const struct terms *terms, int point, int source)
{
    struct beam beam;
    terms_follow(terms, point, source, false, &beam);
    return beam.ray;
}

/* |det A|, with its kink rounded by a softening. */
LANE_FN lane terms_size(const struct ray *ray, double softening)
{
    lane det = ray_det(ray);
    if (softening > 0)
        return lane_sqrt(det * det + softening * softening);
    return lane_above(lane_abs(det), 1 / LENS_MAX_MAGNIFICATION);
}

/* Factors the inverse of A Sigma A^T + s^2: the residuals of an offset d are scale dx and
 * second (dy - shear dx). */
LANE_FN void terms_tensor(const struct terms *terms, int image, struct held *held)
{
    const struct ray *r = &held->ray;
    double wide = lens_plane_aspect(terms->model, image), s2 = terms->softening * terms->softening;
    double along_x = wide * wide, along_y = wide == 1 ? 1 : 1 / along_x;
    lane xx = along_x * r->a11 * r->a11 + along_y * r->a12 * r->a12 + s2;
    lane xy = along_x * r->a11 * r->a21 + along_y * r->a12 * r->a22;
    lane yy = along_x * r->a21 * r->a21 + along_y * r->a22 * r->a22;
    lane det = ray_det(r), sigma = terms_cell(terms, lens_sigma_cell(terms->model, image));
    lane variance = sigma * sigma;
    held->scale = lane_rsqrt(xx * variance);
    held->shear = xy * held->scale * held->scale * variance;
    held->second = xx * held->scale * sigma * lane_rsqrt((det * det + s2 * (xx + yy)) * variance);
}

LANE_FN struct spot terms_best_source(const struct terms *terms, int first, int count,
                                      struct held *held)
{
    lane xx = lane_of(0), xy = xx, yy = xx, x = xx, y = xx;
    for (int i = 0; i < count; i++) {
        terms_tensor(terms, first + i, &held[i]);
        lane wyy = held[i].second * held[i].second, wxy = -wyy * held[i].shear;
        lane wxx = held[i].scale * held[i].scale - wxy * held[i].shear;
        lane dx = held[i].ray.x - held[0].ray.x, dy = held[i].ray.y - held[0].ray.y;
        xx += wxx;
        xy += wxy;
        yy += wyy;
        x += wxx * dx + wxy * dy;
        y += wxy * dx + wyy * dy;
    }
    lane inverse = 1.0 / lane_above(xx * yy - xy * xy, 1e-300);
    struct spot source = {held[0].ray.x + (yy * x - xy * y) * inverse,
                          held[0].ray.y + (xx * y - xy * x) * inverse};
    return source;
}

/* Traces a family's observed images into `held`, and returns their common source. */
LANE_APART struct spot terms_source(const struct terms *terms, int family, struct held *held)
{
    const struct lens_resident *model = terms->model;
    int first = model->family_begin[family], count = model->family_begin[family + 1] - first;
    for (int i = 0; i < count; i++) {
        struct beam beam;
        terms_follow(terms, first + i, family, false, &beam);
        held[i].ray = beam.ray;
    }
    if (terms->method == LENS_CHI2_TENSOR)
        return terms_best_source(terms, first, count, held);
    bool in_source = terms->method == LENS_CHI2_SOURCE;
    lane x = lane_of(0), y = x, total = x;
    for (int i = 0; i < count; i++) {
        lane weight = lane_of(1);
        if (in_source)
            held[i].scale = terms_size(&held[i].ray, terms->softening);
        if (in_source && model->forme.by_root)
            weight = lane_rsqrt(held[i].scale);
        else if (!in_source && model->weighted)
            weight = 1.0 / terms_size(&held[i].ray, 0);
        x += weight * held[i].ray.x;
        y += weight * held[i].ray.y;
        total += weight;
    }
    total = 1.0 / total;
    struct spot source = {x * total, y * total};
    return source;
}

#include "lens/chi2/terms_image.h"
#include "lens/chi2/terms_source.h"

/* `held` and `source` are from terms_source(). */
LANE_APART void terms_family(struct terms *terms, int family, const struct held *held,
                             struct spot source)
{
    const struct lens_resident *model = terms->model;
    int first = model->family_begin[family], count = model->family_begin[family + 1] - first;
    bool lone = model->lone_index[family] >= 0, in_front = terms->work->origins[family].in_front;
    if (terms->method != LENS_CHI2_SOURCE || lone || in_front)
        for (int i = first; i < first + count; i++) {
            lane sigma = terms_cell(terms, lens_sigma_cell(model, i));
            terms_put_variance(terms, i, sigma * sigma);
        }
    if (in_front)
        return;
    if (lone)
        terms_lone(terms, family, source);
    else if (terms->method == LENS_CHI2_SOURCE)
        terms_by_forme(terms, first, count, held, source);
    else if (terms->method == LENS_CHI2_TENSOR)
        terms_by_tensor(terms, first, count, held, source);
    else
        for (int i = first; i < first + count; i++)
            terms_prediction(terms, i, family, source);
    if (model->has_delays)
        terms_delays(terms, family, source);
}

#endif
