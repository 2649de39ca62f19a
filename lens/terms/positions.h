/* The positions of a family's images, by each method. docs/chi2.md has the definitions. */
#ifdef LENS_TERM_SURVEY

static struct lens_survey positions_survey(const struct lens_resident *model, int family)
{
    return (struct lens_survey){true, 2 * (lens_family_size(model, family) - 1)};
}

#elif defined(LENS_TERM_FORMULA)

/* Under Student's t, an image whose Gaussian chi-squared is q adds (nu + 2) ln(1 + q / nu). */
LENS_APART lens_number positions_relief(double nu, const lens_number *residuals, int count)
{
    lens_number q = 1e-12 * nu;
    for (int i = 0; i < count; i++)
        q += residuals[i] * residuals[i];
    return sqrt((nu + 2) * log1p(q / nu) / q);
}

LENS_FN void positions_put(struct terms *terms, int image, const lens_number *residuals, int count)
{
    const struct lens_resident *model = terms->row->model;
    int at = lens_residual_of(model, image, RESIDUAL_X);
    if (model->tails > 0) {
        lens_number relief = positions_relief(model->tails, residuals, count);
        for (int i = 0; i < count; i++)
            terms_put(terms, at + i, residuals[i] * relief);
        return;
    }
    for (int i = 0; i < count; i++)
        terms_put(terms, at + i, residuals[i]);
}

/* The offset of a prediction, and what it misses its source by. */
LENS_FN void positions_in_image_plane(struct terms *terms, int image, struct spot source)
{
    const struct lens_resident *model = terms->row->model;
    const struct lens_point *end = &terms->row->work.ends[image];
    lens_number dx = end->x - model->images[image].x, rx = end->rx;
    lens_number dy = end->y - model->images[image].y, ry = end->ry;
    if (TERMS_DIFFERENTIATE) {
        struct ray ray = terms_ray(terms, lens_predicted_point(model, image));
        rx += lens_change(ray.x - source.x);
        ry += lens_change(ray.y - source.y);
        if (terms_need_responses(terms)) {
            struct spot step = terms_response(terms, image, &ray, source);
            dx += step.x;
            dy += step.y;
            rx += lens_value(ray.a11) * step.x + lens_value(ray.a12) * step.y;
            ry += lens_value(ray.a21) * step.x + lens_value(ray.a22) * step.y;
        }
    }
    const struct lens_error_shape *shape =
        lens_error_shape_of(model, terms->row->options.method, image);
    if (shape && shape->wide != 1) {
        lens_number along = (shape->cosine * dx + shape->sine * dy) * (1 / shape->wide);
        dy = (shape->cosine * dy - shape->sine * dx) * shape->wide;
        dx = along;
    }
    double softening = lens_softening(&terms->row->options);
    lens_number inverse = 1.0 / terms_sigma(terms, image);
    lens_number of_miss = softening > 0 ? inverse * (1 / softening) : inverse;
    const lens_number residuals[] = {dx * inverse, dy * inverse, rx * of_miss, ry * of_miss};
    positions_put(terms, image, residuals, softening > 0 || !lens_point_is_image(end) ? 4 : 2);
}

/* The offset of an image's source, over the Cholesky factor of its spread. */
LENS_FN void positions_by_tensor(struct terms *terms, int image, struct spot source)
{
    struct ray ray = terms_ray(terms, image);
    struct spread spread = terms_spread(terms, image, &ray);
    lens_number dx = ray.x - source.x, dy = ray.y - source.y;
    lens_number first = 1.0 / (sqrt(spread.xx) * terms_sigma(terms, image));
    const lens_number residuals[] = {first * dx,
                                     first * (spread.xx * dy - spread.xy * dx) / sqrt(spread.det)};
    positions_put(terms, image, residuals, 2);
}

/* Errors along two axes divide an offset by LENSTOOL's estimates of them. Returns their product. */
LENS_APART lens_number positions_oriented(const struct terms *terms, int image, const struct ray *r,
                                          struct spot *offset)
{
    const struct lens_resident *model = terms->row->model;
    const struct lens_error_shape *shape = &model->error_shapes[image];
    double wide = shape->wide, softening = terms->row->options.softening;
    lens_number sigma = terms_sigma(terms, image), dx = offset->x, dy = offset->y;
    if (model->forme.errors == ERRORS_AXES) {
        lens_number x = terms_root(r->a11 * r->a11 + (softening * softening + 1e-24)) * sigma;
        lens_number y = terms_root(r->a22 * r->a22 + (softening * softening + 1e-24)) * sigma;
        offset->x = dx / (x * wide);
        offset->y = dy * wide / y;
        return x * y;
    }
    double c = shape->cosine, s = shape->sine;
    lens_number inverse = 1.0 / (terms_size(terms, r) * sigma);
    lens_number x = (r->a22 * dx - r->a12 * dy) * inverse,
                y = (r->a11 * dy - r->a21 * dx) * inverse;
    offset->x = (c * x + s * y) / wide;
    offset->y = (c * y - s * x) * wide;
    return sigma * sigma;
}

LENS_FN void positions_by_forme(struct terms *terms, int first, int end, struct spot source)
{
    const struct lens_resident *model = terms->row->model;
    const struct lens_measurement *measured = model->measurements;
    bool oriented = measured && !model->forme.image_plane && model->forme.errors >= ERRORS_AXES;
    double weights = 0;
    lens_number mean = 0;
    for (int i = first; i < end; i++) {
        struct ray ray = terms_ray(terms, i);
        mean += terms_size(terms, &ray) * (1.0 / (end - first));
        weights += measured ? measured[i].weight : 1;
    }
    for (int i = first; i < end; i++) {
        struct ray ray = terms_ray(terms, i);
        struct spot offset = {ray.x - source.x, ray.y - source.y};
        lens_number factor = measured ? sqrt(measured[i].weight * (end - first) / weights) : 1;
        if (oriented) {
            terms_put_variance(terms, i, positions_oriented(terms, i, &ray, &offset));
        } else {
            lens_number sigma = terms_sigma(terms, i);
            lens_number variance =
                sigma * sigma * (model->forme.own_determinant ? terms_size(terms, &ray) : mean);
            terms_put_variance(terms, i, variance);
            factor = factor / sqrt(variance);
        }
        const lens_number residuals[] = {offset.x * factor, offset.y * factor};
        positions_put(terms, i, residuals, 2);
    }
}

LENS_APART void positions_residuals(struct terms *terms, const struct lens_item *item)
{
    const struct lens_row *row = terms->row;
    int method = row->options.method, first = item->first_image, end = item->end_image;
    bool silent = row->work.origins[item->source].in_front || lens_is_lone(row->model, item->row);
    for (int i = first; i < end && (silent || method != LENS_CHI2_SOURCE); i++) {
        lens_number sigma = terms_sigma(terms, i);
        terms_put_variance(terms, i, sigma * sigma);
    }
    if (silent)
        return;
    struct spot source = terms_source(terms, item);
    if (method == LENS_CHI2_SOURCE)
        positions_by_forme(terms, first, end, source);
    for (int i = first; i < end && method != LENS_CHI2_SOURCE; i++)
        if (method == LENS_CHI2_TENSOR)
            positions_by_tensor(terms, i, source);
        else
            positions_in_image_plane(terms, i, source);
}

#endif
