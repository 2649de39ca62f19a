/* The yardstick of every ratio: the paper's SIE as a plain scalar loop, compiled with -O2 alone. */
#include "bench/bench.h"

#include <stdlib.h>

struct plain_halo {
    double x, y, cosine, sine, epsilon, b0;
};

double baseline_rate(const struct scene *paper, int threads)
{
    enum { COLUMNS = 6730, ROWS_A_THREAD = 1 };
    int rows = ROWS_A_THREAD * threads, count = paper->count;
    struct plain_halo *halos = must_alloc(count, sizeof *halos);
    double *out = must_alloc(2 * (size_t)rows * COLUMNS, sizeof *out);
    for (int h = 0; h < count; h++) {
        const struct lens_halo *halo = &paper->halos[h];
        halos[h] = (struct plain_halo){halo->x,
                                       halo->y,
                                       cos(halo->angle * LENS_DEGREE),
                                       sin(halo->angle * LENS_DEGREE),
                                       halo->ellipticity / 3,
                                       4 * lens_halo_strength(halo)};
    }
    double start = proto_now();
#pragma omp parallel for num_threads(threads) schedule(dynamic, 256)
    for (int pixel = 0; pixel < rows * COLUMNS; pixel++) {
        int row = pixel / COLUMNS;
        double x = -100.935 + 0.03 * (pixel % COLUMNS), y = 0.03 * row, gx = 0, gy = 0;
        for (const struct plain_halo *halo = halos; halo < halos + count; halo++) {
            double dx = x - halo->x, dy = y - halo->y;
            double u = halo->cosine * dx + halo->sine * dy, v = halo->cosine * dy - halo->sine * dx;
            double radius = sqrt((1 - halo->epsilon) * u * u + (1 + halo->epsilon) * v * v);
            double gu = halo->b0 * (1 - halo->epsilon) * u / radius;
            double gv = halo->b0 * (1 + halo->epsilon) * v / radius;
            gx += halo->cosine * gu - halo->sine * gv;
            gy += halo->sine * gu + halo->cosine * gv;
        }
        out[2 * (size_t)pixel] = gx;
        out[2 * (size_t)pixel + 1] = gy;
    }
    double seconds = proto_now() - start;
    must(isfinite(out[0]), NULL);
    free(halos);
    free(out);
    return (double)rows * COLUMNS * count / seconds;
}
