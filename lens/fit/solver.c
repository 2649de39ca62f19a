/* Climbs a log posterior of many unknowns, whose priors each have a width of the chain's choosing.
 *
 * Where the data are precise, the posterior is a thin, curved sheet, which every long step leaves.
 * So each Jacobian is followed by a few cheap rows, that bring the step back by the same slopes. As
 * in lens/fit/descender.c, a chain with a seed has its data and priors moved by their errors.
 */
#include "lens/chi2/left_out.h"
#include "lens/fit/mapping.h"
#include "lens/fit/task.h"

enum { MOST_CORRECTIONS = 5, MOST_DAMPINGS = 6 };

/* Its unknowns are the units over their widths. */
struct chain {
    struct fit_chain base;
    const double *widths, *start;
    double *point, *trial,
        *best; /* that of the Jacobian, the one being tried, and the best tried */
    double *pull, *step, *parameters, *scales, *noise;
    double *errors, *first_errors; /* of the trial, and of the point */
    double *output;
    struct fit_system system; /* in the scratch */
    double value, best_value, last_value, damping, promise;
    int jacobians, corrections, dampings;
    double arrays[];
};

static struct fit_sizes sizes(const struct fit_task *task)
{
    size_t dims = task->coordinates.dims;
    return (struct fit_sizes){
        2 * dims + 1, dims + SOLVED_FACTS + (task->left_out ? task->images : 0),
        sizeof(struct chain) + sizeof(double) * (8 * dims + 3 * (size_t)task->residuals),
        fit_system_work((int)dims, task->moved) / 2,
        fit_system_size((int)dims, task->residuals, task->moved)};
}

static double rows(const struct fit_task *task, const double *input)
{
    (void)input;
    return 1 + task->steps;
}

static double unit_of(const struct chain *chain, const double *point, int i)
{
    return chain->widths[i] != 0 ? chain->widths[i] * point[i] : chain->start[i];
}

static void look(const struct fit_task *task, struct chain *chain, enum fit_need need)
{
    for (int i = 0; i < task->coordinates.dims; i++) {
        struct fit_place place =
            fit_axis_place(&task->coordinates.axes[i], unit_of(chain, chain->trial, i));
        chain->parameters[i] = place.value;
        chain->scales[i] = place.slope * chain->widths[i];
    }
    chain->base.wanted = chain->parameters;
    chain->base.need = need;
}

/* Leaves the priors' pull at a point, and returns their logarithm. A tilt counts with them. */
static double weigh_priors(const struct fit_task *task, struct chain *chain, const double *point)
{
    double value = 0;
    for (int i = 0; i < task->coordinates.dims; i++) {
        struct fit_place place = fit_axis_place(&task->coordinates.axes[i], point[i]);
        bool free = chain->widths[i] != 0;
        value += free ? place.log_prior + chain->noise[i] * point[i] : 0;
        chain->pull[i] = free ? place.pull + chain->noise[i] : 0;
        if (!task->coordinates.tilt)
            continue;
        place = fit_axis_place(&task->coordinates.axes[i], unit_of(chain, point, i));
        value += task->coordinates.tilt[i] * place.value;
        chain->pull[i] += task->coordinates.tilt[i] * place.slope * chain->widths[i];
    }
    return value;
}

/* The log posterior of the trial. */
static double score(const struct fit_task *task, struct chain *chain,
                    const struct fit_answer *answer)
{
    const double *noise = chain->noise + task->coordinates.dims;
    if (!isfinite(answer->log_likelihood))
        return -INFINITY;
    for (int r = 0; r < task->residuals; r++)
        chain->errors[r] = answer->residuals[r] + noise[r];
    double value = answer->log_likelihood - fit_dot(noise, answer->residuals, task->residuals) +
                   weigh_priors(task, chain, chain->trial);
    return isfinite(value) ? value : -INFINITY;
}

/* Plans the first step from the point. Returns the system's log determinant. */
static double plan(const struct fit_task *task, struct chain *chain)
{
    double log_det = fit_system_factor(&chain->system, 1 + chain->damping);
    weigh_priors(task, chain, chain->point);
    chain->promise =
        fit_system_solve(&chain->system, chain->first_errors, chain->pull, chain->step);
    memcpy(chain->trial, chain->point, task->coordinates.dims * sizeof(double));
    chain->corrections = 0;
    chain->last_value = -INFINITY;
    return log_det;
}

static void take_step(const struct fit_task *task, struct chain *chain)
{
    fit_add(chain->trial, chain->step, 1, task->coordinates.dims);
    look(task, chain, FIT_VALUE);
}

static void write_output(const struct fit_task *task, struct chain *chain, double evidence)
{
    int dims = task->coordinates.dims;
    double *facts = chain->output + dims;
    bool physical = isfinite(evidence);
    memset(chain->output, 0, sizes(task).output * sizeof(double));
    for (int i = 0; i < dims; i++)
        chain->output[i] = physical ? unit_of(chain, chain->point, i) : chain->start[i];
    facts[SOLVED_LOG_POSTERIOR] = physical ? chain->value : -INFINITY;
    facts[SOLVED_LOG_EVIDENCE] = physical ? evidence : -INFINITY;
    facts[SOLVED_PROMISE] = physical ? chain->promise : INFINITY;
    facts[SOLVED_JACOBIANS] = chain->jacobians;
    chain->base.wanted = NULL;
}

/* `row` is that of the point, or NULL. */
static void finish(const struct fit_task *task, struct chain *chain, double log_det,
                   const struct lens_row *row)
{
    if (chain->damping > 0) {
        chain->damping = 0;
        log_det = plan(task, chain);
    }
    double evidence = chain->value + (chain->promise - log_det) / 2;
    write_output(task, chain, evidence);
    for (int i = 0; task->left_out && row && isfinite(evidence) && i < task->images; i++) {
        double block[3];
        fit_system_leftover(&chain->system, lens_residual_of(row->model, i, RESIDUAL_X), block);
        chain->output[task->coordinates.dims + SOLVED_FACTS + i] =
            lens_left_out_chi2(row, i, (struct lens_metric){block[0], block[1], block[2]});
    }
}

static void take_jacobian(const struct fit_task *task, struct chain *chain,
                          const struct fit_answer *answer)
{
    int dims = task->coordinates.dims;
    chain->value = chain->best_value = score(task, chain, answer);
    chain->base.progress = ++chain->jacobians / (1.0 + task->steps);
    if (!isfinite(chain->value)) {
        write_output(task, chain, -INFINITY);
        return;
    }
    memcpy(chain->point, chain->trial, dims * sizeof(double));
    memcpy(chain->best, chain->trial, dims * sizeof(double));
    memcpy(chain->first_errors, chain->errors, task->residuals * sizeof(double));
    chain->system = fit_system_of(answer->jacobian + task->residuals, chain->scales, dims,
                                  task->residuals, answer->gram, answer->scratch);
    double log_det = plan(task, chain);
    if (chain->jacobians > task->steps || chain->dampings > MOST_DAMPINGS ||
        !(chain->promise * (1 + chain->damping) >= task->tolerance)) {
        finish(task, chain, log_det, answer->row);
        return;
    }
    chain->dampings = 0;
    take_step(task, chain);
}

/* Steps on from the trial by the point's own slopes, if the last such step was worth it. */
static bool correct(const struct fit_task *task, struct chain *chain, double value)
{
    int dims = task->coordinates.dims;
    double lacking = chain->value + chain->promise / 2 - value, gain = value - chain->last_value;
    chain->last_value = value;
    if (!isfinite(value) || chain->corrections++ == MOST_CORRECTIONS ||
        lacking < 0.02 * chain->promise || gain < 0.2 * lacking)
        return false;
    for (int i = 0; i < dims; i++)
        chain->pull[i] -= chain->damping * (chain->trial[i] - chain->point[i]);
    fit_system_solve(&chain->system, chain->errors, chain->pull, chain->step);
    take_step(task, chain);
    return true;
}

static void take_value(const struct fit_task *task, struct chain *chain,
                       const struct fit_answer *answer)
{
    size_t bytes = task->coordinates.dims * sizeof(double);
    double value = score(task, chain, answer);
    if (value > chain->best_value) {
        chain->best_value = value;
        memcpy(chain->best, chain->trial, bytes);
    }
    if (correct(task, chain, value))
        return;
    double share = (chain->best_value - chain->value) / (chain->promise / 2);
    if (share > 0.6)
        chain->damping = chain->damping < 0.05 ? 0 : chain->damping / 4;
    else if (!(share > 0.25))
        chain->damping = (share > 0 ? 2 : 5) * chain->damping + (share > 0 ? 0.3 : 1);
    if (!(share > 0) && chain->dampings++ < MOST_DAMPINGS) {
        plan(task, chain);
        take_step(task, chain);
        return;
    }
    memcpy(chain->trial, chain->best, bytes);
    look(task, chain, FIT_DERIVATIVES);
}

static void feed(const struct fit_task *task, struct fit_chain *base,
                 const struct fit_answer *answer)
{
    (base->need == FIT_VALUE ? take_value : take_jacobian)(task, (struct chain *)base, answer);
}

static void begin(const struct fit_task *task, struct fit_chain *base, const double *input,
                  double *output)
{
    struct chain *chain = memset(base, 0, sizes(task).state);
    size_t dims = task->coordinates.dims;
    double **arrays[] = {&chain->point, &chain->trial,      &chain->best,   &chain->pull,
                         &chain->step,  &chain->parameters, &chain->scales, &chain->noise};
    for (size_t i = 0; i < sizeof arrays / sizeof *arrays; i++)
        *arrays[i] = chain->arrays + i * dims;
    chain->errors = chain->noise + dims + task->residuals;
    chain->first_errors = chain->errors + task->residuals;
    chain->start = input;
    chain->widths = input + dims;
    chain->output = output;
    fit_perturb(task, input[2 * dims], chain->noise);
    for (size_t i = 0; i < dims; i++)
        chain->trial[i] = chain->widths[i] != 0 ? input[i] / chain->widths[i] : 0;
    look(task, chain, FIT_DERIVATIVES);
}

const struct fit_mover fit_solver = {false, true, sizes, rows, begin, feed};
