/* Sums over a list of sites and over a patch. fields.cuh includes this in each precision. */

/* Every `step`th site of a list, from `first`. */
LENS_HOT struct sum sum_sites(const struct gpu_model *model, const real *table, int list, int first,
                              int step, real x, real y)
{
    struct sum sum = sum_zero();
    const int *sites = model->sites;
#pragma unroll 1
    for (int at = model->list_begin[list] + first, end = model->list_begin[list + 1]; at < end;
         at += step) {
        int kind = site_kind(sites[at]);
        const real *c = table + site_slot(sites[at]) * TABLE_ROWS;
        real dx = x - c[TABLE_X], dy = y - c[TABLE_Y];
#define X(name, profile, constants, cost)                                                          \
    if (kind == LENS_KIND_##name)                                                                  \
        halo_add(LENS_KIND_##name, c + TABLE_CONSTANTS, dx, dy, 2, &sum);                          \
    else
        LENS_PROFILES(X)
        continue;
#undef X
    }
    return sum;
}

/* Adds a factor times a patch's field to `field`. term(slot) gives its terms. */
template <typename Term>
LENS_HOT void add_patch(const struct gpu_model *model, int patch, double x, double y, Term term,
                        real factor, real *field)
{
    int images = model->resident.image_count;
    const struct lens_image *centre = &model->resident.images[patch - (patch >= images) * images];
    real scale = 1 / (real)model->tables.reaches[patch];
    real u = (real)(x - centre->x) * scale, v = (real)(y - centre->y) * scale;
    real p = 0, px = 0, py = 0, half_xx = 0, xy = 0, half_yy = 0;
#pragma unroll
    for (int i = CPU_PATCH_DEGREE; i >= 0; i--) {
        const int top = CPU_PATCH_DEGREE - i;
        real value = term(cpu_patch_slot(i, top)), rise = 0, curve = 0;
#pragma unroll
        for (int j = top - 1; j >= 0; j--) {
            curve = j < top - 2 ? curve * v + rise : rise;
            rise = j < top - 1 ? rise * v + value : value;
            value = value * v + term(cpu_patch_slot(i, j));
        }
        half_xx = half_xx * u + px;
        px = px * u + p;
        p = p * u + value;
        xy = xy * u + py;
        py = py * u + rise;
        half_yy = half_yy * u + curve;
    }
    real once = factor * scale, twice = once * scale;
    field[FIELD_GX] += once * px;
    field[FIELD_GY] += once * py;
    field[FIELD_KAPPA] += twice * (half_xx + half_yy);
    field[FIELD_GAMMA1] += twice * (half_xx - half_yy);
    field[FIELD_GAMMA2] += twice * xy;
    field[FIELD_PSI] += factor * p;
}

/* The field of each lane's sight. Only the patch adds to its potential. */
LENS_APART void warp_field(const struct gpu_row *row, struct sight sight, double *out)
{
    const real *table = R_SINGLE ? (real *)row->rough_table : (real *)row->base.work.table.values;
    const real *patches = R_SINGLE ? (real *)row->rough_patches : (real *)row->patches;
    real field[FIELD_ROWS] = {0};
    warp_share(row, sight, (real)sight.x, (real)sight.y,
               [&](struct team team, int list, real x, real y) {
                   struct sum sum = sum_sites(row->model, table, list, team.rank, team.size, x, y);
                   real parts[FIELD_PSI] = {sum.gx, sum.gy, sum.kappa, sum.gamma1, sum.gamma2};
                   team_collect<FIELD_PSI>(team, parts, field);
               });
    int patch = sight.list - gpu_patch_list(row->model, 0);
    if (sight.wanted && patch >= 0)
        add_patch(
            row->model, patch, sight.x, sight.y,
            [&](int slot) { return (patches + (size_t)patch * CPU_PATCH_SLOTS)[slot]; }, 1, field);
#pragma unroll
    for (int i = 0; i < FIELD_ROWS; i++)
        out[i] = field[i];
}
