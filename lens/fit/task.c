#include "lens/fit/task.h"

#include "lens/fit/random.h"

void fit_perturb(const struct fit_task *task, double seed, double *noise)
{
    struct fit_random random = fit_random_of(seed);
    int dims = task->coordinates.dims;
    for (int i = 0; seed > 0 && i < dims + task->residuals; i++)
        if (i >= dims || task->coordinates.axes[i].kind != FIT_PERIODIC)
            noise[i] = fit_normal(&random);
}

static bool check_chains(struct fit_task *task, const double *inputs, int chains,
                         struct fault *fault)
{
    size_t width = task->mover->sizes(task).input;
    for (int chain = 0; chain < chains; chain++, inputs += width) {
        for (size_t i = 0; i < width; i++)
            if (!(fabs(inputs[i]) <= FIT_MAX_VALUE))
                return fail(fault, FAULT_INVALID, "chains[%d][%zu] is not within 1e30 of 0", chain,
                            i);
        double seed = inputs[width - 1];
        double rows = task->mover->rows(task, inputs);
        if (seed < 0 || seed > FIT_MAX_SEED || seed != floor(seed))
            return fail(fault, FAULT_INVALID,
                        "chains[%d] has a seed that is no whole number from 0 to 2^53", chain);
        if (rows == 0)
            return fail(fault, FAULT_INVALID, "chains[%d] has a step that is not above 0", chain);
        task->rows += rows;
    }
    return true;
}

bool fit_task_bind(struct fit_task *task, const double *inputs, size_t input_count, int chains,
                   const double *description, size_t description_count, struct fault *fault)
{
    struct fit_coordinates *coordinates = &task->coordinates;
    if (coordinates->dims < 1 || coordinates->dims > FIT_MAX_DIMS)
        return fail(fault, coordinates->dims < 1 ? FAULT_INVALID : FAULT_LIMIT,
                    "the model has %d free parameters, but a fit needs 1 to %d", coordinates->dims,
                    FIT_MAX_DIMS);
    size_t width = task->mover->sizes(task).input;
    size_t size = fit_coordinates_size(coordinates, task->mover->shaped);
    if (input_count != chains * width)
        return fail(fault, FAULT_INVALID, "chains has %zu values, but %d rows of %zu are expected",
                    input_count, chains, width);
    if (description_count != size)
        return fail(fault, FAULT_INVALID, "coordinates has %zu values, but %zu are expected",
                    description_count, size);
    fit_coordinates_place(coordinates, task->mover->shaped, description);
    return fit_coordinates_check(coordinates, fault) && check_chains(task, inputs, chains, fault);
}
