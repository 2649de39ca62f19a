#include "cpu/tables/sampling.h"

#include <stdlib.h>

bool sample_init(struct sample *sample, const struct cpu_tables *tables,
                 const struct cpu_kernels *kernels, const struct cpu_layer *layer)
{
    size_t room = (size_t)layer->all.count * tables->lanes;
    *sample = (struct sample){tables,
                              kernels,
                              layer,
                              malloc(room * MEMBER_ROWS * sizeof(double)),
                              calloc(room * layer->most_parts, sizeof(double)),
                              0};
    return sample->blocks && sample->shares;
}

void sample_clear(struct sample *sample)
{
    free(sample->blocks);
    free(sample->shares);
}

void member_copy(int lanes, double *blocks, int to, const double *from_blocks, int from)
{
    const double *source =
        from_blocks + (size_t)(from / lanes) * MEMBER_ROWS * lanes + from % lanes;
    double *target = blocks + (size_t)(to / lanes) * MEMBER_ROWS * lanes + to % lanes;
    for (int lane = 0; lane < (to % lanes ? 1 : lanes); lane++)
        for (int row = 0; row < MEMBER_ROWS; row++)
            target[row * lanes + lane] = row == MEMBER_WEIGHT ? lane == 0 : source[row * lanes];
}

void sample_add(struct sample *sample, int member)
{
    const struct cpu_layer *layer = sample->layer;
    int lanes = sample->tables->lanes, block = sample->count / lanes, lane = sample->count % lanes;
    member_copy(lanes, sample->blocks, sample->count++, sample->tables->members,
                layer->all.first * lanes + member);
    double light = sample->blocks[((size_t)block * MEMBER_ROWS + MEMBER_LIGHT) * lanes + lane];
    for (int part = 0; part < layer->parts; part++) {
        double share = 1; /* Lagrange's polynomial */
        for (int other = 0; other < layer->parts; other++)
            if (other != part)
                share *=
                    (light - layer->lights[other]) / (layer->lights[part] - layer->lights[other]);
        sample->shares[((size_t)block * layer->parts + part) * lanes + lane] = share;
    }
}

void sample_field(const struct sample *sample, double log_cut, double x, double y, int order,
                  double (*fields)[FIELD_ROWS])
{
    struct cpu_scaling scaling = {1, exp(log_cut), 0, 0};
    struct cpu_members members = {sample->blocks,
                                  lens_divide_up(sample->count, sample->tables->lanes),
                                  sample->layer->run->kind, &scaling};
    sample->kernels->fields->by_parts(&members, sample->shares, sample->layer->parts, x, y, order,
                                      fields);
}

void chebyshev_weights(int count, double (*weights)[CPU_CUT_TERMS])
{
    for (int term = 0; term < count; term++)
        for (int node = 0; node < count; node++)
            weights[term][node] =
                (term ? 2.0 : 1.0) / count * cos(term * chebyshev_angle(node, count));
}
