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

#endif
