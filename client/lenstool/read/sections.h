/* What reads the lines of each section of a parameter file. */
#ifndef CLIENT_LENSTOOL_READ_SECTIONS_H
#define CLIENT_LENSTOOL_READ_SECTIONS_H

#include "client/lenstool/read/keys.h"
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

/* `key` is an index into the section's keys. */
bool section_read(int section, struct entry *entry, int key);

#endif
