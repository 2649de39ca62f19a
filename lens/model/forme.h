/* What LENSTOOL's `forme` asks for. Its numbers are decoded here, and nowhere else. */
#ifndef LENS_MODEL_FORME_H
#define LENS_MODEL_FORME_H

#include "lens/portable.h"

/* Where the errors of a position come from. */
enum lens_errors {
    ERRORS_SHARED,  /* sigposArcsec */
    ERRORS_ROUND,   /* the square root of the image's a b */
    ERRORS_AXES,    /* a along x, and b along y */
    ERRORS_ELLIPSE, /* a along the image's angle, and b across it */
};

struct lens_forme {
    bool known;
    bool image_plane;
    int errors;            /* enum lens_errors */
    bool by_magnification; /* the barycentre is weighted by |mu| */
    bool by_root;          /* or by its square root */
    bool own_determinant;  /* each offset is over its own |det A|, and not its family's mean */
    bool shapes, areas, fluxes;
};

#define LENS_KNOWN_FORMES "-11, -10, -2 to 4, 7, 8, 10 and 11"
enum { FORME_DEFAULT = -1 };

#ifndef __cplusplus
static inline struct lens_forme lens_forme_of(double number)
{
    static const struct {
        int number;
        struct lens_forme forme;
    } formes[] = {
        {-11, {.errors = ERRORS_AXES}},
        {-10, {.errors = ERRORS_ROUND}},
        {-2, {.by_magnification = true}},
        {-1, {.errors = ERRORS_SHARED}},
        {0, {.errors = ERRORS_SHARED}},
        {1, {.shapes = true}},
        {2, {.fluxes = true}},
        {3, {.shapes = true, .areas = true}},
        {4, {.by_root = true, .own_determinant = true}},
        {7, {.own_determinant = true}},
        {8, {.errors = ERRORS_ELLIPSE}},
        {10, {.errors = ERRORS_ROUND}},
        {11, {.errors = ERRORS_AXES}},
    };
    struct lens_forme forme = {0};
    for (size_t i = 0; i < sizeof formes / sizeof *formes; i++)
        if (number == formes[i].number) {
            forme = formes[i].forme;
            forme.known = true;
        }
    forme.image_plane = number < 0;
    return forme;
}

/* Whether it reads more of an image than its position and one error. */
static inline bool lens_forme_reads_measurements(struct lens_forme forme)
{
    return forme.shapes || forme.fluxes || forme.errors >= ERRORS_AXES;
}

/* Whether a daemon must be told of it. A model without rules has forme 0, or -1 and -2. */
static inline bool lens_forme_needs_rules(struct lens_forme forme)
{
    return lens_forme_reads_measurements(forme) || forme.own_determinant ||
           (forme.errors == ERRORS_ROUND && !forme.image_plane);
}

/* The forme that differs only in taking each image's error from its a and b; `number` if none. */
static inline int lens_forme_with_own_errors(int number)
{
    return number == -1 ? -10 : number == 0 ? 10 : number;
}

#endif

#endif
