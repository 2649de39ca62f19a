/* The tree method's decisions: its order, when a halo is far from a box, and whether it pays.
 * docs/tree.md has the reasoning.
 */
#ifndef LENS_MAPS_TREE_RULE_H
#define LENS_MAPS_TREE_RULE_H

#include "lens/maps/map.h"

enum {
    TREE_MAX_ORDER = 24,
    TREE_BOX = 64,       /* pixels: boxes down to this size outlive a band */
    TREE_LEAST_BOX = 16, /* pixels */
};

/* The share of the tolerance spent on interpolation. The rest is for rounding. */
#define TREE_INTERPOLATION_SHARE 0.25

struct tree_box {
    double x0, x1, y0, y1; /* arcsec */
};

/* Chebyshev nodes a side. */
int lens_tree_order(const struct lens_map *map);

/* Fills, for each halo, the separation at which `order` nodes meet its share of the tolerance. */
void lens_tree_separations(const struct lens_map *map, const struct lens_shape *shapes, int order,
                           double *separations);

bool lens_tree_is_far(const struct lens_map *map, const struct lens_shape *shapes, int halo,
                      double separation, const struct tree_box *box);

/* An estimate of the tree's time in SIE pairs, and whether that beats the direct sum. */
double lens_tree_work(const struct lens_map *map);
bool lens_tree_pays(const struct lens_map *map);

/* Whether a bound on every gradient shows that rounding is within the tolerance. */
bool lens_tree_rounding_is_safe(const struct lens_map *map, const struct lens_shape *shapes);

/* Fails if rounding alone may exceed the tolerance, where gradients reach `largest` arcsec. */
bool lens_tree_check_rounding(const struct lens_map *map, double largest, struct fault *fault);

#endif
