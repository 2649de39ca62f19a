/* A LENSTOOL parameter file as it is written, before units and references are resolved.
 * Its strings point into the text, which it owns.
 */
#ifndef CLIENT_LENSTOOL_PAR_H
#define CLIENT_LENSTOOL_PAR_H

#include "base/text.h"
#include "client/lenstool/cluster.h"

/* A potential's keys: the model's columns, and then other ways to give them. */
enum {
    PAR_CORE_KPC = MODEL_HALO_COLUMNS,
    PAR_CUT_KPC,
    PAR_RA,
    PAR_DEC,
    PAR_Z_LENS,
    PAR_POTENTIAL_KEYS
};

/* A potfile's keys: the group's columns, and then the rest. */
enum {
    POT_CUT_KPC = GROUP_COLUMNS,
    POT_CORE_KPC,
    POT_TYPE,
    POT_Z_LENS,
    POT_VDSCATTER,
    POT_RCUTSCATTER,
    POT_KEYS
};

struct par_value {
    double value;
    int line; /* 0 if it was not given */
};

struct par_potential {
    int line;
    struct par_value values[PAR_POTENTIAL_KEYS];
};

struct par_limit {
    int line;
    struct prior priors[PAR_POTENTIAL_KEYS];
};

/* A catalogue's name, and whatever follows it on the line. */
struct par_file {
    char *name;
    int mode, line;
};

struct par_potfile {
    int line;
    struct par_file file;
    struct prior keys[POT_KEYS]; /* the value is `a` */
};

struct par_redshift {
    char *ids; /* separated by NULs */
    int id_count;
    struct prior prior;
};

struct par_list {
    void *items;
    int count, capacity;
};

struct par {
    struct text text;
    const struct cluster_options *options;
    struct sky_point reference;
    struct par_value nlens, nlens_opt, forme, sigma;
    struct par_value field[4];
    struct par_value cosmology[COSMO_COLUMNS]; /* COSMO_FLAT holds omegaK */
    struct prior cosmolimits[COSMO_COLUMNS];
    int cosmology_line;
    struct par_file images;
    struct par_list potentials, limits, potfiles, redshifts;
};

/* Close it whether or not this succeeds. */
bool par_read(struct par *par, const char *path, const struct cluster_options *options,
              struct fault *fault);
void par_close(struct par *par);

/* A zeroed item at the end of a list; NULL if out of memory. */
void *par_list_add(struct par_list *list, size_t size);

/* Puts the file and a line before a fault's message. Always false. */
#define par_blame(par, line, fault) fail_within(fault, "%s:%d", (par)->text.path, line)
#define par_fail(par, line, fault, code, ...)                                                      \
    (fault_format(fault, code, __VA_ARGS__), par_blame(par, line, fault))

#endif
