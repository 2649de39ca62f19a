/* The memory in which one row of chi-squared is evaluated. */
#ifndef LENS_CHI2_WORKSPACE_H
#define LENS_CHI2_WORKSPACE_H

#include "lens/chi2/beam.h"
#include "lens/chi2/chi2.h"
#include "lens/chi2/goal.h"
#include "lens/halos/table.h"

/* A family's common source, or just a redshift. */
struct lens_origin {
    double x, y;
    double focus;
    bool in_front;
};

/* What locating an item found, beside its rays. Its term says what these mean. An item that
 * is given something keeps its normalisation in `at`. */
struct lens_note {
    double at, slope;
};

struct lens_located {
    double xy[LENS_MOST_OWN_POINTS][2];
    struct lens_note note;
};

/* Whether a ray to a source of this focus meets another plane after `plane`. */
LENS_FN bool lens_plane_follows(const struct lens_distance *planes, int count, int plane,
                                double focus)
{
    return plane + 1 < count && planes[plane + 1].focus > focus;
}

/* An image, and its family, during a descent of the joint method. */
struct lens_follower {
    struct lens_goal goal;
    double precision, weight; /* 1 / sigma^2, and that times its weight under heavy tails */
    struct lens_point at, best, trial; /* the latest look, that of the least cost, and the next */
    struct lens_metric hessians[2];    /* of the miss */
    struct lens_metric curvature;
    double damping;
    struct lens_response response;
    double miss_x, miss_y; /* as the last step foresaw it */
    double next_x, next_y, next_miss_x, next_miss_y;
};

struct lens_descent {
    double x, y;          /* the source */
    double cost;          /* of the best points */
    double result, kept;  /* the cost that the last step foresaw, and that of the result in hand */
    double radius;        /* of the trust region */
    double stride, moved; /* the lengths of the step from the best points, and of the last step */
    int looks, excursions;
    bool done;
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

struct lens_workspace {
    struct lens_table table;
    float *outlines; /* with the table's stride */
    struct lens_distance *planes;
    struct lens_origin *origins;
    double *paths; /* planes x PATH_ROWS x point_stride */
    size_t point_stride;
    struct beam *beams;      /* by point, in its source's plane */
    double *sigmas;          /* by image, as the method takes them */
    double *weights;         /* by image, on its source: see lens/chi2/tails.h */
    struct lens_point *ends; /* each image's prediction */
    struct lens_response *responses;
    struct lens_follower *followers;
    struct lens_descent *descents;
    struct lens_note *notes; /* by item */
    double *residuals, *variances;
    struct lens_image_result *images;
    size_t bytes;
};

LENS_SHARED int lens_predicted_point(const struct lens_resident *model, int image)
{
    return model->first_prediction + image;
}

LENS_SHARED int lens_point_count(const struct lens_resident *model, int method)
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
    work.beams = LENS_CARVE(memory, used, struct beam, work.point_stride);
    work.sigmas = LENS_CARVE(memory, used, double, images);
    work.weights = LENS_CARVE(memory, used, double, images);
    work.responses = LENS_CARVE(memory, used, struct lens_response, images);
    work.followers = LENS_CARVE(memory, used, struct lens_follower, images);
    work.descents = LENS_CARVE(memory, used, struct lens_descent, model->family_count);
    work.notes = LENS_CARVE(memory, used, struct lens_note, model->item_count);
    work.residuals = LENS_CARVE(memory, used, double, model->residual_count);
    work.variances = LENS_CARVE(memory, used, double, images);
    work.images = LENS_CARVE(memory, used, struct lens_image_result, images);
    return work;
}

/* The gradient is of two objectives: chi-squared, and the rest of -ln L. */
enum { OF_CHI2, OF_NORMALISATION, OBJECTIVES };

/* How many of them depend on the rays. */
LENS_FN int lens_objectives(const struct lens_chi2_options *options)
{
    return options->method == LENS_CHI2_SOURCE ? OBJECTIVES : 1;
}

enum { ADJOINT_DEPTH = FIELD_ROWS, ADJOINT_LEG, ADJOINT_ROWS };

/* The derivatives of one objective: see lens/chi2/reverse.h. */
struct lens_adjoints {
    double *sigmas, *givens;
    struct beam *beams;
    double *fields; /* planes x ADJOINT_ROWS x point_stride */
    struct lens_distance *planes;
    double *focuses;
};

LENS_FN void lens_adjoints_in(const struct lens_resident *model, const struct lens_workspace *work,
                              const struct lens_chi2_options *options, void *memory, size_t *used,
                              struct lens_adjoints *adjoints)
{
    for (int o = 0; o < OBJECTIVES; o++) {
        size_t points = options->gradient && o < lens_objectives(options) ? work->point_stride : 0;
        adjoints[o].sigmas = LENS_CARVE(memory, used, double, model->image_count);
        adjoints[o].givens = LENS_CARVE(memory, used, double, GIVENS *lens_given_items(model));
        adjoints[o].beams = LENS_CARVE(memory, used, struct beam, points);
        adjoints[o].fields =
            LENS_CARVE(memory, used, double, points * model->plane_count * ADJOINT_ROWS);
        adjoints[o].planes = LENS_CARVE(memory, used, struct lens_distance, model->plane_count);
        adjoints[o].focuses = LENS_CARVE(memory, used, double, model->source_count);
    }
}

/* For the Jacobian: the derivatives by some parameters at once. The lanes are innermost. */
struct lens_lanes {
    double *planes; /* depth and focus */
    double *focuses, *sigmas, *days, *givens;
    double *changes; /* of the fields: planes x FIELD_ROWS x point_stride */
    double *residuals;
};

LENS_FN size_t lens_change_count(const struct lens_resident *model,
                                 const struct lens_workspace *work)
{
    return (size_t)model->plane_count * FIELD_ROWS * work->point_stride;
}

LENS_FN struct lens_lanes lens_lanes_in(const struct lens_resident *model,
                                        const struct lens_workspace *work, int width, void *memory,
                                        size_t *used)
{
    struct lens_lanes lanes;
    size_t size = width * sizeof(double);
    lanes.planes = (double *)lens_carve(memory, used, 2 * (size_t)model->plane_count, size);
    lanes.focuses = (double *)lens_carve(memory, used, model->source_count, size);
    lanes.sigmas = (double *)lens_carve(memory, used, model->image_count, size);
    lanes.days = (double *)lens_carve(memory, used, 1, size);
    lanes.givens =
        (double *)lens_carve(memory, used, GIVENS * (size_t)lens_given_items(model), size);
    lanes.changes = (double *)lens_carve(memory, used, lens_change_count(model, work), size);
    lanes.residuals = (double *)lens_carve(memory, used, model->residual_count, size);
    return lanes;
}

#endif
