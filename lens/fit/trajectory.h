/* Hamiltonian Monte Carlo, with trajectories of random length and delayed rejection.
 *
 * A trajectory whose energy strays is run again from the same start, at a third of the step. Its
 * end may be taken only if the longer steps stray on the way back too, so that the move is its own
 * reverse (after Modi, Barnett and Carpenter 2023). A draw diverges if the shortest step fails.
 *
 * Under a guide, a move that is accepted must then pass a second test, by the exact likelihood over
 * the guide's (Christen and Fox 2005).
 */
#ifndef LENS_FIT_TRAJECTORY_H
#define LENS_FIT_TRAJECTORY_H

#include "lens/fit/mapping.h"
#include "lens/fit/random.h"
#include "lens/fit/task.h"

/* Ranges of the energy along a trajectory. The second is Stan's and nutpie's. */
#define STRAYED 10.0
#define DIVERGED 1000.0
#define STEP_JITTER 0.2
#define LEAST_LENGTH 0.25 /* of the most */
enum { REFINEMENT = 3 };

/* Its four arrays lie end to end. */
struct phase {
    double *point, *momentum, *gradient, *parameters;
    double log_posterior, chi2, log_likelihood;
};

/* A chain's state, which its arrays follow. */
struct trajectory {
    struct fit_chain base;
    struct fit_random random;
    struct phase current, moving, proposed;
    double *pull, *memo;
    double *output; /* of the next draw */
    double step;
    int draw; /* -1 until the start has been evaluated */

    double full_step; /* of this draw */
    int full_leaps;
    int level, back_level; /* how often the step is refined; the second is -1 on the way out */
    double gradients, acceptance;

    double leap; /* of this trajectory */
    int leaps_left;
    double least, most; /* of its energy */
    double log_prior;
    double correction; /* of the current state: the exact ln L less the guide's */
};

LENS_FN int leaps_of(double length, double step)
{
    return (int)fmax(fmin(round(length / step), (double)FIT_MAX_LEAPS), 1.0);
}

LENS_FN void copy_phase(struct phase *to, const struct phase *from, size_t dims)
{
    fit_copy(to->point, from->point, 4 * dims);
    to->log_posterior = from->log_posterior;
    to->chi2 = from->chi2;
    to->log_likelihood = from->log_likelihood;
}

LENS_FN double energy_of(const struct phase *phase, size_t dims)
{
    return fit_dot(phase->momentum, phase->momentum, dims) / 2 - phase->log_posterior;
}

LENS_FN void look(const struct fit_task *task, struct trajectory *chain)
{
    struct phase *moving = &chain->moving;
    chain->log_prior =
        fit_forward(&task->coordinates, moving->point, chain->memo, moving->parameters);
    chain->base.wanted = moving->parameters;
    chain->gradients++;
}

LENS_FN void leap(const struct fit_task *task, struct trajectory *chain)
{
    size_t dims = task->coordinates.dims;
    fit_add(chain->moving.momentum, chain->moving.gradient, chain->leap / 2, dims);
    fit_add(chain->moving.point, chain->moving.momentum, chain->leap, dims);
    chain->leaps_left--;
    look(task, chain);
}

/* Out from the current state, or back in time from the proposed one. */
LENS_APART void set_out(const struct fit_task *task, struct trajectory *chain)
{
    bool back = chain->back_level >= 0;
    int parts = 1;
    for (int level = back ? chain->back_level : chain->level; level > 0; level--)
        parts *= REFINEMENT;
    copy_phase(&chain->moving, back ? &chain->proposed : &chain->current, task->coordinates.dims);
    chain->leap = (back ? -chain->full_step : chain->full_step) / parts;
    chain->leaps_left = chain->full_leaps * parts;
    chain->least = chain->most = energy_of(&chain->moving, task->coordinates.dims);
    leap(task, chain);
}

LENS_APART void begin_draw(const struct fit_task *task, struct trajectory *chain)
{
    for (int i = 0; i < task->coordinates.dims; i++)
        chain->current.momentum[i] = fit_normal(&chain->random);
    double length = task->length * (1 - (1 - LEAST_LENGTH) * fit_uniform(&chain->random));
    chain->full_step = chain->step * (1 + STEP_JITTER * (2 * fit_uniform(&chain->random) - 1));
    chain->full_leaps = leaps_of(length, chain->full_step);
    chain->level = 0;
    chain->back_level = -1;
    chain->acceptance = 0;
    set_out(task, chain);
}

LENS_FN void record(const struct fit_task *task, struct trajectory *chain, bool diverging)
{
    size_t dims = task->coordinates.dims;
    double *row = chain->output, *facts = row + dims;
    chain->output += dims + DRAW_FACTS;
    chain->draw++;
    fit_copy(row, chain->current.parameters, dims);
    facts[DRAW_DIVERGING] = diverging;
    facts[DRAW_GRADIENTS] = chain->gradients;
    facts[DRAW_ACCEPTANCE] = chain->acceptance;
    facts[DRAW_CHI2] = chain->current.chi2;
    facts[DRAW_LOG_LIKELIHOOD] = chain->current.log_likelihood;
    chain->gradients = 0;
    chain->base.progress = (double)chain->draw / task->draws;
    chain->base.wanted = NULL;
}

LENS_APART void end_draw(const struct fit_task *task, struct trajectory *chain, bool moves,
                         bool diverging)
{
    if (moves)
        copy_phase(&chain->current, &chain->proposed, task->coordinates.dims);
    record(task, chain, diverging);
    if (chain->draw < task->draws)
        begin_draw(task, chain);
}

/* The exact row of the proposed state is asked for first, if there is a guide. */
LENS_FN void propose(const struct fit_task *task, struct trajectory *chain, bool moves,
                     bool diverging)
{
    if (!moves || !task->guided) {
        end_draw(task, chain, moves, diverging);
        return;
    }
    chain->base.wanted = chain->proposed.parameters;
    chain->base.need = FIT_EXACT;
}

LENS_FN void end_way_out(const struct fit_task *task, struct trajectory *chain, bool strayed)
{
    size_t dims = task->coordinates.dims;
    if (strayed && chain->level < task->retries) {
        chain->level++;
        set_out(task, chain);
        return;
    }
    double gain = energy_of(&chain->current, dims) - energy_of(&chain->moving, dims);
    double chance = strayed ? 0 : exp(fmin(gain, 0.0));
    bool accepted = fit_uniform(&chain->random) < chance;
    chain->acceptance = chain->level == 0 ? chance : 0;
    copy_phase(&chain->proposed, &chain->moving, dims);
    if (accepted && chain->level > 0) {
        chain->back_level = 0;
        set_out(task, chain);
    } else {
        propose(task, chain, accepted, strayed);
    }
}

LENS_FN void end_way_back(const struct fit_task *task, struct trajectory *chain, bool strayed)
{
    if (strayed && ++chain->back_level < chain->level)
        set_out(task, chain);
    else
        propose(task, chain, strayed, false);
}

/* A chain that starts where there is no posterior stays there, and every draw diverges. */
LENS_FN void take_start(const struct fit_task *task, struct trajectory *chain, bool physical)
{
    struct phase *current = &chain->current;
    copy_phase(current, &chain->moving, task->coordinates.dims);
    chain->draw = 0;
    if (physical) {
        begin_draw(task, chain);
        return;
    }
    for (int i = 0; i < task->coordinates.dims; i++)
        current->parameters[i] = isfinite(current->parameters[i]) ? current->parameters[i] : 0;
    current->chi2 = INFINITY;
    current->log_likelihood = -INFINITY;
    chain->base.wanted = NULL;
}

/* After a feed that leaves a chain wanting nothing. */
LENS_FN void trajectory_finish(const struct fit_task *task, struct trajectory *chain)
{
    while (!chain->base.wanted && chain->draw < task->draws)
        record(task, chain, true);
}

LENS_FN void take_exact(const struct fit_task *task, struct trajectory *chain,
                        const struct fit_answer *answer)
{
    struct phase *phase = chain->draw < 0 ? &chain->moving : &chain->proposed;
    double correction = answer->log_likelihood - phase->log_likelihood;
    bool moves = isfinite(correction) && (chain->draw < 0 || log(fit_uniform(&chain->random)) <
                                                                 correction - chain->correction);
    phase->chi2 = answer->chi2;
    phase->log_likelihood = answer->log_likelihood;
    chain->correction = moves ? correction : chain->correction;
    chain->base.need = FIT_DERIVATIVES;
    if (chain->draw < 0)
        take_start(task, chain, moves);
    else
        end_draw(task, chain, moves, false);
}

LENS_FN void trajectory_feed(const struct fit_task *task, struct fit_chain *base,
                             const struct fit_answer *answer)
{
    struct trajectory *chain = (struct trajectory *)base;
    struct phase *moving = &chain->moving;
    size_t dims = task->coordinates.dims;
    if (base->need == FIT_EXACT) {
        take_exact(task, chain, answer);
        return;
    }
    moving->chi2 = answer->chi2;
    moving->log_likelihood = answer->log_likelihood;
    const double *tilt = task->guided ? task->coordinates.tilt : NULL;
    moving->log_likelihood += tilt ? fit_dot(tilt, moving->parameters, dims) : 0;
    moving->log_posterior = chain->log_prior + moving->log_likelihood;
    if (isfinite(moving->log_posterior)) {
        for (size_t i = 0; i < dims; i++)
            chain->pull[i] = answer->gradient[i] + (tilt ? tilt[i] : 0);
        fit_backward(&task->coordinates, chain->memo, chain->pull, moving->gradient);
        fit_add(moving->momentum, moving->gradient, chain->leap / 2, dims);
    }
    double energy = energy_of(moving, dims);
    bool physical = isfinite(energy) && fit_all_finite(moving->parameters, dims);
    if (chain->draw < 0) {
        if (physical && task->guided)
            base->need = FIT_EXACT;
        else
            take_start(task, chain, physical);
        return;
    }
    chain->least = fmin(chain->least, energy);
    chain->most = fmax(chain->most, energy);
    bool back = chain->back_level >= 0, is_last = !back && chain->level == task->retries;
    bool strayed = !physical || chain->most - chain->least > (is_last ? DIVERGED : STRAYED);
    if (!strayed && chain->leaps_left > 0)
        leap(task, chain);
    else if (back)
        end_way_back(task, chain, strayed);
    else
        end_way_out(task, chain, strayed);
}

/* Points a state at the arrays that it will have at `place`. It must not want an exact row. */
LENS_FN void trajectory_place(struct trajectory *chain, size_t dims, void *place, double *output)
{
    struct phase *phases[] = {&chain->current, &chain->moving, &chain->proposed};
    double *next = (double *)((struct trajectory *)place + 1);
    for (int i = 0; i < 3; i++, next += 4 * dims) {
        phases[i]->point = next;
        phases[i]->momentum = next + dims;
        phases[i]->gradient = next + 2 * dims;
        phases[i]->parameters = next + 3 * dims;
    }
    chain->pull = next;
    chain->memo = next + dims;
    chain->output = output;
    chain->base.wanted = chain->base.wanted ? chain->moving.parameters : NULL;
}

#endif
