/* Runs the terms of lens/terms/ on the rays that a row keeps. Part of lens/chi2/row.h.
 *
 * Derivatives come from running them again with one parameter stepped.
 */
#ifndef LENS_CHI2_TERMS_H
#define LENS_CHI2_TERMS_H

struct terms {
    const struct lens_row *row;
    bool responds; /* the predictions have paths and responses */
    const lens_number *parameters;
    const lens_number *planes, *focuses; /* NULL for the row's own */
    const double *changes;               /* of the fields; NULL for the row itself */
    lens_number *residuals;          /* with `changes`, receives their changes, and may be NULL */
    lens_number gain;                /* a factor on `changes` */
    lens_number chi2, normalisation; /* with `changes`, these sum the changes of chi2 and -ln L */
};

LENS_FN lens_number terms_cell(const struct terms *terms, int cell)
{
    int driver = terms->row->model->drivers[cell];
    return driver < 0 ? (terms->row->model->cells[cell]) : terms->parameters[driver];
}

/* Differences are taken of residuals, and not of their squares, which curve far more. */
LENS_FN void terms_put(struct terms *terms, int index, lens_number value)
{
    if (terms->changes) {
        double base = terms->row->work.residuals[index];
        value -= base;
        terms->chi2 += (2 * base) * value;
    }
    if (terms->residuals)
        terms->residuals[index] = value;
}

/* The product of an image's two errors. */
LENS_FN void terms_put_variance(struct terms *terms, int image, lens_number value)
{
    double *base = &terms->row->work.variances[image];
    if (terms->changes)
        terms->normalisation += (value - *base) * (1 / *base);
    else
        memcpy(base, &value, sizeof *base);
}

/* The field on a kept ray in one plane, where the beam now crosses it. */
LENS_FN void terms_field(const struct terms *terms, int point, int plane, const struct ray *at,
                         int rows, lens_number *field)
{
    size_t stride = terms->row->work.point_stride;
    const double *path = lens_path_row(&terms->row->work, plane, 0) + point;
    for (int row = 0; row < rows; row++) {
        field[row] = (path[row * stride]);
        if (terms->changes)
            field[row] += terms->gain * terms->changes[(plane * FIELD_ROWS + row) * stride + point];
    }
    if (plane == 0 || !terms->changes)
        return;
    lens_number dx = at->x - path[PATH_X * stride], dy = at->y - path[PATH_Y * stride];
    if (rows > FIELD_PSI)
        field[FIELD_PSI] += field[FIELD_GX] * dx + field[FIELD_GY] * dy;
    field[FIELD_GX] += (field[FIELD_KAPPA] + field[FIELD_GAMMA1]) * dx + field[FIELD_GAMMA2] * dy;
    field[FIELD_GY] += field[FIELD_GAMMA2] * dx + (field[FIELD_KAPPA] - field[FIELD_GAMMA1]) * dy;
    for (int i = 0; i < 3; i++)
        field[FIELD_KAPPA + i] +=
            path[(PATH_ALONG_X + i) * stride] * dx + path[(PATH_ALONG_Y + i) * stride] * dy;
}

LENS_FN void terms_follow(const struct terms *terms, int point, bool timed, struct beam *beam)
{
    int source = terms->row->model->source_of_point[point];
    const struct lens_workspace *work = &terms->row->work;
    const lens_number *planes = terms->planes ? terms->planes : (const lens_number *)work->planes;
    double base_focus = work->origins[source].focus;
    lens_number focus = terms->focuses ? terms->focuses[source] : (base_focus), field[FIELD_ROWS];
    int rows = timed ? FIELD_ROWS : FIELD_PSI;
    beam_begin(beam, lens_path_row(work, 0, PATH_X)[point], lens_path_row(work, 0, PATH_Y)[point]);
    bool more = lens_plane_follows(work->planes, terms->row->model->plane_count, 0, base_focus);
    terms_field(terms, point, 0, &beam->ray, rows, field);
    beam_cross(beam, true, planes[0], planes[1] - (more ? planes[3] : focus), field);
    if (timed)
        beam_delay(beam, planes[0], field[FIELD_PSI]);
    for (int plane = 1; more; plane++) {
        planes += 2;
        more = lens_plane_follows(work->planes, terms->row->model->plane_count, plane, base_focus);
        terms_field(terms, point, plane, &beam->ray, rows, field);
        beam_cross(beam, false, planes[0], planes[1] - (more ? planes[3] : focus), field);
        if (timed)
            beam_delay(beam, planes[0], field[FIELD_PSI]);
    }
}

LENS_APART struct ray terms_ray(const struct terms *terms, int point)
{
    struct beam beam;
    terms_follow(terms, point, false, &beam);
    return beam.ray;
}

LENS_FN struct beam terms_beam(const struct terms *terms, int point)
{
    struct beam beam;
    terms_follow(terms, point, true, &beam);
    beam.days = LENS_DAYS_TIMES_H0 / terms_cell(terms, COSMO_H0);
    return beam;
}

LENS_FN lens_number terms_sigma(const struct terms *terms, int image)
{
    return terms_cell(terms, lens_sigma_cell(terms->row->model, image));
}

#define LENS_TERM_FORMULA
#include "lens/terms/all.h"
#undef LENS_TERM_FORMULA

/* A source in front of the lens adds nothing but the normalisation of its positions. */
LENS_FN void terms_item(struct terms *terms, const struct lens_item *item)
{
    if (item->term != LENS_TERM_positions && terms->row->work.origins[item->source].in_front)
        return;
#define X(name, table, points, residuals, reads)                                                   \
    if (item->term == LENS_TERM_##name)                                                            \
        name##_residuals(terms, item);
    LENS_TERMS(X)
#undef X
}

LENS_FN void terms_of_source(struct terms *terms, int source)
{
    for (int i = terms->row->model->item_begin[source];
         i < terms->row->model->item_begin[source + 1]; i++)
        terms_item(terms, &terms->row->model->items[i]);
}

#endif
