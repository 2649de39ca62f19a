/* A model while it is being put together from parameter files. */
#ifndef CLIENT_LENSTOOL_READ_ASSEMBLY_H
#define CLIENT_LENSTOOL_READ_ASSEMBLY_H

#include "client/lenstool/read/par.h"

struct assembly {
    struct cluster *cluster;
    const struct par *par; /* the file that gives the halos */
    bool with_priors;
    struct lens_plane scales; /* of the halos that are being added */
    double planes[LENS_MAX_PLANES];
    int plane_count;
    int room; /* halos that nlens still allows */
    int dropped;
    struct par_list observed; /* the halos whose centres are where they are seen */
    struct fault *fault;
};

static inline double value_or(struct par_value given, double otherwise)
{
    return given.line ? given.value : otherwise;
}

/* Makes the scales those of a stated redshift, or if `line` is 0 of the first plane. */
bool assembly_enter_plane(struct assembly *assembly, double z, int line);

/* Fails, blaming `line`, if the lens has no redshift. */
bool assembly_needs_distance(const struct assembly *assembly, int line);

/* Makes a parameter of a cell (table, row, column), unless its prior is fixed or priors are
 * unwanted. */
bool assembly_free_cell(struct assembly *assembly, const struct par *par, const char *name,
                        struct prior prior, double scale, const int cell[3]);

/* Warns of limits that free nothing, or not the potential that they seem to. */
bool assembly_check_limits(const struct assembly *assembly);

/* A uniform prior, with its lower end first. */
struct prior assembly_ordered(const struct par *par, struct prior prior);

/* The same, as the file's `inverse` makes it. */
struct prior assembly_prior(const struct par *par, struct prior prior);

bool assembly_add_halo(struct assembly *assembly, const struct lens_model_halo *halo,
                       const char *label, bool observed);

/* After the last halo. */
bool assembly_settle_planes(struct assembly *assembly, const struct par *input);

bool assembly_add_potential(struct assembly *assembly, int index);
bool assembly_add_potfile(struct assembly *assembly, int index);

/* How many rows a potfile has, or 0 if it cannot be read. */
int assembly_count_members(const struct assembly *assembly, int index);

#endif
