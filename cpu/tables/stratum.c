#include "cpu/tables/stratum.h"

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
