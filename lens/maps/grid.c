#include "lens/maps/grid.h"

#include "lens/halos/halo.h"

static bool check_axis(char axis, int count, double min, double max, struct fault *fault)
{
    if (count < 1 || count > LENS_MAX_SIDE)
        return fail(fault, count < 1 ? FAULT_INVALID : FAULT_LIMIT,
                    "the grid's size along %c is %d, but must be from 1 to %d", axis, count,
                    LENS_MAX_SIDE);
    if (!lens_is_coordinate(min) || !lens_is_coordinate(max))
        return fail(fault, FAULT_INVALID,
                    "field: %cmin and %cmax are %g and %g, but must be within 1e6 arcsec of 0",
                    axis, axis, min, max);
    if (count > 1 && !(max - min >= 1e-9 * (count - 1)))
        return fail(fault, FAULT_INVALID,
                    "field: %cmax (%g) must exceed %cmin (%g), by at least 1e-9 arcsec a pixel",
                    axis, max, axis, min);
    return true;
}

bool lens_grid_check(const struct lens_grid *grid, struct fault *fault)
{
    return check_axis('x', grid->nx, grid->xmin, grid->xmax, fault) &&
           check_axis('y', grid->ny, grid->ymin, grid->ymax, fault);
}
