/* A row's fields at points, by tables, patches and direct sums; and its rays through the planes. */
#include "cpu/chi2/row.h"

/* Appends the runs that the strata need at a point, and returns the patch that has the rest. */
static const struct cpu_patch *list_strata(struct cpu_row *row, int owner, double x, double y,
                                           struct cpu_run *runs, int *count)
{
    bool inside = cpu_row_in_patch(row, owner, x, y);
    for (int i = 0; i < row->stratum_count; i++) {
        const struct cpu_layer *layer = row->strata[i].layer;
        const struct lens_run *run = layer->run;
        if (!inside) {
            cpu_row_store_stratum(row, &row->strata[i]);
            runs[(*count)++] = cpu_run_of(row->base.work.table, run->kind, run->begin, run->end, 1);
        } else if (layer->near_begin[owner] < layer->near_begin[owner + 1]) {
            runs[(*count)++] =
                cpu_run_of(row->near, run->kind, layer->near_begin[owner],
                           layer->near_begin[owner + 1], row->strata[i].blend.strength);
        }
    }
    return inside ? &row->patches[owner] : NULL;
}

void cpu_row_field(struct cpu_row *row, int plane, int owner, double x, double y, double *field)
{
    struct cpu_run *runs = row->runs + row->first_run[plane];
    int count = row->end_run[plane] - row->first_run[plane];
    const struct cpu_patch *patch = plane == 0 ? list_strata(row, owner, x, y, runs, &count) : NULL;
    row->kernels->fields->at_point(runs, count, patch, x, y, field);
}

/* Within half as much again as a patch, its far halos are still far enough to count as one. */
struct lens_nonlinearity cpu_row_nonlinearity(struct cpu_row *row, int plane, int owner, double x,
                                              double y, double radius)
{
    struct cpu_outlines *outlines = row->outlines + row->first_run[plane];
    int count = row->end_run[plane] - row->first_run[plane];
    bool inside = plane == 0 && cpu_row_in_patch(row, owner, x, y) &&
                  fabs(x - row->patches[owner].x) + radius < 1.5 * row->tables->reaches[owner] &&
                  fabs(y - row->patches[owner].y) + radius < 1.5 * row->tables->reaches[owner];
    double far = 0;
    for (int i = 0; plane == 0 && i < row->stratum_count; i++) {
        const struct cpu_layer *layer = row->strata[i].layer;
        const struct cpu_blend *blend = &row->strata[i].blend;
        struct cpu_outlines some = {row->tables->outlines,  row->base.work.table.stride,
                                    layer->run->begin,      layer->run->end,
                                    (float)blend->strength, (float)blend->cut};
        if (inside) {
            some.values = row->tables->near_outlines;
            some.stride = row->tables->near_stride;
            some.begin = layer->near_begin[owner];
            some.end = layer->near_begin[owner + 1];
            far += blend->strength * layer->far_nonlinearity[owner];
        }
        outlines[count] = some;
        count += some.begin < some.end;
    }
    struct lens_nonlinearity near =
        row->kernels->nonlinearity->bound(outlines, count, x, y, radius);
    return (struct lens_nonlinearity){far + near.swing, far + near.tilt};
}

static void add_field(const struct cpu_spots *spots, int point, const double *field, size_t stride)
{
    for (int i = 0; i < FIELD_PSI; i++)
        spots->out[i * spots->stride + point] += field[i * stride];
}

static void sum_direct(const struct cpu_row *row, int plane, const struct cpu_spots *spots)
{
    for (int i = 0; i < FIELD_PSI; i++)
        memset(spots->out + i * spots->stride, 0, spots->count * sizeof(double));
    for (int i = row->first_run[plane]; i < row->end_run[plane]; i++)
        row->kernels->fields->at_points(&row->runs[i], spots, 2);
}

void cpu_row_add_near(const struct cpu_row *row, const struct cpu_layer *layer,
                      struct lens_table table, double scale, const struct cpu_spots *spots,
                      int rows)
{
    size_t stride = (size_t)table.stride;
    double *x = row->pairs, *y = x + stride;
    const int *begin = layer->near_begin;
    struct cpu_spots pairs = {x, y, 0, y + stride, stride};
    struct cpu_run run =
        cpu_run_of(table, layer->run->kind, begin[0], begin[row->base.model->image_count], 1);
    if (run.begin == run.end)
        return;
    for (int p = 0; p < spots->count; p++)
        for (int owner = row->owners[p], e = owner < 0 ? 0 : begin[owner];
             owner >= 0 && e < begin[owner + 1]; e++) {
            x[e] = spots->x[p];
            y[e] = spots->y[p];
        }
    row->kernels->fields->at_pairs(&run, &pairs);
    for (int p = 0; p < spots->count; p++) {
        int owner = row->owners[p];
        if (!cpu_row_in_patch(row, owner, spots->x[p], spots->y[p]))
            continue;
        double field[FIELD_PSI] = {0};
        for (int e = begin[owner]; e < begin[owner + 1]; e++)
            for (int i = 0; i < FIELD_PSI; i++)
                field[i] += pairs.out[i * stride + e];
        for (int i = 0; i < rows; i++)
            spots->out[i * spots->stride + p] += scale * field[i];
    }
}

static void sum_strata(struct cpu_row *row, const struct cpu_spots *spots)
{
    /* When most images have a point, their near halos are quicker to sum side by side. */
    bool together = row->has_patches && 3 * spots->count > row->base.model->image_count;
    for (int i = 0; together && i < row->stratum_count; i++)
        cpu_row_add_near(row, row->strata[i].layer, row->near, row->strata[i].blend.strength, spots,
                         FIELD_PSI);
    for (int p = 0; p < spots->count; p++) {
        struct cpu_run runs[CPU_MOST_LAYERS];
        double field[FIELD_PSI], x = spots->x[p], y = spots->y[p];
        int count = 0, owner = row->owners[p];
        const struct cpu_patch *patch = together && cpu_row_in_patch(row, owner, x, y)
                                            ? &row->patches[owner]
                                            : list_strata(row, owner, x, y, runs, &count);
        row->kernels->fields->at_point(runs, count, patch, x, y, field);
        add_field(spots, p, field, 1);
    }
}

/* The points' owners are the row's. No image may own two of them. */
static void sum_plane(struct cpu_row *row, int plane, const struct cpu_spots *spots)
{
    if (spots->count < 4) {
        for (int p = 0; p < spots->count; p++) {
            double field[FIELD_PSI];
            cpu_row_field(row, plane, row->owners[p], spots->x[p], spots->y[p], field);
            for (int i = 0; i < FIELD_PSI; i++)
                spots->out[i * spots->stride + p] = field[i];
        }
        return;
    }
    sum_direct(row, plane, spots);
    if (plane == 0 && row->stratum_count > 0)
        sum_strata(row, spots);
}

static void sum_observed(const struct cpu_row *row, const struct cpu_spots *spots)
{
    sum_direct(row, 0, spots);
    for (const struct cpu_stratum *stratum = row->strata;
         stratum < row->strata + row->stratum_count; stratum++)
        cpu_layer_add(row->tables, row->kernels, stratum->layer, &stratum->blend, spots);
}

/* Takes the beams across a plane, and leaves in x and y where they meet the next. */
static void cross_plane(struct cpu_row *row, int plane, const struct cpu_spots *spots, double *x,
                        double *y)
{
    for (int p = 0; p < spots->count; p++) {
        struct beam *beam = &row->beams[p];
        double field[FIELD_PSI];
        for (int i = 0; i < FIELD_PSI; i++)
            field[i] = spots->out[i * spots->stride + p];
        if (plane == 0)
            beam_begin(beam, spots->x[p], spots->y[p]);
        lens_row_cross(&row->base, plane, row->base.work.origins[row->sources[p]].focus, field,
                       beam);
        x[p] = beam->ray.x;
        y[p] = beam->ray.y;
    }
}

void cpu_row_trace(struct cpu_row *row, int count)
{
    struct cpu_spots spots = {row->x, row->y, count, row->fields, row->base.work.point_stride};
    for (int plane = 0; plane < row->base.model->plane_count; plane++) {
        sum_plane(row, plane, &spots);
        cross_plane(row, plane, &spots, row->x, row->y);
    }
}

static void keep_slopes(struct cpu_row *row, int plane, const struct cpu_spots *kept)
{
    struct cpu_spots beside = {row->x, row->y, kept->count, row->fields, kept->stride};
    for (int axis = 0; axis < 2; axis++) {
        for (int p = 0; p < kept->count; p++) {
            row->x[p] = kept->x[p] + (axis ? 0 : LENS_SLOPE_STEP);
            row->y[p] = kept->y[p] + (axis ? LENS_SLOPE_STEP : 0);
        }
        sum_plane(row, plane, &beside);
        for (int i = 0; i < 3; i++) {
            size_t from = (FIELD_KAPPA + i) * kept->stride;
            double *to = kept->out + ((axis ? PATH_ALONG_Y : PATH_ALONG_X) + i) * kept->stride;
            for (int p = 0; p < kept->count; p++)
                to[p] = (beside.out[from + p] - kept->out[from + p]) * (1 / LENS_SLOPE_STEP);
        }
    }
}

/* Time delays alone need the potential. A model that has them gets no tables. */
static void keep_potential(struct cpu_row *row, int plane, const struct cpu_spots *kept)
{
    memset(kept->out + FIELD_PSI * kept->stride, 0, kept->count * sizeof(double));
    for (int i = row->first_run[plane]; i < row->end_run[plane]; i++)
        row->kernels->fields->potential(&row->runs[i], kept);
}

void cpu_row_keep(struct cpu_row *row, int first, int count)
{
    const struct lens_workspace *work = &row->base.work;
    const struct lens_chi2_options *options = &row->base.options;
    int planes = row->base.model->plane_count;
    for (int plane = 0; plane < planes; plane++) {
        struct cpu_spots spots = {lens_path_row(work, plane, PATH_X) + first,
                                  lens_path_row(work, plane, PATH_Y) + first, count,
                                  lens_path_row(work, plane, 0) + first, work->point_stride};
        if (plane == 0 && first == 0)
            sum_observed(row, &spots);
        else
            sum_plane(row, plane, &spots);
        if (lens_is_timed(row->base.model))
            keep_potential(row, plane, &spots);
        if (plane + 1 < planes)
            cross_plane(row, plane, &spots, lens_path_row(work, plane + 1, PATH_X) + first,
                        lens_path_row(work, plane + 1, PATH_Y) + first);
        if (plane > 0 && (options->gradient || options->jacobian))
            keep_slopes(row, plane, &spots);
    }
}
