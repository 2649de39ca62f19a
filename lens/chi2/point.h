/* The lens equation at one point. */
#ifndef LENS_CHI2_POINT_H
#define LENS_CHI2_POINT_H

#include "lens/halos/term.h"

#define LENS_MAX_MAGNIFICATION 1e12

/* A source behind one plane. */
struct lens_source {
    double x, y; /* arcsec */
    double efficiency;
};

/* The miss r = beta(theta) - source, and its Jacobian A, which is symmetric for one plane only. */
struct lens_point {
    double x, y;
    double rx, ry;
    double a11, a12, a21, a22;
};

LENS_FN double lens_norm(double x, double y)
{
    return sqrt(x * x + y * y);
}

LENS_FN struct lens_point lens_point_at(struct lens_source source, double x, double y,
                                        const struct lens_field *field)
{
    double k = source.efficiency;
    struct lens_point point = {x,
                               y,
                               x - k * field->gx - source.x,
                               y - k * field->gy - source.y,
                               1 - k * (field->kappa + field->gamma1),
                               -k * field->gamma2,
                               -k * field->gamma2,
                               1 - k * (field->kappa - field->gamma1)};
    return point;
}

LENS_FN double lens_point_det(const struct lens_point *point)
{
    return point->a11 * point->a22 - point->a12 * point->a21;
}

LENS_FN double lens_magnification(double det)
{
    return fabs(det) < 1 / LENS_MAX_MAGNIFICATION ? copysign(LENS_MAX_MAGNIFICATION, det) : 1 / det;
}

/* A^T A */
LENS_FN struct lens_metric lens_point_square(const struct lens_point *p)
{
    struct lens_metric square = {p->a11 * p->a11 + p->a21 * p->a21,
                                 p->a11 * p->a12 + p->a21 * p->a22,
                                 p->a12 * p->a12 + p->a22 * p->a22};
    return square;
}

/* The square of A's smaller singular value, or up to a factor of two less. */
LENS_FN double lens_point_weakest(const struct lens_point *point)
{
    struct lens_metric square = lens_point_square(point);
    double det = lens_point_det(point);
    return det * det / (square.xx + square.yy + 1e-300);
}

#endif
