/* Time delays, each from the first image of its family. */
#ifdef LENS_TERM_SURVEY

static struct lens_survey delays_survey(const struct lens_resident *model, int family)
{
    struct lens_survey survey = {0};
    for (int i = model->family_begin[family] + 1;
         model->measurements && i < model->family_begin[family + 1]; i++) {
        if (model->measurements[i].delay_error == 0)
            continue;
        survey.applies = true;
        survey.constraints++;
        survey.normalisation += log(sqrt(2 * LENS_PI) * model->measurements[i].delay_error);
    }
    return survey;
}

#elif defined(LENS_TERM_FORMULA)

/* The days along the path through an image and on to the common source. They are stationary at a
 * true image, so in the source plane the observed position serves. */
LENS_APART lens_number delays_arrival(const struct terms *terms, int image, struct spot source)
{
    bool predicted = lens_in_image_plane(terms->row->options.method);
    int point = predicted ? lens_predicted_point(terms->row->model, image) : image;
    struct beam beam = terms_beam(terms, point);
    lens_number rx = beam.ray.x - source.x, ry = beam.ray.y - source.y;
    lens_number time =
        beam.time + beam.turn.x * rx + beam.turn.y * ry + (rx * rx + ry * ry) * 0.5 / beam.leg;
    if (predicted && TERMS_DIFFERENTIATE) {
        /* Only the last leg is bent, so the time changes as the ray moves in the last plane. */
        struct spot step = terms_response(terms, image, &beam.ray, source);
        const struct ray *a = &beam.ray, *b = &beam.turn;
        lens_number x =
            (a->a11 + beam.leg * b->a11) * step.x + (a->a12 + beam.leg * b->a12) * step.y;
        lens_number y =
            (a->a21 + beam.leg * b->a21) * step.x + (a->a22 + beam.leg * b->a22) * step.y;
        time += (rx * x + ry * y) / beam.leg;
    }
    return time * beam.days;
}

LENS_APART void delays_residuals(struct terms *terms, const struct lens_item *item)
{
    const struct lens_resident *model = terms->row->model;
    struct spot source = terms_source(terms, item);
    lens_number first = delays_arrival(terms, item->first_image, source);
    for (int i = item->first_image + 1; i < item->end_image; i++) {
        const struct lens_measurement *measured = &model->measurements[i];
        if (measured->delay_error > 0)
            terms_put(terms, lens_residual_of(model, i, RESIDUAL_DELAY),
                      (delays_arrival(terms, i, source) - first - measured->delay) /
                          measured->delay_error);
    }
}

#endif
