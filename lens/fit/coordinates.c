#include "lens/fit/coordinates.h"

#include "lens/fit/vectors.h"

#include <string.h>

#define DOUBLES(type) (sizeof(type) / sizeof(double))

static double normal_share(double x)
{
    return erfc(-x * M_SQRT1_2) / 2;
}

static double normal_density(double x)
{
    return exp(-x * x / 2) * (M_2_SQRTPI * M_SQRT1_2 / 2);
}

static double soft_positive(double x)
{
    return fmax(x, 0) + log1p(exp(-fabs(x)));
}

struct fit_place fit_axis_place(const struct fit_axis *axis, double unit)
{
    if (axis->kind == FIT_PERIODIC)
        return (struct fit_place){axis->origin + axis->scale * unit, axis->scale, 0, 0};
    if (axis->kind == FIT_BOUNDED)
        return (struct fit_place){axis->origin + axis->scale * normal_share(unit),
                                  axis->scale * normal_density(unit), -unit * unit / 2, -unit};
    double plain = unit, slope = 1, log_slope = 0, stretch = 0;
    for (int i = 0; i < 2; i++) {
        if (fabs(axis->walls[i]) >= FIT_NO_WALL)
            continue;
        double side = i ? -1 : 1, depth = 2 * side * (plain - axis->walls[i]);
        double squeeze = soft_positive(-depth);
        plain = axis->walls[i] + side * soft_positive(depth) / 2;
        stretch += 2 * side * exp(-depth - squeeze) * slope;
        slope *= exp(-squeeze);
        log_slope -= squeeze;
    }
    return (struct fit_place){axis->origin + axis->scale * plain, axis->scale * slope,
                              log_slope - plain * plain / 2, stretch - plain * slope};
}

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

struct memo {
    double *slopes, *pulls;    /* of each unit; the pulls hold the units themselves on the way */
    double *stretches, *bends; /* of each tail: its slope, and that of the log of its slope */
    double *values, *rates;    /* of each feature */
    double *halves;            /* features x shifted: the weights, times the values once */
    double *shifts;
};

static struct memo memo_in(const struct fit_coordinates *c, double *memory)
{
    size_t dims = c->dims, features = c->feature_count;
    double *values = memory + 4 * dims, *halves = values + 2 * features;
    return (struct memo){memory,
                         memory + dims,
                         memory + 2 * dims,
                         memory + 3 * dims,
                         values,
                         values + features,
                         halves,
                         halves + features * c->shifted_count};
}

size_t fit_memo_size(const struct fit_coordinates *c)
{
    return 4 * (size_t)c->dims + (size_t)c->feature_count * (2 + c->shifted_count) +
           c->shifted_count;
}

/* Returns the log of the volume that this adds. */
static double stretch_tails(const struct fit_coordinates *c, struct memo memo, double *units)
{
    double log_volume = 0;
    for (int i = 0; i < c->dims; i++) {
        const struct fit_tails *tails = &c->tails[i];
        double sum = tails->lower + tails->upper, t = (units[i] - tails->middle) / tails->width;
        memo.stretches[i] = 1;
        memo.bends[i] = 0;
        if (sum == 0)
            continue;
        double up = exp(tails->upper * t), down = exp(-tails->lower * t);
        double rises[] = {tails->upper * up, tails->lower * down}, slope = rises[0] + rises[1];
        units[i] = tails->middle + tails->width * (up - down) / sum;
        memo.stretches[i] = slope / sum;
        memo.bends[i] =
            (tails->upper * rises[0] - tails->lower * rises[1]) / (slope * tails->width);
        log_volume += log(memo.stretches[i]);
    }
    return log_volume;
}

static void follow_valley(const struct fit_coordinates *c, struct memo memo, double *units)
{
    size_t features = c->feature_count, shifted = c->shifted_count;
    memset(memo.halves, 0, (features + 1) * shifted * sizeof(double));
    for (size_t f = 0; f < features; f++) {
        const struct fit_feature *feature = &c->features[f];
        double angle = feature->rate * units[(int)feature->column] + feature->phase, value, rate;
        if (feature->exponent == 0) {
            value = sin(angle);
            rate = cos(angle);
        } else {
            double place = normal_share(angle) + feature->offset;
            value = pow(place, feature->exponent);
            rate = feature->exponent * value / place * normal_density(angle);
        }
        memo.values[f] = feature->gain * value + feature->shift;
        memo.rates[f] = feature->gain * feature->rate * rate;
    }
    fit_add_rows(memo.halves, c->weights, memo.values, features, features * shifted);
    fit_add_rows(memo.shifts, memo.halves, memo.values, features, shifted);
    for (size_t t = 0; t < shifted; t++)
        units[(int)c->shifted[t]] += memo.shifts[t];
}

double fit_forward(const struct fit_coordinates *c, const double *point, double *memory,
                   double *parameters)
{
    struct memo memo = memo_in(c, memory);
    double *units = memo.pulls;
    memcpy(units, c->centre, c->dims * sizeof *units);
    fit_add_rows(units, c->matrix, point, c->dims, c->dims);
    double log_prior = stretch_tails(c, memo, units);
    follow_valley(c, memo, units);
    for (int i = 0; i < c->dims; i++) {
        struct fit_place place = fit_axis_place(&c->axes[i], units[i]);
        parameters[i] = place.value;
        memo.slopes[i] = place.slope;
        memo.pulls[i] = place.pull;
        log_prior += place.log_prior;
    }
    return log_prior;
}

void fit_backward(const struct fit_coordinates *c, double *memory, const double *by_parameter,
                  double *by_point)
{
    struct memo memo = memo_in(c, memory);
    size_t dims = c->dims, shifted = c->shifted_count;
    double *by_unit = memo.pulls;
    for (size_t i = 0; i < dims; i++)
        by_unit[i] += memo.slopes[i] * by_parameter[i];
    for (size_t t = 0; t < shifted; t++)
        memo.shifts[t] = by_unit[(int)c->shifted[t]];
    for (int f = 0; f < c->feature_count; f++)
        by_unit[(int)c->features[f].column] +=
            2 * memo.rates[f] * fit_dot(memo.halves + f * shifted, memo.shifts, shifted);
    for (size_t i = 0; i < dims; i++)
        by_unit[i] = by_unit[i] * memo.stretches[i] + memo.bends[i];
    for (size_t i = 0; i < dims; i++)
        by_point[i] = fit_dot(c->matrix + i * dims, by_unit, dims);
}
