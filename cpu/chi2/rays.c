/* A row's fields at points, by tables, patches and direct sums; and its rays through the planes. */
#include "cpu/chi2/row.h"

#include "cpu/tables/polynomial.h"

void cpu_row_clear_patch(const struct cpu_row *row, int index, struct cpu_patch *patch)
{
    int images = row->base.model->image_count;
    const struct lens_image *image = &row->base.model->images[index - (index >= images) * images];
    *patch = (struct cpu_patch){
        .x = image->x, .y = image->y, .inverse_reach = 1 / row->tables->reaches[index]};
}

/* Adds to `lens` what the strata have at a point. `members` has room for each. */
static void list_strata(struct cpu_row *row, int owner, double x, double y, struct cpu_lens *lens,
                        struct cpu_members *members)
{
    int index = cpu_row_patch_at(row, owner, x, y);
    lens->members = members;
    for (const struct cpu_stratum *s = row->strata; s < row->strata + row->stratum_count; s++) {
        members[lens->member_count] = cpu_row_members(row, s, index);
        lens->member_count += members[lens->member_count].count > 0;
        row->tally.direct += index < 0 ? s->layer->run->members : 0;
    }
    if (index < 0)
        return;
    lens->patch = &row->patches[index];
    if (row->blended[index])
        return;
    cpu_row_clear_patch(row, index, &row->patches[index]);
    for (int i = 0; i < row->stratum_count; i++)
        cpu_stratum_add_patch(&row->strata[i], row->kernels, BY_STRENGTH, index,
                              &row->patches[index]);
    row->blended[index] = true;
}

static void count_rays(struct cpu_row *row, int count)
{
    row->tally.rays += count;
    row->tally.direct += (double)count * row->direct_members;
}

void cpu_row_field(struct cpu_row *row, int plane, int owner, double x, double y, double *field)
{
    struct cpu_members members[CPU_MOST_LAYERS];
    struct cpu_lens lens = {row->runs + row->first_run[plane],
                            row->end_run[plane] - row->first_run[plane]};
    if (plane == 0) {
        count_rays(row, 1);
        list_strata(row, owner, x, y, &lens, members);
    }
    row->kernels->fields->at_point(&lens, x, y, field);
}

struct lens_nonlinearity cpu_row_nonlinearity(struct cpu_row *row, int plane, int owner, double x,
                                              double y, double radius)
{
    struct cpu_outlines *outlines = row->outlines + row->first_run[plane];
    int count = row->end_run[plane] - row->first_run[plane];
    int index = plane == 0 ? cpu_tables_patch(row->tables, row->levels, owner, x, y, radius,
                                              CPU_FAR_WIDENING)
                           : -1;
    double far = 0;
    for (int i = 0; plane == 0 && i < row->stratum_count; i++) {
        const struct cpu_stratum *stratum = &row->strata[i];
        const struct cpu_layer *layer = stratum->layer;
        struct cpu_blocks blocks = index < 0 ? layer->all : layer->patches[index].near;
        int lanes = row->tables->lanes;
        far += index < 0 ? 0 : stratum->most_strength * layer->patches[index].far_nonlinearity;
        outlines[count] = (struct cpu_outlines){
            row->tables->outlines, row->tables->outline_stride, blocks.first * lanes,
            (blocks.first + blocks.count) * lanes, stratum->scaling};
        count += blocks.count > 0;
    }
    struct lens_nonlinearity near =
        row->kernels->nonlinearity->bound(outlines, count, x, y, radius);
    return (struct lens_nonlinearity){far + near.swing, far + near.tilt};
}

static void sum_direct(struct cpu_row *row, int plane, const struct cpu_spots *spots)
{
    for (int i = 0; i < FIELD_PSI; i++)
        memset(spots->out + i * spots->stride, 0, spots->count * sizeof(double));
    for (int i = row->first_run[plane]; i < row->end_run[plane]; i++)
        row->kernels->fields->at_points(&row->runs[i], spots, 2);
    count_rays(row, plane == 0 ? spots->count : 0);
}

/* The points' owners are the row's. */
static void sum_plane(struct cpu_row *row, int plane, const struct cpu_spots *spots)
{
    bool few = spots->count < 3;
    if (!few)
        sum_direct(row, plane, spots);
    for (int p = 0; p < spots->count && (few || (plane == 0 && row->stratum_count > 0)); p++) {
        struct cpu_members members[CPU_MOST_LAYERS];
        struct cpu_lens lens = {0};
        double field[FIELD_PSI], *out = spots->out + p;
        if (few) {
            cpu_row_field(row, plane, row->owners[p], spots->x[p], spots->y[p], field);
        } else {
            list_strata(row, row->owners[p], spots->x[p], spots->y[p], &lens, members);
            row->kernels->fields->at_point(&lens, spots->x[p], spots->y[p], field);
        }
        for (int i = 0; i < FIELD_PSI; i++)
            out[i * spots->stride] = field[i] + (few ? 0 : out[i * spots->stride]);
    }
}

/* Takes beams across a plane, and leaves in x and y, unless they are NULL, where they go on to. */
static void cross_plane(const struct cpu_row *row, int plane, const struct cpu_spots *spots,
                        const int *sources, struct beam *beams, double *x, double *y)
{
    for (int p = 0; p < spots->count; p++) {
        double field[FIELD_PSI];
        for (int i = 0; i < FIELD_PSI; i++)
            field[i] = spots->out[i * spots->stride + p];
        if (plane == 0)
            beam_begin(&beams[p], spots->x[p], spots->y[p]);
        lens_row_cross(&row->base, plane, row->base.work.origins[sources[p]].focus, field,
                       &beams[p]);
        if (x) {
            x[p] = beams[p].ray.x;
            y[p] = beams[p].ray.y;
        }
    }
}

void cpu_row_trace(struct cpu_row *row, int count)
{
    struct cpu_spots spots = {row->x, row->y, count, row->fields, row->base.work.point_stride};
    for (int plane = 0; plane < row->base.model->plane_count; plane++) {
        sum_plane(row, plane, &spots);
        cross_plane(row, plane, &spots, row->sources, row->beams, row->x, row->y);
    }
}

static void add_strata_potential(struct cpu_row *row, const struct cpu_spots *kept)
{
    for (int p = 0; p < kept->count; p++) {
        struct cpu_members members[CPU_MOST_LAYERS];
        struct cpu_lens lens = {0};
        double fields[1][FIELD_ROWS], *out = kept->out + FIELD_PSI * kept->stride + p;
        list_strata(row, row->owners[p], kept->x[p], kept->y[p], &lens, members);
        *out += lens.patch ? cpu_patch_potential(lens.patch, kept->x[p], kept->y[p]) : 0;
        for (int i = 0; i < lens.member_count; i++) {
            row->kernels->fields->by_parts(&members[i], NULL, 1, kept->x[p], kept->y[p], 3, fields);
            *out += fields[0][FIELD_PSI];
        }
    }
}

static void sum_kept(struct cpu_row *row, int plane, int first, const struct cpu_spots *kept)
{
    bool timed = lens_is_timed(row->base.model);
    if (timed)
        memset(kept->out + FIELD_PSI * kept->stride, 0, kept->count * sizeof(double));
    for (int i = row->first_run[plane]; timed && i < row->end_run[plane]; i++)
        row->kernels->fields->potential(&row->runs[i], kept);
    int place = row->stratum_count > 0 ? cpu_tables_place(row->tables, first) : -1;
    if (plane > 0 || (place < 0 && first >= row->base.model->image_count)) {
        sum_plane(row, plane, kept);
        if (timed && plane == 0)
            add_strata_potential(row, kept);
        return;
    }
    sum_direct(row, 0, kept);
    for (int i = 0; i < row->stratum_count; i++)
        cpu_stratum_add_points(&row->strata[i], row->tables, row->kernels, BY_STRENGTH,
                               row->tables->rows, place, kept);
}

static struct cpu_spots kept_spots(struct cpu_row *row, int plane, int first, int count)
{
    const struct lens_workspace *work = &row->base.work;
    const struct lens_resident *model = row->base.model;
    for (int point = first; point < first + count; point++)
        row->owners[point - first] =
            point < model->image_count ? point : lens_max(point - model->first_prediction, -1);
    return (struct cpu_spots){lens_path_row(work, plane, PATH_X) + first,
                              lens_path_row(work, plane, PATH_Y) + first, count,
                              lens_path_row(work, plane, 0) + first, work->point_stride};
}

void cpu_row_keep(struct cpu_row *row, int first, int count)
{
    const struct lens_workspace *work = &row->base.work;
    const struct lens_resident *model = row->base.model;
    const int *sources = model->source_of_point + first;
    for (int plane = 0; count > 0 && plane < model->plane_count; plane++) {
        struct cpu_spots spots = kept_spots(row, plane, first, count);
        bool more = plane + 1 < model->plane_count;
        sum_kept(row, plane, first, &spots);
        cross_plane(row, plane, &spots, sources, work->beams + first,
                    more ? lens_path_row(work, plane + 1, PATH_X) + first : NULL,
                    more ? lens_path_row(work, plane + 1, PATH_Y) + first : NULL);
        for (int p = 0; lens_is_timed(model) && p < count; p++)
            lens_row_delay(&row->base, plane, work->origins[sources[p]].focus,
                           spots.out[FIELD_PSI * spots.stride + p], &work->beams[first + p]);
    }
}

static void add_strata_slopes(struct cpu_row *row, int axis, const struct cpu_spots *kept,
                              double *slopes)
{
    for (int p = 0; p < kept->count; p++) {
        struct cpu_members members[CPU_MOST_LAYERS];
        struct cpu_lens lens = {0};
        double field[FIELD_ROWS] = {0}, tangents[CPU_DIRECTIONS][FIELD_ROWS];
        list_strata(row, row->owners[p], kept->x[p], kept->y[p], &lens, members);
        if (lens.patch) {
            struct cpu_patch slope = cpu_patch_slope(lens.patch, axis);
            row->kernels->fields->at_point(&(struct cpu_lens){.patch = &slope}, kept->x[p],
                                           kept->y[p], field);
        }
        for (int i = 0; i < lens.member_count; i++) {
            row->kernels->tangents->of_members(&members[i], kept->x[p], kept->y[p], axis, 2,
                                               tangents);
            for (int k = FIELD_KAPPA; k < FIELD_PSI; k++)
                field[k] += tangents[BY_CUT][k];
        }
        for (int k = 0; k < 3; k++)
            slopes[k * kept->stride + p] += field[FIELD_KAPPA + k];
    }
}

void cpu_row_keep_slopes(struct cpu_row *row, int plane, int first, int count)
{
    struct cpu_spots kept = kept_spots(row, plane, first, count), scratch = kept;
    scratch.out = row->fields;
    for (int axis = 0; axis < 2; axis++) {
        double *slopes = kept.out + (axis ? PATH_ALONG_Y : PATH_ALONG_X) * kept.stride;
        for (int k = 0; k < 3; k++)
            memset(slopes + k * kept.stride, 0, count * sizeof(double));
        for (int i = row->first_run[plane]; i < row->end_run[plane]; i++)
            for (int slot = row->runs[i].begin; slot < row->runs[i].end; slot++) {
                cpu_halo_slopes(row->kernels, &row->runs[i], slot, axis, &scratch);
                for (int k = 0; k < 3; k++)
                    row->kernels->fields->combine(slopes + k * kept.stride,
                                                  row->fields + (FIELD_KAPPA + k) * kept.stride, 0,
                                                  &(double){1}, 1, count);
            }
        if (plane == 0)
            add_strata_slopes(row, axis, &kept, slopes);
    }
}
