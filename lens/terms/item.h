/* An item is one row of a term's table that has something to say: a family's fluxes, say. */
#ifndef LENS_TERMS_ITEM_H
#define LENS_TERMS_ITEM_H

#include "lens/model/model.h"
#include "lens/terms/all.h"

/* A term without READS_IN_FRONT is skipped while its source is in front of the lens. */
enum { READS_OBSERVED = 1, READS_PREDICTED = 2, READS_TIMES = 4, READS_IN_FRONT = 8 };
enum { LENS_MOST_OWN_POINTS = 15 };

#define LENS_TERM_NAME(name, table, points, residuals, reads) LENS_TERM_##name,
enum lens_term { LENS_TERMS(LENS_TERM_NAME) LENS_TERM_COUNT };

/* What an item reads of the model directly: one cell, or these three of a halo. */
enum { GIVEN_NONE, GIVEN_CELL, GIVEN_HALO };
enum { GIVEN_CORE, GIVEN_CUT, GIVEN_V_DISP, GIVENS };

struct lens_given {
    int kind, index;
};

struct lens_item {
    int term, row;
    int source;
    int first_image, end_image; /* of its family, if it has one */
    int first_point, end_point; /* its own rays */
    int first_residual;         /* of its own */
    int reads;
    struct lens_given given;
};

struct lens_survey {
    bool applies;
    int constraints;      /* towards the degrees of freedom */
    double normalisation; /* the constant that it adds to -ln L */
    int looks;            /* about how often locating it evaluates the lens */
    bool searches;        /* and whether by lens/chi2/search.h */
    const double *place;  /* x and y of its one ray, if no parameter moves that */
    struct lens_given given;
};

/* Each image has a block of residuals, whose layout is part of the protocol. */
enum {
    RESIDUAL_X,
    RESIDUAL_Y,
    RESIDUAL_MISS_X, /* in the source plane these two hold a shape, or the first a flux */
    RESIDUAL_MISS_Y,
    RESIDUAL_EXTRA, /* an area; in the image plane, a flux or all of a shape */
    RESIDUAL_DELAY,
    RESIDUALS_OF_MEASURED
};

#endif
