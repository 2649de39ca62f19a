#include "lens/maps/map.h"

#include <float.h>
#include <stdatomic.h>

uint64_t lens_next_serial(void)
{
    static atomic_uint_fast64_t last;
    return atomic_fetch_add(&last, 1) + 1;
}

bool lens_halos_check(const struct lens_halo *halos, int count, struct fault *fault)
{
    if (count > LENS_MAX_HALOS)
        return fail(fault, FAULT_LIMIT, "%d halos are more than the limit of %d", count,
                    LENS_MAX_HALOS);
    for (int i = 0; i < count; i++)
        if (!lens_halo_check(&halos[i], NULL, fault))
            return fail_within(fault, "halos[%d]", i);
    return true;
}

bool lens_map_check(const struct lens_map *map, struct fault *fault)
{
    if (!lens_grid_check(&map->grid, fault) ||
        !lens_halos_check(map->halos, map->halo_count, fault))
        return false;
    if (map->efficiency_count > LENS_MAX_EFFICIENCIES)
        return fail(fault, FAULT_LIMIT, "%d efficiencies are more than the limit of %d",
                    map->efficiency_count, LENS_MAX_EFFICIENCIES);
    for (int i = 0; i < map->efficiency_count; i++)
        if (!lens_within(map->efficiencies[i], DBL_MIN, LENS_MAX_EFFICIENCY))
            return fail(fault, FAULT_INVALID,
                        "efficiencies[%d] is %g, but must be above 0 and at most 10", i,
                        map->efficiencies[i]);
    if (map->summation != LENS_TREE)
        return true;
    if (!lens_within(map->tolerance, LENS_MIN_TOLERANCE, 1))
        return fail(fault, FAULT_TOLERANCE, "tolerance is %g, but must be from 1e-9 to 1 arcsec",
                    map->tolerance);
    return true;
}

double lens_halos_cost(const struct lens_halo *halos, int count)
{
    double cost = 0;
    for (int i = 0; i < count; i++)
        cost += lens_kind_cost(lens_kind_of(halos[i].profile));
    return cost;
}
