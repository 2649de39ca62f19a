/* Sorting numbers on the host. */
#ifndef BASE_SORT_H
#define BASE_SORT_H

#include <stdlib.h>

static inline int lens_compare_doubles(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static inline void lens_sort(double *values, size_t count)
{
    qsort(values, count, sizeof *values, lens_compare_doubles);
}

#endif
