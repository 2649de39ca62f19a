/* Every section and key of a parameter file, and what becomes of it. */
#ifndef CLIENT_LENSTOOL_READ_KEYS_H
#define CLIENT_LENSTOOL_READ_KEYS_H

#include "client/lenstool/read/par.h"

enum {
    SECTION_POTENTIAL,
    SECTION_LIMIT,
    SECTION_POTFILE,
    SECTION_COSMOLOGY,
    SECTION_COSMOLIMIT,
    SECTION_RUNMODE,
    SECTION_GRID,
    SECTION_IMAGE,
    SECTION_FIELD,
    SECTIONS_READ,
    SECTIONS = SECTIONS_READ + 4
};

enum { POT_FILE = POT_KEYS, POT_AMPLITUDE, POT_START, POT_COLUMNS, POT_OBSERVED, POTFILE_KEYS };
enum { RUN_REFERENCE, RUN_INVERSE, RUN_SEEING, RUN_MAIN_PLANE, RUNMODE_KEYS };
enum { GRID_NLENS, GRID_NLENS_OPT, GRID_NODES, GRID_KEYS };

enum {
    KEY_MULTFILE,
    KEY_FORME,
    KEY_SIGMA,
    KEY_START_SIGMA,
    KEY_VARIANCE,
    KEY_REDSHIFT,
    KEY_FAMILY_Z,
    KEY_CRITIC,
    KEY_DELAY,
    KEY_FLUX_ERROR,
    KEY_AREA_ERROR,
    KEY_ARCLETS,
    KEY_SHEARS,
    KEY_SHAPE_NOISE,
    KEY_ARCLET_Z,
    KEY_ARCLET_LIMIT,
    KEY_MAGNIFICATIONS,
    KEY_DISPERSIONS,
    KEY_TAILS,
    KEY_CANDIDATES,
    KEY_COLUMNS,
    IMAGE_KEYS
};

/* Lists are of words between spaces, and "*" stands for all keys that are in no other list. A key
 * that is left out or refused does nothing while its first value is 0. */
struct section {
    const char *spellings;
    const char *stems;       /* LENSTOOL takes any name that begins with one */
    const char *const *keys; /* that are read: each is a list, of which we write the first */
    int key_count;
    const char *skipped;  /* these cannot change a result */
    const char *left_out; /* these add to LENSTOOL's chi-squared, and draw a warning */
    const char *refused;  /* these change the model */
};

extern const struct section par_sections[SECTIONS];

#endif
