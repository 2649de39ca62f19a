/* A model compiled for evaluation: one block of memory, which a device can hold as it is, and the
 * functions that turn a vector of parameters into halos and efficiencies.
 */
#ifndef LENS_MODEL_RESIDENT_H
#define LENS_MODEL_RESIDENT_H

#include "lens/maps/map.h"
#include "lens/model/recipes.h"
#include "lens/terms/item.h"

enum { RUN_LOOSE = -2, RUN_FIXED = -1 };

/* Halos are given slots in an order that keeps together those of one plane, one kind, and one way
 * of changing. */
struct lens_run {
    int plane, kind;
    int group; /* whose sigma, cut and slopes alone change them; or RUN_FIXED, or RUN_LOOSE */
    int begin, end;
    int members; /* how many of them are in a group */
};

/* Some slots of a run that one parameter changes. */
struct lens_touch {
    int run, begin, end;
};

/* What is known of a free parameter. */
struct lens_freedom {
    double low, high; /* its prior's ends, or five widths */
    int first_touch, end_touch;
};

/* The errors of an image's position, over its sigma. */
struct lens_error_shape {
    double wide, cosine, sine;  /* the error along an angle; that across it is the inverse */
    struct lens_metric weights; /* the same as an inverse covariance */
    double factor;              /* on sigma, from the image's weight */
};

struct lens_resident {
    uint64_t serial;
    void *block; /* every array below lies in it */
    size_t bytes;
    /* The cells of the model's tables, end to end, and for each its parameter. */
    const double *cells;
    const int *drivers; /* -1 for a fixed cell */
    int first_cell[MODEL_TABLES + 1];
    const struct lens_image *images;
    const struct lens_measurement *measurements; /* NULL if there are none */
    const struct lens_error_shape *error_shapes;
    const struct lens_critic *critics;
    const struct lens_plane *planes; /* the nearest first */
    const struct lens_run *runs;
    const struct lens_touch *touches;
    const struct lens_freedom *freedoms;
    /* By source: the families, and then the rows of other tables that have a redshift. */
    const int *redshift_cells;
    const double *fixed_focuses; /* NaN where it changes from row to row */
    const int *item_begin;       /* and one more */
    const struct lens_item *items;
    const int *family_begin; /* one more than there are families */
    /* A row keeps rays that start at the observed images, at the items' own points, and in the
     * image plane at the predictions. */
    const int *source_of_point;
    int first_prediction;
    const double *places; /* x and y of the last `placed_count` of the items' points */
    int placed_count, place_room;
    int source_count, item_count, item_room, point_room;
    int residual_count, constraint_count;
    int further_reads;       /* of the terms other than positions */
    int looks, search_count; /* of all items: see struct lens_survey */
    double normalisation;    /* likewise */
    const int *halo_of_slot, *plane_of_halo;
    const int *amplitude_cells; /* by halo; 0 for one that has none */
    int halo_count, family_count, image_count, critic_count, candidate_count, parameter_count;
    int plane_count, run_count, largest_family;
    struct lens_rules rules;
    struct lens_forme forme;
    double z_lens;
    double tails; /* 0 for Gaussian errors */
    double cost;  /* of all halos at one point, in SIE pairs */
    bool weighted, free_cosmology, free_errors;
    bool has_givens; /* some item reads the model directly */
};

/* Checks the model first. NULL on failure. */
struct lens_resident *lens_resident_new(const struct lens_model *source, struct fault *fault);
void lens_resident_destroy(struct lens_resident *model);

/* The same model, with its block copied to `block`. */
struct lens_resident lens_resident_moved(const struct lens_resident *model, void *block);

/* Fills model->halo_count halos. With no `parameters`, every cell has its stated value. */
bool lens_resident_halos(const struct lens_resident *model, const double *parameters,
                         struct lens_halo *halos, struct fault *fault);

/* A row of a table whose rows are of this type, as it is stated. */
#define LENS_ROW_OF(model, table, type, row)                                                       \
    ((const type *)((model)->cells + (model)->first_cell[table]) + (row))

/* The first point whose place is in `places`. */
LENS_FN int lens_first_placed(const struct lens_resident *model)
{
    return model->first_prediction - model->placed_count;
}

/* How many items need room for what they are given. */
LENS_FN int lens_given_items(const struct lens_resident *model)
{
    return model->has_givens ? model->item_count : 0;
}

LENS_FN int lens_family_size(const struct lens_resident *model, int family)
{
    return model->family_begin[family + 1] - model->family_begin[family];
}

LENS_FN const struct lens_candidate *lens_candidate_at(const struct lens_resident *model, int index)
{
    return LENS_ROW_OF(model, MODEL_CANDIDATES, struct lens_candidate, index);
}

/* Whether a family says that its source has no other image in the field. */
LENS_FN bool lens_is_lone(const struct lens_resident *model, int family)
{
    const struct lens_rules *rules = &model->rules;
    bool lone = lens_family_size(model, family) == 1 && rules->xmin < rules->xmax &&
                rules->ymin < rules->ymax;
    for (int i = 0; lone && i < model->candidate_count; i++)
        lone = lens_candidate_at(model, i)->family != family;
    return lone;
}

LENS_FN int lens_residual_of(const struct lens_resident *model, int image, int slot)
{
    return image * (model->measurements ? RESIDUALS_OF_MEASURED : RESIDUAL_EXTRA) + slot;
}

/* Whether the rays need their times, and so the potential. */
LENS_FN bool lens_is_timed(const struct lens_resident *model)
{
    return model->further_reads & READS_TIMES;
}

typedef const double *lens_vector;

LENS_FN double lens_cell(const struct lens_resident *model, lens_vector parameters, int cell)
{
    int driver = model->drivers[cell];
    return driver < 0 || !parameters ? model->cells[cell] : parameters[driver];
}

LENS_FN int lens_redshift_cell(const struct lens_resident *model, int source)
{
    return model->redshift_cells[source];
}

LENS_FN double lens_row_redshift(const struct lens_resident *model, const double *parameters,
                                 int source)
{
    return lens_cell(model, parameters, lens_redshift_cell(model, source));
}

/* Whether a source counts even when it is in front of the lens. */
LENS_FN bool lens_may_be_in_front(const struct lens_resident *model, int source)
{
    const int *first = model->first_cell + MODEL_GALAXIES;
    return model->redshift_cells[source] >= first[0] && model->redshift_cells[source] < first[1];
}

LENS_FN int lens_sigma_cell(const struct lens_resident *model, int image)
{
    return model->first_cell[MODEL_IMAGES] + image * IMAGE_COLUMNS + IMAGE_SIGMA;
}

/* The cell with the logarithm of the factor on all errors of positions, or -1. */
LENS_FN int lens_error_scale_cell(const struct lens_resident *model)
{
    const int *first = model->first_cell + MODEL_ERROR_SCALE;
    return first[0] < first[1] ? first[0] : -1;
}

#include "lens/model/cells.h"

/* D_LS / D_OS of a source, or 0 if its redshift or the cosmology is unphysical. */
LENS_FN double lens_row_efficiency_at(const struct lens_resident *model, const double *parameters,
                                      double z)
{
    struct lens_cosmology cosmology = lens_row_cosmology(model, parameters);
    if (!(z > model->z_lens && z <= LENS_MAX_REDSHIFT) || !lens_cosmology_in_range(&cosmology))
        return 0;
    double k = lens_efficiency(&cosmology, lens_comoving(&cosmology, model->z_lens), z);
    return k > 0 && k <= LENS_MAX_EFFICIENCY ? k : 0;
}

LENS_FN double lens_row_efficiency(const struct lens_resident *model, const double *parameters,
                                   int family)
{
    return lens_row_efficiency_at(model, parameters, lens_row_redshift(model, parameters, family));
}

LENS_FN struct lens_distance lens_row_plane(const struct lens_resident *model,
                                            const double *parameters, int plane)
{
    if (!model->free_cosmology)
        return model->planes[plane].distance;
    struct lens_cosmology cosmology = lens_row_cosmology(model, parameters);
    return lens_distance_to(&cosmology, model->planes[plane].z);
}

/* NaN for a source that the universe never reaches, or that lies beyond its antipode. */
LENS_FN double lens_row_focus(const struct lens_resident *model, const double *parameters,
                              int source)
{
    if (!isnan(model->fixed_focuses[source]))
        return model->fixed_focuses[source];
    struct lens_cosmology cosmology = lens_row_cosmology(model, parameters);
    struct lens_distance distance =
        lens_distance_to(&cosmology, lens_row_redshift(model, parameters, source));
    return distance.depth > 0 ? distance.focus : NAN;
}

LENS_FN bool lens_is_behind(struct lens_distance plane, double focus)
{
    double efficiency = plane.depth * (plane.focus - focus);
    return efficiency > 0 && efficiency <= LENS_MAX_EFFICIENCY;
}

#endif
