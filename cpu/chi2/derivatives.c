/* A row's derivatives: what each parameter changes in the fields on the kept rays, and then the
 * residuals again, for a vector of parameters at once.
 */
#include "cpu/chi2/row.h"

struct differences {
    struct cpu_row *row;
    const struct lens_workspace *work;
    int points, predicted;     /* how many are kept, and the first that is a prediction */
    int order;                 /* of the changes at the predictions */
    int observed_order;        /* and before them */
    struct lens_touch unmoved; /* whose fields are in row->unmoved, negated */
};

static void store_moved(const struct differences *differences, const struct lens_touch *touch)
{
    const struct lens_resident *model = differences->row->base.model;
    for (int slot = touch->begin; slot < touch->end; slot++) {
        struct lens_halo halo =
            lens_row_halo(model, differences->work->moved, model->halo_of_slot[slot]);
        lens_table_store(differences->row->moved, slot, &halo);
    }
}

static void add_run(const struct differences *differences, int plane, const struct cpu_run *run,
                    double *out)
{
    const struct cpu_fields *fields = differences->row->kernels->fields;
    const double *x = lens_path_row(differences->work, plane, PATH_X);
    const double *y = lens_path_row(differences->work, plane, PATH_Y);
    size_t stride = differences->work->point_stride;
    int split = differences->order == differences->observed_order ? differences->points
                                                                  : differences->predicted;
    fields->at_points(run, &(struct cpu_spots){x, y, split, out, stride},
                      differences->observed_order);
    fields->at_points(
        run,
        &(struct cpu_spots){x + split, y + split, differences->points - split, out + split, stride},
        differences->order);
    if (lens_is_timed(differences->row->base.model))
        fields->potential(run, &(struct cpu_spots){x, y, differences->points, out, stride});
}

/* If the step changes only a halo's velocity, the share by which its field grows; else 0. */
static double growth_of(const struct differences *differences, int slot)
{
    const struct lens_row *base = &differences->row->base;
    int index = base->model->halo_of_slot[slot];
    struct lens_halo before = lens_row_halo(base->model, base->parameters, index);
    struct lens_halo after = lens_row_halo(base->model, differences->work->moved, index);
    if (before.v_disp < 1 || before.x != after.x || before.y != after.y ||
        before.ellipticity != after.ellipticity || before.angle != after.angle ||
        before.core != after.core || before.cut != after.cut || before.gamma != after.gamma ||
        before.kappa != after.kappa || !lens_kind_has_velocity(lens_kind_of(before.profile)))
        return 0;
    double ratio = (after.v_disp - before.v_disp) / before.v_disp;
    return ratio * (2 + ratio);
}

/* The parameters of a halo follow each other, so its own field is summed once for all. */
static void add_direct(struct differences *differences, const struct lens_touch *touch, double *out)
{
    struct cpu_row *row = differences->row;
    const struct lens_run *run = &row->base.model->runs[touch->run];
    int rows = lens_is_timed(row->base.model) ? FIELD_ROWS : FIELD_PSI;
    int size = (int)(rows * differences->work->point_stride);
    if (differences->unmoved.begin != touch->begin || differences->unmoved.end != touch->end) {
        struct cpu_run own =
            cpu_run_of(differences->work->table, run->kind, touch->begin, touch->end, -1);
        memset(row->unmoved, 0, size * sizeof(double));
        add_run(differences, run->plane, &own, row->unmoved);
        differences->unmoved = *touch;
    }
    double growth = touch->end - touch->begin == 1 ? growth_of(differences, touch->begin) : 0;
    if (growth != 0) {
        row->kernels->fields->combine(out, row->unmoved, 0, &(double){-growth}, 1, size);
        return;
    }
    struct cpu_run moved = cpu_run_of(row->moved, run->kind, touch->begin, touch->end, 1);
    store_moved(differences, touch);
    row->kernels->fields->combine(out, row->unmoved, 0, &(double){1}, 1, size);
    add_run(differences, run->plane, &moved, out);
}

/* How a stratum changes. */
struct shift {
    struct cpu_stratum *stratum;
    struct cpu_blend blend; /* its weights are differences */
    bool reshapes, stored;
};

/* Where no patch serves, a change of sigma alone is a factor on the field. */
static void add_outside(const struct differences *differences, struct shift *shift, double x,
                        double y, double *field)
{
    struct cpu_row *row = differences->row;
    const struct lens_run *run = shift->stratum->layer->run;
    double before = shift->stratum->blend.strength;
    bool scales = !shift->reshapes && before > 0;
    cpu_row_store_stratum(row, shift->stratum);
    if (!scales && !shift->stored)
        store_moved(differences, &(struct lens_touch){0, run->begin, run->end});
    shift->stored = true;
    struct cpu_run runs[] = {cpu_run_of(differences->work->table, run->kind, run->begin, run->end,
                                        scales ? (shift->blend.strength - before) / before : -1),
                             cpu_run_of(row->moved, run->kind, run->begin, run->end, 1)};
    row->kernels->fields->at_point(runs, scales ? 1 : 2, NULL, x, y, field);
}

static void add_far(const struct differences *differences, const struct shift *shift, int owner,
                    double x, double y, double *field)
{
    const struct cpu_fields *fields = differences->row->kernels->fields;
    const struct cpu_patch *own = &differences->row->patches[owner];
    const struct cpu_patch_term *terms[CPU_CUT_TERMS];
    double weights[CPU_CUT_TERMS];
    int count = cpu_patch_terms(shift->stratum->layer, owner, &shift->blend, terms, weights, 0);
    if (differences->order == 1 || !lens_row_needs_curvature(&differences->row->base, owner)) {
        fields->blend_at(terms, weights, count, (x - own->x) * own->inverse_reach,
                         (y - own->y) * own->inverse_reach, field);
        return;
    }
    struct cpu_patch patch = {.x = own->x, .y = own->y, .inverse_reach = own->inverse_reach};
    fields->blend(&patch, terms, weights, count);
    fields->at_point(NULL, 0, &patch, x, y, field);
}

static void add_stratum(const struct differences *differences, struct cpu_stratum *stratum,
                        double *out)
{
    struct cpu_row *row = differences->row;
    const struct lens_resident *model = row->base.model;
    const struct cpu_layer *layer = stratum->layer;
    const double *x = lens_path_row(differences->work, 0, PATH_X),
                 *y = x + differences->work->point_stride;
    size_t stride = differences->work->point_stride;
    struct lens_group group = lens_row_group(model, differences->work->moved, layer->run->group);
    struct shift shift = {stratum, cpu_layer_blend(layer, &group, stratum->blend.piece), false,
                          false};
    shift.reshapes = shift.blend.cut != stratum->blend.cut;
    for (int k = 0; k < layer->terms; k++)
        shift.blend.weights[k] -= stratum->blend.weights[k];
    cpu_layer_add(row->tables, row->kernels, layer, &shift.blend,
                  &(struct cpu_spots){x, y, model->image_count, out, stride});
    for (int point = model->image_count; point < differences->points; point++) {
        double field[FIELD_PSI] = {0};
        if (cpu_row_in_patch(row, point - differences->predicted, x[point], y[point]))
            add_far(differences, &shift, point - differences->predicted, x[point], y[point], field);
        else
            add_outside(differences, &shift, x[point], y[point], field);
        for (int i = 0; i < FIELD_PSI; i++)
            out[i * stride + point] += field[i];
    }
    if (!row->has_patches)
        return;
    int first = differences->predicted, rows = differences->order == 2 ? FIELD_PSI : FIELD_KAPPA;
    struct cpu_spots predictions = {x + first, y + first, model->image_count, out + first, stride};
    for (int image = 0; image < model->image_count; image++)
        row->owners[image] = image;
    double strength = shift.blend.strength;
    cpu_row_add_near(row, layer, row->near,
                     (shift.reshapes ? 0 : strength) - stratum->blend.strength, &predictions, rows);
    if (shift.reshapes) {
        cpu_row_store_near(row, layer, &shift.blend, row->near_moved);
        cpu_row_add_near(row, layer, row->near_moved, strength, &predictions, rows);
    }
}

static void add_changes(struct differences *differences, int parameter, double *changes)
{
    struct cpu_row *row = differences->row;
    const struct lens_resident *model = row->base.model;
    const struct lens_freedom *freedom = &model->freedoms[parameter];
    for (const struct lens_touch *touch = model->touches + freedom->first_touch;
         touch < model->touches + freedom->end_touch; touch++) {
        const struct lens_run *run = &model->runs[touch->run];
        double *out = changes + (size_t)run->plane * FIELD_ROWS * differences->work->point_stride;
        int i = 0;
        while (i < row->stratum_count && row->strata[i].layer->run != run)
            i++;
        if (i < row->stratum_count)
            add_stratum(differences, &row->strata[i], out);
        else
            add_direct(differences, touch, out);
    }
}

static void fill_lanes(struct differences *differences, int first)
{
    const struct lens_row *base = &differences->row->base;
    const struct lens_lanes *lanes = &differences->row->lanes;
    size_t size = lens_changes_of_lane(base->model, differences->work);
    for (int i = 0; i < lanes->width; i++) {
        int parameter = first + i;
        memset(lanes->changes + i * size, 0, size * sizeof(double));
        if (parameter >= base->model->parameter_count) {
            lens_row_fill_lane(base, lanes, i, -1);
            continue;
        }
        differences->work->moved[parameter] = lens_row_stepped(base, parameter);
        lens_row_fill_lane(base, lanes, i, parameter);
        add_changes(differences, parameter, lanes->changes + i * size);
        lanes->gains[i] = lens_row_gain(base, parameter, lanes->changes + i * size);
        differences->work->moved[parameter] = base->parameters[parameter];
    }
}

void cpu_row_differentiate(struct cpu_row *row, double *gradient, double *jacobian)
{
    const struct lens_row *base = &row->base;
    const struct lens_resident *model = base->model;
    const struct lens_lanes *lanes = &row->lanes;
    int count = model->parameter_count;
    size_t residuals = (size_t)model->residual_count, width = (size_t)lanes->width;
    struct differences differences = {row,
                                      &base->work,
                                      lens_point_count(model, base->options.method),
                                      lens_predicted_point(model, 0),
                                      1,
                                      2,
                                      {0, 0, 0}};
    if (lens_in_image_plane(base->options.method) && !model->weighted &&
        model->first_prediction == model->image_count)
        differences.observed_order = 1;
    for (int image = 0; image < differences.points - differences.predicted; image++)
        differences.order = lens_row_needs_curvature(base, image) ? 2 : differences.order;
    memcpy(base->work.moved, base->parameters, count * sizeof(double));
    if (jacobian) {
        memcpy(jacobian, base->work.residuals, residuals * sizeof(double));
        memset(lanes->residuals, 0, residuals * width * sizeof(double));
    }
    for (int first = 0; first < count; first += lanes->width) {
        double chi2[CPU_MAX_LANES], normalisation[CPU_MAX_LANES];
        fill_lanes(&differences, first);
        row->kernels->terms->step(base, lanes, chi2, normalisation);
        for (int i = 0, p = first; i < lanes->width && p < count; i++, p++) {
            double inverse =
                1 / ((lens_row_stepped(base, p) - base->parameters[p]) * lanes->gains[i]);
            if (gradient) {
                gradient[p] = lens_derivative(chi2[i], inverse);
                gradient[count + p] = lens_derivative(-chi2[i] / 2 - normalisation[i], inverse);
            }
            for (size_t r = 0; jacobian && r < residuals; r++)
                jacobian[(p + 1) * residuals + r] =
                    lens_derivative(lanes->residuals[r * width + i], inverse);
        }
    }
}
