#include "lens/fit/system.h"

#include "lens/fit/vectors.h"

#include <string.h>

static int whole_tiles(int count)
{
    return lens_divide_up(count, FIT_TILE) * FIT_TILE;
}

/* Not a power of two, so that a column does not fall in one set of the cache. */
static size_t stride_for(int size)
{
    return (size_t)whole_tiles(size) + FIT_TILE / 2;
}

size_t fit_system_size(int dims, int residuals, int moved)
{
    size_t stride = stride_for(lens_min(dims, moved)), most = (size_t)lens_max(dims, moved);
    return residuals + stride * (most + 2 * stride + 2) + most;
}

double fit_system_work(int dims, int moved)
{
    double size = lens_min(dims, moved);
    return size * size * (lens_max(dims, moved) / 2.0 + size / 6);
}

static void find_rows(struct fit_system *system, const double *slopes, const double *scales)
{
    int *rows = memset(system->rows, 0, system->residuals * sizeof *rows);
    for (int i = 0; i < system->dims; i++, slopes += system->residuals)
        for (int r = 0; scales[i] != 0 && r < system->residuals; r++)
            rows[r] |= slopes[r] != 0;
    for (int r = 0; r < system->residuals; r++)
        if (rows[r])
            rows[system->kept++] = r;
}

/* The matrix's own index runs along the rows of the copy. */
struct fit_system fit_system_of(const double *slopes, const double *scales, int dims, int residuals,
                                fit_gram *gram, double *memory)
{
    struct fit_system system = {dims, residuals, .rows = (int *)memory, .gram = gram};
    find_rows(&system, slopes, scales);
    system.by_data = system.kept <= dims;
    system.size = lens_min(system.kept, dims);
    size_t stride = system.stride = stride_for(system.size);
    int inner = lens_max(system.kept, dims), tiles = whole_tiles(system.size);
    system.slopes = memory + residuals;
    system.square = system.slopes + stride * inner;
    system.factor = system.square + stride * stride;
    system.small = system.factor + stride * stride;
    system.large = system.small + 2 * stride;
    memset(system.slopes, 0, stride * (inner + stride) * sizeof(double));
    size_t along = system.by_data ? stride : 1, across = system.by_data ? 1 : stride;
    for (int i = 0; i < dims; i++, slopes += residuals)
        for (int k = 0; k < system.kept; k++)
            system.slopes[i * along + k * across] = scales[i] * slopes[system.rows[k]];
    gram(system.square, system.slopes, stride, inner, tiles, tiles, 1);
    return system;
}

/* Cholesky's method, for an upper factor. No pivot can truly be below the stiffness. */
double fit_system_factor(struct fit_system *system, double stiffness)
{
    size_t stride = system->stride;
    int size = system->size, tiles = whole_tiles(size);
    double *factor = memcpy(system->factor, system->square, tiles * stride * sizeof(double));
    double log_det = 0;
    system->stiffness = stiffness;
    for (int i = 0; i < size; i++) {
        int first = i / FIT_TILE * FIT_TILE;
        double *row = factor + i * stride;
        if (i == first)
            system->gram(row + i, factor + i, stride, i, FIT_TILE, tiles - i, -1);
        for (int k = first; k < i; k++)
            fit_add(row + i, factor + k * stride + i, -factor[k * stride + i], size - i);
        row[i] = fmax(row[i] + stiffness, stiffness);
        log_det += log(row[i]);
        double scale = 1 / sqrt(row[i]);
        for (int j = i; j < size; j++)
            row[j] *= scale;
    }
    return log_det;
}

/* Divides by the factor's transpose. */
static void solve_down(const struct fit_system *system, double *x)
{
    for (int i = 0; i < system->size; i++) {
        const double *row = system->factor + i * system->stride;
        x[i] /= row[i];
        if (x[i] != 0)
            fit_add(x + i + 1, row + i + 1, -x[i], system->size - i - 1);
    }
}

static void solve_up(const struct fit_system *system, double *x)
{
    for (int i = system->size; i-- > 0;) {
        const double *row = system->factor + i * system->stride;
        x[i] = (x[i] - fit_dot(row + i + 1, x + i + 1, system->size - i - 1)) / row[i];
    }
}

double fit_system_solve(const struct fit_system *system, const double *errors, const double *pull,
                        double *step)
{
    size_t stride = system->stride, kept = system->kept, dims = system->dims;
    double *x = system->small, *packed = system->by_data ? x + stride : system->large;
    for (size_t k = 0; k < kept; k++)
        packed[k] = -errors[system->rows[k]];
    memset(x, 0, stride * sizeof *x);
    if (!system->by_data) {
        memcpy(x, pull, dims * sizeof *x);
        fit_add_rows(x, system->slopes, packed, kept, stride);
        solve_down(system, x);
        double promise = fit_dot(x, x, dims);
        solve_up(system, x);
        memcpy(step, x, dims * sizeof *x);
        return promise;
    }
    fit_add_rows(x, system->slopes, pull, dims, stride);
    for (size_t k = 0; k < kept; k++)
        x[k] = x[k] / system->stiffness - packed[k];
    solve_down(system, x);
    solve_up(system, x);
    for (size_t i = 0; i < dims; i++)
        step[i] = pull[i] / system->stiffness - fit_dot(system->slopes + i * stride, x, kept);
    /* The errors that the step would leave are stiffness times x. */
    fit_add(packed, x, system->stiffness, kept);
    return fit_dot(packed, packed, kept) + system->stiffness * fit_dot(step, step, dims);
}

void fit_system_leftover(const struct fit_system *system, int residual, double block[3])
{
    size_t size = system->size;
    double *sides[] = {system->small, system->small + system->stride}, whole[2] = {1, 1};
    memset(system->small, 0, 2 * system->stride * sizeof(double));
    for (int k = 0; k < system->kept; k++) {
        int side = system->rows[k] - residual;
        if (side != 0 && side != 1)
            continue;
        whole[side] = !system->by_data;
        if (system->by_data)
            sides[side][k] = 1;
        else
            memcpy(sides[side], system->slopes + k * system->stride, size * sizeof(double));
        solve_down(system, sides[side]);
    }
    double sign = system->by_data ? 1 : -1;
    block[0] = whole[0] + sign * fit_dot(sides[0], sides[0], size);
    block[1] = sign * fit_dot(sides[0], sides[1], size);
    block[2] = whole[1] + sign * fit_dot(sides[1], sides[1], size);
}
