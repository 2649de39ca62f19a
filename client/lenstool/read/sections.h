/* The sections of a parameter file, and what reads the lines of each. */
#ifndef CLIENT_LENSTOOL_READ_SECTIONS_H
#define CLIENT_LENSTOOL_READ_SECTIONS_H

#include "client/lenstool/read/par.h"
#include "client/lenstool/read/spelling.h"

/* One line. Readers take words from `rest`, and what they leave is warned of. */
struct entry {
    struct par *par;
    void *item; /* the section's own struct, if it has one */
    const char *key;
    char *rest;
    int line;
    struct fault *fault;
};

struct section {
    const char *spellings;
    const char *const *keys; /* those that change the model */
    int key_count;
    bool (*read)(struct entry *entry, int key);
    const char *harmless; /* keys that only steer LENSTOOL; "*" for all others */
    const char *left_out; /* keys that would change its chi-squared; "*" for all others */
};

enum { SECTION_POTENTIAL, SECTION_LIMIT, SECTION_POTFILE, SECTION_COSMOLOGY, SECTIONS = 11 };

extern const struct section par_sections[SECTIONS];

#endif
