/* Weak lensing: the shape of a background galaxy, which was drawn about 0 before it was sheared. */
#ifdef LENS_TERM_SURVEY

static struct lens_survey galaxies_survey(const struct lens_resident *model, int row)
{
    const struct lens_galaxy *galaxy = LENS_ROW_OF(model, MODEL_GALAXIES, struct lens_galaxy, row);
    int cell = model->first_cell[MODEL_SHAPE_NOISE];
    double square = model->cells[cell] * model->cells[cell];
    double area = 2 * LENS_PI * sqrt((square + galaxy->var1) * (square + galaxy->var2));
    bool free = model->drivers[cell] >= 0;
    return (struct lens_survey){true, 2, galaxy->count * log(free ? 2 * LENS_PI : area),
                                .place = &galaxy->x,
                                .given = {free ? GIVEN_CELL : GIVEN_NONE, cell}};
}

#elif defined(LENS_TERM_FORMULA)

/* What is left of a galaxy's shape once a lens of this 1 - kappa and this shear is taken off. Every
 * term is times (1 - kappa)^2, so that none has a pole. */
LENS_FN struct spot galaxies_unlensed(const struct lens_galaxy *galaxy, lens_number rest,
                                      struct spot shear)
{
    lens_number plus = shear.x * shear.x, cross = shear.y * shear.y, square = rest * rest;
    double e1 = galaxy->e1, e2 = galaxy->e2;
    if (galaxy->response > 0) { /* the mean ellipticity is g, or beyond a critical line 1 / g* */
        lens_number larger = square > plus + cross ? square : plus + cross;
        lens_number factor = galaxy->response * rest / (larger + 1e-300);
        struct spot left = {e1 - factor * shear.x, e2 - factor * shear.y};
        return left;
    }
    lens_number both = 2.0 * shear.x * shear.y, twice = 2.0 * rest;
    lens_number inverse =
        1.0 / (square + plus + cross - twice * (shear.x * e1 + shear.y * e2) + 1e-300);
    struct spot left = {((square + plus - cross) * e1 + both * e2 - twice * shear.x) * inverse,
                        ((square - plus + cross) * e2 + both * e1 - twice * shear.y) * inverse};
    return left;
}

LENS_APART void galaxies_residuals(struct terms *terms, const struct lens_item *item)
{
    const struct lens_resident *model = terms->row->model;
    const struct lens_galaxy *galaxy =
        LENS_ROW_OF(model, MODEL_GALAXIES, struct lens_galaxy, item->row);
    struct spot left = {galaxy->e1, galaxy->e2};
    if (!terms->row->work.origins[item->source].in_front) {
        struct ray r = terms_ray(terms, item->first_point);
        struct spot shear = {(r.a22 - r.a11) * 0.5, (r.a12 + r.a21) * -0.5};
        left = galaxies_unlensed(galaxy, (r.a11 + r.a22) * 0.5, shear);
    }
    bool free = item->given.kind != GIVEN_NONE;
    lens_number noise = free ? terms_given(terms, item, 0) : model->cells[item->given.index];
    lens_number first = noise * noise + galaxy->var1, second = noise * noise + galaxy->var2;
    terms_put(terms, item->first_residual, left.x * sqrt(galaxy->count / first));
    terms_put(terms, item->first_residual + 1, left.y * sqrt(galaxy->count / second));
    if (free)
        terms_put_normalisation(terms, item, log(first * second) * (galaxy->count / 2));
}

#endif
