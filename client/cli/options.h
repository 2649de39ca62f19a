/* lensctl's command line. */
#ifndef CLIENT_CLI_OPTIONS_H
#define CLIENT_CLI_OPTIONS_H

#include "base/fault.h"

#include <limits.h>
#include <stdio.h>

enum command {
    STATUS,
    GRADIENT,
    CHI2,
    REPLAY,
    IMAGES,
    MAP,
    PREDICT,
    MAGNIFY,
    MASS,
    ARCHIVE,
    LOAD,
    KEYGEN,
    CANCEL,
    COMMANDS
};
enum { MAX_REPEATS = 256, FOLDER_MAP_SAMPLES = 100 };

extern const char *const map_kind_names[];

/* The numbers given to a flag; `count` is 0 if it was not given. */
struct numbers {
    int count;
    double values[MAX_REPEATS];
};

struct options {
    int command; /* -1 if none was given */
    const char *files[2];
    bool json, help, version;
    const char *endpoint, *key, *server_key;
    const char *best, *images, *output, *regions, *bayes, *like, *catalogue, *chires, *name,
        *candidates, *columns;
    struct numbers timeout, deadline, sigma, softening, tolerance, z_source, z_lens, chains,
        seconds;
    struct numbers field, source, efficiencies, samples, profile, radii, radii_kpc;
    struct numbers image, source_sky, centre; /* RA and Dec come first, in degrees */
    int size[2];
    int precision, summation, method, dtype, criteria, kind; /* `method` is -1 if not given */
    int direct;                                              /* for map */
    char in_folder[2][PATH_MAX]; /* the best model and the chain of a fit that is named for them */
    bool thinned;                /* that chain, since no --samples was given */
    bool all, mask, gradient, forbid_lost, prometheus;
};

bool options_parse(struct options *options, int argc, char **argv, struct fault *fault);
void options_print_help(int command, FILE *to);

#endif
