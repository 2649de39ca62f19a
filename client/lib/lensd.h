/* liblensd: the C client of the lensd strong-lensing service.
 *
 *     lensd_error error;
 *     lensd_client *client = lensd_connect(NULL, &error);
 *     lensd_model *model = lensd_model_read("input.par", NULL, &error);
 *     lensd_row row;
 *     if (!client || !model ||
 *         lensd_finish(lensd_chi2(client, model, NULL, NULL, 1, &row, NULL, &error), NULL, &error))
 *         fprintf(stderr, "%s\n", error.message);
 *
 * Units are arcsec, degrees and km/s. x runs west and y north of the model's reference.
 *
 * Errors. A function that can fail returns NULL or a code other than LENSD_OK, and then fills
 * `error`, which must not be NULL. Nothing here prints, exits or installs a signal handler.
 *
 * Options. Zero is the default of every member, and NULL that of the whole struct. Set `size` to
 * the struct's size, as LENSD_INIT does: later versions add members at the end.
 *
 * Threads. A model never changes, and may be shared. A client and its calls belong to one thread
 * at a time. After fork(), the child may go on using both: it gets a connection of its own.
 */
#ifndef LENSD_H
#define LENSD_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

/* lensd_map_options options = LENSD_INIT(lensd_map_options); */
#define LENSD_INIT(type)                                                                           \
    {                                                                                              \
        .size = sizeof(type)                                                                       \
    }

const char *lensd_version(void);

/* The size of a struct below, such as "lensd_row", or 0. Bindings check theirs against it. */
size_t lensd_sizeof(const char *type);

/* Frees memory that the library returned. */
void lensd_free(void *memory);

/* ---- Errors ---- */

enum {
    LENSD_PENDING = -1, /* from lensd_wait() only: not an error */
    LENSD_OK = 0,
    LENSD_MALFORMED = 1,
    LENSD_INVALID = 2,
    LENSD_LIMIT = 3,
    LENSD_UNSUPPORTED = 4,
    LENSD_UNKNOWN_MODEL = 5,
    LENSD_BUSY = 6, /* after retrying for ten times the timeout */
    LENSD_DEADLINE = 7,
    LENSD_CANCELLED = 8,
    LENSD_DENIED = 9,
    LENSD_DEVICE = 10,
    LENSD_MEMORY = 11,
    LENSD_TOLERANCE = 12,
    LENSD_UNREACHABLE = 13,
    LENSD_FILE = 14
};

typedef struct lensd_error {
    int code;
    char message[1024]; /* one line of UTF-8 that names the cause */
} lensd_error;

/* The code's name in the protocol, such as "busy". */
const char *lensd_error_name(int code);

/* ---- Models ---- */

typedef struct lensd_halo {
    double profile; /* docs/precision.md lists them, and what each makes of these columns */
    double x, y, ellipticity, angle;
    double core; /* the scale radius of an NFW halo */
    double cut, v_disp, gamma, kappa;
} lensd_halo;

typedef struct lensd_model lensd_model;

typedef struct lensd_read_options {
    size_t size;
    const char *best; /* a best.par, whose halos and redshifts replace the file's; none stay free */
    const char *images; /* a catalogue, in place of the file's multfile */
    double sigma;       /* of every image, in place of the file's */
    int halos_only;     /* read no images and no priors */
    void (*warn)(void *user, const char *message);
    void *user;
    const char *candidates; /* ids of images to keep out of chi-squared, between commas */
    /* Which columns of the catalogues to read, as in "z=zspec,mag=F814W" (docs/catalogues.md). */
    const char *columns;
    double z_lens; /* of the main plane, if there are several; by default that with the most mass */
    int without_redshifts; /* a catalogue of objects needs none, and three columns are id, RA and
                              Dec */
} lensd_read_options;

#define LENSD_FOLDER_MODEL "inputs/model.par"

/* Reads a LENSTOOL parameter file and the catalogues that it names. A fit's folder stands for the
 * LENSD_FOLDER_MODEL in it. */
lensd_model *lensd_model_read(const char *path, const lensd_read_options *options,
                              lensd_error *error);

/* Writes a first parameter file at `path`, which must be new, and returns its model. It is for the
 * options' `images`, `z_lens` and `sigma`, and a catalogue of members. */
lensd_model *lensd_model_start(const char *members, const char *path,
                               const lensd_read_options *options, lensd_error *error);

enum { LENSD_UNIFORM = 1, LENSD_GAUSSIAN = 3 };

typedef struct lensd_parameter {
    const char *name;
    const char *unit; /* ignored by lensd_model_new() */
    int prior;
    double a, b;   /* the ends, or the mean and the width */
    double stated; /* the value in the model's tables; ignored by lensd_model_new() */
} lensd_parameter;

/* A model's tables are rows of doubles. docs/protocol.md defines their columns. */
enum {
    LENSD_COSMOLOGY, /* one row of 6 */
    LENSD_HALOS,     /* 14: a lensd_halo, concentration, m200, group, magnitude */
    LENSD_GROUPS,    /* 6: sigma, cut, core, slope, vdslope, mag0 */
    LENSD_FAMILIES,  /* 1: the redshift */
    LENSD_IMAGES,    /* 4: family, x, y, sigma */
    LENSD_BINDINGS,  /* 4: parameter, table, row, column */
    LENSD_TABLES
};

/* These may each be empty. */
enum {
    LENSD_LENS_REDSHIFTS, /* 1 for each halo, if they lie in several planes */
    LENSD_MEASUREMENTS,   /* 7 for each image: a, b, angle, flux, weight, delay, its error */
    LENSD_CRITICS,        /* 5: x, y, angle, error, redshift */
    LENSD_RULES,          /* one row of 7: forme, Dmag, sigamp, and the field of lone images */
    LENSD_MORE_TABLES
};

/* What a model is made of. Here `forme` has no default: 0 is the source method. */
typedef struct lensd_model_parts {
    size_t size;
    const double *tables[LENSD_TABLES];
    int rows[LENSD_TABLES];
    const lensd_parameter *parameters;
    int parameter_count;
    int forme;
    double z_lens;
    double field[4]; /* xmin, xmax, ymin, ymax */
    int has_reference;
    double ra, dec;
    const double *more_tables[LENSD_MORE_TABLES]; /* in bindings, they count on from LENSD_TABLES */
    int more_rows[LENSD_MORE_TABLES];
    /* For lensd_model_new() only. Each may be NULL. The ids of candidates follow the images'. */
    const char *const *halo_labels, *const *image_ids;
    /* The rest is ignored by lensd_model_new(). */
    int planes;
    double z_front;         /* of the nearest plane */
    int degrees_of_freedom; /* constraints, less free parameters and unread priors */
    int unread_priors;      /* in a file that was read with `best` or `halos_only` */
    /* For lensd_model_new() only: the tables that follow `more_tables`. */
    const double *const *later_tables;
    const int *later_rows;
    int later_count;
} lensd_model_parts;

typedef struct lensd_column {
    const char *name, *unit;
    const char *label; /* in bayes.dat; NULL if it cannot be free */
    double low, high;
} lensd_column;

/* Tables count from 0, as in bindings. NULL past the last. */
const char *lensd_table_name(int table);

/* 0 past the last column. A halo's labels and units depend on its profile; -1 stands for any. */
int lensd_table_column(int table, int column, double profile, lensd_column *description);

/* Builds a model in code, from a copy of its parts. */
lensd_model *lensd_model_new(const lensd_model_parts *parts, lensd_error *error);
void lensd_model_destroy(lensd_model *model);

/* These point into the model. The hash is the daemon's name for it. Candidates count on from the
 * last image. */
const lensd_model_parts *lensd_model_describe(const lensd_model *model);
const char *lensd_model_hash(const lensd_model *model);
const char *lensd_model_image_id(const lensd_model *model, int image);
const char *lensd_model_family_name(const lensd_model *model, int image);
const char *lensd_model_halo_label(const lensd_model *model, int halo);
const double *lensd_model_table(const lensd_model *model, int table, int *rows);

/* Fills parameter_count x 2: the range in which each can be physical, whatever the others are. */
void lensd_model_ranges(const lensd_model *model, double *ranges);

/* If its file gave a parameter's prior in kpc, how many are an arcsec; and otherwise 0. */
double lensd_model_prior_kpc(const lensd_model *model, int parameter);

/* What LENSD_BY_FORME means for this model: LENSD_IMAGE or LENSD_SOURCE. */
int lensd_model_method(const lensd_model *model);

/* Whether a path is one of the files that the model was read from, or that those name. */
int lensd_model_has_input(const lensd_model *model, const char *path);

/* The full path of one of those files, the parameter file first; NULL past the last. */
const char *lensd_model_input(const lensd_model *model, int index);

/* In these, NULL for `parameters` means the stated values. */

/* Fills rows[LENSD_HALOS] halos, with scaling relations applied. Those of several planes must not
 * simply be summed: see lensd_rays(). */
int lensd_model_halos(const lensd_model *model, const double *parameters, lensd_halo *halos,
                      lensd_error *error);

/* D_LS / D_OS of a source at redshift z. Several planes have none. */
int lensd_model_efficiency(const lensd_model *model, const double *parameters, double z,
                           double *efficiency, lensd_error *error);
int lensd_model_write_best(const lensd_model *model, const double *parameters, double chi2,
                           const char *path, lensd_error *error);

/* At z_lens. */
double lensd_model_kpc_per_arcsec(const lensd_model *model, const double *parameters);

typedef struct lensd_write_options {
    size_t size;
    const double *parameters;
    const lensd_parameter *priors;     /* in place of the model's; only prior, a and b are read */
    int as_best;                       /* a best.par: all halos one by one, and nothing free */
    const double *chi2, *log_evidence; /* for the remarks at its top */
} lensd_write_options;

/* A parameter file that reads back the same, with its catalogues beside it. */
int lensd_model_write(const lensd_model *model, const char *path,
                      const lensd_write_options *options, lensd_error *error);

/* A row of a catalogue of RA, Dec and redshift. */
typedef struct lensd_object {
    const char *id;
    double x, y;
    double z; /* NaN if the row has none */
    int line;
} lensd_object;

/* One block, which lensd_free() frees. Of the options, `warn`, `user` and `columns` are used. */
lensd_object *lensd_objects_read(const lensd_model *model, const char *path,
                                 const lensd_read_options *options, int *count, lensd_error *error);

/* The same with the rest of the file, as text. A table without a header has no such columns. */
typedef struct lensd_catalogue {
    lensd_object *objects;
    int rows, columns;
    const char **names, **units; /* a unit may be empty */
    const char **cells;          /* rows x columns */
    int sources[4];              /* the columns of id, x, y and z, or -1 */
} lensd_catalogue;

lensd_catalogue *lensd_catalogue_read(const lensd_model *model, const char *path,
                                      const lensd_read_options *options, lensd_error *error);

/* bayes.dat, as rows x parameter_count values. Free both arrays with lensd_free(). */
int lensd_bayes_read(const lensd_model *model, const char *path, double **parameters, double **chi2,
                     int *rows, lensd_error *error);
int lensd_bayes_write(const lensd_model *model, const char *path, const double *parameters,
                      const double *chi2, const double *log_likelihood, int rows,
                      lensd_error *error);

/* The whole model as bytes, for another process. Free them with lensd_free(). */
void *lensd_model_save(const lensd_model *model, size_t *size, lensd_error *error);
lensd_model *lensd_model_restore(const void *bytes, size_t size, lensd_error *error);

/* ---- Clients ---- */

typedef struct lensd_client lensd_client;

typedef struct lensd_client_options {
    size_t size;
    /* By default $LENSD_ENDPOINT, else the system service, else a private daemon that lasts as
     * long as this client. */
    const char *endpoint;
    const char *name; /* shown in the daemon's status */
    /* For CURVE over TCP: the files of our secret key and of the daemon's public one. By default
     * $LENSD_KEY and $LENSD_SERVER_KEY. */
    const char *key, *server_key;
    /* Seconds of silence after which calls fail; a working daemon is never silent. By default 30,
     * which outlasts a restart, or 2 if nothing has ever accepted our connection. */
    double timeout;
    double deadline; /* seconds that any one call may take; by default unlimited */
} lensd_client_options;

/* An endpoint that does not answer is found out by the first call, not here. */
lensd_client *lensd_connect(const lensd_client_options *options, lensd_error *error);

/* End every call first. */
void lensd_disconnect(lensd_client *client);
const char *lensd_endpoint(const lensd_client *client);
int lensd_is_private(const lensd_client *client);

/* Writes NAME.key, for its owner only, and NAME.pub. It overwrites neither. */
int lensd_keygen(const char *name, lensd_error *error);

/* ---- Calls ----
 *
 * Each request below starts a call and returns at once; any number may be under way. They all
 * advance while you wait for any of them. The library reconnects, reloads models, resends, and
 * backs off when the daemon is busy. Every array that a call was given, and its model, must stay
 * valid until the call is ended.
 */

typedef struct lensd_call lensd_call;

typedef struct lensd_report {
    double progress;            /* from 0 to 1 */
    double compute_seconds;     /* in the engine, without queueing or transfer */
    double recomputed_fraction; /* of a map's pixels, in double precision */
    char device[16];
    int method; /* that a map used: the tree gives way to the direct sum where that is faster */
    int reserved[15];
} lensd_report;

/* LENSD_OK, LENSD_PENDING if `seconds` passed or a signal came, or an error. Negative seconds mean
 * no limit. `report` may be NULL. */
int lensd_wait(lensd_call *call, double seconds, lensd_report *report, lensd_error *error);

/* Frees a call, and cancels it if it is unfinished. */
void lensd_end(lensd_call *call);

/* Waits, and ends. For a NULL call it returns the code already in `error`. */
int lensd_finish(lensd_call *call, lensd_report *report, lensd_error *error);

lensd_call *lensd_ping(lensd_client *client, lensd_error *error);

/* *json receives one JSON object. Free it with lensd_free(). */
lensd_call *lensd_status(lensd_client *client, char **json, lensd_error *error);

/* Ends the work of the client that has this number in the status, and refuses its later requests.
 * It is for root, the daemon's account and that client's own user, over a local socket. */
lensd_call *lensd_cancel_client(lensd_client *client, unsigned long long number,
                                lensd_error *error);

enum { LENSD_MIXED, LENSD_DOUBLE, LENSD_SINGLE };
enum { LENSD_DIRECT, LENSD_TREE };

/* A rectangle of a map. Its arrays are valid during the callback only. */
typedef struct lensd_band {
    int row, rows, column, columns;
    const void *values;        /* planes x rows x columns */
    const unsigned char *mask; /* rows x columns, or NULL */
} lensd_band;

typedef struct lensd_map_options {
    size_t size;
    int nx, ny;      /* points; by default 1024 */
    double field[4]; /* point i lies at xmin + i (xmax - xmin) / (nx - 1) */
    int precision;
    int method;
    double tolerance;   /* of the tree; by default 1e-5 arcsec */
    int paper_criteria; /* only the paper's four tests choose what to recompute */
    /* The rest is for lensd_gradient() only. */
    const double *efficiencies; /* of the sources that mixed precision must serve; by default 1 */
    int efficiency_count;
    int derivatives; /* five planes: the gradient, kappa, gamma1 and gamma2 */
    int as_float;    /* floats, not doubles */
    int want_mask;
    /* Receives the bands in order, each once. Anything but 0 cancels the call. It must not use the
     * client. */
    int (*on_band)(void *user, const lensd_band *band);
    void *user;
    /* Like paper_criteria, with our test of the singular value added. With neither, that test alone
     * is made, against a bound on the kernels' own error. */
    int all_criteria;
} lensd_map_options;

/* The gradient of the potential on a grid. `values` (planes x ny x nx) and `mask` (ny x nx, 1 where
 * double precision was used) may each be NULL: with on_band, no map need ever be held whole. */
lensd_call *lensd_gradient(lensd_client *client, const lensd_halo *halos, int halo_count,
                           const lensd_map_options *options, void *values, unsigned char *mask,
                           lensd_error *error);

/* The gradient at count x 2 coordinates, as count x 2 values, or count x 5 with derivatives. Mixed
 * precision means double here. */
lensd_call *lensd_points(lensd_client *client, const lensd_halo *halos, int halo_count,
                         const double *xy, int count, int precision, int derivatives,
                         double *values, lensd_error *error);

enum { LENSD_MAX_FOUND = 1024 };

typedef struct lensd_found {
    double x, y, magnification;
} lensd_found;

/* All images of a source, the brightest first. `images` has room for LENSD_MAX_FOUND. Of `search`,
 * the size and the field are used; with no field, the whole sky is searched. */
lensd_call *lensd_images(lensd_client *client, const lensd_halo *halos, int halo_count, double x,
                         double y, double efficiency, const lensd_map_options *search,
                         lensd_found *images, int *count, lensd_error *error);

/* The same for a source at redshift z, through all the planes of a model. */
lensd_call *lensd_model_images(lensd_client *client, const lensd_model *model,
                               const double *parameters, double x, double y, double z,
                               const lensd_map_options *search, lensd_found *images, int *count,
                               lensd_error *error);

typedef struct lensd_ray {
    double x, y;               /* its source */
    double a11, a12, a21, a22; /* the Jacobian of that */
    double potential;          /* each plane's times its efficiency, summed; arcsec^2 */
    double days;               /* its arrival, after an unlensed ray from the same source */
} lensd_ray;

enum { LENSD_MAX_POINTS = 1 << 17 };
enum { LENSD_TIMED = 1, LENSD_OWN_POINTS = 2 };

/* Follows `count` rays through the model for each of `rows` vectors, into rows x count results.
 * `points` are x, y and the source's redshift; with LENSD_OWN_POINTS, each row has its own. A
 * redshift of 0 stands for the plane at z_lens alone, at an efficiency of 1. Without LENSD_TIMED,
 * the potential and the days are 0. */
lensd_call *lensd_rays(lensd_client *client, const lensd_model *model, const double *parameters,
                       int rows, const double *points, int count, int flags, lensd_ray *rays,
                       lensd_error *error);

enum {
    LENSD_BY_FORME,
    LENSD_IMAGE,
    LENSD_SOURCE,
    LENSD_GRID,
    LENSD_SMOOTH,
    LENSD_TENSOR,
    LENSD_JOINT
};

typedef struct lensd_chi2_options {
    size_t size;
    int method;
    int forbid_lost;               /* a lost image makes chi-squared infinite */
    const lensd_map_options *grid; /* for LENSD_GRID; with no field, the model's */
    /* Of LENSD_JOINT, LENSD_SMOOTH and LENSD_TENSOR, as a share of sigma; by default 0.03. For
     * LENSD_SOURCE it rounds the kink of |det A|, which by default stays. */
    double softening;
    int skip_front; /* a source in front of the lens adds nothing, and its row stays physical */
    int reserved;   /* in the padding of earlier versions, and so not read */
    /* Take many weakly lensed galaxies in a few hundred bins, which is far quicker and nearly the
     * same. lensd_sample() is only guided by those, and stays exact. */
    int binned;
} lensd_chi2_options;

enum { LENSD_ROW_OK, LENSD_ROW_PARAMETER, LENSD_ROW_HALO, LENSD_ROW_REDSHIFT, LENSD_ROW_LOST };

/* An unphysical row has a status, and an infinite chi-squared. */
typedef struct lensd_row {
    double chi2, log_likelihood, rms;
    double lost;   /* images that vanished in a fold */
    double shared; /* images that settled on the same prediction as another */
    double status;
} lensd_row;

enum { LENSD_IMAGE_LOST = 1, LENSD_IMAGE_SHARED = 2, LENSD_IMAGE_IN_FRONT = 4 };

typedef struct lensd_prediction {
    double x, y;          /* for source and tensor, the image's own source */
    double dx, dy;        /* less the observed position, or for those the common source */
    double magnification; /* signed; 0 for a lost image */
    double miss;          /* of a lost or a smooth prediction, in the source plane */
    double sigma, chi2;
    double flags;
} lensd_prediction;

/* Chi-squared of rows x parameter_count values; NULL for one row of the stated values. `results`
 * receives a row each, and `predictions`, unless it is NULL, rows x images. */
lensd_call *lensd_chi2(lensd_client *client, const lensd_model *model,
                       const lensd_chi2_options *options, const double *parameters, int rows,
                       lensd_row *results, lensd_prediction *predictions, lensd_error *error);

/* How many residuals a row has. Chi-squared is the sum of their squares. */
int lensd_model_residual_count(const lensd_model *model);

/* The same as lensd_chi2(), with derivatives by the free parameters. Either array may be NULL.
 * `gradients` receives rows x 2 x parameter_count: those of chi-squared, then those of ln L.
 * `jacobians` receives rows x (1 + parameter_count) x residuals: the residuals, then their
 * derivatives by each parameter. A row with no finite chi-squared has zeros. */
lensd_call *lensd_chi2_derivatives(lensd_client *client, const lensd_model *model,
                                   const lensd_chi2_options *options, const double *parameters,
                                   int rows, lensd_row *results, lensd_prediction *predictions,
                                   double *gradients, double *jacobians, lensd_error *error);

/* Scores a few samples of a chain again. LENSD_INVALID, with the reason, if they do not have the
 * chi-squared that it records for them. */
int lensd_chain_check(lensd_client *client, const lensd_model *model, const double *parameters,
                      const double *chi2, int rows, lensd_error *error);

/* ---- Chains ----
 *
 * The daemon moves many chains through whole trajectories or descents in one call. docs/protocol.md
 * defines the options, and the layout of `coordinates`, `chains` and `results`.
 */

typedef struct lensd_sample_options {
    size_t size; /* sizeof(lensd_sample_options) */
    int draws;   /* of each chain */
    int retries; /* of a trajectory that strays, each at a third of the step */
    double length;
    int features, shifted; /* of the coordinates' valley */
    int tilted; /* the coordinates end with a correction to the gradient of binned ln L */
} lensd_sample_options;

/* Hamiltonian Monte Carlo. `chains` is count x (parameter_count + 2), and `results` receives
 * count x draws x (parameter_count + 5). */
lensd_call *lensd_sample(lensd_client *client, const lensd_model *model,
                         const lensd_chi2_options *chi2, const lensd_sample_options *options,
                         const double *coordinates, const double *chains, int count,
                         double *results, lensd_error *error);

typedef struct lensd_descend_options {
    size_t size; /* sizeof(lensd_descend_options) */
    int steps;
    int flat;      /* seek the peak of the parameters' density, and not of the units' */
    int curvature; /* return it too */
    double tolerance;
} lensd_descend_options;

/* Least squares. For n parameters, `chains` is count x (n + 1), and `results` receives
 * count x (2 n + 2), or with the curvature, count x (2 n + 2 + n n). */
lensd_call *lensd_descend(lensd_client *client, const lensd_model *model,
                          const lensd_chi2_options *chi2, const lensd_descend_options *options,
                          const double *axes, const double *chains, int count, double *results,
                          lensd_error *error);

typedef struct lensd_solve_options {
    size_t size; /* sizeof(lensd_solve_options) */
    int steps;
    int left_out; /* also return what each image adds to the least chi-squared */
    double tolerance;
    int tilted; /* as for lensd_sample() */
} lensd_solve_options;

/* Least squares for many parameters, with the widths of their priors chosen chain by chain. For n
 * parameters, `chains` is count x (2 n + 1), and `results` receives count x (n + 4), or with
 * left_out, count x (n + 4 + images). */
lensd_call *lensd_solve(lensd_client *client, const lensd_model *model,
                        const lensd_chi2_options *chi2, const lensd_solve_options *options,
                        const double *axes, const double *chains, int count, double *results,
                        lensd_error *error);

/* ---- Studies ----
 *
 * These give a paper's numbers, for one model or over a chain. Each makes many calls, and returns
 * when it is done.
 */

typedef struct lensd_study {
    size_t size;
    const lensd_model *model;
    const double *parameters;
    /* With samples, a result has an interval. Its value is then their median, unless `parameters`
     * or `sampled_model` is given: then it is that of `model`. */
    const double *samples;
    int sample_count;
    const lensd_model *sampled_model; /* that the samples belong to; by default `model` */
    /* Called every tenth of a second or sooner. Anything but 0 cancels the study. */
    int (*on_progress)(void *user, double share);
    void *user;
    lensd_report *report; /* may be NULL */
} lensd_study;

/* The ends are the 16th and 84th percentiles, or with no samples the value itself. A magnification
 * has the percentiles of its size, and the sign that most samples give it. */
typedef struct lensd_interval {
    double value, low, high;
} lensd_interval;

typedef struct lensd_magnified {
    lensd_interval magnification, kappa, gamma;
} lensd_magnified;

/* `points` are count x (x, y, redshift). */
int lensd_magnify(lensd_client *client, const lensd_study *study, const double *points, int count,
                  lensd_magnified *results, lensd_error *error);

/* The projected mass of the plane at z_lens within circles, in solar masses. */
int lensd_mass(lensd_client *client, const lensd_study *study, double x, double y,
               const double *radii, int count, int in_kpc, lensd_interval *masses,
               lensd_error *error);

/* sqrt(area / pi) of the tangential critical line around `centre`, or if that is NULL of the
 * largest, in arcsec; 0 if none is found. */
int lensd_einstein_radius(lensd_client *client, const lensd_study *study, const double *centre,
                          double z, lensd_interval *radius, lensd_error *error);

typedef struct lensd_counterpart {
    lensd_interval x, y, magnification;
    lensd_interval days; /* after the first to arrive */
    double kind;         /* 0 a minimum of the arrival time, 1 a saddle, 2 a maximum */
    double observed;     /* the index of the image or the candidate that it is, or -1 */
    double share;        /* of the samples in which it was found again */
    double z;
} lensd_counterpart;

/* All images of the source of `point` (x, y, redshift), or if that is NULL, of one of the model's
 * families. The brightest come first. `images` has room for LENSD_MAX_FOUND. */
int lensd_predict(lensd_client *client, const lensd_study *study, const double *point, int family,
                  lensd_counterpart *images, int *count, lensd_error *error);

enum {
    LENSD_KAPPA,
    LENSD_GAMMA,
    LENSD_MAGNIFICATION,
    LENSD_DEFLECTION, /* two planes, along x and y; arcsec */
    LENSD_POTENTIAL,  /* times the efficiency; arcsec^2 */
    LENSD_MASS,       /* solar masses in each pixel, of the plane at z_lens */
    LENSD_TIME        /* the days of a lensd_ray */
};

typedef struct lensd_quantity_map {
    size_t size;
    int kind;
    double z; /* of the source; 0 for an efficiency of 1 */
    int nx, ny;
    double field[4];
    int direct; /* sum every halo at every pixel, and use no tree */
    /* For pixels that are not those of `field`: fills x and y of each in a band, and returns 0. */
    int (*place)(void *user, const lensd_band *band, double *xy);
    double pixel_area; /* of those, in arcsec^2 */
    /* Receives doubles: the kind's planes, and with samples those of the low and the high ends. */
    int (*on_band)(void *user, const lensd_band *band);
    void *user;
} lensd_quantity_map;

/* An image of the sky in a FITS file, whose name may end with an extension: [2] or [SCI,2]. Of the
 * options, `warn` and `user` are used. */
typedef struct lensd_image lensd_image;
lensd_image *lensd_image_open(const lensd_model *model, const char *path,
                              const lensd_read_options *options, lensd_error *error);
void lensd_image_close(lensd_image *image);

typedef struct lensd_pixels {
    int nx, ny;
    double field[4];    /* the box around them */
    double steps[2][2]; /* at the middle, along each pixel axis: the change of x and y */
} lensd_pixels;

const lensd_pixels *lensd_image_pixels(const lensd_image *image);

/* A map's `place`, if its `user` is the image. */
int lensd_image_place(void *image, const lensd_band *band, double *xy);

#define LENSD_FLEXIBLE_REMARK "away from the multiple images, the added field is only its prior"

/* A map's FITS cards of 80 characters, end to end: its model, and its coordinates, which are those
 * of `like` unless that is NULL. With an nx of 0 it has none. Free them with lensd_free(). */
char *lensd_map_header(const lensd_study *study, const lensd_quantity_map *map,
                       const lensd_image *like, lensd_error *error);

/* It holds at most about 300 MB, whatever the size and the samples. */
int lensd_map(lensd_client *client, const lensd_study *study, const lensd_quantity_map *map,
              lensd_error *error);

typedef struct lensd_vertex {
    double line;   /* its number */
    double closed; /* 0 for a line that leaves the field */
    double x, y, caustic_x, caustic_y;
} lensd_vertex;

/* The critical lines and caustics of the best model, or of a typical sample. Of `map`, z, nx, ny
 * and field are used. Free the vertices with lensd_free(). */
int lensd_critical_lines(lensd_client *client, const lensd_study *study,
                         const lensd_quantity_map *map, lensd_vertex **vertices, int *count,
                         lensd_error *error);

/* The geometric redshift of a family of images, from 1.02 times that of the lens to 20. */
typedef struct lensd_redshift {
    char id[32];
    int image_count; /* with 1, only the counterparts are filled */
    int first_counterpart,
        counterpart_count; /* at `z`; or for one image, at each of 40 redshifts */
    lensd_interval z;      /* `high` is infinite if there is a lower limit */
    double lower_limit;    /* at 95%, if they allow the highest redshifts; or 0 */
    double chi2;           /* at its best, for 2 images - 3 degrees of freedom */
    double percentiles[99];
} lensd_redshift;

#define LENSD_CANDIDATE_SIGMA 0.5

/* Images are grouped by their ids. `sigma` is their error, or 0 for that of the model's images, or
 * with none, for LENSD_CANDIDATE_SIGMA. Counterparts are the unobserved images in the central
 * model. Free both arrays with lensd_free(). */
int lensd_redshifts(lensd_client *client, const lensd_study *study, const lensd_object *images,
                    int count, double sigma, lensd_redshift **families, int *family_count,
                    lensd_counterpart **counterparts, lensd_error *error);

typedef struct lensd_area_options {
    size_t size;
    double z; /* of the areas; it may be 0 with a range */
    const double *magnifications;
    int count;
    int nx, ny;        /* points; by default 1024 */
    double field[4];   /* by default the box around the mask, or the model's */
    double z_range[2]; /* of the volumes */
    const char *mask; /* a DS9 region file, or a FITS image that is 0 outside: where images count */
    void (*warn)(void *user, const char *message);
    void *user;
} lensd_area_options;

/* Of the sources whose brightest image exceeds a magnification, and summed over all such images. */
typedef struct lensd_area {
    lensd_interval area, summed_area;     /* arcsec^2 in the source plane */
    lensd_interval volume, summed_volume; /* comoving Mpc^3 */
    double unresolved;                    /* the share that lies in bands narrower than a pixel */
    double reaches_edge;                  /* 1 if the field cuts some off, and there is no mask */
} lensd_area;

/* Fills an area for each magnification. */
int lensd_areas(lensd_client *client, const lensd_study *study, const lensd_area_options *options,
                lensd_area *areas, lensd_error *error);

typedef struct lensd_delens_options {
    size_t size;
    double z;
    const char *region; /* as a mask of lensd_area_options; by default the whole image */
    double pixel;       /* of the source, in arcsec; by default the mean of the image's there */
    int relens;         /* also send the source back through the lens */
    void (*warn)(void *user, const char *message);
    void *user;
} lensd_delens_options;

typedef struct lensd_picture {
    int nx, ny;
    double field[4];
    double *values; /* ny x nx: surface brightness, in the units of the image's own pixels */
} lensd_picture;

/* The pictures and the images are those of the central model. */
typedef struct lensd_delensed {
    lensd_picture source, relensed;
    double *coverage;             /* of the source's pixels: how many images show each */
    lensd_interval magnification; /* image_flux over source_flux; unless by_light, by area */
    double area_magnification, image_flux, source_flux;
    double pixel_ratio;        /* the area of a pixel of the source, over one of the image */
    double centre[2];          /* of the source's light */
    lensd_counterpart *images; /* of a point near that */
    int image_count, by_light;
    int left_out;  /* pixels that are magnified under 0.02 times */
    char unit[76]; /* the image's BUNIT */
} lensd_delensed;

/* Takes an arc to the source plane. It reads only the part of the image that the region needs. */
lensd_delensed *lensd_delens(lensd_client *client, const lensd_study *study,
                             const lensd_image *image, const lensd_delens_options *options,
                             lensd_error *error);
void lensd_delensed_destroy(lensd_delensed *delensed);

/* LENSTOOL's chires.dat. */
int lensd_write_chires(lensd_client *client, const lensd_study *study,
                       const lensd_chi2_options *options, const char *path, lensd_error *error);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif
