/* The gradient of a row, accumulated in reverse, so that its cost does not grow with the
 * parameters.
 *
 * An adjoint is the derivative of an objective by something. The terms give those of the rays
 * (lens/dual/terms.h), and here each ray hands its own back through the planes, to its fields and
 * distances. An engine then multiplies the fields' by each halo's derivatives.
 */
#ifndef LENS_CHI2_REVERSE_H
#define LENS_CHI2_REVERSE_H

#include "lens/chi2/row.h"

/* The positions under `joint` and `tensor` are most of most fits, and need no dual numbers: both
 * are at a minimum over the source, and the first over the predictions too. False for any other
 * item. */
LENS_FN bool lens_item_adjoints_in_closed_form(const struct lens_row *row,
                                               const struct lens_item *item)
{
    int method = row->options.method;
    const struct lens_origin *origin = &row->work.origins[item->source];
    if (item->term != LENS_TERM_positions || origin->in_front ||
        lens_is_lone(row->model, item->row) ||
        (method != LENS_CHI2_JOINT && method != LENS_CHI2_TENSOR))
        return false;
    struct terms terms = {row};
    const struct lens_adjoints *adjoints = &row->adjoints[OF_CHI2];
    for (int i = item->first_image; i < item->end_image; i++) {
        struct lens_goal goal = lens_row_goal(row, i);
        double sigma = row->work.sigmas[i], nu = row->model->tails,
               twice = 2 * row->work.weights[i];
        if (row->model->free_errors) {
            const double *r = row->work.residuals + lens_residual_of(row->model, i, 0);
            double chi2 = 0;
            for (int j = 0; j < (method == LENS_CHI2_JOINT ? RESIDUAL_EXTRA : RESIDUAL_MISS_X); j++)
                chi2 += r[j] * r[j];
            adjoints->sigmas[i] -=
                2 * (nu > 0 ? (nu + 2) * (1 - exp(-chi2 / (nu + 2))) : chi2) / sigma;
            row->adjoints[OF_NORMALISATION].sigmas[i] += 2 / sigma;
        }
        if (method == LENS_CHI2_JOINT) {
            struct ray *to = &adjoints->beams[lens_predicted_point(row->model, i)].ray;
            double weight = twice / (goal.softening2 * sigma * sigma);
            to->x += weight * row->work.ends[i].rx;
            to->y += weight * row->work.ends[i].ry;
            continue;
        }
        const struct ray *r = &row->work.beams[i].ray;
        struct ray *to = &adjoints->beams[i].ray;
        struct spread spread = terms_spread(&terms, i, r);
        double dx = r->x - origin->x, dy = r->y - origin->y;
        double weight = twice / (spread.det * sigma * sigma);
        double x = (spread.yy * dx - spread.xy * dy) * weight;
        double y = (spread.xx * dy - spread.xy * dx) * weight;
        double u = (x * r->a11 + y * r->a21) * goal.weight_y * (sigma * sigma / twice);
        double v = (x * r->a12 + y * r->a22) * goal.weight_x * (sigma * sigma / twice);
        to->x += x;
        to->y += y;
        to->a11 -= x * u;
        to->a12 -= x * v;
        to->a21 -= y * u;
        to->a22 -= y * v;
    }
    return true;
}

LENS_FN void ray_add(struct ray *to, double factor, const struct ray *from)
{
    for (int i = 0; i < RAY_COMPONENTS; i++)
        ((double *)to)[i] += factor * ((const double *)from)[i];
}

/* The symmetric matrix of a field's second derivatives, times a ray's Jacobian. */
LENS_FN struct ray ray_times_hessian(const struct ray *ray, const double *field, size_t stride)
{
    double kappa = field[FIELD_KAPPA * stride], plus = field[FIELD_GAMMA1 * stride];
    double xy = field[FIELD_GAMMA2 * stride], xx = kappa + plus, yy = kappa - plus;
    struct ray product = {xx * ray->x + xy * ray->y,     xy * ray->x + yy * ray->y,
                          xx * ray->a11 + xy * ray->a21, xx * ray->a12 + xy * ray->a22,
                          xy * ray->a11 + yy * ray->a21, xy * ray->a12 + yy * ray->a22};
    return product;
}

/* Undoes beam_cross() and beam_delay() in `beam`, and in `adjoint` takes them in reverse. Writes
 * the ADJOINT_ROWS of the crossing. Unless `onward`, the ray's adjoint is needed no further. */
LENS_HOT void beam_reverse(struct beam *beam, struct beam *adjoint, double depth, double leg,
                           const double *path, size_t stride, bool onward, double *out)
{
    const struct ray *turn = &beam->turn, *a = &beam->ray, *t = &adjoint->turn;
    out[ADJOINT_LEG] = adjoint->leg + adjoint->time * (turn->x * turn->x + turn->y * turn->y) / 2;
    for (int i = 0; i < RAY_COMPONENTS; i++)
        out[ADJOINT_LEG] -= ((double *)&adjoint->ray)[i] * ((const double *)turn)[i];
    ray_add(&beam->ray, leg, turn);
    ray_add(&adjoint->turn, -leg, &adjoint->ray);
    adjoint->turn.x += adjoint->time * leg * turn->x;
    adjoint->turn.y += adjoint->time * leg * turn->y;
    adjoint->leg = 0;
    double xx = t->a11 * a->a11 + t->a12 * a->a12, yy = t->a21 * a->a21 + t->a22 * a->a22;
    double xy = t->a11 * a->a21 + t->a12 * a->a22 + t->a21 * a->a11 + t->a22 * a->a12;
    const double rows[FIELD_ROWS] = {t->x, t->y, xx + yy, xx - yy, xy, -adjoint->time};
    out[ADJOINT_DEPTH] = 0;
    for (int i = 0; i < FIELD_ROWS; i++) {
        out[i] = depth * rows[i];
        out[ADJOINT_DEPTH] += i < FIELD_PSI || rows[i] != 0 ? rows[i] * path[i * stride] : 0;
    }
    if (!onward)
        return;
    struct ray kick = ray_times_hessian(a, path, stride), pull = ray_times_hessian(t, path, stride);
    kick.x = path[FIELD_GX * stride];
    kick.y = path[FIELD_GY * stride];
    ray_add(&beam->turn, -depth, &kick);
    ray_add(&adjoint->ray, depth, &pull);
    adjoint->ray.x += out[FIELD_PSI] * kick.x;
    adjoint->ray.y += out[FIELD_PSI] * kick.y;
    for (int i = 0; i < 3; i++)
        if (out[FIELD_KAPPA + i] != 0) { /* or the slopes may not have been kept */
            adjoint->ray.x += out[FIELD_KAPPA + i] * path[(PATH_ALONG_X + i) * stride];
            adjoint->ray.y += out[FIELD_KAPPA + i] * path[(PATH_ALONG_Y + i) * stride];
        }
}

/* Takes `adjoint` back along a kept ray, and writes the rows of each plane to `fields`. With no
 * `fields`, it goes on to the ray's start instead. Returns the order of the fields that count: 0
 * for none, 1 for the gradient, 2 with second derivatives, and 3 with the potential. */
LENS_HOT int lens_ray_reverse(const struct lens_row *row, int point, struct beam *adjoint,
                              double *fields)
{
    const struct lens_workspace *work = &row->work;
    size_t stride = work->point_stride;
    struct beam beam = work->beams[point];
    double next = work->origins[row->model->source_of_point[point]].focus;
    int crossed = lens_row_planes_crossed(row, point), order = 0;
    for (int i = crossed * ADJOINT_ROWS; fields && i < row->model->plane_count * ADJOINT_ROWS; i++)
        fields[i * stride + point] = 0;
    for (int plane = crossed - 1; plane >= 0; plane--) {
        double out[ADJOINT_ROWS];
        beam_reverse(&beam, adjoint, work->planes[plane].depth, work->planes[plane].focus - next,
                     lens_path_row(work, plane, 0) + point, stride, plane > 0 || !fields, out);
        next = work->planes[plane].focus;
        for (int i = 0; fields && i < ADJOINT_ROWS; i++)
            fields[(plane * ADJOINT_ROWS + i) * stride + point] = out[i];
        bool second = out[FIELD_KAPPA] != 0 || out[FIELD_GAMMA1] != 0 || out[FIELD_GAMMA2] != 0;
        order = lens_max(order, out[FIELD_PSI] != 0 ? 3
                                : second            ? 2
                                                    : out[FIELD_GX] != 0 || out[FIELD_GY] != 0);
    }
    return order;
}

/* For every objective. Returns the highest order. */
LENS_FN int lens_point_adjoints(const struct lens_row *row, int point)
{
    int order = 0;
    for (int o = 0; o < lens_objectives(&row->options); o++) {
        struct beam adjoint = row->adjoints[o].beams[point];
        order = lens_max(order, lens_ray_reverse(row, point, &adjoint, row->adjoints[o].fields));
    }
    return order;
}

/* How a prediction answers a change in its ray: by the exact Hessian of its cost. If that needs the
 * curvature of the miss, the slopes of its path must have been kept. */
LENS_APART void lens_row_set_response(const struct lens_row *row, int image)
{
    int point = lens_predicted_point(row->model, image);
    struct lens_goal goal = lens_row_goal(row, image);
    const struct lens_point *end = &row->work.ends[image];
    struct lens_point at = lens_row_predicted(row, image);
    struct lens_metric k = lens_goal_pull(&goal);
    for (int axis = 0; axis < 2 && lens_row_needs_curvature(row, image); axis++) {
        struct beam adjoint;
        memset(&adjoint, 0, sizeof adjoint);
        *(axis ? &adjoint.ray.a12 : &adjoint.ray.a11) = end->rx;
        *(axis ? &adjoint.ray.a22 : &adjoint.ray.a21) = end->ry;
        lens_ray_reverse(row, point, &adjoint, NULL);
        *(axis ? &k.yy : &k.xx) += axis ? adjoint.ray.y : adjoint.ray.x;
        k.xy += axis ? 0 : adjoint.ray.y;
    }
    row->work.responses[image] = lens_response_of(&at, k);
}

/* Sums the adjoints of the distances over the rays, and adds that of H0 to the gradient. */
LENS_FN void lens_gather_adjoints(const struct lens_row *row, int objective, double *gradient)
{
    const struct lens_resident *model = row->model;
    const struct lens_adjoints *adjoints = &row->adjoints[objective];
    size_t stride = row->work.point_stride;
    double days = 0;
    for (int i = 0; i < model->source_count; i++)
        adjoints->focuses[i] = 0;
    for (int i = 0; i < model->plane_count; i++)
        adjoints->planes[i].depth = adjoints->planes[i].focus = 0;
    for (int point = lens_row_first_point(row); point < lens_row_end_point(row); point++) {
        int crossed = lens_row_planes_crossed(row, point);
        for (int i = 0; i < crossed; i++) {
            const double *rows = adjoints->fields + i * ADJOINT_ROWS * stride + point;
            adjoints->planes[i].depth += rows[ADJOINT_DEPTH * stride];
            adjoints->planes[i].focus += rows[ADJOINT_LEG * stride];
            *(i + 1 < crossed ? &adjoints->planes[i + 1].focus
                              : &adjoints->focuses[model->source_of_point[point]]) -=
                rows[ADJOINT_LEG * stride];
        }
        days += adjoints->beams[point].days;
    }
    int h0 = model->drivers[COSMO_H0];
    if (h0 >= 0)
        gradient[h0] -= days * lens_row_days(row) / row->parameters[h0];
}

/* Adds to both gradients what comes by way of the errors. */
LENS_FN void lens_error_gradient(const struct lens_row *row, double *gradient)
{
    const struct lens_resident *model = row->model;
    int cell = lens_error_scale_cell(model), scale = cell < 0 ? -1 : model->drivers[cell];
    for (int i = 0; model->free_errors && i < OBJECTIVES * model->image_count; i++) {
        int objective = i / model->image_count, image = i % model->image_count;
        int own = model->drivers[lens_sigma_cell(model, image)];
        double *to = gradient + objective * model->parameter_count;
        double by_log = row->adjoints[objective].sigmas[image] * row->work.sigmas[image];
        if (objective == OF_NORMALISATION && lens_row_counts_sources(row))
            by_log -= 2.0 / lens_family_size(model, model->source_of_point[image]);
        if (own >= 0)
            to[own] += by_log / row->parameters[own];
        if (scale >= 0)
            to[scale] += by_log;
    }
}

/* A derivative that overflows, as at the very centre of a halo, counts as 0. */
LENS_FN double lens_finite_or_zero(double derivative)
{
    return isfinite(derivative) ? derivative : 0;
}

/* From the derivatives of both objectives by a parameter, to those of chi-squared and of ln L. */
LENS_FN void lens_gradient_finish(double *chi2, double *normalisation)
{
    *chi2 = lens_finite_or_zero(*chi2);
    *normalisation = lens_finite_or_zero(-*chi2 / 2 - *normalisation);
}

/* Finishes one parameter's row of the Jacobian. A gradient beside it, which may be NULL, is made to
 * agree with it: the two would otherwise differ by how far the predictions are from converged. */
LENS_FN void lens_jacobian_finish(const struct lens_row *row, double *slopes, double *gradient,
                                  int parameter)
{
    double sum = 0;
    for (int r = 0; r < row->model->residual_count; r++) {
        slopes[r] = lens_finite_or_zero(slopes[r]);
        sum += 2 * row->work.residuals[r] * slopes[r];
    }
    if (!gradient || !isfinite(sum - gradient[parameter]))
        return;
    gradient[row->model->parameter_count + parameter] -= (sum - gradient[parameter]) / 2;
    gradient[parameter] = sum;
}

#endif
