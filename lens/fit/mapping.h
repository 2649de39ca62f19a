/* From a point in a fit's coordinates to its parameters, and their gradient back again. */
#ifndef LENS_FIT_MAPPING_H
#define LENS_FIT_MAPPING_H

#include "lens/fit/coordinates.h"
#include "lens/fit/vectors.h"

LENS_FN double normal_share(double x)
{
    return erfc(-x * M_SQRT1_2) / 2;
}

LENS_FN double normal_density(double x)
{
    return exp(-x * x / 2) * (M_2_SQRTPI * M_SQRT1_2 / 2);
}

LENS_FN double soft_positive(double x)
{
    return fmax(x, 0.0) + log1p(exp(-fabs(x)));
}

LENS_FN struct fit_place fit_axis_place(const struct fit_axis *axis, double unit)
{
    if (axis->kind == FIT_PERIODIC) {
        struct fit_place place = {axis->origin + axis->scale * unit, axis->scale, 0, 0};
        return place;
    }
    if (axis->kind == FIT_BOUNDED) {
        struct fit_place place = {axis->origin + axis->scale * normal_share(unit),
                                  axis->scale * normal_density(unit), -unit * unit / 2, -unit};
        return place;
    }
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
    struct fit_place place = {axis->origin + axis->scale * plain, axis->scale * slope,
                              log_slope - plain * plain / 2, stretch - plain * slope};
    return place;
}

struct memo {
    double *slopes, *pulls;    /* of each unit; the pulls hold the units themselves on the way */
    double *stretches, *bends; /* of each tail: its slope, and that of the log of its slope */
    double *values, *rates;    /* of each feature */
    double *halves;            /* features x shifted: the weights, times the values once */
    double *shifts;
};

LENS_FN struct memo memo_in(const struct fit_coordinates *c, double *memory)
{
    size_t dims = c->dims, features = c->feature_count;
    double *values = memory + 4 * dims, *halves = values + 2 * features;
    struct memo memo = {memory,
                        memory + dims,
                        memory + 2 * dims,
                        memory + 3 * dims,
                        values,
                        values + features,
                        halves,
                        halves + features * c->shifted_count};
    return memo;
}

/* The doubles of `memo`, in which going forward leaves what coming back needs. */
LENS_FN size_t fit_memo_size(const struct fit_coordinates *c)
{
    return 4 * (size_t)c->dims + (size_t)c->feature_count * (2 + c->shifted_count) +
           c->shifted_count;
}

/* Returns the log of the volume that this adds. */
LENS_FN double stretch_tails(const struct fit_coordinates *c, struct memo memo, double *units)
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

LENS_FN void follow_valley(const struct fit_coordinates *c, struct memo memo, double *units)
{
    size_t features = c->feature_count, shifted = c->shifted_count;
    for (size_t i = 0; i < (features + 1) * shifted; i++)
        memo.halves[i] = 0;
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

/* From a point to its parameters. Returns the log of the prior, as a density of the point. */
LENS_APART double fit_forward(const struct fit_coordinates *c, const double *point, double *memory,
                              double *parameters)
{
    struct memo memo = memo_in(c, memory);
    double *units = memo.pulls;
    fit_copy(units, c->centre, c->dims);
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

/* From the gradient of ln L by the parameters, to that of the log posterior by the point. */
LENS_APART void fit_backward(const struct fit_coordinates *c, double *memory,
                             const double *by_parameter, double *by_point)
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

#endif
