#include "lens/maps/rounding.h"

#define ROUNDOFF 0x1p-24

/* An offset is wrong by a roundoff of the patch's size. At that size's distance, this moves a
 * halo's deflection by so many roundoffs, times its conditioning. */
#define OFFSET_ROUNDINGS 3

/* An error e is within a quarter pixel, once magnified, if the singular value is over 4e. The two
 * central differences that estimate that value are each wrong by e. */
#define SINGULAR_MARGIN (4 + M_SQRT2)

/* Makes every pixel fail, and its fourth power is still a float. */
#define ALL_FAIL 1e9

/* `additions` is how many sums the halo's deflection is a part of. */
static struct lens_rounding rounding_of(const struct lens_plan *plan, int halo, int kind,
                                        int additions)
{
    const struct lens_shape *shape = &plan->shapes[halo];
    double step_x = plan->criteria.step_x, step_y = plan->criteria.step_y;
    double pixel = fmin(step_x, step_y), unit = ROUNDOFF * shape->amplitude;
    double size = hypot(step_x * LENS_PATCH_COLUMNS / 2, step_y * LENS_PATCH_ROWS / 2);
    bool rotates = lens_kind_profile(kind) == LENS_KIND_piemd || kind == LENS_KIND_dpie ||
                   kind == LENS_KIND_distant_dpie;
    struct lens_rounding rounding = {.steady =
                                         unit * (shape->roundings + (rotates ? 2 : 1) * additions),
                                     .outer = unit * shape->outer_roundings,
                                     .near = unit * OFFSET_ROUNDINGS * shape->conditioning * size};
    if (kind == LENS_KIND_faint_sie)
        rounding.steady += shape->amplitude * LENS_ROUGH_ERROR;
    double needed = rounding.near / fmin(pixel / 500, LENS_SINGLE_ERROR / 16);
    double core = sqrt(shape->softening);
    rounding.closest = core > needed ? core : fmax(needed, pixel);
    rounding.reach = core > needed ? 0 : rounding.closest + fmax(step_x, step_y);
    return rounding;
}

void lens_rounding_prepare(struct lens_plan *plan)
{
    const struct lens_set *set = &plan->coarse;
    for (int kind = 0; kind < LENS_KINDS; kind++)
        for (int i = set->begin[kind]; i < set->begin[kind + 1]; i++) {
            int additions = lens_min(set->begin[kind + 1] - i, lens_kind_single_lot(kind));
            struct lens_rounding *own = &plan->roundings[set->index[i]];
            *own = rounding_of(plan, set->index[i], kind, additions);
            if (kind == LENS_KIND_faint_sie)
                plan->faint_error += own->steady + own->near / own->closest;
        }
}

static double gap(double value, double low, double high)
{
    return value < low ? low - value : value > high ? value - high : 0;
}

double lens_rounding_bound(const struct lens_plan *plan, struct lens_window patch)
{
    const struct lens_set *set = &plan->coarse;
    const struct lens_grid *grid = &plan->map.grid;
    double left = plan->x[patch.column] - plan->criteria.step_x;
    double bottom = plan->y[patch.row] - plan->criteria.step_y;
    double right = plan->x[lens_min(patch.column + patch.columns, grid->nx)];
    double top = plan->y[lens_min(patch.row + patch.rows, grid->ny)];
    double bound = plan->faint_error, width = hypot(right - left, top - bottom);
    for (int kind = 0; kind < LENS_KINDS; kind++)
        for (int i = set->begin[kind]; kind != LENS_KIND_faint_sie && i < set->begin[kind + 1];
             i++) {
            int h = set->index[i];
            const struct lens_rounding *own = &plan->roundings[h];
            double dx = gap(plan->map.halos[h].x, left, right),
                   dy = gap(plan->map.halos[h].y, bottom, top);
            double distance = sqrt(dx * dx + dy * dy);
            double extent = plan->shapes[h].extent;
            double outer = distance + width < extent ? (distance + width) / extent : 1;
            double near = own->near / (distance > own->closest ? distance : own->closest);
            bound += (distance > extent ? extent / distance : 1) *
                     (own->steady + own->outer * outer + near);
        }
    return bound;
}

struct lens_criteria lens_patch_criteria(const struct lens_plan *plan, struct lens_window patch)
{
    struct lens_criteria criteria = plan->criteria;
    if (criteria.tests != LENS_BY_BOUND)
        return criteria;
    double most = 1, bound = lens_rounding_bound(plan, patch);
    double wide = fmax(criteria.step_x, criteria.step_y);
    for (int i = 0; i < plan->map.efficiency_count; i++)
        most = fmax(most, plan->map.efficiencies[i]);
    /* A device makes the test itself in floats, which is good to a millionth of a pixel. */
    criteria.t1 = bound > LENS_SINGLE_ERROR ? ALL_FAIL
                                            : SINGULAR_MARGIN * most * bound * wide /
                                                      fmin(criteria.step_x, criteria.step_y) +
                                                  1e-6 * wide;
    return criteria;
}
