/* What one row makes of a layer of the tables. */
#ifndef CPU_TABLES_STRATUM_H
#define CPU_TABLES_STRATUM_H

#include "cpu/tables/tables.h"

/* The weights of one part's terms, and their derivatives by the logarithm of its cut. */
struct cpu_part {
    int piece;
    double weights[2][CPU_CUT_TERMS];
};

struct cpu_stratum {
    const struct cpu_layer *layer;
    struct lens_group group;
    struct cpu_scaling scaling;
    double most_strength; /* of any member, over its stored one */
    struct cpu_part parts[CPU_MOST_PARTS];
};

/* False if the tables do not cover these parameters, or if they make a member unphysical. */
bool cpu_stratum_prepare(struct cpu_stratum *stratum, const struct lens_resident *model,
                         const struct cpu_layer *layer, const double *parameters);

/* Each adds the layer's field, or its derivative along an enum cpu_direction: BY_STRENGTH is both.
 * The spots are the tables' own points, from `first` on. */
void cpu_stratum_add_points(const struct cpu_stratum *stratum, const struct cpu_tables *tables,
                            const struct cpu_kernels *kernels, int direction, int rows, int first,
                            const struct cpu_spots *spots);
void cpu_stratum_add_patch(const struct cpu_stratum *stratum, const struct cpu_kernels *kernels,
                           int direction, int index, struct cpu_patch *patch);

#endif
