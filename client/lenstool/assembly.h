/* A model while it is being put together from parameter files. */
#ifndef CLIENT_LENSTOOL_ASSEMBLY_H
#define CLIENT_LENSTOOL_ASSEMBLY_H

#include "client/lenstool/par.h"

struct assembly {
    struct cluster *cluster;
    const struct par *par; /* the file that gives the halos */
    bool with_priors;
    struct lens_plane scales;
    int room; /* halos that nlens still allows */
    int dropped;
    struct fault *fault;
};

static inline double value_or(struct par_value given, double otherwise)
{
    return given.line ? given.value : otherwise;
}

/* Fails, blaming `line`, if the lens has no redshift. */
bool assembly_needs_distance(const struct assembly *assembly, int line);

/* Makes a parameter of a cell (table, row, column), unless its prior is fixed or priors are
 * unwanted. */
bool assembly_free_cell(struct assembly *assembly, const struct par *par, const char *name,
                        struct prior prior, bool in_kpc, const int cell[3]);

bool assembly_add_halo(struct assembly *assembly, const struct lens_model_halo *halo);
bool assembly_add_potential(struct assembly *assembly, int index);
bool assembly_add_potfile(struct assembly *assembly, int index);

#endif
