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

LENS_FN bool stratum_covers(const struct cpu_stratum *stratum, const struct lens_resident *model,
                            const double *parameters)
{
    const struct cpu_layer *layer = stratum->layer;
    const struct cpu_scaling *scaling = &stratum->scaling;
    if (!lens_within(stratum->group.sigma, 0, layer->reference.sigma) ||
        !(fabs(scaling->strength_slope) <= layer->most_strength_slope) ||
        !(fabs(scaling->cut_slope) <= layer->most_cut_slope) ||
        !lens_within(log(scaling->cut), layer->least_cut, 0))
        return false;
    /* Each of a member's values goes as a power of its light, so the extremes speak for all. */
    for (int i = 0; i < 2; i++) {
        struct lens_halo halo =
            lens_row_halo(model, parameters, model->halo_of_slot[layer->extremes[i]]);
        if (lens_halo_bad_column(&halo) >= 0)
            return false;
    }
    return true;
}

LENS_FN void stratum_weigh(const struct cpu_layer *layer, double strength, double log_cut,
                           struct cpu_part *part)
{
    double *value = part->weights[0], *slope = part->weights[1];
    part->piece = 0;
    value[0] = strength;
    slope[0] = 0;
    if (layer->terms == 1)
        return;
    double scale = layer->pieces / (layer->high - layer->low), at = (log_cut - layer->low) * scale;
    part->piece = lens_max(lens_min((int)at, layer->pieces - 1), 0);
    double t = 2 * (at - part->piece) - 1;
    value[1] = t * strength;
    slope[1] = 2 * scale * strength;
    for (int k = 2; k < layer->terms; k++) {
        value[k] = 2 * t * value[k - 1] - value[k - 2];
        slope[k] = 4 * scale * value[k - 1] + 2 * t * slope[k - 1] - slope[k - 2];
    }
}

/* False if the tables do not cover these parameters, or if they make a member unphysical. */
LENS_FN bool cpu_stratum_prepare(struct cpu_stratum *stratum, const struct lens_resident *model,
                                 const struct cpu_layer *layer, const double *parameters)
{
    struct cpu_scaling *scaling = &stratum->scaling;
    stratum->layer = layer;
    scaling->strength = scaling->cut = 1;
    scaling->strength_slope = scaling->cut_slope = 0;
    if (layer->run->group >= 0) {
        const struct lens_group *group = &stratum->group, *reference = &layer->reference;
        stratum->group = lens_row_group(model, parameters, layer->run->group);
        scaling->strength = group->sigma * group->sigma / (reference->sigma * reference->sigma);
        scaling->strength_slope = 2 / group->vdslope - 2 / reference->vdslope;
        if (lens_kind_has_cut(layer->run->kind)) {
            scaling->cut = group->cut / reference->cut;
            scaling->cut_slope = 2 / group->slope - 2 / reference->slope;
        }
        if (!stratum_covers(stratum, model, parameters))
            return false;
    }
    double log_cut = layer->terms > 1 ? log(scaling->cut) : 0;
    stratum->most_strength = 0;
    for (int i = 0; i < layer->parts; i++) {
        double light = layer->lights[i], strength = scaling->strength;
        strength *= scaling->strength_slope != 0 ? exp(light * scaling->strength_slope) : 1;
        stratum->most_strength = fmax(stratum->most_strength, strength);
        stratum_weigh(layer, strength, log_cut + light * scaling->cut_slope, &stratum->parts[i]);
    }
    return true;
}

/* How fast a parameter moves a group's stratum along an enum cpu_direction. */
LENS_FN double cpu_stratum_rate(const struct lens_group *group, int kind, int direction)
{
    if (direction == BY_STRENGTH)
        return group->sigma > 0 ? 2 / group->sigma : 0;
    if (direction == BY_STRENGTH_SLOPE)
        return -2 / (group->vdslope * group->vdslope);
    if (!lens_kind_has_cut(kind))
        return 0;
    return direction == BY_CUT ? 1 / group->cut : -2 / (group->slope * group->slope);
}

/* That parameter, or -1. */
LENS_FN int cpu_stratum_driver(const struct lens_resident *model, const struct lens_run *run,
                               int direction)
{
    int column = direction == BY_STRENGTH         ? GROUP_SIGMA
                 : direction == BY_CUT            ? GROUP_CUT
                 : direction == BY_STRENGTH_SLOPE ? GROUP_VDSLOPE
                                                  : GROUP_SLOPE;
    return model->drivers[model->first_cell[MODEL_GROUPS] + run->group * GROUP_COLUMNS + column];
}

/* Each adds the layer's field, or its derivative along an enum cpu_direction: BY_STRENGTH is both.
 * The spots are the tables' own points, from `first` on. */
void cpu_stratum_add_points(const struct cpu_stratum *stratum, const struct cpu_tables *tables,
                            const struct cpu_kernels *kernels, int direction, int rows, int first,
                            const struct cpu_spots *spots);
void cpu_stratum_add_patch(const struct cpu_stratum *stratum, const struct cpu_kernels *kernels,
                           int direction, int index, struct cpu_patch *patch);

#endif
