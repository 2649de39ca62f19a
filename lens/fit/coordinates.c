#include "lens/fit/coordinates.h"

#include <math.h>

#define DOUBLES(type) (sizeof(type) / sizeof(double))

size_t fit_coordinates_size(const struct fit_coordinates *coordinates, bool shaped)
{
    size_t dims = coordinates->dims, features = coordinates->feature_count;
    size_t shape = dims * (1 + dims + DOUBLES(struct fit_tails)) +
                   features * DOUBLES(struct fit_feature) +
                   coordinates->shifted_count * (1 + features * features);
    return dims * (DOUBLES(struct fit_axis) + coordinates->tilted) + (shaped ? shape : 0);
}

void fit_coordinates_place(struct fit_coordinates *coordinates, bool shaped, const double *values)
{
    size_t dims = coordinates->dims;
    coordinates->axes = (const struct fit_axis *)values;
    coordinates->tilt =
        coordinates->tilted ? values + fit_coordinates_size(coordinates, shaped) - dims : NULL;
    if (!shaped)
        return;
    coordinates->centre = (const double *)(coordinates->axes + dims);
    coordinates->matrix = coordinates->centre + dims;
    coordinates->tails = (const struct fit_tails *)(coordinates->matrix + dims * dims);
    coordinates->features = (const struct fit_feature *)(coordinates->tails + dims);
    coordinates->shifted = (const double *)(coordinates->features + coordinates->feature_count);
    coordinates->weights = coordinates->shifted + coordinates->shifted_count;
}

static bool is_index(double value, int count)
{
    return value >= 0 && value < count && value == floor(value);
}

/* A shift that read a column which it moves would change volumes, and so the posterior. */
static bool check_valley(const struct fit_coordinates *c, struct fault *fault)
{
    size_t features = c->feature_count, shifted = c->shifted_count;
    for (size_t t = 0; t < shifted; t++)
        if (!is_index(c->shifted[t], c->dims))
            return fail(fault, FAULT_INVALID, "shifted[%zu] is no parameter's number", t);
    for (size_t f = 0; f < features; f++) {
        if (!is_index(c->features[f].column, c->dims))
            return fail(fault, FAULT_INVALID, "features[%zu] reads no parameter", f);
        for (size_t t = 0; t < shifted; t++)
            if (c->features[f].gain != 0 && c->features[f].column == c->shifted[t])
                return fail(fault, FAULT_INVALID, "features[%zu] reads a shifted parameter", f);
        for (size_t g = 0; g < f; g++)
            for (size_t t = 0; t < shifted; t++)
                if (c->weights[(f * features + g) * shifted + t] !=
                    c->weights[(g * features + f) * shifted + t])
                    return fail(fault, FAULT_INVALID, "weights[%zu][%zu] is not symmetric", f, g);
    }
    return true;
}

bool fit_coordinates_check(const struct fit_coordinates *coordinates, struct fault *fault)
{
    const double *values = (const double *)coordinates->axes;
    size_t count = fit_coordinates_size(coordinates, coordinates->matrix);
    for (size_t i = 0; i < count; i++)
        if (!(fabs(values[i]) <= FIT_MAX_VALUE))
            return fail(fault, FAULT_INVALID, "coordinates[%zu] is not within 1e30 of 0", i);
    for (int i = 0; i < coordinates->dims; i++)
        if (!is_index(coordinates->axes[i].kind, FIT_PERIODIC + 1) ||
            !(coordinates->axes[i].scale > 0))
            return fail(fault, FAULT_INVALID,
                        "axes[%d] must have a kind of 0, 1 or 2, and a scale above 0", i);
    for (int i = 0; coordinates->matrix && i < coordinates->dims; i++)
        if (!(coordinates->tails[i].width > 0) || coordinates->tails[i].lower < 0 ||
            coordinates->tails[i].upper < 0)
            return fail(fault, FAULT_INVALID,
                        "tails[%d] must have a width above 0, and no rate below 0", i);
    return !coordinates->matrix || check_valley(coordinates, fault);
}
