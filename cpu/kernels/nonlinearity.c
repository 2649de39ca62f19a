/* How fast the lens can bend near a point. Compiled in floats, once for each instruction set. */
#include "cpu/kernels/kernels.h"
#include "cpu/kernels/simd.h"

#include "lens/halos/formulas.h"

static struct lens_nonlinearity bound(const struct cpu_outlines *outlines, int count, double x,
                                      double y, double radius)
{
    static const float numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    real swings = r_of(0), tilts = r_of(0);
    for (const struct cpu_outlines *some = outlines; some < outlines + count; some++)
        for (int at = some->begin; at < some->end; at += LANES) {
            real outline[OUTLINE_ROWS];
#pragma GCC unroll 8
            for (int row = 0; row < OUTLINE_ROWS; row++)
                outline[row] = r_load(some->values + row * some->stride + at);
            const struct cpu_scaling *scaling = &some->scaling;
            outline[OUTLINE_AMPLITUDE] *= (float)scaling->strength;
            outline[OUTLINE_EXTENT] *= (float)scaling->cut;
            if (scaling->strength_slope != 0 || scaling->cut_slope != 0) {
                real light = r_load(some->values + OUTLINE_ROWS * some->stride + at);
                outline[OUTLINE_AMPLITUDE] *= r_exp(light * (float)scaling->strength_slope);
                outline[OUTLINE_EXTENT] *= r_exp(light * (float)scaling->cut_slope);
            }
            real swing, tilt;
            outline_nonlinearity(outline, r_of(x), r_of(y), r_of(radius), &swing, &tilt);
            r_mask wanted = r_less(r_load(numbers), r_of(some->end - at));
            swings = r_select(wanted, swings + swing, swings);
            tilts = r_select(wanted, tilts + tilt, tilts);
        }
    return (struct lens_nonlinearity){r_total(swings), r_total(tilts)};
}

const struct cpu_nonlinearity CPU_SYMBOL(cpu_nonlinearity, REAL_BITS, KERNEL_ISA) = {bound};
