/* The memory in which one row of chi-squared is evaluated. */
#ifndef LENS_CHI2_WORKSPACE_H
#define LENS_CHI2_WORKSPACE_H

#include "lens/chi2/beam.h"
#include "lens/chi2/chi2.h"
#include "lens/chi2/point.h"
#include "lens/halos/table.h"

/* A family's common source, or just a redshift. */
struct lens_origin {
    double x, y;
    double focus;
    bool in_front;
};

/* What locating an item found, beside its rays. Its term says what these mean. */
struct lens_note {
    double at, slope;
};

struct lens_located {
    double xy[LENS_MOST_OWN_POINTS][2];
    struct lens_note note;
};

/* What is kept of each ray in each plane. Behind the first plane, a parameter moves the ray, so its
 * derivatives need the slopes of kappa, gamma1 and gamma2 along x and y. */
enum {
    PATH_X = FIELD_ROWS,
    PATH_Y,
    PATH_ALONG_X,
    PATH_ALONG_Y = PATH_ALONG_X + 3,
    PATH_ROWS = PATH_ALONG_Y + 3
};

#define LENS_SLOPE_STEP 1e-6 /* arcsec */

struct lens_workspace {
    struct lens_table table;
    float *outlines; /* with the table's stride */
    struct lens_distance *planes;
    struct lens_origin *origins;
    double *paths; /* planes x PATH_ROWS x point_stride */
    size_t point_stride;
    struct lens_point *ends;       /* each image's prediction */
    struct lens_metric *responses; /* the inverse Hessian of its cost */
    struct lens_note *notes;       /* by item */
    double *residuals, *variances;
    struct lens_image_result *images;
    double *moved; /* the parameters, with one of them stepped */
    size_t bytes;
};

LENS_FN int lens_predicted_point(const struct lens_resident *model, int image)
{
    return model->first_prediction + image;
}

LENS_FN int lens_point_count(const struct lens_resident *model, int method)
{
    return lens_predicted_point(model, lens_in_image_plane(method) ? model->image_count : 0);
}

/* Room for a vector to start at the last of `count`. It is an odd number of vectors, so that rows
 * do not compete for the same cache sets. */
LENS_FN int lens_stride_for(int count)
{
    return (count + 23) / 8 * 8 | 8;
}

LENS_FN double *lens_path_row(const struct lens_workspace *work, int plane, int row)
{
    return work->paths + ((size_t)plane * PATH_ROWS + row) * work->point_stride;
}

/* Takes an array from `memory`, which may be NULL if only the size is wanted. */
LENS_FN void *lens_carve(void *memory, size_t *used, size_t count, size_t size)
{
    void *array = memory ? (char *)memory + *used : NULL;
    *used += (count * size + 63) / 64 * 64;
    return array;
}

#define LENS_CARVE(memory, used, type, count) (type *)lens_carve(memory, used, count, sizeof(type))

LENS_FN struct lens_workspace lens_workspace_in(const struct lens_resident *model, void *memory)
{
    struct lens_workspace work;
    size_t images = (size_t)model->image_count, planes = (size_t)model->plane_count;
    size_t stride = (size_t)lens_stride_for(model->halo_count), *used = &work.bytes;
    work.bytes = 0;
    work.table.stride = (int)stride;
    work.point_stride = (size_t)lens_stride_for(lens_point_count(model, LENS_CHI2_IMAGE));
    work.table.values = LENS_CARVE(memory, used, double, stride *TABLE_ROWS);
    work.outlines = LENS_CARVE(memory, used, float, stride *OUTLINE_ROWS);
    work.planes = LENS_CARVE(memory, used, struct lens_distance, planes);
    work.origins = LENS_CARVE(memory, used, struct lens_origin, model->source_count);
    work.paths = LENS_CARVE(memory, used, double, work.point_stride *planes *PATH_ROWS);
    work.ends = LENS_CARVE(memory, used, struct lens_point, images);
    work.responses = LENS_CARVE(memory, used, struct lens_metric, images);
    work.notes = LENS_CARVE(memory, used, struct lens_note, model->item_count);
    work.residuals = LENS_CARVE(memory, used, double, model->residual_count);
    work.variances = LENS_CARVE(memory, used, double, images);
    work.images = LENS_CARVE(memory, used, struct lens_image_result, images);
    work.moved = LENS_CARVE(memory, used, double, model->parameter_count);
    return work;
}

/* The memory for the derivatives along some parameters at once, each in a lane. */
struct lens_lanes {
    int width;
    double *parameters; /* every array but `changes` has the lanes innermost */
    double *planes;     /* depth and focus */
    double *focuses;
    double *gains;   /* by which `changes` are to be multiplied */
    double *changes; /* of the fields: lanes x planes x FIELD_ROWS x point_stride */
    double *residuals;
    size_t bytes;
};

LENS_FN size_t lens_changes_of_lane(const struct lens_resident *model,
                                    const struct lens_workspace *work)
{
    return (size_t)model->plane_count * FIELD_ROWS * work->point_stride;
}

LENS_FN struct lens_lanes lens_lanes_in(const struct lens_resident *model,
                                        const struct lens_workspace *work, int width, void *memory)
{
    struct lens_lanes lanes;
    size_t size = width * sizeof(double), *used = &lanes.bytes;
    lanes.width = width;
    lanes.bytes = 0;
    lanes.parameters = (double *)lens_carve(memory, used, model->parameter_count, size);
    lanes.planes = (double *)lens_carve(memory, used, 2 * (size_t)model->plane_count, size);
    lanes.focuses = (double *)lens_carve(memory, used, model->source_count, size);
    lanes.gains = (double *)lens_carve(memory, used, 1, size);
    lanes.changes = (double *)lens_carve(memory, used, lens_changes_of_lane(model, work), size);
    lanes.residuals = (double *)lens_carve(memory, used, model->residual_count, size);
    return lanes;
}

#endif
