/* Passes over arrays of doubles. Compiled once for each instruction set (KERNEL_ISA). */
#include "cpu/kernels/kernels.h"
#include "cpu/kernels/simd.h"

#include "lens/halos/formulas.h"

static void select_pixels(const struct lens_criteria *shared, const double *efficiencies,
                          int efficiency_count, const double *gx, const double *gy, size_t stride,
                          int count, uint8_t *mask)
{
    const struct lens_criteria criteria = *shared;
    for (int i = 0; i < count; i += LANES) {
        real x = r_load(gx + i), y = r_load(gy + i);
        struct deltas back = {x - r_load(gx + i - 1), y - r_load(gy + i - stride),
                              x - r_load(gx + i - stride), y - r_load(gy + i - 1)};
        struct deltas ahead = {r_load(gx + i + 1) - x, r_load(gy + i + stride) - y,
                               r_load(gx + i + stride) - x, r_load(gy + i + 1) - y};
        unsigned lanes = 0;
        for (int e = 0; e < efficiency_count && lanes != (1U << LANES) - 1; e++)
            lanes |= r_lanes(needs_double(&criteria, back, ahead, r_of(efficiencies[e])));
        /* Copies the bits into every byte, keeps one in each, and carries it to the top. */
        uint64_t bits = (lanes * 0x0101010101010101U & 0x8040201008040201U) + 0x7f7f7f7f7f7f7f7fU;
        uint64_t bytes = bits >> 7 & 0x0101010101010101U;
        memcpy(mask + i, &bytes, LANES);
    }
}

/* Every element is one chain of fused steps, so the blocking does not change its value. */
LENS_HOT void multiply_block(struct cpu_matrix c, struct cpu_matrix a, struct cpu_matrix b,
                             int inner, int rows, int vectors)
{
    real sums[4][2] = {{r_of(0)}};
    for (int k = 0; k < inner; k++) {
#pragma GCC unroll 4
        for (int i = 0; i < rows; i++)
#pragma GCC unroll 2
            for (int v = 0; v < vectors; v++)
                sums[i][v] = r_fma(r_of(a.values[i * a.stride + k]),
                                   r_load(b.values + k * b.stride + v * LANES), sums[i][v]);
    }
#pragma GCC unroll 4
    for (int i = 0; i < rows; i++)
#pragma GCC unroll 2
        for (int v = 0; v < vectors; v++)
            r_store(c.values + i * c.stride + v * LANES, sums[i][v]);
}

LENS_HOT struct cpu_matrix from_cell(struct cpu_matrix matrix, int row, int column)
{
    return (struct cpu_matrix){matrix.values + row * matrix.stride + column, matrix.stride};
}

LENS_HOT void multiply_rows(struct cpu_matrix c, struct cpu_matrix a, struct cpu_matrix b,
                            int inner, int rows, int columns)
{
    int at = 0;
    for (; at + 2 * LANES <= columns; at += 2 * LANES)
        multiply_block(from_cell(c, 0, at), a, from_cell(b, 0, at), inner, rows, 2);
    if (at < columns)
        multiply_block(from_cell(c, 0, at), a, from_cell(b, 0, at), inner, rows, 1);
}

static void multiply(struct cpu_matrix c, struct cpu_matrix a, struct cpu_matrix b, int rows,
                     int inner, int columns)
{
    int row = 0;
    for (; row + 4 <= rows; row += 4)
        multiply_rows(from_cell(c, row, 0), from_cell(a, row, 0), b, inner, 4, columns);
    for (; row < rows; row++)
        multiply_rows(from_cell(c, row, 0), from_cell(a, row, 0), b, inner, 1, columns);
}

LENS_HOT void gram_block(double *c, const double *left, const double *right, size_t stride,
                         int inner, double sign)
{
    real sums[4][2] = {{r_of(0)}};
    for (int k = 0; k < inner; k++, left += stride, right += stride) {
#pragma GCC unroll 8
        for (int i = 0; i < 8; i++)
            sums[i / 2][i % 2] =
                r_fma(r_of(left[i / 2]), r_load(right + i % 2 * LANES), sums[i / 2][i % 2]);
    }
#pragma GCC unroll 8
    for (int i = 0; i < 8; i++) {
        double *to = c + i / 2 * stride + i % 2 * LANES;
        r_store(to, r_fma(r_of(sign), sums[i / 2][i % 2], r_load(to)));
    }
}

/* A lot of a's rows at a time, so that a strip of them stays in the first cache. */
static void gram(double *c, const double *a, size_t stride, int inner, int rows, int columns,
                 double sign)
{
    enum { LOT = 64 };
    for (int first = 0; first < inner; first += LOT, a += LOT * stride)
        for (int column = 0; column < columns; column += 2 * LANES)
            for (int row = 0; row < lens_min(rows, column + 2 * LANES); row += 4)
                gram_block(c + row * stride + column, a + row, a + column, stride,
                           lens_min(LOT, inner - first), sign);
}

static void range(struct cpu_matrix from, int rows, int columns, double *least, double *greatest)
{
    double low = INFINITY, high = -INFINITY;
    if (columns < LANES) {
        for (int i = 0; i < rows * columns; i++) {
            low = fmin(low, *from_cell(from, i / columns, i % columns).values);
            high = fmax(high, *from_cell(from, i / columns, i % columns).values);
        }
    } else {
        real lows = r_of(low), highs = r_of(high);
        for (int row = 0; row < rows; row++)
            for (int at = 0; at < columns; at += LANES) {
                real value = r_load(from_cell(from, row, lens_min(at, columns - LANES)).values);
                lows = r_select(r_less(value, lows), value, lows);
                highs = r_select(r_less(highs, value), value, highs);
            }
        for (int i = 0; i < LANES; i++) {
            low = lows[i] < low ? lows[i] : low;
            high = highs[i] > high ? highs[i] : high;
        }
    }
    *least = low;
    *greatest = high;
}

static void store(void *to, size_t to_stride, bool as_float, struct cpu_matrix from, int rows,
                  int columns)
{
    for (int row = 0; row < rows; row++) {
        const double *values = from_cell(from, row, 0).values;
        if (as_float) {
            float *floats = (float *)to + row * to_stride;
            for (int i = 0; i < columns; i++)
                floats[i] = (float)values[i];
        } else {
            memcpy((double *)to + row * to_stride, values, columns * sizeof *values);
        }
    }
}

static double largest(const void *values, bool as_float, size_t count)
{
    float single = 0;
    double twice = 0;
    if (as_float) {
#pragma omp simd reduction(max : single)
        for (size_t i = 0; i < count; i++) {
            float size = fabsf(((const float *)values)[i]);
            single = size > single ? size : single;
        }
        return single;
    }
#pragma omp simd reduction(max : twice)
    for (size_t i = 0; i < count; i++) {
        double size = fabs(((const double *)values)[i]);
        twice = size > twice ? size : twice;
    }
    return twice;
}

const struct cpu_arrays CPU_SYMBOL(cpu_arrays, REAL_BITS, KERNEL_ISA) = {
    select_pixels, multiply, store, largest, range, gram};
