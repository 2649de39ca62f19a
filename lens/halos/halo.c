#include "lens/halos/halo.h"

#include "lens/halos/term.h"

#include <string.h>

static const struct {
    const char *name, *range;
} columns[HALO_COLUMNS] = {
    [HALO_PROFILE] = {"profile", "one of 0, 1, 7, 8, 81, 9, 12, 112, 13, 14 and 201"},
    [HALO_X] = {"x_centre", "within 1e6 arcsec of the origin"},
    [HALO_Y] = {"y_centre", "within 1e6 arcsec of the origin"},
    [HALO_ELLIPTICITY] = {"ellipticity", "from 0 to 0.999, and 0 for a round profile"},
    [HALO_ANGLE] = {"angle_pos", "within 1e6 degrees of 0"},
    [HALO_CORE] = {"core_radius",
                   "from 0 to 1e7 arcsec, and a scale or effective radius at least 1e-6"},
    [HALO_CUT] = {"cut_radius", "from 1e-6 to 1e7 arcsec, and above core_radius"},
    [HALO_V_DISP] = {"v_disp", "from 0 to 30000 km/s"},
    [HALO_GAMMA] = {"gamma", "from -100 to 100"},
    [HALO_KAPPA] = {"kappa", "from -100 to 100"},
};

bool lens_halo_check(const struct lens_halo *halo, int *column, struct fault *fault)
{
    int bad = lens_halo_bad_column(halo);
    if (bad < 0)
        return true;
    if (column)
        *column = bad;
    double values[HALO_COLUMNS];
    memcpy(values, halo, sizeof values);
    if (bad == HALO_GAMMA && (halo->profile == 112 || halo->profile == 13))
        return fail(fault, FAULT_INVALID, "%s is %.10g, but must be %s",
                    halo->profile == 13 ? "the index n" : "the inner slope alpha", halo->gamma,
                    halo->profile == 13 ? "from 0.3 to 10" : "from 0 to 2");
    return fail(fault, bad == HALO_PROFILE ? FAULT_UNSUPPORTED : FAULT_INVALID,
                "%s is %.10g, but must be %s", columns[bad].name, values[bad], columns[bad].range);
}
