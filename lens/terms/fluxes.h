/* The fluxes of a family's images, against their mean flux in the source plane. As in LENSTOOL, the
 * magnifications are those at the observed positions, and Dmag has no factor ln 10.
 */
#ifdef LENS_TERM_SURVEY

static struct lens_survey fluxes_survey(const struct lens_resident *model, int family)
{
    struct lens_survey survey = {0};
    if (!model->measurements || !model->forme.fluxes)
        return survey;
    for (int i = model->family_begin[family]; i < model->family_begin[family + 1]; i++) {
        double flux = model->measurements[i].flux;
        if (flux == 0)
            continue;
        survey.constraints += survey.applies;
        survey.applies = true;
        survey.normalisation += log(sqrt(2 * LENS_PI) * model->rules.flux_error * flux / 2.5);
    }
    return survey;
}

#elif defined(LENS_TERM_FORMULA)

LENS_APART void fluxes_residuals(struct terms *terms, const struct lens_item *item)
{
    const struct lens_resident *model = terms->row->model;
    const struct lens_measurement *measured = model->measurements;
    int slot = lens_in_image_plane(terms->row->options.method) ? RESIDUAL_EXTRA : RESIDUAL_MISS_X;
    lens_number total = 0;
    int known = 0;
    for (int i = item->first_image; i < item->end_image; i++) {
        struct ray ray = terms_ray(terms, i);
        total += measured[i].flux * terms_size(terms, &ray);
        known += measured[i].flux > 0;
    }
    for (int i = item->first_image; i < item->end_image; i++) {
        struct ray ray = terms_ray(terms, i);
        if (measured[i].flux > 0)
            terms_put(terms, lens_residual_of(model, i, slot),
                      (1.0 - total / (known * measured[i].flux * terms_size(terms, &ray))) *
                          (2.5 / model->rules.flux_error));
    }
}

#endif
