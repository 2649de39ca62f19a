/* The residuals in the image plane: predictions, lone families, time delays and critical lines.
 * Part of lens/chi2/terms.h.
 */

/* The Newton step that keeps a prediction at the least of its cost, given its ray. */
LANE_FN struct spot terms_response(const struct terms *terms, int image, const struct ray *ray,
                                   struct spot source)
{
    const struct lens_image *seen = &terms->model->images[image];
    const struct lens_point *end = &terms->work->ends[image];
    const struct lens_metric *m = &terms->work->responses[image];
    double wide = lens_plane_aspect(terms->model, image), s2 = terms->softening * terms->softening;
    lane rx = ray->x - source.x, ry = ray->y - source.y;
    lane gx = ray->a11 * rx + ray->a21 * ry + s2 / (wide * wide) * (end->x - seen->x);
    lane gy = ray->a12 * rx + ray->a22 * ry + s2 * (wide * wide) * (end->y - seen->y);
    struct spot step = {-(m->xx * gx + m->xy * gy), -(m->xy * gx + m->yy * gy)};
    return step;
}

LANE_FN void terms_prediction(struct terms *terms, int image, int family, struct spot source)
{
    const struct lens_resident *model = terms->model;
    const struct lens_point *end = &terms->work->ends[image];
    lane dx = lane_of(end->x - model->images[image].x), rx = lane_of(end->rx);
    lane dy = lane_of(end->y - model->images[image].y), ry = lane_of(end->ry);
    if (terms->responds) {
        struct beam beam;
        terms_follow(terms, lens_predicted_point(model, image), family, false, &beam);
        const struct ray *ray = &beam.ray;
        struct spot step = terms_response(terms, image, ray, source);
        dx += step.x;
        dy += step.y;
        rx = ray->x - source.x + ray->a11 * step.x + ray->a12 * step.y;
        ry = ray->y - source.y + ray->a21 * step.x + ray->a22 * step.y;
    }
    double wide = lens_plane_aspect(model, image);
    int at = image * lens_image_residuals(model), cell = lens_sigma_cell(model, image);
    lane inverse =
        model->drivers[cell] < 0 ? lane_of(1 / model->cells[cell]) : 1.0 / terms_cell(terms, cell);
    terms_put(terms, at + RESIDUAL_X, dx * inverse * (wide == 1 ? 1 : 1 / wide));
    terms_put(terms, at + RESIDUAL_Y, dy * inverse * wide);
    if (terms->softening > 0)
        inverse *= 1 / terms->softening;
    else if (end->rx == 0 && end->ry == 0)
        return;
    terms_put(terms, at + RESIDUAL_MISS_X, rx * inverse);
    terms_put(terms, at + RESIDUAL_MISS_Y, ry * inverse);
}

/* One residual holds the distances to all the images that should not be there. */
LANE_APART void terms_lone(struct terms *terms, int family, struct spot source)
{
    const struct lens_resident *model = terms->model;
    int image = model->family_begin[family], lone = model->lone_index[family];
    lane total = lane_of(0);
    for (int i = 0; i < terms->work->lone_counts[lone]; i++) {
        int point = lens_lone_point(model, lone) + i;
        struct ray ray = terms_ray(terms, point, family);
        lane rx = ray.x - source.x, ry = ray.y - source.y, det = ray_det(&ray);
        lane inverse = det / (det * det + 1e-24);
        lane dx = lens_path_row(terms->work, 0, PATH_X)[point] - model->images[image].x -
                  (ray.a22 * rx - ray.a12 * ry) * inverse;
        lane dy = lens_path_row(terms->work, 0, PATH_Y)[point] - model->images[image].y -
                  (ray.a11 * ry - ray.a21 * rx) * inverse;
        total += dx * dx + dy * dy;
    }
    terms_put(terms, image * lens_image_residuals(model),
              lane_sqrt(total) / terms_cell(terms, lens_sigma_cell(model, image)));
}

/* The time of the path through an image and on to the common source. It is stationary at a true
 * image, so in the source plane the observed position serves. */
LANE_APART lane terms_arrival(const struct terms *terms, int image, int family, struct spot source)
{
    bool predicted = lens_in_image_plane(terms->method);
    struct beam beam;
    terms_follow(terms, predicted ? lens_predicted_point(terms->model, image) : image, family, true,
                 &beam);
    lane rx = beam.ray.x - source.x, ry = beam.ray.y - source.y;
    lane time =
        beam.time + beam.turn.x * rx + beam.turn.y * ry + (rx * rx + ry * ry) * 0.5 / beam.leg;
    if (!predicted || !terms->responds)
        return time;
    /* Only the last leg is bent, so the time changes as the ray moves in the last plane. */
    struct spot step = terms_response(terms, image, &beam.ray, source);
    const struct ray *a = &beam.ray, *b = &beam.turn;
    lane x = (a->a11 + beam.leg * b->a11) * step.x + (a->a12 + beam.leg * b->a12) * step.y;
    lane y = (a->a21 + beam.leg * b->a21) * step.x + (a->a22 + beam.leg * b->a22) * step.y;
    return time + (rx * x + ry * y) / beam.leg;
}

LANE_APART void terms_delays(struct terms *terms, int family, struct spot source)
{
    const struct lens_resident *model = terms->model;
    int first = model->family_begin[family];
    for (int i = first + 1; i < model->family_begin[family + 1]; i++) {
        const struct lens_measurement *measured = &model->measurements[i];
        if (measured->delay_error == 0)
            continue;
        lane time =
            terms_arrival(terms, i, family, source) - terms_arrival(terms, first, family, source);
        lane days = time * LENS_DAYS_TIMES_H0 / terms_cell(terms, COSMO_H0);
        terms_put(terms, i * lens_image_residuals(model) + RESIDUAL_DELAY,
                  (days - measured->delay) / measured->delay_error);
    }
}

/* The offset of the critical line, and the four eigenvalues of A where they have the wrong sign. */
LANE_APART void terms_critic(struct terms *terms, int critic)
{
    const struct lens_resident *model = terms->model;
    const struct lens_crossing *crossing = &terms->work->crossings[critic];
    int source = model->family_count + critic, point = lens_critic_point(model, critic);
    int at = lens_image_residuals(model) * model->image_count + RESIDUALS_OF_CRITIC * critic;
    if (terms->work->origins[source].in_front)
        return;
    lane dets[2];
    for (int side = 0; side < 2; side++) {
        struct ray ray = terms_ray(terms, point + side, source);
        lane mean = (ray.a11 + ray.a22) * 0.5, plus = (ray.a11 - ray.a22) * 0.5;
        lane cross = (ray.a12 + ray.a21) * 0.5, shear = lane_sqrt(plus * plus + cross * cross);
        dets[side] = ray_det(&ray);
        terms_put(terms, at + 1 + 2 * side, lane_above(side ? shear - mean : mean - shear, 0));
        terms_put(terms, at + 2 + 2 * side, lane_above(-mean - shear, 0));
    }
    if (crossing->slope != 0) {
        struct ray ray = terms_ray(terms, point + 2, source);
        terms_put(terms, at, crossing->at - ray_det(&ray) / crossing->slope);
    } else {
        lane fall = dets[0] - dets[1];
        terms_put(terms, at, (dets[0] + dets[1]) * lane_rsqrt(fall * fall + 1e-24));
    }
}
