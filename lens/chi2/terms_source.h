/* The residuals in the source plane: the tensor method, and LENSTOOL's formes with their fluxes and
 * shapes. Part of lens/chi2/terms.h.
 */

LANE_FN void terms_by_tensor(struct terms *terms, int first, int count, const struct held *held,
                             struct spot source)
{
    for (int i = 0; i < count; i++) {
        int at = (first + i) * lens_image_residuals(terms->model);
        lane dx = held[i].ray.x - source.x, dy = held[i].ray.y - source.y;
        terms_put(terms, at + RESIDUAL_X, held[i].scale * dx);
        terms_put(terms, at + RESIDUAL_Y, held[i].second * (dy - held[i].shear * dx));
    }
}

LANE_APART void terms_fluxes(struct terms *terms, int first, int count, const struct held *held)
{
    const struct lens_measurement *measured = terms->model->measurements + first;
    lane total = lane_of(0);
    int known = 0;
    for (int i = 0; i < count; i++) {
        total += measured[i].flux * held[i].scale;
        known += measured[i].flux > 0;
    }
    for (int i = 0; i < count; i++)
        if (measured[i].flux > 0)
            terms_put(terms, (first + i) * RESIDUALS_OF_MEASURED + RESIDUAL_MISS_X,
                      (1.0 - total / (known * measured[i].flux * held[i].scale)) *
                          (2.5 / terms->model->rules.flux_error));
}

/* The complex distortion of an image's ellipse, once it is sent to the source plane. */
LANE_APART struct spot terms_distortion(const struct lens_measurement *m, const struct held *held)
{
    struct lens_metric q = lens_metric_rotated(m->a / m->b, m->b / m->a, m->angle);
    const struct ray *r = &held->ray;
    lane ux = r->a11 * q.xx + r->a12 * q.xy, uy = r->a11 * q.xy + r->a12 * q.yy;
    lane vx = r->a21 * q.xx + r->a22 * q.xy, vy = r->a21 * q.xy + r->a22 * q.yy;
    lane inverse = 0.5 / held->scale;
    struct spot tau = {(ux * r->a11 + uy * r->a12 - vx * r->a21 - vy * r->a22) * inverse,
                       2.0 * (ux * r->a21 + uy * r->a22) * inverse};
    return tau;
}

LANE_APART void terms_shapes(struct terms *terms, int first, int count, const struct held *held)
{
    const struct lens_measurement *m = terms->model->measurements + first;
    if (m->a == m->b && m->angle == 0)
        return;
    for (int i = 0; i < count; i++) {
        int j = (i + 1) % count, at = (first + i) * RESIDUALS_OF_MEASURED;
        struct spot own = terms_distortion(&m[i], &held[i]),
                    next = terms_distortion(&m[j], &held[j]);
        terms_put(terms, at + RESIDUAL_MISS_X, (own.x - next.x) / sqrt(0.6));
        terms_put(terms, at + RESIDUAL_MISS_Y, (own.y - next.y) / sqrt(0.6));
        if (terms->model->forme.areas)
            terms_put(terms, at + RESIDUAL_AREA,
                      (m[i].a * m[i].b * held[i].scale - m[j].a * m[j].b * held[j].scale) /
                          terms->model->rules.area_error);
    }
}

/* Formes 11 and 8 divide an offset by their own estimates of its errors. Returns their product. */
LANE_APART lane terms_oriented(const struct terms *terms, int image, const struct held *held,
                               struct spot *offset)
{
    const struct lens_resident *model = terms->model;
    const struct ray *r = &held->ray;
    double wide = lens_image_aspect(model, image), s2 = terms->softening * terms->softening + 1e-24;
    lane sigma = terms_cell(terms, lens_sigma_cell(model, image)), dx = offset->x, dy = offset->y;
    if (model->forme.errors == ERRORS_AXES) {
        lane x = lane_sqrt(r->a11 * r->a11 + s2) * sigma,
             y = lane_sqrt(r->a22 * r->a22 + s2) * sigma;
        offset->x = dx / (x * wide);
        offset->y = dy * wide / y;
        return x * y;
    }
    double angle = model->measurements[image].angle * LENS_DEGREE, c = cos(angle), s = sin(angle);
    lane inverse = 1.0 / (held->scale * sigma);
    lane x = (r->a22 * dx - r->a12 * dy) * inverse, y = (r->a11 * dy - r->a21 * dx) * inverse;
    offset->x = (c * x + s * y) / wide;
    offset->y = (c * y - s * x) * wide;
    return sigma * sigma;
}

LANE_FN void terms_by_forme(struct terms *terms, int first, int count, const struct held *held,
                            struct spot source)
{
    const struct lens_resident *model = terms->model;
    const struct lens_measurement *measured = model->measurements;
    double weights = 0;
    lane mean = lane_of(0);
    for (int i = 0; i < count; i++) {
        mean += held[i].scale;
        weights += measured ? measured[first + i].weight : 1;
    }
    mean *= 1.0 / count;
    for (int i = 0; i < count; i++) {
        int image = first + i, at = image * lens_image_residuals(model);
        struct spot offset = {held[i].ray.x - source.x, held[i].ray.y - source.y};
        lane factor = lane_of(measured ? sqrt(measured[image].weight * count / weights) : 1);
        if (measured && !model->forme.image_plane && model->forme.errors >= ERRORS_AXES) {
            terms_put_variance(terms, image, terms_oriented(terms, image, &held[i], &offset));
        } else {
            lane sigma = terms_cell(terms, lens_sigma_cell(model, image));
            lane variance = sigma * sigma * (model->forme.own_determinant ? held[i].scale : mean);
            terms_put_variance(terms, image, variance);
            factor *= lane_rsqrt(variance);
        }
        terms_put(terms, at + RESIDUAL_X, offset.x * factor);
        terms_put(terms, at + RESIDUAL_Y, offset.y * factor);
    }
    if (measured && model->forme.fluxes)
        terms_fluxes(terms, first, count, held);
    else if (measured && model->forme.shapes)
        terms_shapes(terms, first, count, held);
}
