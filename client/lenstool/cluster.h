/* A model with what only clients care about: its place on the sky, its field, and its names.
 * This is the way in to LENSTOOL's files; docs/files.md describes them.
 */
#ifndef CLIENT_LENSTOOL_CLUSTER_H
#define CLIENT_LENSTOOL_CLUSTER_H

#include "client/lenstool/list.h"
#include "client/lenstool/sky.h"
#include "lens/model/resident.h"

enum { CLUSTER_ID_BYTES = 32, CLUSTER_MAX_FILE = 256 << 20 };

struct image_label {
    char id[CLUSTER_ID_BYTES], family[CLUSTER_ID_BYTES];
};

struct cluster {
    struct lens_model model;
    struct image_label *labels;   /* one for each image, and then for each candidate */
    struct par_list halo_labels;  /* CLUSTER_ID_BYTES for each halo, or none at all */
    struct par_list prior_scales; /* by parameter: arcsec to a unit of its prior, as it was given */
    struct sky_point reference;
    double field[4]; /* xmin, xmax, ymin, ymax */
    int forme;
    int unread_priors;      /* that the file has, but that a best.par or halos_only left out */
    struct par_list inputs; /* the files that it came from */
};

struct cluster_options {
    const char *best;   /* a best.par, whose halos and redshifts replace the file's */
    const char *images; /* a catalogue, in place of multfile */
    double sigma;       /* in place of sigposArcsec; 0 for the file's */
    bool halos_only;    /* read no images and no priors */
    void (*warn)(void *user, const char *message);
    void *user;
    struct par_list *inputs; /* receives each file's identity; may be NULL */
    const char *candidates;  /* ids, beside those that the file names; may be NULL */
    struct tally *tally;     /* may be NULL */
    const char *columns;     /* a naming, for the catalogues that have such columns; may be NULL */
    double z_lens;           /* of the main plane; 0 for the file's */
    bool keeps_columns;
};

/* Keeps one fault on every line of a long file from burying the rest. */
struct tally {
    struct {
        const char *format;
        int count;
        char last[1024];
    } kinds[24];
    unsigned columns_found; /* a bit for each name in the options' columns */
};

/* Fills a zeroed cluster. Clear it whether or not this succeeds. */
bool cluster_read(struct cluster *cluster, const char *path, const struct cluster_options *given,
                  struct fault *fault);
void cluster_clear(struct cluster *cluster);

void cluster_warn(const struct cluster_options *options, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Says how many warnings the tally held back. */
void cluster_warn_of_rest(const struct cluster_options *options);

void cluster_note_input(const struct cluster_options *options, const char *path);
bool cluster_has_input(const struct cluster *cluster, const char *path);

/* The full path of one; NULL past the last. */
const char *cluster_input(const struct cluster *cluster, int index);

bool cluster_add_halo_label(struct cluster *cluster, const char *label, struct fault *fault);

/* "" if it has none. */
const char *cluster_halo_label(const struct cluster *cluster, int halo);

/* The redshift of the nearest plane. */
double cluster_front(const struct cluster *cluster);

static inline int cluster_label_count(const struct cluster *cluster)
{
    return cluster->model.tables[MODEL_IMAGES].count +
           cluster->model.tables[MODEL_CANDIDATES].count;
}

/* Constraints less free parameters. */
static inline int cluster_degrees_of_freedom(const struct cluster *cluster,
                                             const struct lens_resident *model)
{
    return model->constraint_count - model->parameter_count - cluster->unread_priors;
}

/* Whether an id names a family, or one of its images, given the family's name and one of its ids.
 */
enum { MATCHES_NOT, MATCHES_IMAGE, MATCHES_FAMILY };
int cluster_id_matches(const char *id, const char *family, const char *image);

/* The family that an id names, as a family or as one of its images; -1 for none. */
int cluster_find_family(const struct cluster *cluster, const char *id);

/* An image's id without its last character, and then without a final full stop. */
void cluster_family_name(const char *id, char name[CLUSTER_ID_BYTES]);

bool cluster_same_family(const char *id, const char *other);

struct prior {
    int kind; /* 0 for fixed, or enum lens_prior */
    double a, b;
    int line; /* 0 if none was given */
};

/* Adds a free parameter, with its ends multiplied by `scale`, and then binds it to cells. */
bool cluster_add_parameter(struct cluster *cluster, const char *name, struct prior prior,
                           double scale, struct fault *fault);
bool cluster_bind_last(struct cluster *cluster, int table, int row, int column,
                       struct fault *fault);

/* A chain: rows of the model's parameters, and the chi-squared recorded with each. */
struct samples {
    double *parameters, *chi2; /* the caller frees both */
    int rows;
};

bool bayes_read(const struct cluster *cluster, const char *path, struct samples *samples,
                struct fault *fault);
bool bayes_write(const struct cluster *cluster, const char *path, const struct samples *samples,
                 const double *log_likelihoods, struct fault *fault);

#endif
