/* The steps of one row that every engine shares, in scalars. An engine adds the sums over halos,
 * and decides which thread takes which slot, family or image.
 */
#ifndef LENS_CHI2_ROW_H
#define LENS_CHI2_ROW_H

#include "lens/chi2/walk.h"
#include "lens/chi2/workspace.h"

#include <string.h>

struct lens_row {
    const struct lens_resident *model;
    struct lens_chi2_options options;
    const double *parameters;
    struct lens_workspace work;
};

/* The derivative is the difference over this share of a parameter's scale. Rounding and curvature
 * then each cost it about a millionth. */
#define LENS_DIFFERENCE 4e-7

/* Everything but the halos and the sources: a status. */
LENS_FN int lens_row_check(const struct lens_row *row)
{
    const struct lens_resident *model = row->model;
    if (!lens_parameters_finite(model, row->parameters))
        return ROW_BAD_PARAMETER;
    for (int i = 0; i < model->image_count; i++)
        if (!lens_within(lens_cell(model, row->parameters, lens_sigma_cell(model, i)),
                         LENS_MIN_SIGMA, LENS_MAX_SIGMA))
            return ROW_BAD_PARAMETER;
    struct lens_cosmology cosmology = lens_row_cosmology(model, row->parameters);
    if (!lens_cosmology_in_range(&cosmology))
        return ROW_BAD_REDSHIFT;
    for (int plane = 0; plane < model->plane_count; plane++) {
        row->work.planes[plane] = lens_row_plane(model, row->parameters, plane);
        if (!(row->work.planes[plane].depth > 0))
            return ROW_BAD_REDSHIFT;
    }
    for (int i = 0; i < model->residual_count; i++)
        row->work.residuals[i] = 0;
    return ROW_OK;
}

/* Needs the planes. False if the source's redshift is unphysical. */
LENS_FN bool lens_row_place_source(const struct lens_row *row, int source)
{
    struct lens_origin *origin = &row->work.origins[source];
    double z = lens_row_redshift(row->model, row->parameters, source);
    origin->x = origin->y = 0;
    origin->in_front = z <= row->model->planes[0].z;
    if (origin->in_front) {
        origin->focus = row->work.planes[0].focus;
        return row->options.skip_front;
    }
    origin->focus = lens_row_focus(row->model, row->parameters, source);
    return z <= LENS_MAX_REDSHIFT && lens_is_behind(row->work.planes[0], origin->focus);
}

LENS_FN bool lens_row_searches(const struct lens_row *row)
{
    return lens_in_image_plane(row->options.method) || row->model->search_count > 0;
}

/* Prepares a slot of the row's table, and its outline; false if its halo is unphysical. */
LENS_FN bool lens_row_store(const struct lens_row *row, int slot, bool outline)
{
    struct lens_halo halo =
        lens_row_halo(row->model, row->parameters, row->model->halo_of_slot[slot]);
    if (lens_halo_bad_column(&halo) >= 0)
        return false;
    lens_table_store(row->work.table, slot, &halo);
    if (outline)
        lens_outline_store(row->work.outlines, row->work.table.stride, slot, &halo);
    return true;
}

/* Takes a beam across a plane, towards a source of this focus. A plane behind it changes nothing.
 */
LENS_FN void lens_row_cross(const struct lens_row *row, int plane, double focus,
                            const double *field, struct beam *beam)
{
    const struct lens_distance *planes = row->work.planes;
    bool more = lens_plane_follows(planes, row->model->plane_count, plane, focus);
    double leg = planes[plane].focus - (more ? planes[plane + 1].focus : focus);
    beam_cross(beam, plane == 0, planes[plane].depth, leg > 0 ? leg : 0, field);
}

/* D_LS / D_OS, or 0 for a plane behind the source. */
LENS_FN double lens_plane_efficiency(struct lens_distance plane, double focus)
{
    return plane.focus > focus ? plane.depth * (plane.focus - focus) : 0;
}

/* A circle in the first plane is no larger than this many of itself in a later one, as a rule. */
#define LENS_REAR_STRETCH 1.5

LENS_FN struct lens_point lens_point_of(double x, double y, const struct ray *ray,
                                        const struct lens_origin *origin)
{
    struct lens_point point = {x,        y,        ray->x - origin->x, ray->y - origin->y,
                               ray->a11, ray->a12, ray->a21,           ray->a22};
    return point;
}

LENS_FN struct lens_goal lens_row_goal(const struct lens_row *row, int image)
{
    double wide = lens_plane_aspect(row->model, image), softening = lens_softening(&row->options);
    struct lens_goal goal = {row->model->images[image].x, row->model->images[image].y,
                             wide == 1 ? 1 : 1 / (wide * wide), wide * wide, softening * softening};
    return goal;
}

LENS_FN struct lens_note *lens_row_note(const struct lens_row *row, const struct lens_item *item)
{
    return &row->work.notes[item - row->model->items];
}

#include "lens/chi2/terms.h"

LENS_FN struct terms lens_row_terms(const struct lens_row *row, bool responds)
{
    struct terms terms = {row, responds, row->parameters, NULL, NULL, NULL, row->work.residuals, 1,
                          0,   0};
    return terms;
}

LENS_FN struct ray lens_row_ray(const struct lens_row *row, int point)
{
    struct terms terms = lens_row_terms(row, false);
    return terms_ray(&terms, point);
}

/* Needs the paths of the family's observed images. */
LENS_FN void lens_row_find_source(const struct lens_row *row, int family)
{
    struct terms terms = lens_row_terms(row, false);
    const int *begin = row->model->family_begin + family;
    struct spot source = terms_find_source(&terms, begin[0], begin[1]);
    row->work.origins[family].x = source.x;
    row->work.origins[family].y = source.y;
}

LENS_FN const struct lens_origin *lens_row_origin(const struct lens_row *row, int image)
{
    return &row->work.origins[(int)row->model->images[image].family];
}

LENS_FN struct lens_point lens_row_observed(const struct lens_row *row, int image)
{
    const struct lens_image *seen = &row->model->images[image];
    struct ray ray = lens_row_ray(row, image);
    return lens_point_of(seen->x, seen->y, &ray, lens_row_origin(row, image));
}

/* Whether the predictions need their paths, once they are found. */
LENS_FN bool lens_row_keeps_predictions(const struct lens_row *row)
{
    const struct lens_chi2_options *options = &row->options;
    return lens_in_image_plane(options->method) && (options->details || options->gradient ||
                                                    options->jacobian || lens_is_timed(row->model));
}

/* Whether a prediction's response needs the curvature of its miss, and so the changes of A. The
 * gradient of a minimum does not depend on how the minimum moves. */
LENS_FN bool lens_row_needs_curvature(const struct lens_row *row, int image)
{
    if (row->options.method == LENS_CHI2_SMOOTH)
        return row->options.jacobian || lens_is_timed(row->model);
    return !lens_point_is_image(&row->work.ends[image]);
}

/* The lens at a prediction, from its path. */
LENS_FN struct lens_point lens_row_predicted(const struct lens_row *row, int image)
{
    struct ray ray = lens_row_ray(row, lens_predicted_point(row->model, image));
    return lens_point_of(row->work.ends[image].x, row->work.ends[image].y, &ray,
                         lens_row_origin(row, image));
}

/* `beside` is the lens LENS_SLOPE_STEP along x and along y from `at`, or NULL. */
LENS_FN void lens_row_set_response(const struct lens_row *row, int image,
                                   const struct lens_point *at, const struct lens_point *beside)
{
    struct lens_goal goal = lens_row_goal(row, image);
    struct lens_metric square = lens_point_square(at);
    struct lens_metric k = {goal.softening2 * goal.weight_x, 0, goal.softening2 * goal.weight_y};
    if (beside) {
        double rx = at->rx / LENS_SLOPE_STEP, ry = at->ry / LENS_SLOPE_STEP;
        k.xx += rx * (beside[0].a11 - at->a11) + ry * (beside[0].a21 - at->a21);
        k.xy += rx * (beside[0].a12 - at->a12) + ry * (beside[0].a22 - at->a22);
        k.yy += rx * (beside[1].a12 - at->a12) + ry * (beside[1].a22 - at->a22);
    }
    double det = lens_hessian_det(square, lens_point_det(at), k);
    double inverse = det > 1e-24 ? 1 / det : 0;
    struct lens_metric response = {(square.yy + k.yy) * inverse, -(square.xy + k.xy) * inverse,
                                   (square.xx + k.xx) * inverse};
    row->work.responses[image] = response;
}

LENS_FN void lens_row_residuals(const struct lens_row *row, int source, bool responds)
{
    struct terms terms = lens_row_terms(row, responds);
    terms_of_source(&terms, source);
}

LENS_FN struct lens_image_result lens_row_image(const struct lens_row *row, int image)
{
    const struct lens_image *seen = &row->model->images[image];
    const struct lens_origin *origin = lens_row_origin(row, image);
    struct lens_image_result result = {
        seen->x, seen->y, 0, 0, 0, 0, sqrt(row->work.variances[image]), 0, IMAGE_IN_FRONT};
    if (origin->in_front)
        return result;
    for (int i = lens_residual_of(row->model, image, 0);
         i < lens_residual_of(row->model, image + 1, 0); i++)
        result.chi2 += row->work.residuals[i] * row->work.residuals[i];
    result.flags = 0;
    if (!lens_in_image_plane(row->options.method)) {
        const struct ray own = lens_row_ray(row, image), *ray = &own;
        result.x = ray->x;
        result.y = ray->y;
        result.dx = ray->x - origin->x;
        result.dy = ray->y - origin->y;
        result.magnification = lens_magnification(ray_det(ray));
        return result;
    }
    struct lens_point end = row->work.ends[image];
    result.x = end.x;
    result.y = end.y;
    result.dx = end.x - seen->x;
    result.dy = end.y - seen->y;
    result.miss = lens_point_is_image(&end) ? 0 : lens_norm(end.rx, end.ry);
    if (row->options.method == LENS_CHI2_IMAGE && result.miss > 0) {
        result.flags = IMAGE_LOST;
        return result;
    }
    /* The walk's last step moved the image a little. */
    if (row->options.details)
        end = lens_row_predicted(row, image);
    result.magnification = lens_magnification(lens_point_det(&end));
    return result;
}

/* The residuals of a source, and the results of its images. */
LENS_FN void lens_row_score_source(const struct lens_row *row, int source)
{
    const struct lens_resident *model = row->model;
    lens_row_residuals(row, source, false);
    if (source >= model->family_count)
        return;
    for (int i = model->family_begin[source]; i < model->family_begin[source + 1]; i++)
        row->work.images[i] = lens_row_image(row, i);
    if (lens_in_image_plane(row->options.method))
        lens_flag_shared(model, source, row->work.images);
}

LENS_FN struct lens_row_result lens_row_result(const struct lens_row *row)
{
    const struct lens_resident *model = row->model;
    double others = 0;
    for (int i = lens_residual_of(model, model->image_count, 0); i < model->residual_count; i++)
        others += row->work.residuals[i] * row->work.residuals[i];
    return lens_row_total(row->work.images, model->image_count, others, model->normalisation,
                          row->options.forbid_lost);
}

/* ---- Derivatives ---- */

LENS_FN double lens_row_stepped(const struct lens_row *row, int parameter)
{
    const struct lens_freedom *freedom = &row->model->freedoms[parameter];
    double value = row->parameters[parameter];
    return value + LENS_DIFFERENCE * (freedom->least + freedom->relative * fabs(value));
}

/* Fills one lane with the distances of work.moved, in which `parameter` is stepped (or -1, none).
 */
LENS_FN void lens_row_fill_lane(const struct lens_row *row, const struct lens_lanes *lanes,
                                int index, int parameter)
{
    const struct lens_resident *model = row->model;
    const struct lens_workspace *work = &row->work;
    size_t width = (size_t)lanes->width;
    bool moves = parameter >= 0 && model->freedoms[parameter].moves_distances, all = false;
    for (int cell = COSMO_OMEGA_M; moves && cell < COSMO_FLAT; cell++)
        all = all || model->drivers[cell] == parameter;
    for (int p = 0; p < model->parameter_count; p++)
        lanes->parameters[p * width + index] = work->moved[p];
    for (int i = 0; i < model->plane_count; i++) {
        struct lens_distance plane = all ? lens_row_plane(model, work->moved, i) : work->planes[i];
        lanes->planes[2 * i * width + index] = plane.depth;
        lanes->planes[(2 * i + 1) * width + index] = plane.focus;
    }
    for (int i = 0; i < model->source_count; i++) {
        bool moved = all || (moves && model->drivers[lens_redshift_cell(model, i)] == parameter);
        lanes->focuses[i * width + index] = moved && !work->origins[i].in_front
                                                ? lens_row_focus(model, work->moved, i)
                                                : work->origins[i].focus;
    }
}

/* A faint halo changes the field by so little that adding the change to the whole would round it
 * away. The change itself is accurate, so it is scaled up, as if the step had been longer. */
LENS_FN double lens_row_gain(const struct lens_row *row, int parameter, const double *changes)
{
    const struct lens_resident *model = row->model;
    size_t stride = row->work.point_stride;
    double total = 0;
    if (model->freedoms[parameter].beyond_halos)
        return 1;
    for (int plane = 0; plane < model->plane_count; plane++, changes += FIELD_ROWS * stride)
        for (int i = 0; i < model->image_count; i++) {
            total += fabs(changes[FIELD_GX * stride + i]) + fabs(changes[FIELD_GY * stride + i]);
            if (total > 3e-7)
                return 1;
        }
    return 3e-7 / (total + 3e-13);
}

/* A step out of the physical range gives no number, and so no derivative. */
LENS_FN double lens_derivative(double change, double inverse_step)
{
    double derivative = change * inverse_step;
    return isfinite(derivative) ? derivative : 0;
}

#endif
