/* Climbs the log posterior in the priors' units, by Levenberg and Marquardt's method.
 *
 * A chain with a seed climbs a copy of the problem whose data and priors have been moved by their
 * errors. Its end is then a rough draw of the posterior.
 */
#include "lens/fit/mapping.h"
#include "lens/fit/task.h"

#include <string.h>

#define FLAT_WEIGHT 1e-3 /* keeps a unit finite where its peak lies on the prior's edge */
#define LONGEST_MOVE 1.0 /* of any unit in one step */

struct chain {
    struct fit_chain base;
    double *units, *gradient, *curvature; /* of the best point */
    double *trial, *trial_gradient, *parameters, *slopes, *noise;
    double *output;
    double value, damping, promise;
    int rows;
    bool perturbed;
    double arrays[];
};

static struct fit_sizes sizes(const struct fit_task *task)
{
    size_t dims = task->coordinates.dims, square = dims * dims;
    return (struct fit_sizes){dims + 1, 2 * dims + 2 + (task->curvature ? square : 0),
                              sizeof(struct chain) +
                                  sizeof(double) * (7 * dims + square + task->residuals),
                              (double)square * (task->residuals / 2.0 + (double)dims / 6), square};
}

static double rows(const struct fit_task *task, const double *input)
{
    (void)input;
    return 1 + task->steps;
}

/* With `flat` the prior is the density of the parameter itself, and not of its unit. */
static struct fit_place place_of(const struct fit_task *task, int i, double unit, double *weight)
{
    const struct fit_axis *axis = &task->coordinates.axes[i];
    struct fit_place place = fit_axis_place(axis, unit);
    *weight = task->flat && axis->kind != FIT_GAUSSIAN ? FLAT_WEIGHT : 1;
    if (task->flat && axis->kind == FIT_GAUSSIAN) {
        double plain = (place.value - axis->origin) / axis->scale;
        place.log_prior = -plain * plain / 2;
        place.pull = -plain * place.slope / axis->scale;
    }
    place.log_prior *= *weight;
    place.pull *= *weight;
    return place;
}

static void look(const struct fit_task *task, struct chain *chain)
{
    for (int i = 0; i < task->coordinates.dims; i++)
        chain->parameters[i] = fit_axis_place(&task->coordinates.axes[i], chain->trial[i]).value;
    chain->base.wanted = chain->parameters;
}

/* The log posterior at the trial point. Leaves its gradient, and the slopes of the parameters. */
static double score(const struct fit_task *task, struct chain *chain,
                    const struct fit_answer *answer)
{
    size_t dims = task->coordinates.dims, residuals = task->residuals;
    const double *errors = chain->noise + dims;
    double value = answer->log_likelihood, weight;
    if (!isfinite(value))
        return -INFINITY;
    if (chain->perturbed)
        value -= fit_dot(errors, answer->jacobian, residuals);
    for (size_t i = 0; i < dims; i++) {
        struct fit_place place = place_of(task, (int)i, chain->trial[i], &weight);
        const double *slopes = answer->jacobian + (i + 1) * residuals;
        double slope =
            answer->gradient ? answer->gradient[i] : -fit_dot(answer->jacobian, slopes, residuals);
        if (chain->perturbed)
            slope -= fit_dot(errors, slopes, residuals);
        value += place.log_prior + chain->noise[i] * chain->trial[i];
        chain->trial_gradient[i] = place.pull + chain->noise[i] + place.slope * slope;
        chain->slopes[i] = place.slope;
    }
    return isfinite(value) && fit_all_finite(chain->trial_gradient, dims) ? value : -INFINITY;
}

/* Drops the residuals that no parameter moves. Returns how many are left in each row. */
static size_t pack_jacobian(double *slopes, size_t dims, size_t residuals)
{
    size_t kept = 0;
    for (size_t r = 0; r < residuals; r++) {
        size_t i = 0;
        while (i < dims && slopes[i * residuals + r] == 0)
            i++;
        if (i == dims)
            continue;
        for (i = 0; kept < r && i < dims; i++)
            slopes[i * residuals + kept] = slopes[i * residuals + r];
        kept++;
    }
    return kept;
}

/* Gauss and Newton's estimate. False if it is not finite. */
static bool find_curvature(const struct fit_task *task, const struct chain *chain, double *jacobian,
                           double *curvature)
{
    size_t dims = task->coordinates.dims, residuals = task->residuals;
    double *slopes = jacobian + residuals, weight;
    size_t kept = pack_jacobian(slopes, dims, residuals);
    for (size_t i = 0; i < dims; i++) {
        /* A redshift moves only the residuals of its own family. */
        const double *row = slopes + i * residuals;
        size_t first = 0, end = kept;
        while (first < end && row[first] == 0)
            first++;
        while (first < end && row[end - 1] == 0)
            end--;
        for (size_t j = 0; j <= i; j++)
            curvature[i * dims + j] = curvature[j * dims + i] =
                chain->slopes[i] * chain->slopes[j] *
                fit_dot(row + first, slopes + j * residuals + first, end - first);
        place_of(task, (int)i, chain->trial[i], &weight);
        curvature[i * dims + i] += weight;
    }
    return fit_all_finite(curvature, dims * dims);
}

/* Solves (curvature + damping) move = gradient by Cholesky's method. */
static void solve(const struct chain *chain, size_t dims, double *factor, double *move)
{
    for (size_t i = 0; i < dims; i++) {
        double *row = factor + i * dims;
        for (size_t j = 0; j < i; j++)
            row[j] = (chain->curvature[i * dims + j] - fit_dot(row, factor + j * dims, j)) /
                     factor[j * dims + j];
        double diagonal = chain->curvature[i * dims + i] + chain->damping;
        row[i] = sqrt(fmax(diagonal - fit_dot(row, row, i), 1e-15 * diagonal));
        move[i] = (chain->gradient[i] - fit_dot(row, move, i)) / row[i];
    }
    for (size_t i = dims; i-- > 0;) {
        move[i] /= factor[i * dims + i];
        fit_add(move, factor + i * dims, -move[i], i);
    }
}

static void step(const struct fit_task *task, struct chain *chain, double *scratch)
{
    size_t dims = task->coordinates.dims;
    double *move = chain->trial, longest = LONGEST_MOVE;
    solve(chain, dims, scratch, move);
    for (size_t i = 0; i < dims; i++)
        longest = fmax(longest, fabs(move[i]));
    double share = LONGEST_MOVE / longest;
    chain->promise = share * fit_dot(move, chain->gradient, dims);
    for (size_t i = 0; i < dims; i++)
        chain->trial[i] = chain->units[i] + share * move[i];
    look(task, chain);
}

static void finish(const struct fit_task *task, struct chain *chain)
{
    size_t dims = task->coordinates.dims;
    double *facts = mempcpy(chain->output, chain->units, 2 * dims * sizeof(double));
    facts[0] = chain->value;
    facts[1] = chain->rows;
    if (task->curvature)
        memcpy(facts + 2, chain->curvature, dims * dims * sizeof(double));
    chain->base.wanted = NULL;
}

static void feed(const struct fit_task *task, struct fit_chain *base,
                 const struct fit_answer *answer)
{
    struct chain *chain = (struct chain *)base;
    size_t dims = task->coordinates.dims;
    double value = score(task, chain, answer);
    bool better = value > chain->value && fit_all_finite(chain->trial, dims) &&
                  find_curvature(task, chain, answer->jacobian, answer->scratch);
    if (better) {
        chain->value = value;
        memcpy(chain->units, chain->trial, 2 * dims * sizeof(double));
        memcpy(chain->curvature, answer->scratch, dims * dims * sizeof(double));
    }
    bool done = !better;
    if (chain->rows++ == 0) {
        for (size_t i = 0; i < dims; i++)
            chain->damping += 1e-4 * chain->curvature[i * dims + i] / (double)dims;
    } else {
        done = chain->promise < task->tolerance && (chain->damping < 1 || !better);
        chain->damping = better ? chain->damping / 5 : 4 * chain->damping + 1e-3;
    }
    chain->base.progress = chain->rows / (1.0 + task->steps);
    if (done || chain->rows > task->steps)
        finish(task, chain);
    else
        step(task, chain, answer->scratch);
}

static void begin(const struct fit_task *task, struct fit_chain *base, const double *input,
                  double *output)
{
    struct chain *chain = memset(base, 0, sizes(task).state);
    size_t dims = task->coordinates.dims;
    double **arrays[] = {&chain->units,          &chain->gradient,   &chain->trial,
                         &chain->trial_gradient, &chain->parameters, &chain->slopes,
                         &chain->curvature};
    for (size_t i = 0; i < sizeof arrays / sizeof *arrays; i++)
        *arrays[i] = chain->arrays + i * dims;
    chain->noise = chain->curvature + dims * dims;
    chain->output = output;
    chain->value = -INFINITY;
    chain->perturbed = input[dims] > 0;
    fit_perturb(task, input[dims], chain->noise);
    memcpy(chain->units, input, dims * sizeof *input);
    memcpy(chain->trial, input, dims * sizeof *input);
    look(task, chain);
}

const struct fit_mover fit_descender = {false, true, sizes, rows, begin, feed};
