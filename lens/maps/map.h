/* A request for a map, as it was asked. It owns nothing. */
#ifndef LENS_MAPS_MAP_H
#define LENS_MAPS_MAP_H

#include "lens/halos/term.h"
#include "lens/maps/grid.h"

enum lens_precision { LENS_MIXED, LENS_DOUBLE, LENS_SINGLE };
enum lens_summation { LENS_DIRECT, LENS_TREE };

enum {
    LENS_MAX_HALOS = 200000,
    LENS_MAX_EFFICIENCIES = 4096,
    LENS_BAND_BYTES = 4 << 20,
    LENS_BAND_CAPACITY = LENS_BAND_BYTES + LENS_BAND_BYTES / 8, /* with a mask */
};

#define LENS_MAX_EFFICIENCY 10.0
#define LENS_MIN_TOLERANCE 1e-9
#define LENS_DEFAULT_TOLERANCE 1e-5
/* The most work between two chances to serve somebody else, in SIE pairs. */
#define LENS_SLICE_PAIRS 3e8

struct lens_map {
    struct lens_grid grid;
    int precision;    /* enum lens_precision */
    int summation;    /* enum lens_summation */
    double tolerance; /* of the tree, arcsec */
    bool derivatives; /* add planes of kappa, gamma1 and gamma2; always in double precision */
    bool float_output;
    bool mask;
    int criteria;  /* enum lens_tests */
    int band_rows; /* an upper limit; 0 for none */
    const double *efficiencies;
    int efficiency_count; /* 0 means k = 1 */
    const struct lens_halo *halos;
    int halo_count;
    /* What a halo costs more in doubles than in floats, over its cost in the recompute, which the
     * CPU may share. 0 for the CPU alone. */
    double double_penalty;
};

bool lens_map_check(const struct lens_map *map, struct fault *fault);
bool lens_halos_check(const struct lens_halo *halos, int count, struct fault *fault);

/* The time of a list of halos at one point, in SIE pairs. */
double lens_halos_cost(const struct lens_halo *halos, int count);

LENS_FN int lens_map_planes(const struct lens_map *map)
{
    return map->derivatives ? 5 : 2;
}

LENS_FN size_t lens_map_pixel_bytes(const struct lens_map *map)
{
    return lens_map_planes(map) * (map->float_output ? sizeof(float) : sizeof(double));
}

/* Unique in the process: engines key their caches by it. */
uint64_t lens_next_serial(void);

#endif
