/* The linear step of a least-squares problem with many unknowns, each under a unit Gaussian prior.
 *
 * For a Jacobian J it solves (J^T J + stiffness) step = pull - J^T errors. With fewer residuals
 * than unknowns it factors J J^T + stiffness instead, by Woodbury's identity, so that the cost
 * follows the lesser of the two counts.
 */
#ifndef LENS_FIT_SYSTEM_H
#define LENS_FIT_SYSTEM_H

#include <stdbool.h>
#include <stddef.h>

enum { FIT_TILE = 16 };

/* Adds sign a^T a to the first `rows` rows of c, from the diagonal on; it may also change cells
 * below that. a is inner x columns, both have one stride, and `rows` and `columns` are whole tiles.
 */
typedef void fit_gram(double *c, const double *a, size_t stride, int inner, int rows, int columns,
                      double sign);

struct fit_system {
    int dims, residuals;
    int kept, size; /* the residuals that some unknown moves, and the order of the matrix */
    bool by_data;   /* that order is `kept`, and not `dims` */
    size_t stride;
    int *rows; /* of the kept residuals */
    double *slopes, *square, *factor, *small, *large;
    double stiffness;
    fit_gram *gram;
};

/* The doubles that a system needs, if at most `moved` residuals depend on the unknowns; and the
 * multiplications that it takes. */
size_t fit_system_size(int dims, int residuals, int moved);
double fit_system_work(int dims, int moved);

/* `slopes` is dims x residuals, and each of its rows is taken times its scale. */
struct fit_system fit_system_of(const double *slopes, const double *scales, int dims, int residuals,
                                fit_gram *gram, double *memory);

/* Returns the logarithm of the matrix's determinant. */
double fit_system_factor(struct fit_system *system, double stiffness);

/* Writes the step. Returns its product with the right side, which is twice the gain it foresees. */
double fit_system_solve(const struct fit_system *system, const double *errors, const double *pull,
                        double *step);

/* Writes xx, xy and yy of 1 - J (J^T J + 1)^-1 J^T for a residual and the next: how much of an
 * error in them a fit would leave. The stiffness must be 1. */
void fit_system_leftover(const struct fit_system *system, int residual, double block[3]);

#endif
