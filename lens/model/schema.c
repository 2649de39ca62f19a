#include "lens/model/schema.h"

#include "lens/maps/map.h"
#include "lens/model/model.h"

#define ANY -INFINITY, INFINITY
#define PLACE "arcsec", -LENS_MAX_COORDINATE, LENS_MAX_COORDINATE
#define REDSHIFT "z", "", 0, LENS_MAX_REDSHIFT

static const struct lens_column cosmology[COSMO_COLUMNS] = {
    {"h0", "km/s/Mpc", 1, 1000, "H0"},  {"omega_m", "", 0, 10, "omegaM"},
    {"omega_x", "", -10, 10, "omegaX"}, {"w0", "", -10, 10, "wX"},
    {"wa", "", -10, 10, "wa"},          {"flat", "", ANY}};

static const struct lens_column halos[MODEL_HALO_COLUMNS] = {
    {"profile", "", ANY},
    {"x", PLACE, "x"},
    {"y", PLACE, "y"},
    {"ellipticity", "", 0, LENS_MAX_ELLIPTICITY, "emass"},
    {"angle", "deg", -LENS_MAX_ANGLE, LENS_MAX_ANGLE, "theta"},
    {"core", "arcsec", 0, LENS_MAX_RADIUS, "rc"},
    {"cut", "arcsec", 0, LENS_MAX_RADIUS, "rcut"},
    {"v_disp", "km/s", 0, LENS_MAX_V_DISP, "sigma"},
    {"gamma", "", -LENS_MAX_SHEET, LENS_MAX_SHEET, "gamma"},
    {"kappa", "", -LENS_MAX_SHEET, LENS_MAX_SHEET, "kappa"},
    {"concentration", "", 0, INFINITY, "c"},
    {"m200", "Msol", 0, INFINITY, "m200"},
    {"group", "", ANY},
    {"mag", "", ANY}};

static const struct lens_column groups[GROUP_COLUMNS] = {
    {"sigma", "km/s", 0, INFINITY, "sigma"}, {"cut", "arcsec", 0, INFINITY, "rcut"},
    {"core", "arcsec", 0, INFINITY, "rc"},   {"slope", "", ANY, "slope"},
    {"vdslope", "", ANY, "vdslope"},         {"mag0", "", ANY}};

static const struct lens_column families[] = {{REDSHIFT, "Redshift"}};

static const struct lens_column images[IMAGE_COLUMNS] = {
    {"family", "", ANY},
    {"x", PLACE},
    {"y", PLACE},
    {"sigma", "arcsec", LENS_MIN_SIGMA, LENS_MAX_SIGMA, "SigposArcsec"}};

static const struct lens_column bindings[] = {
    {"parameter", "", ANY}, {"table", "", ANY}, {"row", "", ANY}, {"column", "", ANY}};

static const struct lens_column lens_redshifts[] = {{"z", "", 1e-6, LENS_MAX_REDSHIFT}};

static const struct lens_column measurements[] = {
    {"a", "arcsec", 1e-9, 1e6},
    {"b", "arcsec", 1e-9, 1e6},
    {"angle", "deg", ANY},
    {"flux", "", 1e-30, 1e30, .zero_is_unknown = true},
    {"weight", "", 1e-12, 1e12},
    {"delay", "d", -1e12, 1e12},
    {"delay_error", "d", 1e-12, 1e12, .zero_is_unknown = true}};

static const struct lens_column critics[CRITIC_COLUMNS] = {{"x", PLACE},
                                                           {"y", PLACE},
                                                           {"angle", "deg", ANY},
                                                           {"error", "arcsec", 1e-6, 1e4},
                                                           {REDSHIFT, "Redshift"}};

static const struct lens_column rules[] = {{"forme", "", ANY},
                                           {"flux_error", "", 1e-9, 1e9},
                                           {"area_error", "", 1e-9, 1e9},
                                           {"xmin", PLACE},
                                           {"xmax", PLACE},
                                           {"ymin", PLACE},
                                           {"ymax", PLACE}};

static const struct lens_column error_scale[] = {{"log_scale", "", -20, 20, "ln(error scale)"}};

static const struct lens_column amplitudes[AMPLITUDE_COLUMNS] = {
    {"halo", "", ANY}, {"log_factor", "", -20, 20, "amplitude"}};

static const struct lens_column galaxies[GALAXY_COLUMNS] = {{"x", PLACE},
                                                            {"y", PLACE},
                                                            {"e1", "", -1e6, 1e6},
                                                            {"e2", "", -1e6, 1e6},
                                                            {"var1", "", 0, 1e12},
                                                            {"var2", "", 0, 1e12},
                                                            {REDSHIFT, "Redshift"},
                                                            {"response", "", 0, 1e6},
                                                            {"count", "", 1e-6, 1e9}};

static const struct lens_column shape_noise[] = {{"sigma", "", 1e-6, 10, "Sigell"}};

static const struct lens_column magnifications[CANDLE_COLUMNS] = {{"x", PLACE},
                                                                  {"y", PLACE},
                                                                  {REDSHIFT},
                                                                  {"magnification", "", 1e-6, 1e9},
                                                                  {"error", "", 1e-9, 1e9}};

static const struct lens_column dispersions[] = {{"halo", "", ANY},
                                                 {"dispersion", "km/s", 1e-3, LENS_MAX_V_DISP},
                                                 {"error", "km/s", 1e-6, 1e6},
                                                 {"aperture", "arcsec", 1e-3, 1e4},
                                                 {"scatter", "", 0, 10}};

static const struct lens_column tails[] = {{"degrees_of_freedom", "", 0.5, 1e6}};

static const struct lens_column candidates[] = {{"family", "", ANY}, {"x", PLACE}, {"y", PLACE}};

#define TABLE(columns) #columns, columns, sizeof columns / sizeof *columns

static const struct lens_schema schemas[MODEL_TABLES] = {
    [MODEL_COSMOLOGY] = {TABLE(cosmology), 1, 1, -1},
    [MODEL_HALOS] = {TABLE(halos), LENS_MAX_HALOS, 1, -1},
    [MODEL_GROUPS] = {TABLE(groups), 1024, 1, -1},
    [MODEL_FAMILIES] = {TABLE(families), LENS_MAX_EFFICIENCIES, 1, 0},
    [MODEL_IMAGES] = {TABLE(images), LENS_MAX_IMAGES, 1, -1},
    [MODEL_BINDINGS] = {TABLE(bindings), 16384 + LENS_MAX_IMAGES + LENS_MAX_GALAXIES, 1, -1},
    [MODEL_LENS_REDSHIFTS] = {TABLE(lens_redshifts), LENS_MAX_HALOS, 2, -1},
    [MODEL_MEASUREMENTS] = {TABLE(measurements), LENS_MAX_IMAGES, 2, -1},
    [MODEL_CRITICS] = {TABLE(critics), LENS_MAX_CRITICS, 2, CRITIC_Z},
    [MODEL_RULES] = {TABLE(rules), 1, 2, -1},
    [MODEL_ERROR_SCALE] = {TABLE(error_scale), 1, 3, -1},
    [MODEL_AMPLITUDES] = {TABLE(amplitudes), LENS_MAX_HALOS, 4, -1},
    [MODEL_GALAXIES] = {TABLE(galaxies), LENS_MAX_GALAXIES, 4, GALAXY_Z},
    [MODEL_SHAPE_NOISE] = {TABLE(shape_noise), 1, 4, -1},
    [MODEL_MAGNIFICATIONS] = {TABLE(magnifications), LENS_MAX_MEASURED, 4, CANDLE_Z},
    [MODEL_DISPERSIONS] = {TABLE(dispersions), LENS_MAX_MEASURED, 4, -1},
    [MODEL_TAILS] = {TABLE(tails), 1, 4, -1},
    [MODEL_CANDIDATES] = {TABLE(candidates), LENS_MAX_MEASURED, 4, -1},
};

const struct lens_schema *lens_schema_of(int table)
{
    return &schemas[table];
}

struct lens_column lens_column_of(int table, int column, double profile)
{
    static const struct {
        int kind, column;
        const char *label, *unit;
    } special[] = {{LENS_KIND_sersic, HALO_CORE, "Re", "arcsec"},
                   {LENS_KIND_sersic, HALO_GAMMA, "n", ""},
                   {LENS_KIND_sersic, HALO_M200, "Sigma_e", "10^8 Msol/kpc^2"},
                   {LENS_KIND_sheet, HALO_M200, "pmass", "g/cm2"},
                   {LENS_KIND_point, HALO_M200, "m200", "10^12 Msol"},
                   {LENS_KIND_gnfw, HALO_GAMMA, "alpha", ""}};
    struct lens_column found = schemas[table].columns[column];
    for (size_t i = 0; table == MODEL_HALOS && i < sizeof special / sizeof *special; i++)
        if (special[i].kind == lens_kind_of(profile) && special[i].column == column) {
            found.label = special[i].label;
            found.unit = special[i].unit;
        }
    return found;
}
