/* The derivatives of what an item is given by the model directly, and not by way of a ray. */
#ifndef LENS_DUAL_GIVENS_H
#define LENS_DUAL_GIVENS_H

#include "lens/chi2/row.h"
#include "lens/dual/model.h"

enum { GIVEN_CELLS = MODEL_HALO_COLUMNS + GROUP_COLUMNS + 1 };

/* The parameter of the nth cell that may bear on it, or -1. */
LENS_FN int lens_given_driver(const struct lens_resident *model, struct lens_given given, int n)
{
    if (given.kind != GIVEN_HALO)
        return given.kind == GIVEN_CELL && n == 0 ? model->drivers[given.index] : -1;
    int first = model->first_cell[MODEL_HALOS] + given.index * MODEL_HALO_COLUMNS;
    int group = (int)model->cells[first + HALO_GROUP], column = n - MODEL_HALO_COLUMNS;
    if (column < 0)
        return model->drivers[first + n];
    if (group >= 0 && column < GROUP_COLUMNS)
        return model->drivers[model->first_cell[MODEL_GROUPS] + group * GROUP_COLUMNS + column];
    int amplitude = model->amplitude_cells[given.index];
    return amplitude ? model->drivers[amplitude] : -1;
}

LENS_FN int lens_given_cells(struct lens_given given)
{
    return given.kind == GIVEN_HALO ? (int)GIVEN_CELLS : given.kind == GIVEN_CELL;
}

/* The first such cell that a parameter sets, or -1. */
LENS_FN int lens_given_cell_of(const struct lens_resident *model, struct lens_given given,
                               int parameter)
{
    for (int n = 0; n < lens_given_cells(given); n++)
        if (lens_given_driver(model, given, n) == parameter)
            return n;
    return -1;
}

LENS_FN void lens_given_slopes(const struct lens_row *row, struct lens_given given, int parameter,
                               double *slopes)
{
    bool moves = lens_given_cell_of(row->model, given, parameter) >= 0;
    slopes[0] = moves;
    slopes[1] = slopes[2] = 0;
    if (!moves || given.kind != GIVEN_HALO)
        return;
    struct lens_halo halo, tangent;
    lens_halo_tangent(row->model, row->parameters, parameter, given.index, &halo, &tangent);
    for (int i = 0; i < GIVENS; i++)
        slopes[i] = ((double *)&tangent)[HALO_CORE + i];
}

/* Adds to the gradients of both objectives. */
LENS_APART void lens_givens_gradient(const struct lens_row *row, double *gradient)
{
    const struct lens_resident *model = row->model;
    for (int item = 0; item < lens_given_items(model); item++) {
        struct lens_given given = model->items[item].given;
        for (int n = 0; n < lens_given_cells(given); n++) {
            int parameter = lens_given_driver(model, given, n);
            if (parameter < 0 || lens_given_cell_of(model, given, parameter) < n)
                continue;
            double slopes[GIVENS];
            lens_given_slopes(row, given, parameter, slopes);
            for (int i = 0; i < OBJECTIVES * GIVENS; i++)
                gradient[i / GIVENS * model->parameter_count + parameter] +=
                    row->adjoints[i / GIVENS].givens[item * GIVENS + i % GIVENS] *
                    slopes[i % GIVENS];
        }
    }
}

#endif
