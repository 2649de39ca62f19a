/* A point that a critical line passes through. Its rays are the ends of a segment across the line,
 * and the crossing.
 */
#ifdef LENS_TERM_SURVEY

static struct lens_survey critics_survey(const struct lens_resident *model, int critic)
{
    (void)model;
    (void)critic;
    return (struct lens_survey){true, 2, .looks = 10};
}

#elif defined(LENS_TERM_LOCATE)

LENS_APART double critics_det(struct prober *prober, const struct lens_critic *critic, double at,
                              double *xy)
{
    xy[0] = critic->x + at * critic->reach * cos(critic->angle * LENS_DEGREE);
    xy[1] = critic->y + at * critic->reach * sin(critic->angle * LENS_DEGREE);
    struct lens_point point = prober_look(prober, xy[0], xy[1]);
    return lens_point_det(&point);
}

/* Notes where the segment meets the line, from -1 to 1, by the Illinois method; and det A's slope
 * there, which is 0 if they do not meet. */
LENS_APART void critics_locate(const struct lens_row *row, struct prober *prober,
                               const struct lens_item *item, struct lens_located *located)
{
    const struct lens_critic *critic = &row->model->critics[item->row];
    double(*xy)[2] = located->xy;
    double kept = -1, latest = 1, kept_det = critics_det(prober, critic, kept, xy[0]);
    double det = critics_det(prober, critic, latest, xy[1]), beside[2];
    xy[2][0] = critic->x;
    xy[2][1] = critic->y;
    if (!(kept_det * det < 0))
        return;
    for (int i = 0; i < 60 && fabs(latest - kept) > 1e-10 && fabs(det) > 1e-13; i++) {
        double at = (kept * det - latest * kept_det) / (det - kept_det);
        double found = critics_det(prober, critic, at, xy[2]);
        kept = found * det < 0 ? latest : kept;
        kept_det = found * det < 0 ? det : kept_det / 2;
        latest = at;
        det = found;
    }
    /* The slope only turns a change of det A into one of the crossing. */
    double step = 1e-4 / critic->reach, ahead = critics_det(prober, critic, latest + step, beside);
    located->note.at = latest;
    located->note.slope = (ahead - critics_det(prober, critic, latest - step, beside)) / (2 * step);
}

#elif defined(LENS_TERM_FORMULA)

/* The offset of the line, and the four eigenvalues of A at the ends where they have the wrong sign.
 */
LENS_APART void critics_residuals(struct terms *terms, const struct lens_item *item)
{
    const struct lens_note *crossing = lens_row_note(terms->row, item);
    int at = item->first_residual;
    lens_number dets[2];
    for (int side = 0; side < 2; side++) {
        struct ray ray = terms_ray(terms, item->first_point + side);
        lens_number mean = (ray.a11 + ray.a22) * 0.5, plus = (ray.a11 - ray.a22) * 0.5;
        lens_number cross = (ray.a12 + ray.a21) * 0.5;
        lens_number shear = terms_root(plus * plus + cross * cross);
        dets[side] = ray_det(&ray);
        terms_put(terms, at + 1 + 2 * side, terms_above(side ? shear - mean : mean - shear, 0));
        terms_put(terms, at + 2 + 2 * side, terms_above(-mean - shear, 0));
    }
    if (crossing->slope != 0) {
        struct ray ray = terms_ray(terms, item->first_point + 2);
        terms_put(terms, at, crossing->at - ray_det(&ray) / crossing->slope);
    } else {
        lens_number fall = dets[0] - dets[1];
        terms_put(terms, at, (dets[0] + dets[1]) / sqrt(fall * fall + 1e-24));
    }
}

#endif
