/* The field at one point, summed by a warp. chi2_kernel.cu includes this once in each namespace. */

LENS_HOT void probe_kind(int kind, const struct lens_resident *model, const real *table, int stride,
                         real x, real y, struct sum *sum)
{
    for (int slot = model->slot_begin[kind] + (int)threadIdx.x % WARP; slot < model->slot_end[kind];
         slot += WARP) {
        real c[LENS_CONSTANTS];
#pragma unroll
        for (int i = 0; i < lens_kind_constants(kind); i++)
            c[i] = table[(TABLE_CONSTANTS + i) * stride + slot];
        halo_add(kind, c, x - table[TABLE_X * stride + slot], y - table[TABLE_Y * stride + slot], 2,
                 sum);
    }
}

LENS_HOT struct lens_field probe(const struct lens_resident *model, const real *table, int stride,
                                 real x, real y)
{
    struct sum sum = sum_zero();
#define X(name, profile, constants, cost)                                                          \
    probe_kind(LENS_KIND_##name, model, table, stride, x, y, &sum);
    LENS_PROFILES(X)
#undef X
    return {warp_total(sum.gx), warp_total(sum.gy), warp_total(sum.kappa), warp_total(sum.gamma1),
            warp_total(sum.gamma2)};
}
