/* A cluster model as it is described: tables of halos, scaling relations, families and images, and
 * the free parameters that are bound to their cells. The model owns its tables.
 */
#ifndef LENS_MODEL_MODEL_H
#define LENS_MODEL_MODEL_H

#include "lens/halos/halo.h"
#include "lens/model/cosmology.h"
#include "lens/model/forme.h"
#include "lens/model/schema.h"

/* Every table is rows of doubles, on the wire as in memory. */
enum lens_table_name {
    MODEL_COSMOLOGY, /* one row: struct lens_cosmology */
    MODEL_HALOS,
    MODEL_GROUPS,
    MODEL_FAMILIES,
    MODEL_IMAGES,
    MODEL_BINDINGS,
    /* The rest may each be empty. */
    MODEL_LENS_REDSHIFTS, /* one for each halo */
    MODEL_MEASUREMENTS,   /* a row for each image */
    MODEL_CRITICS,
    MODEL_RULES,       /* one row */
    MODEL_ERROR_SCALE, /* one value: the logarithm of a factor on every image's sigma */
    MODEL_AMPLITUDES,
    MODEL_GALAXIES,
    MODEL_SHAPE_NOISE, /* one value, if there are galaxies: the spread of each component */
    MODEL_MAGNIFICATIONS,
    MODEL_DISPERSIONS,
    MODEL_TAILS, /* one value: the degrees of freedom of Student's t for positions */
    MODEL_CANDIDATES,
    MODEL_TABLES
};

enum {
    LENS_MAX_PARAMETERS = 4096,
    LENS_MAX_IMAGES = 100000,
    LENS_MAX_FAMILY = 256,
    LENS_MAX_PLANES = 256,
    LENS_MAX_CRITICS = 1024,
    LENS_MAX_GALAXIES = 100000,
    LENS_MAX_MEASURED = 4096, /* magnifications, dispersions or candidates */
    LENS_NAME_BYTES = 96,
};

/* Halos times images: one row of a batch cannot be split, so this bounds a slice. */
#define LENS_MAX_MODEL_PAIRS 1e7

/* Rays times planes, which bounds a row's memory; and a row's work in SIE pairs. */
#define LENS_MAX_CROSSINGS 4e5
#define LENS_MAX_ROW_WORK 5e9

/* How a halo that is in no group gets its size and strength. An NFW halo's mass is `m200` in solar
 * masses or, if that is 0, follows from r200, which is held in `cut`. */
enum lens_recipe {
    RECIPE_STATED = -1, /* or for an NFW halo with a concentration, from that and its mass */
    RECIPE_CONCENTRATION_RADIUS = -2,
    RECIPE_RADIUS_MASS = -3,
    RECIPE_MASS = -4, /* with the concentration of Dutton and Maccio (2014), as LENSTOOL has it */
    /* `m200` holds a point's mass in 1e12 solar masses, a sheet's g/cm^2, or a Sersic halo's
     * density at its effective radius in 1e8 solar masses per kpc^2. */
    RECIPE_AMOUNT = -5,
};

struct lens_model_halo {
    struct lens_halo halo;
    double concentration, m200;
    double group; /* the scaling relation that sets core, cut and v_disp, or an enum lens_recipe */
    double magnitude;
};

enum {
    HALO_CONCENTRATION = HALO_COLUMNS,
    HALO_M200,
    HALO_GROUP,
    HALO_MAGNITUDE,
    MODEL_HALO_COLUMNS
};

enum { GROUP_SIGMA, GROUP_CUT, GROUP_CORE, GROUP_SLOPE, GROUP_VDSLOPE, GROUP_MAG0, GROUP_COLUMNS };

/* A member's mass is exp(log_factor) times what its scaling relation gives. */
struct lens_amplitude {
    double halo, log_factor;
};

enum { AMPLITUDE_LOG_FACTOR = 1, AMPLITUDE_COLUMNS };

/* The images of a family are consecutive rows. */
struct lens_image {
    double family, x, y, sigma;
};

/* An image that is kept out of chi-squared. */
struct lens_candidate {
    double family, x, y;
};

#define LENS_MIN_SIGMA 1e-9
#define LENS_MAX_SIGMA 1e6

enum { IMAGE_SIGMA = 3, IMAGE_COLUMNS };

/* What else is known of an image. */
struct lens_measurement {
    double a, b, angle;        /* its shape or its error ellipse: arcsec and degrees */
    double flux;               /* in any unit; 0 if unknown */
    double weight;             /* of its position, in the source plane */
    double delay, delay_error; /* days after its family's first image; an error of 0 if unknown */
};

/* The critical line of redshift z crosses the segment of half-length `reach` through (x, y). */
struct lens_critic {
    double x, y, angle, reach, z;
};

enum { CRITIC_Z = 4, CRITIC_COLUMNS };

/* A weakly lensed galaxy, or `count` alike. With a response of 0, e is a distortion,
 * (a^2 - b^2) / (a^2 + b^2). Otherwise its mean is the response times the reduced shear. */
struct lens_galaxy {
    double x, y, e1, e2;
    double var1, var2; /* of the measurement */
    double z, response, count;
};

enum { GALAXY_Z = 6, GALAXY_COLUMNS = 9 };

struct lens_candle {
    double x, y, z, magnification, error;
};

enum { CANDLE_Z = 2, CANDLE_COLUMNS = 5 };

/* `scatter` is a share of the predicted dispersion, and adds to the error. */
struct lens_dispersion {
    double halo, dispersion, error, aperture, scatter;
};

/* How the measurements enter chi-squared. */
struct lens_rules {
    double forme;
    double flux_error, area_error; /* LENSTOOL's Dmag and sigamp */
    /* A family of one image is charged for its other images in this field, unless it is empty. */
    double xmin, xmax, ymin, ymax;
};

/* The halos at one redshift. Its scales are those of the model's stated cosmology. */
struct lens_plane {
    double z, kpc_per_arcsec, hubble_rate;
    struct lens_distance distance;
    int first_run, end_run, first_slot, end_slot;
};

struct lens_binding {
    double parameter, table, row, column;
};

enum lens_prior { PRIOR_UNIFORM = 1, PRIOR_GAUSSIAN = 3 };

struct lens_parameter {
    char name[LENS_NAME_BYTES];
    int prior;   /* enum lens_prior */
    double a, b; /* the ends, or the mean and the width */
};

struct lens_rows {
    double *values;
    int count, capacity;
};

struct lens_model {
    double z_lens;
    bool weighted; /* barycentres are weighted by magnification */
    struct lens_rows tables[MODEL_TABLES];
    struct lens_parameter *parameters;
    int parameter_count;
};

static inline int lens_model_columns(int table)
{
    return lens_schema_of(table)->column_count;
}

/* The least version of the protocol that has all of its tables. */
int lens_model_version(const struct lens_model *model);

/* The redshift of a halo's plane. */
double lens_model_halo_redshift(const struct lens_model *model, int halo);

/* The first binding of a parameter, or NULL. */
const struct lens_binding *lens_model_binding(const struct lens_model *model, int parameter);

/* The unit of the cell that a binding names. */
const char *lens_binding_unit(const struct lens_model *model, const struct lens_binding *binding);

/* Row 0 of an empty table may be NULL. */
static inline void *lens_model_row(const struct lens_model *model, int table, int row)
{
    double *first = model->tables[table].values;
    return row == 0 ? first : first + (size_t)row * lens_model_columns(table);
}

/* Each is false if out of memory. A zeroed model is empty. `rows` need not be aligned. */
bool lens_model_append(struct lens_model *model, int table, const void *rows, int count);
bool lens_model_add_parameter(struct lens_model *model, const struct lens_parameter *parameter);
void lens_model_clear(struct lens_model *model);

bool lens_parameter_check(const struct lens_parameter *parameter, struct fault *fault);

/* Checks the structure, and every value that no parameter can replace. */
bool lens_model_check(const struct lens_model *model, struct fault *fault);

#endif
