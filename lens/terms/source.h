/* A family's common source, and how its predictions follow it. Several terms share this. */
#ifdef LENS_TERM_FORMULA

struct spot {
    lens_number x, y;
};

LENS_FN lens_number terms_root(lens_number square)
{
    return square / sqrt(square + 1e-30);
}

LENS_FN lens_number terms_above(lens_number x, double floor)
{
    return (x + floor + fabs(x - floor)) * 0.5;
}

/* |det A|, with its kink rounded if the source method is given a softening. */
LENS_FN lens_number terms_size(const struct terms *terms, const struct ray *ray)
{
    const struct lens_chi2_options *options = &terms->row->options;
    lens_number det = ray_det(ray);
    if (options->method == LENS_CHI2_SOURCE && options->softening > 0)
        return sqrt(det * det + options->softening * options->softening);
    return terms_above(fabs(det), 1 / LENS_MAX_MAGNIFICATION);
}

/* The covariance of an image's source, A Sigma A^T + s^2, in units of sigma^2. */
struct spread {
    lens_number xx, xy, yy, det;
};

LENS_FN struct spread terms_spread(const struct terms *terms, int image, const struct ray *r)
{
    struct lens_goal goal = lens_row_goal(terms->row, image);
    double along_x = goal.weight_y, along_y = goal.weight_x, s2 = goal.softening2;
    lens_number xx = along_x * r->a11 * r->a11 + along_y * r->a12 * r->a12;
    lens_number yy = along_x * r->a21 * r->a21 + along_y * r->a22 * r->a22, det = ray_det(r);
    struct spread spread = {xx + s2, along_x * r->a11 * r->a21 + along_y * r->a12 * r->a22, yy + s2,
                            det * det + s2 * (xx + yy + s2)};
    return spread;
}

/* The source of the tensor method: the mean of the images', weighted by their inverse spreads. */
LENS_FN struct spot terms_best_source(const struct terms *terms, int first, int end)
{
    lens_number xx = 0, xy = 0, yy = 0, x = 0, y = 0;
    struct ray origin = terms_ray(terms, first);
    for (int i = first; i < end; i++) {
        struct ray ray = terms_ray(terms, i);
        struct spread spread = terms_spread(terms, i, &ray);
        lens_number sigma = terms_sigma(terms, i),
                    inverse = terms->row->work.weights[i] / (spread.det * sigma * sigma);
        lens_number dx = ray.x - origin.x, dy = ray.y - origin.y;
        xx += spread.yy * inverse;
        xy -= spread.xy * inverse;
        yy += spread.xx * inverse;
        x += (spread.yy * dx - spread.xy * dy) * inverse;
        y += (spread.xx * dy - spread.xy * dx) * inverse;
    }
    lens_number inverse = 1.0 / terms_above(xx * yy - xy * xy, 1e-300);
    struct spot source = {origin.x + (yy * x - xy * y) * inverse,
                          origin.y + (xx * y - xy * x) * inverse};
    return source;
}

LENS_FN struct spot terms_barycentre(const struct terms *terms, int first, int end)
{
    const struct lens_resident *model = terms->row->model;
    bool in_source = terms->row->options.method == LENS_CHI2_SOURCE;
    lens_number x = 0, y = 0, total = 0;
    for (int i = first; i < end; i++) {
        struct ray ray = terms_ray(terms, i);
        lens_number weight = 1;
        if (in_source && model->forme.by_root)
            weight = 1.0 / sqrt(terms_size(terms, &ray));
        else if (!in_source && model->weighted)
            weight = 1.0 / terms_size(terms, &ray);
        x += weight * ray.x;
        y += weight * ray.y;
        total += weight;
    }
    struct spot source = {x / total, y / total};
    return source;
}

/* From the observed images of a family. */
LENS_APART struct spot terms_find_source(const struct terms *terms, int first, int end)
{
    return terms->row->options.method == LENS_CHI2_TENSOR ? terms_best_source(terms, first, end)
                                                          : terms_barycentre(terms, first, end);
}

/* What a change of A does to the gradient of a prediction's cost. */
LENS_FN struct spot terms_tilt(const struct lens_point *end, const struct ray *ray)
{
    struct spot tilt = {lens_change(ray->a11) * end->rx + lens_change(ray->a21) * end->ry,
                        lens_change(ray->a12) * end->rx + lens_change(ray->a22) * end->ry};
    return tilt;
}

/* How the source of the joint method moves, to stay at the least of its family's cost. */
LENS_APART struct spot terms_joint_change(const struct terms *terms, int first, int end)
{
    const struct lens_workspace *work = &terms->row->work;
    double xx = 0, xy = 0, yy = 0;
    lens_number x = 0, y = 0;
    for (int i = first; i < end; i++) {
        const struct lens_response *r = &work->responses[i];
        struct ray ray = terms_ray(terms, lens_predicted_point(terms->row->model, i));
        struct spot tilt = terms_tilt(&work->ends[i], &ray);
        lens_number sigma = terms_sigma(terms, i), dx = lens_change(ray.x), dy = lens_change(ray.y);
        lens_number weight = work->weights[i] / (sigma * sigma);
        double u = lens_value(weight);
        xx += u * r->weight.xx;
        xy += u * r->weight.xy;
        yy += u * r->weight.yy;
        x += u * (r->weight.xx * dx + r->weight.xy * dy - r->g11 * tilt.x - r->g21 * tilt.y) +
             lens_change(weight) * work->ends[i].rx;
        y += u * (r->weight.xy * dx + r->weight.yy * dy - r->g12 * tilt.x - r->g22 * tilt.y) +
             lens_change(weight) * work->ends[i].ry;
    }
    double det = xx * yy - xy * xy, inverse = det != 0 ? 1 / det : 0;
    struct spot change = {(yy * x - xy * y) * inverse, (xx * y - xy * x) * inverse};
    return change;
}

LENS_FN struct spot terms_source(const struct terms *terms, const struct lens_item *item)
{
    const struct lens_origin *origin = &terms->row->work.origins[item->source];
    struct spot source = {origin->x, origin->y};
    if (!TERMS_DIFFERENTIATE)
        return source;
    struct spot found = lens_row_reads(terms->row, item->reads) & READS_OBSERVED
                            ? terms_find_source(terms, item->first_image, item->end_image)
                            : terms_joint_change(terms, item->first_image, item->end_image);
    source.x += lens_change(found.x);
    source.y += lens_change(found.y);
    return source;
}

/* How a prediction moves, to stay at the least of its cost. Its value is 0. */
LENS_FN struct spot terms_response(const struct terms *terms, int image, const struct ray *ray,
                                   struct spot source)
{
    const struct lens_response *r = &terms->row->work.responses[image];
    const struct lens_metric *m = &r->inverse;
    struct spot tilt = terms_tilt(&terms->row->work.ends[image], ray);
    lens_number rx = lens_change(ray->x - source.x), ry = lens_change(ray->y - source.y);
    struct spot step = {-(r->g11 * rx + r->g12 * ry + m->xx * tilt.x + m->xy * tilt.y),
                        -(r->g21 * rx + r->g22 * ry + m->xy * tilt.x + m->yy * tilt.y)};
    return step;
}

#endif
