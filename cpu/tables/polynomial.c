#include "cpu/tables/polynomial.h"

#include <pthread.h>
#include <string.h>

struct ring {
    double radius;
    int count;
};

static void place_points(struct stencil *stencil, const struct ring *rings, int degree)
{
    for (int r = 0; rings[r].count > 0; r++)
        for (int k = 0; k < rings[r].count; k++, stencil->count++) {
            double angle = 2 * LENS_PI * (k + 0.37 * r) / rings[r].count;
            stencil->x[stencil->count] = rings[r].radius * cos(angle);
            stencil->y[stencil->count] = rings[r].radius * sin(angle);
        }
    for (int i = 0; i <= degree; i++)
        for (int j = 0; i + j <= degree; j++)
            for (int p = 0; p < stencil->count; p++) {
                double *to = stencil->samples_of_slot[cpu_patch_slot(i, j)] + 2 * p;
                to[0] = i ? i * pow(stencil->x[p], i - 1) * pow(stencil->y[p], j) : 0;
                to[1] = j ? j * pow(stencil->x[p], i) * pow(stencil->y[p], j - 1) : 0;
            }
}

static double dot(const double *a, const double *b)
{
    double total = 0;
    for (int i = 0; i < STENCIL_VALUES; i++)
        total += a[i] * b[i];
    return total;
}

/* Orthonormalises the monomials' samples, twice over, and keeps what each vector is made of. */
static void invert(struct stencil *stencil)
{
    static struct {
        double samples[STENCIL_VALUES], slots[CPU_PATCH_SLOTS];
    } basis[CPU_PATCH_SLOTS];
    memset(basis, 0, sizeof basis);
    for (int slot = 0; slot < CPU_PATCH_SLOTS; slot++) {
        double *own = basis[slot].samples, *made = basis[slot].slots;
        memcpy(own, stencil->samples_of_slot[slot], sizeof basis[slot].samples);
        made[slot] = 1;
        for (int pass = 0; pass < 2 * slot; pass++) {
            double share = dot(own, basis[pass % slot].samples);
            for (int i = 0; i < STENCIL_VALUES; i++)
                own[i] -= share * basis[pass % slot].samples[i];
            for (int i = 0; i < CPU_PATCH_SLOTS; i++)
                made[i] -= share * basis[pass % slot].slots[i];
        }
        double scale = dot(own, own) > 0 ? 1 / sqrt(dot(own, own)) : 0;
        for (int i = 0; i < CPU_PATCH_SLOTS; i++)
            made[i] *= scale;
        for (int i = 0; i < STENCIL_VALUES; i++) {
            own[i] *= scale;
            for (int k = 0; k < CPU_PATCH_SLOTS; k++)
                stencil->slots_of_sample[i][k] += own[i] * made[k];
        }
    }
}

/* Constants that C cannot compute at compile time. */
static struct stencil stencils[2];

static void make_stencils(void)
{
    place_points(&stencils[0], (struct ring[]){{1, 21}, {0.85, 17}, {0.6, 11}, {0.3, 7}, {0}},
                 CPU_PATCH_DEGREE);
    place_points(&stencils[1], (struct ring[]){{1, 9}, {0.5, 3}, {0}}, 4);
    invert(&stencils[0]);
    invert(&stencils[1]);
}

const struct stencil *stencil_of(bool coarse)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, make_stencils);
    return &stencils[coarse];
}

void stencil_fit(const struct stencil *stencil, const struct cpu_kernels *kernels,
                 const double *samples, double *slots)
{
    kernels->fields->combine(slots, stencil->slots_of_sample[0], CPU_PATCH_SLOTS, samples,
                             2 * stencil->count, CPU_PATCH_SLOTS);
}

double stencil_error(const struct stencil *stencil, const struct cpu_kernels *kernels,
                     const double *samples)
{
    double slots[CPU_PATCH_SLOTS] = {0}, fitted[STENCIL_VALUES] = {0}, worst = 0;
    stencil_fit(stencil, kernels, samples, slots);
    kernels->fields->combine(fitted, stencil->samples_of_slot[0], STENCIL_VALUES, slots,
                             CPU_PATCH_SLOTS, 2 * stencil->count);
    for (int i = 0; i < 2 * stencil->count; i += 2) {
        double x = fitted[i] - samples[i], y = fitted[i + 1] - samples[i + 1];
        worst = x * x + y * y <= worst ? worst : isnan(x + y) ? INFINITY : x * x + y * y;
    }
    return sqrt(worst);
}

double cpu_patch_potential(const struct cpu_patch *patch, double x, double y)
{
    double u = (x - patch->x) * patch->inverse_reach, v = (y - patch->y) * patch->inverse_reach;
    double total = 0;
    for (int i = CPU_PATCH_DEGREE; i >= 0; i--) {
        double column = 0;
        for (int j = CPU_PATCH_DEGREE - i; j >= 0; j--)
            column = column * v + patch->terms[cpu_patch_slot(i, j)];
        total = total * u + column;
    }
    return total;
}

struct cpu_patch cpu_patch_slope(const struct cpu_patch *patch, int axis)
{
    struct cpu_patch slope = {.x = patch->x, .y = patch->y, .inverse_reach = patch->inverse_reach};
    for (int i = 0; i < CPU_PATCH_DEGREE; i++)
        for (int j = 0; i + j < CPU_PATCH_DEGREE; j++)
            slope.terms[cpu_patch_slot(i, j)] = patch->terms[cpu_patch_slot(i + !axis, j + axis)] *
                                                ((axis ? j : i) + 1) * patch->inverse_reach;
    return slope;
}
