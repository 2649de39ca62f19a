/* Rows of chi-squared on the device: a model as its kernels read it, a row's memory, and the
 * launches. Every pointer in these structs is to device memory.
 *
 * Each phase of a row is a kernel, whose threads or warps are spread over all the rows. None has a
 * barrier, and no value depends on which other rows there are.
 */
#ifndef GPU_CHI2_ROWS_H
#define GPU_CHI2_ROWS_H

#include "cpu/tables/stratum.h"
#include "lens/chi2/row.h"
#include "lens/engine.h"
#include "lens/fit/task.h"

#include <cuda_runtime_api.h>

#ifdef __cplusplus
extern "C" {
#endif

enum {
    GPU_WARP = 32,
    GPU_RESIDENT_WARPS = 16, /* of a processor, by the launch bounds */
    GPU_KIND_BITS = 4,
    GPU_QUEUE = 512, /* squares of a bunch */
    GPU_JACOBIAN_WARPS = 8,
};

/* A slot that a parameter changes, other than by way of a layer's scaling. */
struct gpu_change {
    int parameter, slot;
};

/* Halos are summed from lists of sites: a slot, shifted left, and its kind. There is a list for
 * each plane, one of the first plane's halos that have no tables, and one for each patch with those
 * and its near members. */
struct gpu_model {
    struct lens_resident resident;
    struct cpu_tables tables; /* with no layers if there are none; its members are not there */
    const int *list_begin, *sites;
    const int *layer_of_slot; /* or -1 */
    const struct gpu_change *changes;
    const int *first_change; /* by touch */
    /* A bunch is some families that follow each other, and that one warp fits jointly. */
    const int *bunch_begin;
    int change_count, bunch_count;
    bool positions_only; /* every item is a family of images */
};

LENS_FN int gpu_untabled_list(const struct gpu_model *model)
{
    return model->resident.plane_count;
}

LENS_FN int gpu_patch_list(const struct gpu_model *model, int patch)
{
    return model->resident.plane_count + 1 + patch;
}

/* The search for a rival to one image's prediction. */
struct gpu_hunt {
    struct lens_view view;
    struct lens_goal goal;
    double score, x, y; /* of the best rival, or the score that one must beat */
    bool found;
};

struct gpu_square {
    float x, y, half, floor; /* from the observed position */
    int image;
};

/* The start of a row's memory. Its table and outlines have each slot's values side by side. */
struct gpu_row {
    struct lens_row base;
    const struct gpu_model *model;
    int status;
    bool bad_source, bad_halo;
    bool needs_doubles;
    bool covered; /* by every layer of the tables; if not, none is used */
    int levels;   /* of patches that it uses */
    struct cpu_stratum *strata;
    double *patches; /* blended: patches x CPU_PATCH_SLOTS */
    float *rough_table, *rough_patches;
    struct gpu_hunt *hunts;
    struct gpu_square *squares; /* by bunch: a ring of GPU_QUEUE, and two warps of leaves */
    bool *hard;                 /* by family: its search was too long for its bunch */
    double *changes;            /* each is TABLE_ROWS dual numbers */
    char *lanes;                /* the Jacobian's, for each of its warps */
    size_t lane_bytes;
};

/* Lays a row out in `memory`, which may be NULL. Returns its bytes. */
LENS_FN size_t gpu_row_place(struct gpu_row *row, const struct gpu_model *model,
                             const struct lens_chi2_options *options, char *memory)
{
    const struct lens_resident *resident = &model->resident;
    bool joint = options->method == LENS_CHI2_JOINT,
         derives = options->gradient || options->jacobian;
    size_t used = 0, slots = joint ? resident->halo_count : 0;
    row->model = model;
    row->base.model = resident;
    row->base.options = *options;
    row->levels = lens_in_image_plane(options->method) ? model->tables.levels : 0;
    size_t terms = (size_t)row->levels * resident->image_count * CPU_PATCH_SLOTS;
    lens_carve(memory, &used, 1, sizeof *row);
    row->base.work = lens_workspace_in(resident, memory ? memory + used : NULL);
    used += row->base.work.bytes;
    row->strata = LENS_CARVE(memory, &used, struct cpu_stratum, model->tables.layer_count);
    row->patches = LENS_CARVE(memory, &used, double, terms);
    row->rough_table = LENS_CARVE(memory, &used, float, slots *TABLE_ROWS);
    row->rough_patches = LENS_CARVE(memory, &used, float, joint ? terms : 0);
    row->hunts = LENS_CARVE(memory, &used, struct gpu_hunt, joint ? resident->image_count : 0);
    row->squares = LENS_CARVE(memory, &used, struct gpu_square,
                              joint ? (size_t)model->bunch_count * (GPU_QUEUE + 2 * GPU_WARP) : 0);
    row->hard = LENS_CARVE(memory, &used, bool, resident->family_count);
    row->changes = LENS_CARVE(memory, &used, double,
                              derives ? (size_t)model->change_count * 2 * TABLE_ROWS : 0);
    lens_adjoints_in(resident, &row->base.work, options, memory, &used, row->base.adjoints);
    row->lane_bytes = 0;
    if (options->jacobian)
        lens_lanes_in(resident, &row->base.work, 1, NULL, &row->lane_bytes);
    row->lanes = LENS_CARVE(memory, &used, char, GPU_JACOBIAN_WARPS * row->lane_bytes);
    return used;
}

/* What a kernel is given. */
struct gpu_rows {
    const struct gpu_model *model;
    struct engine_batch batch; /* its model and tables are not read */
    char *workspace;
    size_t row_bytes;
    bool mixed;
    int first, count; /* what each row has of this launch's points, sources or the like */
};

/* Each queues some launches, and returns their status. `like` is the host's copy of the model. */
cudaError_t gpu_prepare_rows(const struct gpu_model *like, struct gpu_rows rows,
                             cudaStream_t stream);
cudaError_t gpu_trace_points(struct gpu_rows rows, int first, int count, cudaStream_t stream);
cudaError_t gpu_find_sources(const struct gpu_model *like, struct gpu_rows rows,
                             cudaStream_t stream);
cudaError_t gpu_descend_jointly(const struct gpu_model *like, struct gpu_rows rows,
                                cudaStream_t stream);
cudaError_t gpu_search_rows(const struct gpu_model *like, struct gpu_rows rows,
                            cudaStream_t stream);
cudaError_t gpu_score_rows(const struct gpu_model *like, struct gpu_rows rows, cudaStream_t stream);
cudaError_t gpu_differentiate_rows(const struct gpu_model *like, struct gpu_rows rows,
                                   cudaStream_t stream);

/* A chain, while it is on the device. */
struct gpu_seat {
    const struct fit_task *task;
    struct fit_chain *chain;
    int rows; /* that it has been fed */
};

/* Feeds each chain its row of the batch, and puts in that row the parameters that it wants next. A
 * chain that is done wants an unphysical row, which costs nothing. */
cudaError_t gpu_move_chains(struct gpu_seat *seats, const struct engine_batch *batch,
                            cudaStream_t stream);

#ifdef __cplusplus
}
#endif

#endif
