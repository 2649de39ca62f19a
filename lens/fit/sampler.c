/* The mover of lens/fit/trajectory.h. */
#include "lens/fit/trajectory.h"

#include <string.h>

static struct fit_sizes sizes(const struct fit_task *task)
{
    const struct fit_coordinates *c = &task->coordinates;
    size_t dims = c->dims;
    return (struct fit_sizes){dims + 2, task->draws * (dims + DRAW_FACTS),
                              sizeof(struct trajectory) +
                                  sizeof(double) * (13 * dims + fit_memo_size(c)),
                              2.0 * (double)fit_coordinates_size(c, true)};
}

static double rows(const struct fit_task *task, const double *input)
{
    double step = input[task->coordinates.dims];
    return step > 0 ? 1.0 + task->draws * leaps_of(task->length, step * (1 - STEP_JITTER)) : 0;
}

static void begin(const struct fit_task *task, struct fit_chain *base, const double *input,
                  double *output)
{
    struct trajectory *chain = memset(base, 0, sizes(task).state);
    size_t dims = task->coordinates.dims;
    trajectory_place(chain, dims, chain, output);
    chain->step = input[dims];
    chain->random = fit_random_of(input[dims + 1]);
    chain->draw = -1;
    fit_copy(chain->moving.point, input, dims);
    look(task, chain);
}

static void feed(const struct fit_task *task, struct fit_chain *chain,
                 const struct fit_answer *answer)
{
    trajectory_feed(task, chain, answer);
    trajectory_finish(task, (struct trajectory *)chain);
}

const struct fit_mover fit_sampler = {true, false, sizes, rows, begin, feed};
