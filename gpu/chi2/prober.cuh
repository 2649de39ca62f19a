/* lens/chi2/search.h for a whole warp, whose lanes all take the same steps. */
#ifndef GPU_CHI2_PROBER_CUH
#define GPU_CHI2_PROBER_CUH

#include "gpu/chi2/fields.cuh"

/* Each lane keeps the last ray's crossings of every 32nd plane. */
struct prober {
    const struct gpu_row *row;
    int owner; /* as in struct look */
    float crossings[LENS_MAX_PLANES / WARP][2];
};

LENS_HOT void prober_aim(struct prober *prober, int source, int image)
{
    prober->owner = image < 0 ? ~source : image;
}

LENS_HOT bool prober_leads(void)
{
    return lane_index() == 0;
}

LENS_HOT void prober_meet(void)
{
    __syncwarp();
}

LENS_HOT struct queued *prober_heap(struct prober *)
{
    __shared__ struct queued heaps[ROW_WARPS][SEARCH_SQUARES];
    return heaps[threadIdx.x / WARP];
}

LENS_APART void prober_recall(struct prober *prober, int point)
{
    const struct lens_row *row = &prober->row->base;
    for (int plane = lane_index(); plane < row->model->plane_count; plane += WARP)
        for (int axis = 0; axis < 2; axis++)
            prober->crossings[plane / WARP][axis] =
                (float)lens_path_row(&row->work, plane, PATH_X + axis)[point];
}

LENS_APART struct lens_point prober_look(struct prober *prober, double x, double y)
{
    return warp_look(prober->row, {true, true, false, prober->owner, x, y},
                     [&](int plane, struct sight sight) {
                         if (plane % WARP != lane_index())
                             return;
                         prober->crossings[plane / WARP][0] = (float)sight.x;
                         prober->crossings[plane / WARP][1] = (float)sight.y;
                     });
}

LENS_APART struct lens_nonlinearity prober_nonlinearity(const struct prober *prober, double radius)
{
    struct lens_nonlinearity total = {0, 0};
    for (int plane = 0; plane < prober->row->base.model->plane_count; plane++) {
        const float *at = prober->crossings[plane / WARP];
        struct sight sight = {true, true, 0, __shfl_sync(ALL_LANES, at[0], plane % WARP),
                              __shfl_sync(ALL_LANES, at[1], plane % WARP)};
        warp_bend(prober->row, sight, plane, prober->owner, radius, &total);
    }
    return total;
}

#include "lens/chi2/joint_search.h"

#endif
