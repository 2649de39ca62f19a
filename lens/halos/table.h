/* Prepared halos as a structure of arrays, and subsets of them grouped by formula. */
#ifndef LENS_HALOS_TABLE_H
#define LENS_HALOS_TABLE_H

#include "lens/halos/term.h"

enum { TABLE_X, TABLE_Y, TABLE_CONSTANTS, TABLE_ROWS = TABLE_CONSTANTS + LENS_CONSTANTS };

/* Row r of halo h is values[r * stride + h]. The table owns nothing. */
struct lens_table {
    double *values;
    int stride;
};

/* The halos of kind k are index[begin[k]] up to index[begin[k + 1]]. The set owns nothing. */
struct lens_set {
    const int *index;
    int begin[LENS_KINDS + 1];
};

LENS_FN int lens_set_size(const struct lens_set *set)
{
    return set->begin[LENS_KINDS] - set->begin[0];
}

/* The time of the set at one point, in SIE pairs. */
LENS_FN double lens_set_cost(const struct lens_set *set)
{
    double cost = 0;
    for (int kind = 0; kind < LENS_KINDS; kind++)
        cost += (double)lens_kind_cost(kind) * (set->begin[kind + 1] - set->begin[kind]);
    return cost;
}

LENS_FN double *lens_table_row(struct lens_table table, int row)
{
    return table.values + (size_t)row * table.stride;
}

LENS_FN void lens_table_store(struct lens_table table, int slot, const struct lens_halo *halo)
{
    double c[LENS_CONSTANTS] = {0};
    lens_halo_prepare(halo, c);
    lens_table_row(table, TABLE_X)[slot] = halo->x;
    lens_table_row(table, TABLE_Y)[slot] = halo->y;
    for (int i = 0; i < LENS_CONSTANTS; i++)
        lens_table_row(table, TABLE_CONSTANTS + i)[slot] = c[i];
}

/* A halo in outline, in floats: enough to estimate how fast its field can bend. Rows are laid out
 * as a table's. */
enum { OUTLINE_X, OUTLINE_Y, OUTLINE_AMPLITUDE, OUTLINE_CORE2, OUTLINE_EXTENT, OUTLINE_ROWS };

/* Estimates for a circle about a point: how far the gradient may depart from its tangent, and how
 * far its Jacobian may depart from that at the point. */
struct lens_nonlinearity {
    double swing, tilt;
};

/* Adds sums of outline_nonlinearity(), for a circle and an efficiency. */
LENS_FN void lens_nonlinearity_add(struct lens_nonlinearity *total, struct lens_nonlinearity sums,
                                   double radius, double k)
{
    total->swing += k * sums.swing * radius * radius;
    total->tilt += 2 * k * sums.tilt * radius;
}

LENS_FN void lens_outline_store(float *outlines, size_t stride, int slot,
                                const struct lens_halo *halo)
{
    struct lens_shape shape = lens_halo_shape(halo);
    outlines[OUTLINE_X * stride + slot] = (float)halo->x;
    outlines[OUTLINE_Y * stride + slot] = (float)halo->y;
    outlines[OUTLINE_AMPLITUDE * stride + slot] = (float)shape.amplitude;
    outlines[OUTLINE_CORE2 * stride + slot] = (float)(4 * shape.softening + 1e-12);
    outlines[OUTLINE_EXTENT * stride + slot] = (float)shape.extent;
}

#endif
