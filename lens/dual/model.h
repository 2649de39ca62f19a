/* How halos, their constants and distances change with one parameter: the model's own code, again,
 * with dual numbers.
 */
#ifndef LENS_DUAL_MODEL_H
#define LENS_DUAL_MODEL_H

#include "lens/dual/dual.h"
#include "lens/halos/table.h"
#include "lens/model/resident.h"

#include <string.h>

namespace
{
namespace seeded
{

typedef dual<double, double> lens_number;

struct lens_vector {
    const double *values;
    int seed; /* the parameter that changes */
};

LENS_FN lens_number lens_cell(const struct lens_resident *model, lens_vector parameters, int cell)
{
    return {::lens_cell(model, parameters.values, cell),
            model->drivers[cell] == parameters.seed ? 1.0 : 0.0};
}

#undef LENS_HALOS_HALO_H
#undef LENS_HALOS_PREPARE_H
#undef LENS_MODEL_COSMOLOGY_H
#undef LENS_MODEL_RECIPES_H
#include "lens/halos/prepare.h"
#include "lens/model/cosmology.h"
#include "lens/model/recipes.h"

#include "lens/model/cells.h"

} // namespace seeded
} // namespace

/* A halo, and the derivative of each of its columns by a parameter. */
LENS_APART void lens_halo_tangent(const struct lens_resident *model, const double *parameters,
                                  int parameter, int index, struct lens_halo *halo,
                                  struct lens_halo *tangent)
{
    seeded::lens_halo both = seeded::lens_row_halo(model, {parameters, parameter}, index);
    for (int i = 0; i < HALO_COLUMNS; i++) {
        ((double *)halo)[i] = ((seeded::lens_number *)&both)[i].value;
        ((double *)tangent)[i] = ((seeded::lens_number *)&both)[i].tangent;
    }
}

/* Writes a slot of two tables: the halo as lens_table_store() has it, and its derivative.
 *
 * The elliptical formulas reach a round halo as a limit, in which their derivative by the
 * ellipticity cancels. It is taken at the least ellipticity where half the digits are left. */
LENS_APART void lens_table_store_tangent(struct lens_table values, struct lens_table tangents,
                                         int slot, const struct lens_halo *halo,
                                         const struct lens_halo *tangent)
{
    seeded::lens_halo both;
    seeded::lens_number c[TABLE_ROWS] = {0.0};
    for (int i = 0; i < HALO_COLUMNS; i++)
        ((seeded::lens_number *)&both)[i] = {((const double *)halo)[i],
                                             ((const double *)tangent)[i]};
    if (tangent->ellipticity != 0 && halo->ellipticity < 1e-8)
        both.ellipticity.value = 1e-8;
    c[TABLE_X] = both.x;
    c[TABLE_Y] = both.y;
    seeded::lens_halo_prepare(&both, c + TABLE_CONSTANTS);
    for (int row = 0; row < TABLE_ROWS; row++) {
        lens_table_row(values, row)[slot] = c[row].value;
        lens_table_row(tangents, row)[slot] = c[row].tangent;
    }
}

/* Of the distance to redshift z, or if `cell` is not -1, to the redshift in that cell. */
LENS_APART struct lens_distance lens_distance_tangent(const struct lens_resident *model,
                                                      const double *parameters, int parameter,
                                                      int cell, double z)
{
    seeded::lens_vector vector = {parameters, parameter};
    seeded::lens_cosmology cosmology = seeded::lens_row_cosmology(model, vector);
    seeded::lens_distance distance =
        seeded::lens_distance_to(&cosmology, cell < 0 ? z : seeded::lens_cell(model, vector, cell));
    return {distance.depth.tangent, distance.focus.tangent};
}

LENS_FN bool lens_moves_all_distances(const struct lens_resident *model, int parameter)
{
    for (int cell = COSMO_OMEGA_M; cell < COSMO_FLAT; cell++)
        if (model->drivers[cell] == parameter)
            return true;
    return false;
}

#endif
