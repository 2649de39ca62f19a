/* What building the tables needs of a layer: some of its members, and their field by part and cut.
 */
#ifndef CPU_TABLES_SAMPLING_H
#define CPU_TABLES_SAMPLING_H

#include "cpu/tables/tables.h"

/* Members in blocks of their own, with each one's share in each part. */
struct sample {
    const struct cpu_tables *tables;
    const struct cpu_kernels *kernels;
    const struct cpu_layer *layer;
    double *blocks, *shares;
    int count; /* of members */
};

/* Empty, with room for all of the layer. False if out of memory; clear it either way. */
bool sample_init(struct sample *sample, const struct cpu_tables *tables,
                 const struct cpu_kernels *kernels, const struct cpu_layer *layer);
void sample_clear(struct sample *sample);

/* Appends the layer's member of this number. */
void sample_add(struct sample *sample, int member);

/* The field of each part at a point, with every cut multiplied by exp(log_cut). */
void sample_field(const struct sample *sample, double log_cut, double x, double y, int order,
                  double (*fields)[FIELD_ROWS]);

/* Copies a member into a block. The first of a block also fills its other lanes, with no weight. */
void member_copy(int lanes, double *blocks, int to, const double *from_blocks, int from);

static inline double chebyshev_angle(int node, int count)
{
    return LENS_PI * (node + 0.5) / count;
}

/* The logarithm of the cut at a node of a piece. The first node has the largest. */
static inline double layer_cut_node(const struct cpu_layer *layer, int piece, int node)
{
    double at = piece + (1 + cos(chebyshev_angle(node, layer->terms))) / 2;
    return layer->low + at * (layer->high - layer->low) / layer->pieces;
}

/* Fills terms x nodes: what the value at each node gives to each Chebyshev term. */
void chebyshev_weights(int count, double (*weights)[CPU_CUT_TERMS]);

#endif
