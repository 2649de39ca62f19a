/* The terms of lens/terms/ with dual numbers, in two ways.
 *
 * For the gradient, the directions are the components of an item's own rays. That gives the
 * adjoints, which lens/chi2/reverse.h carries back to the halos. For the Jacobian, the directions
 * are parameters, and each ray follows the changes that they make in its fields.
 *
 * The includer supplies `lens_tangent`, a double or a vector of TANGENT_LANES of them, and:
 *
 *     tangent_load(from), tangent_store(to, tangent)
 *     tangent_unit(lane)      1 in that lane and 0 in the others; all 0 if there is no such lane
 */
#ifndef LENS_DUAL_TERMS_H
#define LENS_DUAL_TERMS_H

#include "lens/chi2/reverse.h"
#include "lens/dual/givens.h"

namespace
{
namespace lanes
{

typedef dual<double, lens_tangent> lens_number;

#undef LENS_CHI2_BEAM_H
#include "lens/chi2/beam.h"

enum { TERMS_DIFFERENTIATE = 1, UNSEEDED = -(1 << 28) };

/* An item's directions are numbered through these, in turn. */
enum { OF_OBSERVED, OF_PREDICTED, OF_OWN, OF_SIGMAS, OF_GIVENS, SEGMENTS };

struct terms {
    const struct lens_row *row;
    const struct lens_lanes *lanes; /* for the Jacobian; else NULL */
    int components;                 /* of a beam that are directions */
    int origins[SEGMENTS];          /* the lane that point or image 0 would have */
    lens_tangent chi2, normalisation;
};

LENS_FN lens_number number_at(double value, const double *tangents, size_t index)
{
    return {value, tangent_load(tangents + index * TANGENT_LANES)};
}

/* The field on a kept ray in one plane, where the beam now crosses it. */
LENS_HOT void follow_field(const struct terms *terms, int point, int plane, const struct ray *at,
                           int rows, lens_number *field)
{
    size_t stride = terms->row->work.point_stride;
    const double *path = lens_path_row(&terms->row->work, plane, 0) + point;
    for (int row = 0; row < rows; row++)
        field[row] = number_at(path[row * stride], terms->lanes->changes,
                               (plane * FIELD_ROWS + row) * stride + point);
    if (plane == 0)
        return;
    lens_number dx = lens_change(at->x), dy = lens_change(at->y);
    if (rows > FIELD_PSI)
        field[FIELD_PSI] += path[FIELD_GX * stride] * dx + path[FIELD_GY * stride] * dy;
    double kappa = path[FIELD_KAPPA * stride], plus = path[FIELD_GAMMA1 * stride];
    field[FIELD_GX] += (kappa + plus) * dx + path[FIELD_GAMMA2 * stride] * dy;
    field[FIELD_GY] += path[FIELD_GAMMA2 * stride] * dx + (kappa - plus) * dy;
    for (int i = 0; i < 3; i++)
        field[FIELD_KAPPA + i] +=
            path[(PATH_ALONG_X + i) * stride] * dx + path[(PATH_ALONG_Y + i) * stride] * dy;
}

LENS_HOT void follow_plane(const struct terms *terms, int point, int plane, bool last, bool timed,
                           struct beam *beam)
{
    const struct lens_workspace *work = &terms->row->work;
    const double *planes = terms->lanes->planes;
    int source = terms->row->model->source_of_point[point];
    lens_number depth = number_at(work->planes[plane].depth, planes, 2 * plane), field[FIELD_ROWS];
    lens_number next = last ? number_at(work->origins[source].focus, terms->lanes->focuses, source)
                            : number_at(work->planes[plane + 1].focus, planes, 2 * plane + 3);
    follow_field(terms, point, plane, &beam->ray, timed ? FIELD_ROWS : FIELD_PSI, field);
    beam_cross(beam, plane == 0, depth,
               number_at(work->planes[plane].focus, planes, 2 * plane + 1) - next, field);
    if (timed)
        beam_delay(beam, depth, field[FIELD_PSI]);
}

LENS_HOT void follow(const struct terms *terms, int point, bool timed, struct beam *beam)
{
    const struct lens_workspace *work = &terms->row->work;
    int crossed = lens_row_planes_crossed(terms->row, point);
    beam_begin(beam, lens_path_row(work, 0, PATH_X)[point], lens_path_row(work, 0, PATH_Y)[point]);
    follow_plane(terms, point, 0, crossed == 1, timed, beam);
    for (int plane = 1; plane < crossed; plane++)
        follow_plane(terms, point, plane, plane + 1 == crossed, timed, beam);
}

LENS_HOT void seed(const struct terms *terms, int point, int count, lens_number *to)
{
    const struct lens_resident *model = terms->row->model;
    int segment = point < model->image_count        ? OF_OBSERVED
                  : point < model->first_prediction ? OF_OWN
                                                    : OF_PREDICTED;
    int lane = terms->origins[segment] + point * terms->components;
    for (int i = 0; i < count; i++)
        to[i] = {((const double *)&terms->row->work.beams[point])[i], tangent_unit(lane + i)};
}

LENS_APART struct ray terms_ray(const struct terms *terms, int point)
{
    struct beam beam;
    if (terms->lanes)
        follow(terms, point, false, &beam);
    else
        seed(terms, point, RAY_COMPONENTS, (lens_number *)&beam);
    return beam.ray;
}

LENS_APART struct beam terms_beam(const struct terms *terms, int point)
{
    struct beam beam;
    if (!terms->lanes) {
        seed(terms, point, BEAM_COMPONENTS, (lens_number *)&beam);
        return beam;
    }
    follow(terms, point, true, &beam);
    beam.days = number_at(terms->row->work.beams[point].days, terms->lanes->days, 0);
    return beam;
}

LENS_FN lens_number terms_sigma(const struct terms *terms, int image)
{
    double sigma = terms->row->work.sigmas[image];
    if (terms->lanes)
        return number_at(sigma, terms->lanes->sigmas, image);
    return {sigma, tangent_unit(terms->origins[OF_SIGMAS] + image)};
}

LENS_APART lens_number terms_given(const struct terms *terms, const struct lens_item *item,
                                   int which)
{
    double value = lens_row_given(terms->row, item->given, which);
    int index = (int)(item - terms->row->model->items) * GIVENS + which;
    if (terms->lanes)
        return number_at(value, terms->lanes->givens, index);
    return {value, tangent_unit(terms->origins[OF_GIVENS] + index)};
}

LENS_FN void terms_put_normalisation(struct terms *terms, const struct lens_item *,
                                     lens_number part)
{
    terms->normalisation += part.tangent;
}

LENS_FN void terms_put(struct terms *terms, int index, lens_number residual)
{
    if (terms->lanes)
        tangent_store(terms->lanes->residuals + (size_t)index * TANGENT_LANES, residual.tangent);
    else
        terms->chi2 += 2 * terms->row->work.residuals[index] * residual.tangent;
}

LENS_FN void terms_put_variance(struct terms *terms, int, lens_number variance)
{
    terms->normalisation += variance.tangent * (1 / variance.value);
}

/* The gradient of a minimum does not depend on how the minimum moves. */
LENS_FN bool terms_need_responses(const struct terms *terms)
{
    return terms->lanes || terms->row->options.method == LENS_CHI2_IMAGE;
}

#include "lens/chi2/terms.h"

} // namespace lanes
} // namespace

/* Adds each lane of a pass to the adjoint of its direction. */
LENS_HOT void lens_spread_slopes(const struct lens_row *row, const lanes::terms *terms,
                                 const int *firsts, const int *counts)
{
    int components = terms->components;
    double slopes[OBJECTIVES][TANGENT_LANES];
    tangent_store(slopes[OF_CHI2], terms->chi2);
    tangent_store(slopes[OF_NORMALISATION], terms->normalisation);
    for (int i = 0; i < lanes::SEGMENTS * TANGENT_LANES; i++) {
        int segment = i / TANGENT_LANES, lane = i % TANGENT_LANES;
        int at = lane - terms->origins[segment];
        if (at < firsts[segment] || at >= firsts[segment] + counts[segment])
            continue;
        for (int o = 0; segment >= lanes::OF_SIGMAS && o < OBJECTIVES; o++)
            (segment == lanes::OF_SIGMAS ? row->adjoints[o].sigmas : row->adjoints[o].givens)[at] +=
                slopes[o][lane];
        for (int o = 0; segment < lanes::OF_SIGMAS && o < lens_objectives(&row->options); o++)
            ((double *)&row->adjoints[o].beams[at / components])[at % components] +=
                slopes[o][lane];
    }
}

/* Adds an item's derivatives by its rays and errors to the row's adjoints. */
LENS_APART void lens_item_adjoints(const struct lens_row *row, const struct lens_item *item)
{
    int first_given = (int)(item - row->model->items) * GIVENS;
    for (int i = 0; item->given.kind != GIVEN_NONE && i < OBJECTIVES * GIVENS; i++)
        row->adjoints[i / GIVENS].givens[first_given + i % GIVENS] = 0;
    if (lens_item_adjoints_in_closed_form(row, item))
        return;
    int images = item->end_image - item->first_image, reads = lens_row_reads(row, item->reads);
    int components = item->reads & READS_TIMES ? BEAM_COMPONENTS : RAY_COMPONENTS;
    const int firsts[] = {item->first_image * components,
                          lens_predicted_point(row->model, item->first_image) * components,
                          item->first_point * components, item->first_image, first_given};
    const int counts[] = {
        reads & READS_OBSERVED ? images * components : 0,
        reads & READS_PREDICTED ? images * components : 0,
        (item->end_point - item->first_point) * components, row->model->free_errors ? images : 0,
        item->given.kind == GIVEN_HALO ? (int)GIVENS : item->given.kind == GIVEN_CELL};
    for (int pass = 0; pass < counts[0] + counts[1] + counts[2] + counts[3] + counts[4];
         pass += TANGENT_LANES) {
        lanes::terms terms = {row, NULL, components, {0}, lens_tangent(), lens_tangent()};
        for (int i = 0, lane = -pass; i < lanes::SEGMENTS; lane += counts[i++])
            terms.origins[i] = counts[i] ? lane - firsts[i] : (int)lanes::UNSEEDED;
        lanes::terms_item(&terms, item);
        lens_spread_slopes(row, &terms, firsts, counts);
    }
}

/* Sets one lane to what a parameter changes besides the fields. */
LENS_APART void lens_lane_begin(const struct lens_row *row, const struct lens_lanes *lanes,
                                int lane, int parameter)
{
    const struct lens_resident *model = row->model;
    const struct lens_distance none = {0, 0};
    bool all = lens_moves_all_distances(model, parameter);
    for (int i = 0; i < model->plane_count; i++) {
        struct lens_distance plane =
            all ? lens_distance_tangent(model, row->parameters, parameter, -1, model->planes[i].z)
                : none;
        lanes->planes[2 * i * TANGENT_LANES + lane] = plane.depth;
        lanes->planes[(2 * i + 1) * TANGENT_LANES + lane] = plane.focus;
    }
    for (int i = 0; i < model->source_count; i++) {
        int cell = lens_redshift_cell(model, i);
        bool moves = (all || model->drivers[cell] == parameter) && !row->work.origins[i].in_front;
        lanes->focuses[i * TANGENT_LANES + lane] =
            moves ? lens_distance_tangent(model, row->parameters, parameter, cell, 0).focus : 0;
    }
    int scale = lens_error_scale_cell(model);
    double growth = scale >= 0 && model->drivers[scale] == parameter;
    for (int i = 0; i < model->image_count; i++) {
        bool own = model->drivers[lens_sigma_cell(model, i)] == parameter;
        lanes->sigmas[i * TANGENT_LANES + lane] =
            row->work.sigmas[i] * (growth + (own ? 1 / row->parameters[parameter] : 0));
    }
    for (int item = 0; item < lens_given_items(model); item++) {
        double slopes[GIVENS];
        lens_given_slopes(row, model->items[item].given, parameter, slopes);
        for (int i = 0; i < GIVENS; i++)
            lanes->givens[(item * GIVENS + i) * TANGENT_LANES + lane] = slopes[i];
    }
    lanes->days[lane] = model->drivers[COSMO_H0] == parameter
                            ? -lens_row_days(row) / row->parameters[parameter]
                            : 0;
}

/* Writes the derivatives of a source's residuals, once the lanes have their changes. */
LENS_APART void lens_source_tangents(const struct lens_row *row, const struct lens_lanes *lanes,
                                     int source)
{
    lanes::terms terms = {row, lanes, 0, {0}, lens_tangent(), lens_tangent()};
    lanes::terms_of_source(&terms, source);
}

/* Adds to the derivatives of one objective what comes by way of the distances. */
LENS_APART void lens_distance_gradient(const struct lens_row *row, int objective, double *gradient)
{
    const struct lens_resident *model = row->model;
    const struct lens_adjoints *adjoints = &row->adjoints[objective];
    for (int i = 0; i < model->source_count; i++) {
        int cell = lens_redshift_cell(model, i), own = model->drivers[cell];
        if (own >= 0 && !lens_moves_all_distances(model, own) && !row->work.origins[i].in_front)
            gradient[own] += adjoints->focuses[i] *
                             lens_distance_tangent(model, row->parameters, own, cell, 0).focus;
    }
    for (int column = COSMO_OMEGA_M; column < COSMO_FLAT; column++) {
        int parameter = model->drivers[column];
        for (int earlier = COSMO_OMEGA_M; earlier < column; earlier++)
            parameter = model->drivers[earlier] == parameter ? -1 : parameter;
        for (int i = 0; parameter >= 0 && i < model->plane_count; i++) {
            struct lens_distance plane =
                lens_distance_tangent(model, row->parameters, parameter, -1, model->planes[i].z);
            gradient[parameter] +=
                adjoints->planes[i].depth * plane.depth + adjoints->planes[i].focus * plane.focus;
        }
        for (int i = 0; parameter >= 0 && i < model->source_count; i++)
            if (!row->work.origins[i].in_front)
                gradient[parameter] +=
                    adjoints->focuses[i] * lens_distance_tangent(model, row->parameters, parameter,
                                                                 lens_redshift_cell(model, i), 0)
                                               .focus;
    }
}

/* Starts the gradients of both objectives with all that does not come by way of a halo. It needs
 * every ray's adjoints. */
LENS_APART void lens_gradient_begin(const struct lens_row *row, double *gradient)
{
    int count = row->model->parameter_count;
    for (int p = 0; p < OBJECTIVES * count; p++)
        gradient[p] = 0;
    lens_error_gradient(row, gradient);
    lens_givens_gradient(row, gradient);
    for (int o = 0; o < lens_objectives(&row->options); o++) {
        lens_gather_adjoints(row, o, gradient + o * count);
        lens_distance_gradient(row, o, gradient + o * count);
    }
}

#endif
