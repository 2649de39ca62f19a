/* A LENSTOOL parameter file as it is written, before units and references are resolved.
 * Its strings point into the text, which it owns.
 */
#ifndef CLIENT_LENSTOOL_READ_PAR_H
#define CLIENT_LENSTOOL_READ_PAR_H

#include "base/text.h"
#include "client/lenstool/cluster.h"

/* A potential's keys: the model's columns, and then other ways to give them. */
enum {
    PAR_CORE_KPC = MODEL_HALO_COLUMNS,
    PAR_CUT_KPC,
    PAR_ALPHA,
    PAR_INDEX,
    PAR_MASS,
    PAR_SHEET,
    PAR_SIGMA_E,
    PAR_RA, /* from here on, none can be free */
    PAR_ELLIP_POT,
    PAR_DEC,
    PAR_Z_LENS,
    PAR_OBSERVED,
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
    int line;        /* 0 if it was not given */
    double rounding; /* half of its last decimal place */
};

struct par_potential {
    int line;
    const char *label; /* may be NULL */
    struct par_value values[PAR_POTENTIAL_KEYS];
};

struct par_limit {
    int line;
    const char *label; /* may be NULL */
    struct prior priors[PAR_POTENTIAL_KEYS];
};

/* A catalogue's name, and whatever follows it on the line. */
struct par_file {
    char *name;
    int mode, line;
    const char *columns; /* the user's names for them; may be NULL */
};

struct par_amplitude {
    int line;
    int member; /* its row in the catalogue, from 1 */
    double value;
    struct prior prior;
};

struct par_potfile {
    int line;
    struct par_file file;
    struct prior keys[POT_KEYS];            /* the value is `a` */
    struct par_value starts[GROUP_COLUMNS]; /* of those that are free; radii in arcsec */
    struct par_value observed;
    struct par_list amplitudes;
};

struct par_redshift {
    char *ids; /* separated by NULs */
    int id_count;
    struct prior prior;
    bool only_value; /* of family_redshift, beside which a z_m_limit may free it */
};

struct par_critic {
    int line;
    struct lens_critic critic;
};

struct par_delay {
    int line;
    const char *id;
    double days, error;
};

struct par_candidates {
    int line;
    const char *ids;
};

struct par {
    struct text text;
    const struct cluster_options *options;
    struct sky_point reference;
    struct par_value nlens, nlens_opt, nodes_after, main_plane, forme, inverse, flux_error,
        area_error, tails, start_sigma;
    struct prior sigma; /* the value is `a` */
    struct par_value field[4];
    struct par_value cosmology[COSMO_COLUMNS]; /* COSMO_FLAT holds omegaK */
    struct prior cosmolimits[COSMO_COLUMNS];
    int cosmology_line;
    struct par_file images, shears, magnifications, dispersions;
    struct par_file arclets; /* its mode is the catalogue's format */
    struct par_value seeing, arclet_z;
    struct prior shape_noise, arclet_limit;
    struct par_list potentials, limits, potfiles, redshifts, critics, delays, candidates;
};

/* Close it whether or not this succeeds. */
bool par_read(struct par *par, const char *path, const struct cluster_options *options,
              struct fault *fault);
void par_close(struct par *par);

/* The spellings of each key of a potential. */
extern const char *const par_potential_keys[PAR_POTENTIAL_KEYS];

/* Puts the file and a line before a fault's message. Always false. */
#define par_blame(par, line, fault) fail_within(fault, "%s:%d", (par)->text.path, line)
#define par_fail(par, line, fault, code, ...)                                                      \
    (fault_format(fault, code, __VA_ARGS__), par_blame(par, line, fault))

/* A warning about a line of a parameter file, or of a catalogue. */
#define par_warn(par, line, format, ...)                                                           \
    cluster_warn((par)->options, "%s:%d: " format, (par)->text.path, line, __VA_ARGS__)

#endif
