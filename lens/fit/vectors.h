/* Sums over short vectors, in an order that is fixed and that a compiler can still vectorise. */
#ifndef LENS_FIT_VECTORS_H
#define LENS_FIT_VECTORS_H

#include "lens/portable.h"

#include <stddef.h>

LENS_FN double fit_dot(const double *a, const double *b, size_t count)
{
    double sums[4] = {0};
    size_t i = 0;
    for (; i + 4 <= count; i += 4)
        for (int k = 0; k < 4; k++)
            sums[k] += a[i + k] * b[i + k];
    for (; i < count; i++)
        sums[0] += a[i] * b[i];
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

LENS_FN void fit_copy(double *__restrict__ to, const double *from, size_t count)
{
    for (size_t i = 0; i < count; i++)
        to[i] = from[i];
}

LENS_FN void fit_add(double *__restrict__ to, const double *from, double factor, size_t count)
{
    for (size_t i = 0; i < count; i++)
        to[i] += factor * from[i];
}

/* Adds each row of a matrix, times its factor. */
LENS_FN void fit_add_rows(double *__restrict__ to, const double *matrix, const double *factors,
                          size_t rows, size_t width)
{
    size_t row = 0;
    for (; row + 4 <= rows; row += 4) {
        const double *a = matrix + row * width, *b = a + width, *c = b + width, *d = c + width;
        const double *f = factors + row;
        for (size_t i = 0; i < width; i++)
            to[i] += (f[0] * a[i] + f[1] * b[i]) + (f[2] * c[i] + f[3] * d[i]);
    }
    for (; row < rows; row++)
        fit_add(to, matrix + row * width, factors[row], width);
}

LENS_FN bool fit_all_finite(const double *values, size_t count)
{
    bool finite = true;
    for (size_t i = 0; i < count; i++)
        finite = finite && isfinite(values[i]);
    return finite;
}

#endif
