/* A galaxy's measured velocity dispersion, in a circular aperture. The galaxy is taken to be a
 * round, isotropic dPIE whose light follows its mass (Bergamini et al. 2019).
 */
#ifdef LENS_TERM_SURVEY

static struct lens_survey dispersions_survey(const struct lens_resident *model, int row)
{
    const struct lens_dispersion *measured =
        LENS_ROW_OF(model, MODEL_DISPERSIONS, struct lens_dispersion, row);
    return (struct lens_survey){true, 1, log(sqrt(2 * LENS_PI)),
                                .given = {GIVEN_HALO, (int)measured->halo}};
}

#elif defined(LENS_TERM_FORMULA)

/* The density times the mass within r, over r^2, less constant factors. */
LENS_FN lens_number dispersions_pull(double r, lens_number core, lens_number cut)
{
    lens_number mass = cut * atan(r / cut) - core * (LENS_PI / 2 - atan(core / r));
    return mass / ((core * core + r * r) * (1.0 + r * r / (cut * cut)) * (r * r));
}

/* Over a part of the radii, by Gauss and Legendre's rule in panels. Within the aperture r is
 * scale sinh u, and beyond it aperture cosh u, which leaves the integrand smooth at the rim. */
LENS_APART lens_number dispersions_integral(double aperture, lens_number core, lens_number cut,
                                            bool beyond)
{
    const double nodes[] = {0.1834346424956498, 0.525532409916329, 0.7966664774136267,
                            0.9602898564975363};
    const double weights[] = {0.362683783378362, 0.3137066458778873, 0.2223810344533745,
                              0.1012285362903763};
    double least = fmin(aperture, lens_value(cut));
    double scale = fmin(fmax(lens_value(core), 1e-3 * least), least);
    double end = beyond ? log(2 + 2 * lens_value(cut) / aperture) + 4 : asinh(aperture / scale);
    int panels = 1 + (int)(end / 2);
    double half = end / (2 * panels);
    lens_number total = 0;
    for (int i = 0; i < 8 * panels; i++) {
        int middle = i / 8 * 2 + 1;
        double grown = exp(half * (middle + (i % 2 ? nodes[i % 8 / 2] : -nodes[i % 8 / 2])));
        double c = (grown + 1 / grown) / 2, s = c - 1 / grown;
        double r = beyond ? aperture * c : scale * s, depth = aperture * s;
        /* Beyond the rim, r^3 - depth^3 is written so that it does not cancel. */
        double volume = beyond ? aperture * aperture * (r + depth * depth / (r + depth)) * depth
                               : r * r * r * scale * c;
        total += dispersions_pull(r, core, cut) * (weights[i % 8 / 2] * half * volume);
    }
    return total;
}

LENS_APART void dispersions_residuals(struct terms *terms, const struct lens_item *item)
{
    const struct lens_dispersion *measured =
        LENS_ROW_OF(terms->row->model, MODEL_DISPERSIONS, struct lens_dispersion, item->row);
    lens_number core = terms_given(terms, item, GIVEN_CORE),
                cut = terms_given(terms, item, GIVEN_CUT);
    double radius = measured->aperture, square = radius * radius;
    lens_number light =
        square / (sqrt(core * core + square) + core) - square / (sqrt(cut * cut + square) + cut);
    lens_number moment = dispersions_integral(radius, core, cut, false) +
                         dispersions_integral(radius, core, cut, true);
    lens_number predicted = terms_given(terms, item, GIVEN_V_DISP) *
                            sqrt(moment * (core + cut) / (cut * light) * (2 / LENS_PI));
    lens_number spread = predicted * measured->scatter;
    lens_number variance = spread * spread + measured->error * measured->error;
    terms_put(terms, item->first_residual, (predicted - measured->dispersion) / sqrt(variance));
    terms_put_normalisation(terms, item, log(variance) * 0.5);
}

#endif
