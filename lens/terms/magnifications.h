/* A measured magnification, of either parity, as a standard candle gives. */
#ifdef LENS_TERM_SURVEY

static struct lens_survey magnifications_survey(const struct lens_resident *model, int row)
{
    const struct lens_candle *candle =
        LENS_ROW_OF(model, MODEL_MAGNIFICATIONS, struct lens_candle, row);
    return (struct lens_survey){true, 1, log(sqrt(2 * LENS_PI) * candle->error),
                                .place = &candle->x};
}

#elif defined(LENS_TERM_FORMULA)

LENS_APART void magnifications_residuals(struct terms *terms, const struct lens_item *item)
{
    const struct lens_candle *candle =
        LENS_ROW_OF(terms->row->model, MODEL_MAGNIFICATIONS, struct lens_candle, item->row);
    struct ray ray = terms_ray(terms, item->first_point);
    terms_put(terms, item->first_residual,
              (1.0 / terms_size(terms, &ray) - candle->magnification) / candle->error);
}

#endif
