#include "cpu/tables/stratum.h"

static bool covers(const struct cpu_stratum *stratum, const struct lens_resident *model,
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

static void weigh_part(const struct cpu_layer *layer, double strength, double log_cut,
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

bool cpu_stratum_prepare(struct cpu_stratum *stratum, const struct lens_resident *model,
                         const struct cpu_layer *layer, const double *parameters)
{
    struct cpu_scaling *scaling = &stratum->scaling;
    stratum->layer = layer;
    *scaling = (struct cpu_scaling){1, 1, 0, 0};
    if (layer->run->group >= 0) {
        const struct lens_group *group = &stratum->group, *reference = &layer->reference;
        stratum->group = lens_row_group(model, parameters, layer->run->group);
        scaling->strength = group->sigma * group->sigma / (reference->sigma * reference->sigma);
        scaling->strength_slope = 2 / group->vdslope - 2 / reference->vdslope;
        if (lens_kind_has_cut(layer->run->kind)) {
            scaling->cut = group->cut / reference->cut;
            scaling->cut_slope = 2 / group->slope - 2 / reference->slope;
        }
        if (!covers(stratum, model, parameters))
            return false;
    }
    double log_cut = layer->terms > 1 ? log(scaling->cut) : 0;
    stratum->most_strength = 0;
    for (int i = 0; i < layer->parts; i++) {
        double light = layer->lights[i], strength = scaling->strength;
        strength *= scaling->strength_slope != 0 ? exp(light * scaling->strength_slope) : 1;
        stratum->most_strength = fmax(stratum->most_strength, strength);
        weigh_part(layer, strength, log_cut + light * scaling->cut_slope, &stratum->parts[i]);
    }
    return true;
}

static const double *weights_of(const struct cpu_stratum *stratum, int part, int direction,
                                double *scratch)
{
    const double *weights =
        stratum->parts[part].weights[direction == BY_CUT || direction == BY_CUT_SLOPE];
    if (direction == BY_STRENGTH || direction == BY_CUT)
        return weights;
    for (int k = 0; k < stratum->layer->terms; k++)
        scratch[k] = weights[k] * stratum->layer->lights[part];
    return scratch;
}

void cpu_stratum_add_points(const struct cpu_stratum *stratum, const struct cpu_tables *tables,
                            const struct cpu_kernels *kernels, int direction, int rows, int first,
                            const struct cpu_spots *spots)
{
    const struct cpu_layer *layer = stratum->layer;
    size_t term = tables->rows * tables->stride;
    for (int part = 0; part < layer->parts; part++) {
        double scratch[CPU_CUT_TERMS];
        const double *weights = weights_of(stratum, part, direction, scratch);
        const double *piece =
            layer->points +
            cpu_patch_index(layer, 0, part, stratum->parts[part].piece) * layer->terms * term;
        for (int i = 0; i < rows; i++)
            kernels->fields->combine(spots->out + i * spots->stride,
                                     piece + i * tables->stride + first, term, weights,
                                     layer->terms, spots->count);
    }
}

void cpu_stratum_add_patch(const struct cpu_stratum *stratum, const struct cpu_kernels *kernels,
                           int direction, int index, struct cpu_patch *patch)
{
    const struct cpu_layer *layer = stratum->layer;
    for (int part = 0; part < layer->parts; part++) {
        double scratch[CPU_CUT_TERMS];
        size_t at = cpu_patch_index(layer, index, part, stratum->parts[part].piece);
        kernels->fields->blend(patch, layer->terms_of_patches + at * layer->terms,
                               weights_of(stratum, part, direction, scratch), layer->kept[at]);
    }
}
