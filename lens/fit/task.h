/* Work that moves many chains through parameter space: sampling, or descending to a mode.
 *
 * Each chain is a state machine. While it is not done, compute the row that it wants, and feed it
 * the answer. Chains share nothing, so an engine may take them in any order, or all in one batch.
 */
#ifndef LENS_FIT_TASK_H
#define LENS_FIT_TASK_H

#include "lens/fit/coordinates.h"
#include "lens/fit/system.h"

enum {
    FIT_MAX_CHAINS = 4096,
    FIT_MAX_DIMS = 2000,
    FIT_MAX_FEATURES = 256,
    FIT_MAX_DRAWS = 10000,
    FIT_MAX_LEAPS = 1024, /* of a trajectory at its full step */
    FIT_MAX_RETRIES = 3,
    FIT_MAX_STEPS = 1000,
};
#define FIT_MAX_SEED 9007199254740992.0 /* a double holds every whole number up to this */

struct fit_task {
    const struct fit_mover *mover;
    struct fit_coordinates coordinates;
    int residuals, images; /* of the model */
    int moved;             /* no more residuals than this depend on the parameters */
    double rows;           /* of all chains, once it is bound */

    int draws, retries; /* sampling */
    double length;
    bool guided; /* its rows are of an approximate model, but for those of FIT_EXACT */

    int steps; /* descending, and solving */
    double tolerance;
    bool flat, curvature, left_out;
};

enum fit_need {
    FIT_DERIVATIVES,
    FIT_VALUE, /* with its residuals; the scratch is kept as it was at the last row */
    FIT_EXACT, /* the value alone */
};

/* How each mover's state begins. */
struct fit_chain {
    const double *wanted; /* parameters; NULL once it is done */
    double progress;      /* from 0 to 1 */
    enum fit_need need;
};

/* ln L is -inf for an unphysical row, and the rest is then not read. */
struct fit_answer {
    double chi2, log_likelihood;
    const double *gradient; /* of ln L; NULL if that follows from the Jacobian */
    double *jacobian;       /* as in a batch, if the mover reads it; it may be overwritten */
    double *scratch;        /* of the mover's size */
    const double *residuals;
    fit_gram *gram;
    const struct lens_row *row; /* may be NULL */
};

struct fit_sizes {
    size_t input, output; /* doubles of one chain */
    size_t state;         /* bytes, likewise */
    double work;          /* of feeding it once, in multiplications */
    size_t scratch;       /* doubles of one thread */
};

struct fit_mover {
    bool shaped; /* its coordinates have a matrix and a valley */
    bool reads_jacobian;
    struct fit_sizes (*sizes)(const struct fit_task *);
    /* The most rows that a chain wants if nothing is tried again. 0 if its step is not above 0. */
    double (*rows)(const struct fit_task *, const double *input);
    void (*begin)(const struct fit_task *, struct fit_chain *, const double *input, double *output);
    void (*feed)(const struct fit_task *, struct fit_chain *, const struct fit_answer *);
};

/* Hamiltonian Monte Carlo. A chain's input is its point, step and seed. Its output is each draw's
 * parameters, and then these. */
extern const struct fit_mover fit_sampler;
enum {
    DRAW_DIVERGING,
    DRAW_GRADIENTS,
    DRAW_ACCEPTANCE,
    DRAW_CHI2,
    DRAW_LOG_LIKELIHOOD,
    DRAW_FACTS
};

/* Levenberg and Marquardt's method. The input is the units and a seed. The output is the units,
 * the gradient, the log posterior, the number of rows, and if it is asked for, the curvature. */
extern const struct fit_mover fit_descender;

/* The same for many unknowns. The input is the units, the widths of their priors, and a seed; a
 * width of 0 holds its unit. The output is the units, these, and if it is asked for, what each
 * image adds to chi-squared. */
extern const struct fit_mover fit_solver;
enum { SOLVED_LOG_POSTERIOR, SOLVED_LOG_EVIDENCE, SOLVED_PROMISE, SOLVED_JACOBIANS, SOLVED_FACTS };

/* Draws a unit Gaussian for each prior that has a centre, and then for each residual. It leaves the
 * rest, and for a seed of 0 all. */
void fit_perturb(const struct fit_task *task, double seed, double *noise);

/* Checks the chains and the description, and points the task's coordinates into that. */
bool fit_task_bind(struct fit_task *task, const double *inputs, size_t input_count, int chains,
                   const double *description, size_t description_count, struct fault *fault);

#endif
