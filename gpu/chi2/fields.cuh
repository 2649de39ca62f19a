/* The lens at the points that a warp's lanes want. Every lane must make each call, wanted or not.
 *
 * The lanes form a team for each point, with its members over the halos. So 32 points have a lane
 * each, and a last one has the whole warp.
 */
#ifndef GPU_CHI2_FIELDS_CUH
#define GPU_CHI2_FIELDS_CUH

#include "gpu/chi2/tasks.cuh"

/* A point in one plane, and the list of sites that it needs. */
struct sight {
    bool wanted;
    bool alike; /* all lanes want the same */
    int list;
    double x, y;
};

LENS_HOT int site_slot(int site)
{
    return site >> GPU_KIND_BITS;
}

LENS_HOT int site_kind(int site)
{
    return site & ((1 << GPU_KIND_BITS) - 1);
}

struct team {
    int size, rank;
    int server; /* a lane of the team that serves this lane, or -1 */
};

template <int count, typename T> LENS_HOT void team_collect(struct team team, T *parts, T *totals)
{
#pragma unroll 1
    for (int step = team.size / 2; step > 0; step /= 2)
#pragma unroll
        for (int i = 0; i < count; i++)
            parts[i] += __shfl_xor_sync(ALL_LANES, parts[i], step);
#pragma unroll
    for (int i = 0; i < count; i++) {
        T total = __shfl_sync(ALL_LANES, parts[i], team.server & (WARP - 1));
        totals[i] = team.server >= 0 ? total : totals[i];
    }
}

/* Calls serve(team, list, x, y) for the sights. Those that need a whole plane go apart from the
 * rest, which would otherwise wait for them. A lane with no point has the last list, an empty one.
 */
template <typename T, typename Serve>
LENS_HOT void warp_share(const struct gpu_row *row, struct sight sight, T x, T y, Serve serve)
{
    const struct gpu_model *model = row->model;
    int empty = gpu_patch_list(model, model->tables.levels * model->resident.image_count);
#pragma unroll 1
    for (int whole = 0; whole < 2; whole++) {
        bool asks = sight.wanted && (sight.list < gpu_untabled_list(model)) == whole;
        unsigned askers = __ballot_sync(ALL_LANES, asks && (!sight.alike || lane_index() == 0));
        int count = __popc(askers);
        if (count == 0)
            continue;
        int shift = (count <= 16) + (count <= 8) + (count <= 4) + (count <= 2) + (count == 1);
        int rank = lane_index() >> shift, asker = lane_of_rank(askers, rank);
        int list = __shfl_sync(ALL_LANES, sight.list, asker);
        struct team team = {1 << shift, lane_index() - (rank << shift),
                            asks ? rank_in(askers) << shift : -1};
        T own_x = __shfl_sync(ALL_LANES, x, asker), own_y = __shfl_sync(ALL_LANES, y, asker);
        serve(team, rank < count ? list : empty, own_x, own_y);
    }
}

namespace f32
{
#include "gpu/chi2/sites.cuh"
}

namespace f64
{
#include "gpu/chi2/sites.cuh"
}

/* The list for a circle in a plane. `owner` is the image that it is near, or -1. */
LENS_HOT int list_for(const struct gpu_row *row, int plane, int owner, double x, double y,
                      double radius, double widening)
{
    int patch = cpu_tables_patch(&row->model->tables, plane ? 0 : row->levels, owner, x, y, radius,
                                 widening);
    return patch < 0 ? plane : gpu_patch_list(row->model, patch);
}

/* Adds a plane's part of the nonlinearity about each lane's sight, whose list this chooses. */
LENS_APART void warp_bend(const struct gpu_row *row, struct sight sight, int plane, int owner,
                          double radius, struct lens_nonlinearity *total)
{
    const struct gpu_model *model = row->model;
    int source = owner < 0 ? ~owner : model->resident.source_of_point[owner];
    double reach = plane ? LENS_REAR_STRETCH * radius : radius;
    float sums[2] = {0, 0};
    sight.list = list_for(row, plane, owner, sight.x, sight.y, reach, CPU_FAR_WIDENING);
    struct circle {
        float x, radius;
    } own = {(float)sight.x, (float)reach};
    double packed;
    memcpy(&packed, &own, sizeof own);
    warp_share(row, sight, packed, sight.y, [&](struct team team, int list, double both, double y) {
        struct circle circle;
        float parts[2] = {0, 0}, swing, tilt;
        memcpy(&circle, &both, sizeof circle);
#pragma unroll 1
        for (int at = model->list_begin[list] + team.rank, end = model->list_begin[list + 1];
             at < end; at += team.size) {
            f32::outline_nonlinearity(row->base.work.outlines +
                                          site_slot(model->sites[at]) * OUTLINE_ROWS,
                                      circle.x, (float)y, circle.radius, &swing, &tilt);
            parts[0] += swing;
            parts[1] += tilt;
        }
        team_collect<2>(team, parts, sums);
    });
    int patch = sight.list - gpu_patch_list(model, 0);
    double far = 0;
    for (int i = 0; patch >= 0 && i < model->tables.layer_count; i++)
        far +=
            row->strata[i].most_strength * model->tables.layers[i].patches[patch].far_nonlinearity;
    lens_nonlinearity_add(
        total, {far + sums[0], far + sums[1]}, reach,
        lens_plane_efficiency(row->base.work.planes[plane], row->base.work.origins[source].focus));
}

/* A ray that a lane wants followed. */
struct look {
    bool wanted, alike;
    bool rough; /* in floats; the same for all lanes */
    int owner;  /* the image that it is near, or the complement of its source */
    double x, y;
};

/* visit(plane, sight) is called for where it crosses each plane. */
template <typename Visit>
LENS_HOT struct lens_point warp_look(const struct gpu_row *row, struct look look, Visit visit)
{
    const struct lens_resident *model = row->base.model;
    const struct lens_origin *origin =
        &row->base.work.origins[look.owner < 0 ? ~look.owner : model->source_of_point[look.owner]];
    struct sight sight = {look.wanted, look.alike,
                          list_for(row, 0, look.owner, look.x, look.y, 0, 1), look.x, look.y};
    struct beam beam;
    double field[FIELD_ROWS];
    beam_begin(&beam, look.x, look.y);
#pragma unroll 1
    for (int plane = 0; plane < model->plane_count; plane++) {
        visit(plane, sight);
        if (look.rough)
            f32::warp_field(row, sight, field);
        else
            f64::warp_field(row, sight, field);
        lens_row_cross(&row->base, plane, origin->focus, field, &beam);
        sight = {look.wanted, look.alike, plane + 1, beam.ray.x, beam.ray.y};
    }
    return lens_point_of(look.x, look.y, &beam.ray, origin);
}

/* Adds a factor times one part of a layer, with these weights, at a place of the tables. */
LENS_HOT void add_tabled(const struct gpu_row *row, int layer_index, int part, int place,
                         const double *weights, double factor, double *field)
{
    const struct cpu_tables *tables = &row->model->tables;
    const struct cpu_layer *layer = &tables->layers[layer_index];
    size_t piece = cpu_patch_index(layer, 0, part, row->strata[layer_index].parts[part].piece);
    const double *at = layer->points + piece * layer->terms * tables->rows * tables->stride + place;
    size_t stride = tables->stride;
    int rows = tables->rows;
#pragma unroll 1
    for (int k = 0, terms = layer->terms; k < terms; k++, at += rows * stride)
#pragma unroll
        for (int i = 0; i < FIELD_ROWS; i++)
            field[i] +=
                i < FIELD_PSI || rows == FIELD_ROWS ? factor * weights[k] * at[i * stride] : 0;
}

/* Where a kept point is in the tables, or -1. */
LENS_HOT int place_of_point(const struct gpu_row *row, int point)
{
    return row->covered ? cpu_tables_place(&row->model->tables, point) : -1;
}

LENS_HOT double patch_term(const struct cpu_patch_term *term, int slot)
{
    return slot < CPU_PATCH_LEADING ? term->leading[slot] : term->rest[slot - CPU_PATCH_LEADING];
}

#endif
