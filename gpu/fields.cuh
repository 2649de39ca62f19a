/* The lens at one point, summed by a warp with its lanes over the halos. Every lane gets the same
 * answer, so the warp runs a walk or a search in step.
 */
#ifndef GPU_FIELDS_CUH
#define GPU_FIELDS_CUH

#include "gpu/real.cuh"

#include "lens/chi2/row.h"
#include "lens/dual/dual.h"

#define PLAIN(name) f64::name
#include "lens/dual/formulas.h"

/* Adds every `step`th slot of a kind from `begin`. */
LENS_APART void add_slots(struct lens_table table, int kind, int begin, int end, int step, double x,
                          double y, double *field)
{
    f64::sum sum = f64::sum_zero();
    for (int slot = begin; slot < end; slot += step) {
        double dx = x - lens_table_row(table, TABLE_X)[slot], c[LENS_CONSTANTS];
        double dy = y - lens_table_row(table, TABLE_Y)[slot];
#pragma unroll
        for (int i = 0; i < LENS_CONSTANTS; i++)
            c[i] = i < lens_kind_constants(kind) ? lens_table_row(table, TABLE_CONSTANTS + i)[slot]
                                                 : 0;
#define X(name, profile, constants, cost)                                                          \
    if (kind == LENS_KIND_##name)                                                                  \
        f64::halo_add(LENS_KIND_##name, c, dx, dy, 2, &sum);
        LENS_PROFILES(X)
#undef X
    }
    field[FIELD_GX] += sum.gx;
    field[FIELD_GY] += sum.gy;
    field[FIELD_KAPPA] += sum.kappa;
    field[FIELD_GAMMA1] += sum.gamma1;
    field[FIELD_GAMMA2] += sum.gamma2;
}

/* The same for the potential alone. */
LENS_APART double potential_of_slots(struct lens_table table, int kind, int begin, int end,
                                     int step, double x, double y)
{
    double total = 0, c[LENS_CONSTANTS];
    for (int slot = begin; slot < end; slot += step) {
        for (int i = 0; i < LENS_CONSTANTS; i++)
            c[i] = lens_table_row(table, TABLE_CONSTANTS + i)[slot];
        total += f64::halo_potential(kind, c, x - lens_table_row(table, TABLE_X)[slot],
                                     y - lens_table_row(table, TABLE_Y)[slot]);
    }
    return total;
}

/* Adds the derivative of one slot's field: by the changes of its values in `tangents`, or if that
 * is NULL, along x or y. */
LENS_APART void add_tangent(struct lens_table values, const struct lens_table *tangents, int kind,
                            int slot, double x, double y, int axis, bool timed, double *field)
{
    tangent::real c[TABLE_ROWS];
    for (int i = 0; i < TABLE_ROWS; i++)
        c[i] = {lens_table_row(values, i)[slot],
                tangents ? lens_table_row(*tangents, i)[slot] : -(double)(i == TABLE_X + axis)};
    tangent::real dx = x - c[TABLE_X], dy = y - c[TABLE_Y];
    tangent::sum sum = tangent::sum_zero();
#define X(name, profile, constants, cost)                                                          \
    if (kind == LENS_KIND_##name)                                                                  \
        tangent::halo_add(LENS_KIND_##name, c + TABLE_CONSTANTS, dx, dy, 2, &sum);
    LENS_PROFILES(X)
#undef X
    field[FIELD_GX] += sum.gx.tangent;
    field[FIELD_GY] += sum.gy.tangent;
    field[FIELD_KAPPA] += sum.kappa.tangent;
    field[FIELD_GAMMA1] += sum.gamma1.tangent;
    field[FIELD_GAMMA2] += sum.gamma2.tangent;
    if (timed)
        field[FIELD_PSI] += tangent::halo_potential(kind, c + TABLE_CONSTANTS, dx, dy).tangent;
}

/* Keeps the slopes of kappa and gamma on a kept ray in one plane. */
LENS_APART void warp_slopes(const struct lens_row *row, int plane, int point)
{
    const struct lens_resident *model = row->model;
    double x = lens_path_row(&row->work, plane, PATH_X)[point];
    double y = lens_path_row(&row->work, plane, PATH_Y)[point];
    for (int axis = 0; axis < 2; axis++) {
        double field[FIELD_ROWS] = {0};
        for (int i = model->planes[plane].first_run; i < model->planes[plane].end_run; i++)
            for (int slot = model->runs[i].begin + (int)threadIdx.x % WARP;
                 slot < model->runs[i].end; slot += WARP)
                add_tangent(row->work.table, NULL, model->runs[i].kind, slot, x, y, axis, false,
                            field);
        for (int i = 0; i < 3; i++) {
            double slope = warp_total(field[FIELD_KAPPA + i]);
            if (threadIdx.x % WARP == 0)
                lens_path_row(&row->work, plane, (axis ? PATH_ALONG_Y : PATH_ALONG_X) + i)[point] =
                    slope;
        }
    }
}

LENS_APART double warp_potential(const struct lens_row *row, int plane, double x, double y)
{
    const struct lens_resident *model = row->model;
    double total = 0;
    for (int i = model->planes[plane].first_run; i < model->planes[plane].end_run; i++)
        total += potential_of_slots(row->work.table, model->runs[i].kind,
                                    model->runs[i].begin + (int)threadIdx.x % WARP,
                                    model->runs[i].end, WARP, x, y);
    return warp_total(total);
}

LENS_APART void warp_field(const struct lens_row *row, int plane, double x, double y, double *field)
{
    const struct lens_resident *model = row->model;
    for (int i = 0; i < FIELD_PSI; i++)
        field[i] = 0;
    for (int i = model->planes[plane].first_run; i < model->planes[plane].end_run; i++)
        add_slots(row->work.table, model->runs[i].kind,
                  model->runs[i].begin + (int)threadIdx.x % WARP, model->runs[i].end, WARP, x, y,
                  field);
    for (int i = 0; i < FIELD_PSI; i++)
        field[i] = warp_total(field[i]);
}

/* For lens/chi2/search.h. Each lane keeps the last ray's crossings of every 32nd plane. */
struct prober {
    const struct lens_row *row;
    const struct lens_origin *origin;
    double crossings[LENS_MAX_PLANES / WARP][2];
};

LENS_HOT void prober_aim(struct prober *prober, int source, int)
{
    prober->origin = &prober->row->work.origins[source];
}

LENS_APART void prober_recall(struct prober *prober, int point)
{
    const struct lens_row *row = prober->row;
    for (int plane = (int)threadIdx.x % WARP; plane < row->model->plane_count; plane += WARP) {
        prober->crossings[plane / WARP][0] = lens_path_row(&row->work, plane, PATH_X)[point];
        prober->crossings[plane / WARP][1] = lens_path_row(&row->work, plane, PATH_Y)[point];
    }
}

LENS_HOT bool prober_leads(void)
{
    return threadIdx.x % WARP == 0;
}

LENS_HOT void prober_meet(void)
{
    __syncwarp();
}

LENS_APART struct lens_point prober_look(struct prober *prober, double x, double y)
{
    struct beam beam;
    beam_begin(&beam, x, y);
    for (int plane = 0; plane < prober->row->model->plane_count; plane++) {
        double field[FIELD_PSI];
        if (plane % WARP == (int)threadIdx.x % WARP) {
            prober->crossings[plane / WARP][0] = beam.ray.x;
            prober->crossings[plane / WARP][1] = beam.ray.y;
        }
        warp_field(prober->row, plane, beam.ray.x, beam.ray.y, field);
        lens_row_cross(prober->row, plane, prober->origin->focus, field, &beam);
    }
    return lens_point_of(x, y, &beam.ray, prober->origin);
}

LENS_APART struct lens_nonlinearity prober_nonlinearity(const struct prober *prober, double radius)
{
    const struct lens_resident *model = prober->row->model;
    const struct lens_workspace *work = &prober->row->work;
    struct lens_nonlinearity total = {0, 0};
    for (int plane = 0; plane < model->plane_count; plane++) {
        float x = __shfl_sync(ALL_LANES, (float)prober->crossings[plane / WARP][0], plane % WARP);
        float y = __shfl_sync(ALL_LANES, (float)prober->crossings[plane / WARP][1], plane % WARP);
        float reach = (float)(plane ? LENS_REAR_STRETCH * radius : radius), swings = 0, tilts = 0;
        for (int slot = model->planes[plane].first_slot + (int)threadIdx.x % WARP;
             slot < model->planes[plane].end_slot; slot += WARP) {
            float outline[OUTLINE_ROWS];
            for (int i = 0; i < OUTLINE_ROWS; i++)
                outline[i] = work->outlines[i * work->table.stride + slot];
            float swing, tilt;
            f32::outline_nonlinearity(outline, x, y, reach, &swing, &tilt);
            swings += swing;
            tilts += tilt;
        }
        lens_nonlinearity_add(&total, {warp_total(swings), warp_total(tilts)}, reach,
                              lens_plane_efficiency(work->planes[plane], prober->origin->focus));
    }
    return total;
}

#endif
