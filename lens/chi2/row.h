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
    struct lens_adjoints adjoints[OBJECTIVES]; /* for the gradient */
};

/* Everything but the halos and the sources: a status. */
LENS_FN int lens_row_check(const struct lens_row *row)
{
    const struct lens_resident *model = row->model;
    if (!lens_parameters_finite(model, row->parameters))
        return ROW_BAD_PARAMETER;
    int cell = lens_error_scale_cell(model);
    double scale = cell < 0 ? 1 : exp(lens_cell(model, row->parameters, cell));
    for (int i = 0; i < model->image_count; i++) {
        double sigma = scale * lens_cell(model, row->parameters, lens_sigma_cell(model, i));
        if (!lens_within(sigma, LENS_MIN_SIGMA, LENS_MAX_SIGMA))
            return ROW_BAD_PARAMETER;
        row->work.weights[i] = 1;
        row->work.sigmas[i] =
            sigma * (row->options.method == LENS_CHI2_JOINT ? model->error_shapes[i].factor : 1);
    }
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
        return row->options.skip_front || lens_may_be_in_front(row->model, source);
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
    if (planes[plane].focus > focus)
        beam_cross(beam, plane == 0, planes[plane].depth,
                   planes[plane].focus - (more ? planes[plane + 1].focus : focus), field);
}

/* The days that a unit of a beam's time stands for. */
LENS_FN double lens_row_days(const struct lens_row *row)
{
    return LENS_DAYS_TIMES_H0 / lens_cell(row->model, row->parameters, COSMO_H0);
}

/* After lens_row_cross(), for a ray whose time is wanted. */
LENS_FN void lens_row_delay(const struct lens_row *row, int plane, double focus, double potential,
                            struct beam *beam)
{
    if (row->work.planes[plane].focus > focus)
        beam_delay(beam, row->work.planes[plane].depth, potential);
    beam->days = lens_row_days(row);
}

/* The number of planes in front of a kept ray's source. */
LENS_FN int lens_row_planes_crossed(const struct lens_row *row, int point)
{
    double focus = row->work.origins[row->model->source_of_point[point]].focus;
    int count = 0;
    while (count < row->model->plane_count && row->work.planes[count].focus > focus)
        count++;
    return count;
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
    const struct lens_error_shape *shape =
        lens_error_shape_of(row->model, row->options.method, image);
    double softening = lens_softening(&row->options);
    struct lens_goal goal = {row->model->images[image].x,
                             row->model->images[image].y,
                             shape ? shape->weights.xx : 1,
                             shape ? shape->weights.yy : 1,
                             softening * softening,
                             shape ? shape->weights.xy : 0,
                             NULL};
    return goal;
}

LENS_FN struct lens_note *lens_row_note(const struct lens_row *row, const struct lens_item *item)
{
    return &row->work.notes[item - row->model->items];
}

/* Which of a family's rays a term reads under this method. */
LENS_FN int lens_row_reads(const struct lens_row *row, int reads)
{
    if (!lens_in_image_plane(row->options.method))
        return reads & ~READS_PREDICTED;
    bool joint = row->options.method == LENS_CHI2_JOINT;
    return joint && reads & READS_PREDICTED ? reads & ~READS_OBSERVED : reads;
}

/* The kept rays that the residuals depend on. */
LENS_SHARED int lens_row_first_point(const struct lens_row *row)
{
    const struct lens_resident *model = row->model;
    if (row->options.method != LENS_CHI2_JOINT || model->further_reads & READS_OBSERVED)
        return 0;
    return model->image_count;
}

LENS_SHARED int lens_row_end_point(const struct lens_row *row)
{
    return lens_point_count(row->model, row->options.method);
}

LENS_FN double lens_row_given(const struct lens_row *row, struct lens_given given, int which)
{
    if (given.kind == GIVEN_CELL)
        return lens_cell(row->model, row->parameters, given.index);
    struct lens_halo halo = lens_row_halo(row->model, row->parameters, given.index);
    return ((const double *)&halo)[HALO_CORE + which];
}

/* The terms in plain numbers. */
enum { TERMS_DIFFERENTIATE = 0 };

struct terms {
    const struct lens_row *row;
};

LENS_FN struct ray terms_ray(const struct terms *terms, int point)
{
    return terms->row->work.beams[point].ray;
}

LENS_FN struct beam terms_beam(const struct terms *terms, int point)
{
    return terms->row->work.beams[point];
}

LENS_FN double terms_sigma(const struct terms *terms, int image)
{
    return terms->row->work.sigmas[image];
}

LENS_FN double terms_given(const struct terms *terms, const struct lens_item *item, int which)
{
    return lens_row_given(terms->row, item->given, which);
}

LENS_FN void terms_put_normalisation(struct terms *terms, const struct lens_item *item, double part)
{
    lens_row_note(terms->row, item)->at = part;
}

LENS_FN void terms_put(struct terms *terms, int index, double residual)
{
    terms->row->work.residuals[index] = residual;
}

LENS_FN void terms_put_variance(struct terms *terms, int image, double variance)
{
    terms->row->work.variances[image] = variance;
}

LENS_FN bool terms_need_responses(const struct terms *terms)
{
    (void)terms;
    return false;
}

#include "lens/chi2/terms.h"

#include "lens/chi2/tails.h"

/* By any method but `joint`. Needs the rays of the family's observed images. */
LENS_FN void lens_row_find_source(const struct lens_row *row, int family)
{
    struct terms terms = {row};
    const int *begin = row->model->family_begin + family;
    if (row->model->tails > 0 && row->options.method == LENS_CHI2_TENSOR)
        lens_tails_settle(row, family);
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
    return lens_point_of(seen->x, seen->y, &row->work.beams[image].ray,
                         lens_row_origin(row, image));
}

/* Whether the predictions need their paths, once they are found. */
LENS_FN bool lens_row_keeps_predictions(const struct lens_row *row)
{
    const struct lens_chi2_options *options = &row->options;
    return lens_in_image_plane(options->method) && (options->details || options->gradient ||
                                                    options->jacobian || lens_is_timed(row->model));
}

/* Whether the derivatives need to know how the predictions move. */
LENS_SHARED bool lens_row_needs_responses(const struct lens_row *row)
{
    return lens_in_image_plane(row->options.method) &&
           (row->options.method == LENS_CHI2_IMAGE || row->options.jacobian ||
            row->model->further_reads & READS_PREDICTED);
}

/* The gradient of a minimum needs only each prediction's deflection, and behind one plane that
 * follows from its miss. So the rays are traced again only for the details, whose gradient is the
 * same. */
LENS_FN bool lens_row_infers_predictions(const struct lens_row *row)
{
    return lens_row_keeps_predictions(row) && row->model->plane_count == 1 &&
           !lens_row_needs_responses(row);
}

LENS_FN bool lens_row_traces_predictions(const struct lens_row *row)
{
    return lens_row_keeps_predictions(row) &&
           (!lens_row_infers_predictions(row) || row->options.details);
}

LENS_FN void lens_row_infer_prediction(const struct lens_row *row, int image)
{
    const struct lens_workspace *work = &row->work;
    const struct lens_origin *origin = lens_row_origin(row, image);
    const struct lens_point *end = &work->ends[image];
    double efficiency = lens_plane_efficiency(work->planes[0], origin->focus);
    double inverse = efficiency > 0 ? 1 / efficiency : 0;
    double field[FIELD_PSI] = {(end->x - origin->x - end->rx) * inverse,
                               (end->y - origin->y - end->ry) * inverse};
    int point = lens_predicted_point(row->model, image);
    for (int k = FIELD_KAPPA; row->options.details && k < FIELD_PSI; k++)
        field[k] = lens_path_row(work, 0, k)[point];
    for (int k = 0; k < FIELD_PSI; k++)
        lens_path_row(work, 0, k)[point] = field[k];
    beam_begin(&work->beams[point], end->x, end->y);
    lens_row_cross(row, 0, origin->focus, field, &work->beams[point]);
}

/* Whether a response needs the curvature of the miss, and so the slopes of its ray's fields. */
LENS_FN bool lens_row_needs_curvature(const struct lens_row *row, int image)
{
    return lens_row_needs_responses(row) && !lens_point_is_image(&row->work.ends[image]);
}

/* Whether the derivatives need those slopes in the later planes, where a parameter moves the rays.
 */
LENS_SHARED bool lens_row_needs_rear_slopes(const struct lens_row *row)
{
    const struct lens_resident *model = row->model;
    return row->options.method != LENS_CHI2_JOINT || row->options.jacobian ||
           model->item_count > model->family_count;
}

/* The lens at a prediction, from its kept ray. */
LENS_FN struct lens_point lens_row_predicted(const struct lens_row *row, int image)
{
    return lens_point_of(row->work.ends[image].x, row->work.ends[image].y,
                         &row->work.beams[lens_predicted_point(row->model, image)].ray,
                         lens_row_origin(row, image));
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
        const struct ray *ray = &row->work.beams[image].ray;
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
    struct terms terms = {row};
    terms_of_source(&terms, source);
    if (source >= model->family_count)
        return;
    for (int i = model->family_begin[source]; i < model->family_begin[source + 1]; i++)
        row->work.images[i] = lens_row_image(row, i);
    if (lens_in_image_plane(row->options.method))
        lens_flag_shared(model, source, row->work.images);
}

/* Whether ln L allows for the sources' being fitted: each then takes the place of one image in the
 * normalisation. Errors that are fitted would otherwise come out too small. */
LENS_FN bool lens_row_counts_sources(const struct lens_row *row)
{
    return row->options.method == LENS_CHI2_JOINT || lens_error_scale_cell(row->model) >= 0;
}

/* The sum over families of their mean ln(2 pi sigma^2). Most images have the sigma of the last. */
LENS_FN double lens_row_source_areas(const struct lens_row *row)
{
    const struct lens_resident *model = row->model;
    double total = 0, sigma = 0, logarithm = 0;
    for (int family = 0; family < model->family_count; family++) {
        double sum = 0;
        for (int i = model->family_begin[family]; i < model->family_begin[family + 1]; i++) {
            if (row->work.sigmas[i] != sigma) {
                sigma = row->work.sigmas[i];
                logarithm = log(2 * LENS_PI * sigma * sigma);
            }
            sum += logarithm;
        }
        total += sum / lens_family_size(model, family);
    }
    return total;
}

LENS_FN struct lens_row_result lens_row_result(const struct lens_row *row)
{
    const struct lens_resident *model = row->model;
    double others = 0, sources = lens_row_counts_sources(row) ? lens_row_source_areas(row) : 0;
    for (int i = lens_residual_of(model, model->image_count, 0); i < model->residual_count; i++)
        others += row->work.residuals[i] * row->work.residuals[i];
    double normalisation = model->normalisation - sources;
    for (int i = 0; i < lens_given_items(model); i++)
        normalisation += model->items[i].given.kind != GIVEN_NONE ? row->work.notes[i].at : 0;
    return lens_row_total(row->work.images, model->image_count, others, normalisation,
                          row->options.forbid_lost);
}

#endif
