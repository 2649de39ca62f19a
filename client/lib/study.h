/* What the studies share: their rows of parameters, waiting, and percentiles.
 *
 * A study's rows are its samples, and then its central model if that gives the values. Functions
 * that return false have filled the study's error.
 */
#ifndef CLIENT_LIB_STUDY_H
#define CLIENT_LIB_STUDY_H

#include "client/lib/internal.h"

struct study {
    lensd_study given;
    lensd_client *client;
    const lensd_model *model, *sampled;
    const double *central; /* the given parameters, or a typical sample */
    int samples, rows;
    double progress, step; /* the share that is done, and that of the call under way */
    lensd_error *error;
    struct fault fault;
};

bool study_begin(struct study *study, lensd_client *client, const lensd_study *given,
                 lensd_error *error);

/* A study of one row alone. */
struct study study_of_row(const struct study *study, int row);
struct study study_of_centre(const struct study *study);

static inline const lensd_model *study_model(const struct study *study, int row)
{
    return row < study->samples ? study->sampled : study->model;
}

const double *study_parameters(const struct study *study, int row);

/* Both are always false. */
static inline bool study_refuse(const struct study *study)
{
    export_fault(&study->fault, study->error);
    return false;
}

#define study_fail(study, code, ...)                                                               \
    (fault_format(&(study)->fault, code, __VA_ARGS__), study_refuse(study))

/* Zeroed, or NULL. */
void *study_alloc(struct study *study, size_t count, size_t size);

/* Waits for a call, which may be NULL, and ends it. */
bool study_wait(struct study *study, lensd_call *call);

/* How many points may be traced at once, for all rows. */
int study_lot(const struct study *study);

/* rows x count rays. The flags are those of lensd_rays(). */
bool study_trace(struct study *study, const struct lens_sight *sights, int count, int flags,
                 lensd_ray *rays);

/* Replaces count x 2 places by their sources, for a study of one row. */
bool study_deflect(struct study *study, double z, int count, double *xy);

/* From a value for each row, which it reorders. Samples that are NaN are left out. */
lensd_interval study_interval(const struct study *study, double *values, bool is_magnification);

/* As lensd_predict(), for the source of several images that are not the model's. */
bool study_predict(struct study *study, const struct lens_sight *seen, int seen_count,
                   int search_size, lensd_counterpart *images, int *count);

/* Two more kinds of map, for finding lines. */
enum { STUDY_DETERMINANT = LENSD_TIME + 1, STUDY_TANGENTIAL };

bool study_map(struct study *study, const lensd_quantity_map *map);

/* Where such a map is negative, for a study of one row. */
struct outlines;
bool study_outline(struct study *study, int kind, double z, const struct lens_grid *grid,
                   struct outlines *outlines);

static inline double ray_determinant(const lensd_ray *ray)
{
    return ray->a11 * ray->a22 - ray->a12 * ray->a21;
}

static inline double ray_kappa(const lensd_ray *ray)
{
    return 1 - (ray->a11 + ray->a22) / 2;
}

static inline double ray_gamma(const lensd_ray *ray)
{
    return lens_norm(ray->a11 - ray->a22, ray->a12 + ray->a21) / 2;
}

#endif
