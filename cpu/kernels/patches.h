/* The polynomials of struct cpu_patch, four powers of x at a time. Part of fields.c. */

typedef double quad __attribute__((vector_size(32), aligned(8)));
typedef float float_quad __attribute__((vector_size(16), aligned(4)));

/* A vector with the same sum. */
LENS_HOT real folded(const quad *value)
{
    real result = r_of(0);
#pragma GCC unroll 4
    for (int i = 0; i < 4; i++)
        result[i % LANES] = i < LANES ? (*value)[i] : result[i % LANES] + (*value)[i];
    return result;
}

LENS_HOT void add_patch(const struct cpu_patch *patch, double x, double y, struct sum *sum)
{
    double scale = patch->inverse_reach, u = (x - patch->x) * scale, v = (y - patch->y) * scale;
    double u2 = u * u, u4 = u2 * u2;
    const quad powers = {1, u, u2, u2 * u};
    /* By group: the powers of u, and their first and second derivatives. */
    const quad across[3][3] = {
        {powers, {0, 1, 2 * u, 3 * u2}, {0, 0, 2, 6 * u}},
        {powers * u4, powers * (u2 * u) * (quad){4, 5, 6, 7}, powers * u2 * (quad){12, 20, 30, 42}},
        {{0}, {8 * u4 * u2 * u}, {56 * u4 * u2}}};
    quad gx = {0}, gy = {0}, xx = {0}, xy = {0}, half_yy = {0};
#pragma GCC unroll 3
    for (int group = 0; group < 3; group++) {
        const quad *rows = (const quad *)(patch->terms + cpu_patch_slot(4 * group, 0));
        const int top = CPU_PATCH_DEGREE - 4 * group;
        quad value = rows[top], rise = {0}, curve = {0};
#pragma GCC unroll 8
        for (int j = top - 1; j >= 0; j--) {
            curve = j < top - 2 ? curve * v + rise : rise;
            rise = j < top - 1 ? rise * v + value : value;
            value = value * v + rows[j];
        }
        gx += value * across[group][1];
        xx += value * across[group][2];
        if (top > 0) {
            gy += rise * across[group][0];
            xy += rise * across[group][1];
            half_yy += curve * across[group][0];
        }
    }
    quad kappa = xx * 0.5 + half_yy, gamma1 = xx * 0.5 - half_yy;
    sum->gx += folded(&gx) * scale;
    sum->gy += folded(&gy) * scale;
    sum->kappa += folded(&kappa) * (scale * scale);
    sum->gamma1 += folded(&gamma1) * (scale * scale);
    sum->gamma2 += folded(&xy) * (scale * scale);
}

LENS_HOT void widen(quad *to, const float *from)
{
#if VECTOR_BYTES >= 32
    *to = _mm256_cvtps_pd(_mm_loadu_ps(from));
#else
    *to = __builtin_convertvector(*(const float_quad *)from, quad);
#endif
}

static void blend(struct cpu_patch *patch, const struct cpu_patch_term *terms,
                  const double *weights, int count)
{
    enum { QUADS = CPU_PATCH_SLOTS / 4, LEADING = CPU_PATCH_LEADING / 4, HALF = 8 };
#pragma GCC unroll 2
    for (int first = 0; first < QUADS; first += HALF) {
        quad totals[HALF], *out = (quad *)patch->terms + first;
        const int size = lens_min(HALF, QUADS - first);
#pragma GCC unroll 8
        for (int q = 0; q < size; q++)
            totals[q] = out[q];
        for (int k = 0; k < count; k++) {
#pragma GCC unroll 8
            for (int q = 0; q < size; q++) {
                quad term;
                if (first + q < LEADING)
                    term = ((const quad *)terms[k].leading)[q];
                else
                    widen(&term, terms[k].rest + 4 * (first + q - LEADING));
                totals[q] += weights[k] * term;
            }
        }
#pragma GCC unroll 8
        for (int q = 0; q < size; q++)
            out[q] = totals[q];
    }
}
