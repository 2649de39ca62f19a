/* The shapes and areas of a family's images: each, sent to the source plane, against the next. */
#ifdef LENS_TERM_SURVEY

static struct lens_survey shapes_survey(const struct lens_resident *model, int family)
{
    if (!model->measurements || !model->forme.shapes)
        return (struct lens_survey){0};
    const struct lens_measurement *first = &model->measurements[model->family_begin[family]];
    int others = lens_family_size(model, family) - 1;
    return (struct lens_survey){others > 0 && (first->a != first->b || first->angle != 0),
                                others * (2 + model->forme.areas)};
}

#elif defined(LENS_TERM_FORMULA)

/* An ellipse in the source plane: its complex distortion, and a times b. */
struct shape {
    lens_number plus, cross, area;
};

LENS_APART struct shape shapes_source(const struct terms *terms, int image)
{
    const struct lens_measurement *m = &terms->row->model->measurements[image];
    struct lens_metric q = lens_metric_rotated(m->a / m->b, m->b / m->a, m->angle);
    struct ray r = terms_ray(terms, image);
    lens_number ux = r.a11 * q.xx + r.a12 * q.xy, uy = r.a11 * q.xy + r.a12 * q.yy;
    lens_number vx = r.a21 * q.xx + r.a22 * q.xy, vy = r.a21 * q.xy + r.a22 * q.yy;
    lens_number size = terms_size(terms, &r);
    struct shape shape = {(ux * r.a11 + uy * r.a12 - vx * r.a21 - vy * r.a22) * 0.5 / size,
                          (ux * r.a21 + uy * r.a22) / size, m->a * m->b * size};
    return shape;
}

LENS_APART void shapes_residuals(struct terms *terms, const struct lens_item *item)
{
    const struct lens_resident *model = terms->row->model;
    const double error = sqrt(0.6); /* LENSTOOL's, of a difference of distortions */
    for (int i = item->first_image; i < item->end_image; i++) {
        struct shape own = shapes_source(terms, i);
        struct shape next =
            shapes_source(terms, i + 1 < item->end_image ? i + 1 : item->first_image);
        lens_number plus = (own.plus - next.plus) / error, cross = (own.cross - next.cross) / error;
        lens_number area = (own.area - next.area) * (model->forme.areas / model->rules.area_error);
        int at = lens_residual_of(model, i, 0);
        if (lens_in_image_plane(terms->row->options.method)) {
            terms_put(terms, at + RESIDUAL_EXTRA,
                      terms_root(plus * plus + cross * cross + area * area));
            continue;
        }
        terms_put(terms, at + RESIDUAL_MISS_X, plus);
        terms_put(terms, at + RESIDUAL_MISS_Y, cross);
        terms_put(terms, at + RESIDUAL_EXTRA, area);
    }
}

#endif
