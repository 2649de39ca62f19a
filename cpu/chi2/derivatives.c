/* A row's derivatives. For each parameter it finds the derivatives of the fields on the kept rays,
 * from the halos that the parameter touches. The gradient multiplies those by the fields' adjoints,
 * and the Jacobian runs the terms with them.
 *
 * No halo is evaluated more than once for each of its free columns, and often less: its strength,
 * its centre and its angle all follow from its field and that field's slopes.
 */
#include "cpu/chi2/row.h"

#include "cpu/tables/polynomial.h"
#include "lens/chi2/reverse.h"

/* The observed images, the items' located and placed points, and the predictions. */
enum { SPANS = 4 };

/* The fields that are kept from one parameter to the next: of a halo, and then of a stratum. */
enum { OWN, ALONG_X, ALONG_Y, TURNED, SCRATCH, OF_STRATUM };
_Static_assert(OF_STRATUM + CPU_DIRECTIONS == CPU_KEPT_FIELDS, "the row's room");

struct sweep {
    struct cpu_row *row;
    size_t stride;
    int begins[SPANS + 1];
    int orders[SPANS]; /* of the fields that matter: see lens_ray_reverse() */
    double *gradient;  /* NULL for the Jacobian */
    int parameter;
    int slot;       /* of the halo whose fields are kept */
    unsigned known; /* a bit for each of those */
    const struct cpu_stratum *stratum;
};

static double *kept_field(const struct sweep *sweep, int which)
{
    return sweep->row->kept_fields + (size_t)which * FIELD_ROWS * sweep->stride;
}

static struct cpu_spots spots_of(const struct sweep *sweep, int plane, int span, int which)
{
    const struct lens_workspace *work = &sweep->row->base.work;
    int first = sweep->begins[span],
        count = sweep->orders[span] ? sweep->begins[span + 1] - first : 0;
    return (struct cpu_spots){lens_path_row(work, plane, PATH_X) + first,
                              lens_path_row(work, plane, PATH_Y) + first, count,
                              kept_field(sweep, which) + first, sweep->stride};
}

/* The parameter changes a plane's field by `factor` times a kept one. */
static void add_change(const struct sweep *sweep, int plane, int which, double factor)
{
    const struct cpu_row *row = sweep->row;
    int lanes = row->kernels->terms->lanes;
    for (int span = 0; factor != 0 && span < SPANS; span++) {
        struct cpu_spots spots = spots_of(sweep, plane, span, which);
        int rows = lens_order_rows(sweep->orders[span]);
        size_t first = (size_t)sweep->begins[span];
        for (int o = 0; sweep->gradient && spots.count && o < lens_objectives(&row->base.options);
             o++)
            sweep->gradient[o * row->base.model->parameter_count + sweep->parameter] +=
                factor * row->kernels->fields->dot(&spots, rows,
                                                   row->base.adjoints[o].fields +
                                                       plane * ADJOINT_ROWS * spots.stride + first);
        for (int i = 0; !sweep->gradient && i < rows; i++) {
            double *to = row->lanes.changes + sweep->parameter % lanes +
                         ((plane * FIELD_ROWS + i) * spots.stride + first) * lanes;
            for (int p = 0; p < spots.count; p++)
                to[(size_t)p * lanes] += factor * spots.out[i * spots.stride + p];
        }
    }
}

static bool has_free_place(const struct lens_resident *model, int slot)
{
    const int *drivers = model->drivers + model->first_cell[MODEL_HALOS] +
                         model->halo_of_slot[slot] * MODEL_HALO_COLUMNS;
    return drivers[HALO_X] >= 0 || drivers[HALO_Y] >= 0 || drivers[HALO_ANGLE] >= 0;
}

static void keep_own(const struct sweep *sweep, const struct cpu_run *halo, int plane)
{
    const struct cpu_row *row = sweep->row;
    bool moves = has_free_place(row->base.model, halo->begin);
    for (int span = 0; span < SPANS; span++) {
        struct cpu_spots spots = spots_of(sweep, plane, span, OWN);
        int order = moves ? 2 : sweep->orders[span];
        for (int i = 0; i < lens_order_rows(order); i++)
            memset(spots.out + i * spots.stride, 0, spots.count * sizeof(double));
        if (spots.count > 0)
            row->kernels->fields->at_points(halo, &spots, order);
    }
}

/* The slopes of the gradient are the second derivatives, which the halo's own field has. */
static void keep_along(const struct sweep *sweep, const struct cpu_run *halo, int plane, int axis)
{
    size_t stride = sweep->stride;
    for (int span = 0; span < SPANS; span++) {
        struct cpu_spots spots = spots_of(sweep, plane, span, ALONG_X + axis);
        const double *own = spots_of(sweep, plane, span, OWN).out;
        if (sweep->orders[span] == 2)
            cpu_halo_slopes(sweep->row->kernels, halo, halo->begin, axis, &spots);
        for (int p = 0; sweep->orders[span] == 1 && p < spots.count; p++) {
            double gamma1 = own[FIELD_GAMMA1 * stride + p];
            spots.out[axis * stride + p] =
                own[FIELD_KAPPA * stride + p] + (axis ? -gamma1 : gamma1);
            spots.out[!axis * stride + p] = own[FIELD_GAMMA2 * stride + p];
        }
    }
}

/* For each radian, the field turns about the centre: the gradient as a vector, the shear twice. */
static void keep_turned(const struct sweep *sweep, const struct cpu_run *halo, int plane)
{
    static const struct {
        int from;
        double factor;
    } spins[FIELD_PSI] = {
        {FIELD_GY, -1}, {FIELD_GX, 1}, {FIELD_GX, 0}, {FIELD_GAMMA2, -2}, {FIELD_GAMMA1, 2}};
    double x = halo->values[TABLE_X * halo->stride + halo->begin];
    double y = halo->values[TABLE_Y * halo->stride + halo->begin];
    for (int span = 0; span < SPANS; span++) {
        struct cpu_spots spots = spots_of(sweep, plane, span, TURNED);
        for (int i = 0; i < lens_order_rows(sweep->orders[span]); i++) {
            size_t first = sweep->begins[span] + i * spots.stride;
            const double *own =
                kept_field(sweep, OWN) + sweep->begins[span] + spins[i].from * spots.stride;
            const double *along_x = kept_field(sweep, ALONG_X) + first;
            const double *along_y = kept_field(sweep, ALONG_Y) + first;
            double *restrict out = spots.out + i * spots.stride;
            for (int p = 0; p < spots.count; p++)
                out[p] = spins[i].factor * own[p] + (spots.y[p] - y) * along_x[p] -
                         (spots.x[p] - x) * along_y[p];
        }
    }
}

/* A change that scales, moves or turns a halo, and leaves its shape. */
static void add_motion(struct sweep *sweep, const struct lens_run *run, int slot,
                       const struct lens_halo *halo, const struct lens_halo *tangent)
{
    const struct lens_table *table = &sweep->row->base.work.table;
    const struct cpu_run alone = {
        table->values, (size_t)table->stride, run->kind, slot, slot + 1, 1};
    bool scales = tangent->v_disp != 0 && lens_kind_has_velocity(run->kind);
    const double factors[] = {scales ? 2 * tangent->v_disp / halo->v_disp : 0, -tangent->x,
                              -tangent->y, tangent->angle * LENS_DEGREE};
    sweep->known = sweep->slot == slot ? sweep->known : 0;
    sweep->slot = slot;
    for (int which = OWN; which <= TURNED; which++) {
        bool needed = which == OWN || factors[which] != 0 || factors[TURNED] != 0;
        if (needed && !(sweep->known >> which & 1)) {
            if (which == OWN)
                keep_own(sweep, &alone, run->plane);
            else if (which == TURNED)
                keep_turned(sweep, &alone, run->plane);
            else
                keep_along(sweep, &alone, run->plane, which - ALONG_X);
            sweep->known |= 1U << which;
        }
        add_change(sweep, run->plane, which, factors[which]);
    }
}

static void add_halo(struct sweep *sweep, const struct lens_run *run, int slot)
{
    const struct lens_row *base = &sweep->row->base;
    const struct cpu_kernels *kernels = sweep->row->kernels;
    struct lens_halo halo, tangent;
    kernels->terms->halo_tangent(base->model, base->parameters, sweep->parameter,
                                 base->model->halo_of_slot[slot], &halo, &tangent);
    bool reshapes = tangent.ellipticity != 0 || tangent.core != 0 || tangent.cut != 0 ||
                    tangent.gamma != 0 || tangent.kappa != 0;
    if (!reshapes && !lens_is_timed(base->model) && (tangent.v_disp == 0 || halo.v_disp > 0)) {
        add_motion(sweep, run, slot, &halo, &tangent);
        return;
    }
    double values[TABLE_ROWS], tangents[TABLE_ROWS];
    kernels->terms->prepare(&halo, &tangent, values, tangents);
    for (int span = 0; span < SPANS; span++) {
        struct cpu_spots spots = spots_of(sweep, run->plane, span, SCRATCH);
        if (spots.count > 0)
            kernels->tangents->of_halo(run->kind, values, tangents, &spots, sweep->orders[span]);
    }
    add_change(sweep, run->plane, SCRATCH, 1);
}

static void keep_stratum_at(const struct sweep *sweep, int point, int order)
{
    const struct cpu_row *row = sweep->row;
    const struct lens_resident *model = row->base.model;
    double x = lens_path_row(&row->base.work, 0, PATH_X)[point];
    double y = lens_path_row(&row->base.work, 0, PATH_Y)[point], near[CPU_DIRECTIONS][FIELD_ROWS];
    int index = cpu_row_patch_at(row, point - model->first_prediction, x, y);
    struct cpu_members members = cpu_row_members(row, sweep->stratum, index);
    if (members.count > 0)
        row->kernels->tangents->of_members(&members, x, y, -1, order, near);
    for (int direction = 0; direction < CPU_DIRECTIONS; direction++) {
        double far[FIELD_ROWS] = {0};
        if (cpu_stratum_driver(model, sweep->stratum->layer->run, direction) < 0)
            continue;
        if (index >= 0) {
            struct cpu_patch patch;
            cpu_row_clear_patch(row, index, &patch);
            cpu_stratum_add_patch(sweep->stratum, row->kernels, direction, index, &patch);
            row->kernels->fields->at_point(&(struct cpu_lens){.patch = &patch}, x, y, far);
            far[FIELD_PSI] = order == 3 ? cpu_patch_potential(&patch, x, y) : 0;
        }
        for (int i = 0; i < lens_order_rows(order); i++)
            kept_field(sweep, OF_STRATUM + direction)[i * sweep->stride + point] =
                far[i] + (members.count > 0 ? near[direction][i] : 0);
    }
}

static void keep_stratum(const struct sweep *sweep, int span)
{
    const struct cpu_row *row = sweep->row;
    int place = cpu_tables_place(row->tables, sweep->begins[span]), order = sweep->orders[span];
    for (int point = sweep->begins[span]; place < 0 && point < sweep->begins[span + 1]; point++)
        keep_stratum_at(sweep, point, order);
    for (int direction = 0; place >= 0 && direction < CPU_DIRECTIONS; direction++) {
        struct cpu_spots spots = spots_of(sweep, 0, span, OF_STRATUM + direction);
        if (cpu_stratum_driver(row->base.model, sweep->stratum->layer->run, direction) < 0)
            continue;
        for (int i = 0; i < lens_order_rows(order); i++)
            memset(spots.out + i * spots.stride, 0, spots.count * sizeof(double));
        cpu_stratum_add_points(sweep->stratum, row->tables, row->kernels, direction,
                               lens_order_rows(order), place, &spots);
    }
}

static void add_stratum(struct sweep *sweep, const struct cpu_stratum *stratum)
{
    const struct lens_run *run = stratum->layer->run;
    if (sweep->stratum != stratum) {
        sweep->stratum = stratum;
        for (int span = 0; span < SPANS; span++)
            if (sweep->orders[span] > 0)
                keep_stratum(sweep, span);
    }
    for (int direction = 0; direction < CPU_DIRECTIONS; direction++)
        if (cpu_stratum_driver(sweep->row->base.model, run, direction) == sweep->parameter)
            add_change(sweep, 0, OF_STRATUM + direction,
                       cpu_stratum_rate(&stratum->group, run->kind, direction));
}

static void add_parameter(struct sweep *sweep, int parameter)
{
    const struct cpu_row *row = sweep->row;
    const struct lens_resident *model = row->base.model;
    const struct lens_freedom *freedom = &model->freedoms[parameter];
    sweep->parameter = parameter;
    for (int t = freedom->first_touch; t < freedom->end_touch; t++) {
        const struct lens_touch *touch = &model->touches[t];
        const struct lens_run *run = &model->runs[touch->run];
        int i = 0;
        while (i < row->stratum_count && row->strata[i].layer->run != run)
            i++;
        if (i < row->stratum_count)
            add_stratum(sweep, &row->strata[i]);
        for (int slot = touch->begin; i == row->stratum_count && slot < touch->end; slot++)
            add_halo(sweep, run, slot);
    }
}

static struct sweep sweep_of(struct cpu_row *row, double *gradient)
{
    const struct lens_resident *model = row->base.model;
    return (struct sweep){row,
                          row->base.work.point_stride,
                          {0, model->image_count, lens_first_placed(model), model->first_prediction,
                           lens_row_end_point(&row->base)},
                          .gradient = gradient,
                          .slot = -1};
}

static void fill_gradient(struct cpu_row *row, double *gradient)
{
    struct sweep sweep = sweep_of(row, gradient);
    int count = row->base.model->parameter_count;
    row->kernels->terms->reverse(&row->base, sweep.orders, gradient);
    for (int p = 0; p < count; p++) {
        add_parameter(&sweep, p);
        lens_gradient_finish(&gradient[p], &gradient[count + p]);
    }
}

static void fill_jacobian(struct cpu_row *row, double *jacobian, double *gradient)
{
    const struct lens_row *base = &row->base;
    const struct lens_resident *model = base->model;
    struct sweep sweep = sweep_of(row, NULL);
    int lanes = row->kernels->terms->lanes;
    size_t residuals = (size_t)model->residual_count;
    for (int span = lens_row_first_point(base) > 0; span < SPANS; span++)
        sweep.orders[span] = lens_is_timed(model) ? 3 : 2;
    memcpy(jacobian, base->work.residuals, residuals * sizeof(double));
    memset(row->lanes.residuals, 0, residuals * lanes * sizeof(double));
    for (int first = 0; first < model->parameter_count; first += lanes) {
        int end = lens_min(first + lanes, model->parameter_count);
        memset(row->lanes.changes, 0,
               lens_change_count(model, &base->work) * lanes * sizeof(double));
        for (int p = first; p < end; p++)
            add_parameter(&sweep, p);
        row->kernels->terms->forward(base, &row->lanes, first);
        for (int p = first; p < end; p++) {
            double *slopes = jacobian + (p + 1) * residuals;
            for (size_t r = 0; r < residuals; r++)
                slopes[r] = row->lanes.residuals[r * lanes + p - first];
            lens_jacobian_finish(base, slopes, gradient, p);
        }
    }
}

static void keep_responses(struct cpu_row *row)
{
    const struct lens_row *base = &row->base;
    const struct lens_resident *model = base->model;
    int first = lens_row_first_point(base);
    for (int plane = 1; lens_row_needs_rear_slopes(base) && plane < model->plane_count; plane++)
        cpu_row_keep_slopes(row, plane, first, lens_row_end_point(base) - first);
    if (!lens_row_needs_responses(base))
        return;
    for (int begin = 0, end; begin < model->image_count; begin = end + 1) {
        for (end = begin; end < model->image_count && lens_row_needs_curvature(base, end); end++)
            continue;
        if (end > begin)
            cpu_row_keep_slopes(row, 0, lens_predicted_point(model, begin), end - begin);
    }
    for (int image = 0; image < model->image_count; image++)
        lens_row_set_response(base, image);
}

void cpu_row_differentiate(struct cpu_row *row, double *gradient, double *jacobian)
{
    keep_responses(row);
    if (gradient)
        fill_gradient(row, gradient);
    if (jacobian)
        fill_jacobian(row, jacobian, gradient);
}
