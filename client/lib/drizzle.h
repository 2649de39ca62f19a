/* The exact overlaps of a triangle with the pixels of a grid. */
#ifndef CLIENT_LIB_DRIZZLE_H
#define CLIENT_LIB_DRIZZLE_H

#include <stddef.h>

/* In pixels, of which number i runs from i to i + 1. */
struct drop {
    double x, y;
};

/* Gives `take` the index of each pixel that it overlaps, and the area that they share. */
void drizzle(const struct drop triangle[3], int nx, int ny,
             void (*take)(void *user, size_t pixel, double area), void *user);

#endif
