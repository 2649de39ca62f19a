/* The CUDA kernels of maps, behind C. Each function queues its launches and returns their status.
 * Every pointer in these structs is to device memory.
 */
#ifndef GPU_KERNELS_H
#define GPU_KERNELS_H

#include "lens/engine.h"

#include <cuda_runtime_api.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The gradient over a window, as two planes of doubles. Any second derivatives follow them. */
struct gpu_planes {
    struct lens_window window;
    double *gx, *gy;
};

LENS_FN size_t gpu_offset(const struct gpu_planes *planes, int row, int column)
{
    return (size_t)(row - planes->window.row) * planes->window.columns + column -
           planes->window.column;
}

/* What the kernels need of a plan. */
struct gpu_plan {
    struct lens_table table;
    struct lens_set all, coarse, fine;
    const double *x, *y; /* from index -1 */
    int nx, ny;
    const struct lens_square *squares;
    int square_count;
    const double *efficiencies;
    int efficiency_count;
    struct lens_criteria criteria;
    double anchor_x, anchor_y;
    int planes; /* 2, or 5 with second derivatives */
};

/* A band on the device. Pixels are numbered along the rows of `window`. */
struct gpu_band {
    struct gpu_plan plan;
    struct lens_window window;
    struct gpu_planes planes; /* for mixed precision, with a margin of one pixel */
    const double *limits;     /* t1, for each of the window's lens_criteria_patches() */
    uint8_t *mask;
    int *list, *count; /* the selected pixels, in no particular order */
};

cudaError_t gpu_sum_band(const struct gpu_band *band, const struct lens_set *set, bool single,
                         bool add, cudaStream_t stream);

/* The mask and the count must have been zeroed. */
cudaError_t gpu_mark_squares(const struct gpu_band *band, cudaStream_t stream);
cudaError_t gpu_select(const struct gpu_band *band, cudaStream_t stream);

/* Replaces list[first] up to list[end] by double-precision values. With `by_warps`, each pixel has
 * a warp, which fills a device with a short list. */
cudaError_t gpu_recompute(const struct gpu_band *band, int first, int end, bool by_warps,
                          cudaStream_t stream);

/* Replaces the first `count` of the list by pairs that the CPU computed. */
cudaError_t gpu_scatter(const struct gpu_band *band, const double *pairs, int count,
                        cudaStream_t stream);

/* Writes the window as planes x rows x columns. */
cudaError_t gpu_pack(const struct gpu_band *band, void *out, bool as_float, cudaStream_t stream);

/* The count must have been zeroed. */
cudaError_t gpu_search(const struct gpu_band *band, const struct lens_source *sources,
                       int source_count, struct lens_hit *hits, int *count, cudaStream_t stream);

cudaError_t gpu_sum_points(const struct gpu_plan *plan, const struct lens_set *set, bool single,
                           bool add, const struct engine_points *points, cudaStream_t stream);

#ifdef __cplusplus
}
#endif

#endif
