/* A first model of a cluster, from its catalogues of multiple images and of members. */
#ifndef CLIENT_LENSTOOL_START_START_H
#define CLIENT_LENSTOOL_START_START_H

#include "client/lenstool/catalogue/catalogue.h"

enum { START_MOST_HALOS = 4 };

/* The members' scaling relation is given for the third brightest, and starts at these values. */
#define START_MEMBER_SIGMA 200.0
#define START_MEMBER_CUT_KPC 40.0
#define START_MEMBER_CORE_KPC 0.15
#define START_CUT_KPC 1500.0

struct start_family {
    const struct catalogue_row *first;
    int size;
    double z;        /* 0 if it is unknown */
    bool seems_near; /* it is unknown, and start_place_halos() makes it low */
};

struct start {
    struct catalogue images, members;
    struct par_list families;
    int *family_of; /* by image */
    struct lens_cosmology cosmology;
    double z_lens, mag0, sigma;

    /* What start_place_halos() finds. */
    struct lens_halo halos[START_MOST_HALOS];
    int halo_count;
    double radius; /* of the images about the first halo, in arcsec */
};

/* The prior of a family that seems near ends here. A close pair may also fit, poorly, at any high
 * redshift, and a longer uniform prior would make that a mode which chains seldom reach. */
#define START_NEAR_END 7.0

/* The lower or the upper end of the widest prior on a family's unknown redshift. */
static inline double start_redshift_end(const struct start *start, bool upper)
{
    return upper ? 16 : 1.5 * start->z_lens + 0.2;
}

/* Adds cluster-scale halos for as long as each brings the images' sources much closer together. */
bool start_place_halos(struct start *start, struct fault *fault);

/* The options' `columns` are those of either catalogue. */
bool start_write(const char *images, const char *members, double z_lens, double sigma,
                 const char *path, const struct cluster_options *options, struct fault *fault);

#endif
