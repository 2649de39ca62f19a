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
    INIT,
    REDSHIFT,
    AREA,
    DELENS,
    COMPARE,
    LOAD,
    KEYGEN,
    CANCEL,
    COMMANDS
};
enum { MAX_REPEATS = 256, MOST_FILES = 64, FOLDER_MAP_SAMPLES = 100 };

extern const char *const map_kind_names[], *const command_names[];

/* The numbers given to a flag; `count` is 0 if it was not given. */
struct numbers {
    int count;
    double values[MAX_REPEATS];
};

struct options {
    int command; /* -1 if none was given */
    const char *files[MOST_FILES];
    int file_count;
    bool json, help, version;
    const char *endpoint, *key, *server_key;
    const char *best, *images, *output, *regions, *bayes, *like, *catalogue, *chires, *name,
        *candidates, *columns;
    const char *members, *region, *relensed;
    struct numbers magnifications, z_range, pixel;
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
/* Whether its first file is a model. */
bool options_name_model(const struct options *options);
void options_print_help(int command, FILE *to);

#endif
