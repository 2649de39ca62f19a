#include "lens/model/model.h"

#include "lens/maps/map.h"

#include <stdlib.h>
#include <string.h>

static const struct {
    const char *name;
    int columns, most_rows;
    unsigned free_columns; /* a bit for each column that a parameter may drive */
} tables[MODEL_TABLES] = {
    [MODEL_COSMOLOGY] = {"cosmology", COSMO_COLUMNS, 1, (1 << COSMO_FLAT) - 1},
    [MODEL_HALOS] = {"halos", MODEL_HALO_COLUMNS, LENS_MAX_HALOS,
                     (1 << HALO_GROUP) - (1 << HALO_X)},
    [MODEL_GROUPS] = {"groups", GROUP_COLUMNS, 1024, (1 << GROUP_MAG0) - 1},
    [MODEL_FAMILIES] = {"families", 1, LENS_MAX_EFFICIENCIES, 1},
    [MODEL_IMAGES] = {"images", IMAGE_COLUMNS, LENS_MAX_IMAGES, 1 << IMAGE_SIGMA},
    [MODEL_BINDINGS] = {"bindings", 4, 16384 + LENS_MAX_IMAGES, 0},
    [MODEL_LENS_REDSHIFTS] = {"lens_redshifts", 1, LENS_MAX_HALOS, 0},
    [MODEL_MEASUREMENTS] = {"measurements", 7, LENS_MAX_IMAGES, 0},
    [MODEL_CRITICS] = {"critics", CRITIC_COLUMNS, LENS_MAX_CRITICS, 1 << CRITIC_Z},
    [MODEL_RULES] = {"rules", 7, 1, 0},
};

int lens_model_columns(int table)
{
    return tables[table].columns;
}

const char *lens_model_table_name(int table)
{
    return tables[table].name;
}

bool lens_model_is_extended(const struct lens_model *model)
{
    for (int table = MODEL_FIRST_TABLES; table < MODEL_TABLES; table++)
        if (model->tables[table].count > 0)
            return true;
    return false;
}

double lens_model_halo_redshift(const struct lens_model *model, int halo)
{
    const struct lens_rows *redshifts = &model->tables[MODEL_LENS_REDSHIFTS];
    return redshifts->count > 0 ? redshifts->values[halo] : model->z_lens;
}

const struct lens_binding *lens_model_binding(const struct lens_model *model, int parameter)
{
    const struct lens_binding *bindings = (void *)model->tables[MODEL_BINDINGS].values;
    for (int i = 0; i < model->tables[MODEL_BINDINGS].count; i++)
        if (bindings[i].parameter == parameter)
            return &bindings[i];
    return NULL;
}

const char *lens_binding_unit(const struct lens_model *model, const struct lens_binding *binding)
{
    static const char *const units[MODEL_TABLES][MODEL_HALO_COLUMNS] = {
        [MODEL_COSMOLOGY] = {[COSMO_H0] = "km/s/Mpc"},
        [MODEL_IMAGES] = {[IMAGE_SIGMA] = "arcsec"},
        [MODEL_HALOS] = {[HALO_X] = "arcsec",
                         [HALO_Y] = "arcsec",
                         [HALO_ANGLE] = "deg",
                         [HALO_CORE] = "arcsec",
                         [HALO_CUT] = "arcsec",
                         [HALO_V_DISP] = "km/s",
                         [HALO_M200] = "Msol"},
        [MODEL_GROUPS] = {[GROUP_SIGMA] = "km/s", [GROUP_CUT] = "arcsec", [GROUP_CORE] = "arcsec"},
    };
    if (binding->table == MODEL_HALOS && binding->column == HALO_M200) {
        const struct lens_model_halo *halo = lens_model_row(model, MODEL_HALOS, (int)binding->row);
        int kind = lens_kind_of(halo->halo.profile);
        if (halo->group == RECIPE_AMOUNT)
            return kind == LENS_KIND_point   ? "10^12 Msol"
                   : kind == LENS_KIND_sheet ? "g/cm2"
                                             : "10^8 Msol/kpc^2";
    }
    const char *unit = units[(int)binding->table][(int)binding->column];
    return unit ? unit : "";
}

bool lens_model_append(struct lens_model *model, int table, const void *rows, int count)
{
    struct lens_rows *to = &model->tables[table];
    size_t row_bytes = tables[table].columns * sizeof(double);
    if (count <= 0)
        return true;
    if (to->count + count > to->capacity) {
        int capacity = lens_max(2 * to->capacity, to->count + count);
        double *values = realloc(to->values, capacity * row_bytes);
        if (!values)
            return false;
        to->values = values;
        to->capacity = capacity;
    }
    memcpy(lens_model_row(model, table, to->count), rows, count * row_bytes);
    to->count += count;
    return true;
}

bool lens_model_add_parameter(struct lens_model *model, const struct lens_parameter *parameter)
{
    struct lens_parameter *grown =
        realloc(model->parameters, ((size_t)model->parameter_count + 1) * sizeof *grown);
    if (!grown)
        return false;
    model->parameters = grown;
    grown[model->parameter_count++] = *parameter;
    return true;
}

void lens_model_clear(struct lens_model *model)
{
    for (int table = 0; table < MODEL_TABLES; table++)
        free(model->tables[table].values);
    free(model->parameters);
    memset(model, 0, sizeof *model);
}

bool lens_parameter_check(const struct lens_parameter *parameter, struct fault *fault)
{
    double a = parameter->a, b = parameter->b;
    if (parameter->prior != PRIOR_UNIFORM && parameter->prior != PRIOR_GAUSSIAN)
        return fail(fault, FAULT_UNSUPPORTED,
                    "prior %d is not supported: use 0 (fixed), 1 (uniform) or 3 (Gaussian)",
                    parameter->prior);
    if (!isfinite(a) || !isfinite(b))
        return fail(fault, FAULT_INVALID, "the prior's values are not finite");
    if (parameter->prior == PRIOR_UNIFORM && !(a < b))
        return fail(fault, FAULT_INVALID, "a uniform prior from %g to %g is empty", a, b);
    if (parameter->prior == PRIOR_GAUSSIAN && !(b > 0))
        return fail(fault, FAULT_INVALID, "a Gaussian prior's width is %g, but must be above 0", b);
    return true;
}

static bool check_table(const struct lens_model *model, int table, struct fault *fault)
{
    const struct lens_rows *rows = &model->tables[table];
    int columns = tables[table].columns;
    if (rows->count > tables[table].most_rows)
        return fail(fault, FAULT_LIMIT, "%s has %d rows, more than the limit of %d",
                    tables[table].name, rows->count, tables[table].most_rows);
    for (int i = 0; i < rows->count * columns; i++)
        if (!isfinite(rows->values[i]))
            return fail(fault, FAULT_INVALID, "%s[%d]: column %d is not finite", tables[table].name,
                        i / columns, i % columns);
    return true;
}

static bool check_halos(const struct lens_model *model, struct fault *fault)
{
    for (int h = 0; h < model->tables[MODEL_HALOS].count; h++) {
        const struct lens_model_halo *halo = lens_model_row(model, MODEL_HALOS, h);
        if (lens_kind_of(halo->halo.profile) < 0 && !lens_halo_check(&halo->halo, NULL, fault))
            return fail_within(fault, "halos[%d]", h);
        if (!lens_is_index(halo->group - RECIPE_AMOUNT,
                           model->tables[MODEL_GROUPS].count - RECIPE_AMOUNT))
            return fail(fault, FAULT_INVALID, "halos[%d]: group %g does not exist", h, halo->group);
    }
    return true;
}

static bool check_images(const struct lens_model *model, struct fault *fault)
{
    int family = -1, size = 0;
    for (int i = 0; i < model->tables[MODEL_IMAGES].count; i++) {
        const struct lens_image *image = lens_model_row(model, MODEL_IMAGES, i);
        if (image->family == family + 1) {
            family++;
            size = 0;
        } else if (i == 0 || image->family != family) {
            return fail(fault, FAULT_INVALID, "images[%d]: families must count up from 0", i);
        }
        if (++size > LENS_MAX_FAMILY)
            return fail(fault, FAULT_LIMIT, "family %d has more than the limit of %d images",
                        family, LENS_MAX_FAMILY);
        if (!lens_is_coordinate(image->x) || !lens_is_coordinate(image->y))
            return fail(fault, FAULT_INVALID, "images[%d] is over 1e6 arcsec from the origin", i);
        if (!lens_within(image->sigma, 1e-9, 1e6))
            return fail(fault, FAULT_INVALID,
                        "images[%d]: sigma is %g, but must be from 1e-9 to 1e6 arcsec", i,
                        image->sigma);
    }
    if (family + 1 != model->tables[MODEL_FAMILIES].count)
        return fail(fault, FAULT_INVALID, "there are %d families, but images of %d",
                    model->tables[MODEL_FAMILIES].count, family + 1);
    return true;
}

static bool check_planes(const struct lens_model *model, struct fault *fault)
{
    const struct lens_rows *redshifts = &model->tables[MODEL_LENS_REDSHIFTS];
    if (redshifts->count > 0 && redshifts->count != model->tables[MODEL_HALOS].count)
        return fail(fault, FAULT_INVALID, "lens_redshifts must have a row for each halo");
    for (int h = 0; h < redshifts->count; h++)
        if (!lens_within(redshifts->values[h], 1e-6, LENS_MAX_REDSHIFT))
            return fail(fault, FAULT_INVALID,
                        "lens_redshifts[%d] is %g, but must be from 1e-6 to 1e4", h,
                        redshifts->values[h]);
    return true;
}

static bool check_constraints(const struct lens_model *model, struct fault *fault)
{
    int count = model->tables[MODEL_MEASUREMENTS].count;
    if (count > 0 && count != model->tables[MODEL_IMAGES].count)
        return fail(fault, FAULT_INVALID, "measurements must have a row for each image");
    for (int i = 0; i < count; i++) {
        const struct lens_measurement *m = lens_model_row(model, MODEL_MEASUREMENTS, i);
        if (!lens_within(m->a, 1e-9, 1e6) || !lens_within(m->b, 1e-9, 1e6) ||
            !lens_within(m->weight, 1e-12, 1e12) || fabs(m->delay) > 1e12 ||
            (m->flux != 0 && !lens_within(m->flux, 1e-30, 1e30)) ||
            (m->delay_error != 0 && !lens_within(m->delay_error, 1e-12, 1e12)))
            return fail(fault, FAULT_INVALID,
                        "measurements[%d]: a, b and the weight must be above 0, and the flux and "
                        "the delay's error not below 0",
                        i);
    }
    for (int i = 0; i < model->tables[MODEL_CRITICS].count; i++) {
        const struct lens_critic *critic = lens_model_row(model, MODEL_CRITICS, i);
        if (!lens_is_coordinate(critic->x) || !lens_is_coordinate(critic->y) ||
            !lens_within(critic->reach, 1e-6, 1e4))
            return fail(fault, FAULT_INVALID,
                        "critics[%d] must be within 1e6 arcsec of the origin, and reach from 1e-6 "
                        "to 1e4 arcsec",
                        i);
    }
    if (model->tables[MODEL_RULES].count == 0)
        return true;
    const struct lens_rules *rules = lens_model_row(model, MODEL_RULES, 0);
    if (!lens_forme_is_known(rules->forme))
        return fail(fault, FAULT_UNSUPPORTED, "rules: forme %g is not supported", rules->forme);
    if (!lens_within(rules->flux_error, 1e-9, 1e9) || !lens_within(rules->area_error, 1e-9, 1e9))
        return fail(fault, FAULT_INVALID, "rules: the errors of flux and area must be above 0");
    return (lens_is_coordinate(rules->xmin) && lens_is_coordinate(rules->xmax) &&
            lens_is_coordinate(rules->ymin) && lens_is_coordinate(rules->ymax)) ||
           fail(fault, FAULT_INVALID, "rules: the field is over 1e6 arcsec from the origin");
}

static bool check_parameters(const struct lens_model *model, struct fault *fault)
{
    if (model->parameter_count > LENS_MAX_PARAMETERS)
        return fail(fault, FAULT_LIMIT, "%d parameters are more than the limit of %d",
                    model->parameter_count, LENS_MAX_PARAMETERS);
    bool bound[LENS_MAX_PARAMETERS] = {false};
    for (int i = 0; i < model->tables[MODEL_BINDINGS].count; i++) {
        const struct lens_binding *binding = lens_model_row(model, MODEL_BINDINGS, i);
        int table = lens_is_index(binding->table, MODEL_TABLES) ? (int)binding->table : -1;
        if (table < 0 || !lens_is_index(binding->parameter, model->parameter_count) ||
            !lens_is_index(binding->row, model->tables[table].count) ||
            !lens_is_index(binding->column, tables[table].columns) ||
            !(tables[table].free_columns >> (int)binding->column & 1))
            return fail(fault, FAULT_INVALID, "bindings[%d] names no value that can be free", i);
        bound[(int)binding->parameter] = true;
    }
    for (int p = 0; p < model->parameter_count; p++) {
        if (!lens_parameter_check(&model->parameters[p], fault))
            return fail_within(fault, "parameters[%d]", p);
        if (!bound[p])
            return fail(fault, FAULT_INVALID, "parameters[%d] is bound to nothing", p);
    }
    return true;
}

bool lens_model_check(const struct lens_model *model, struct fault *fault)
{
    for (int table = 0; table < MODEL_TABLES; table++)
        if (!check_table(model, table, fault))
            return false;
    if (model->tables[MODEL_COSMOLOGY].count != 1)
        return fail(fault, FAULT_INVALID, "cosmology must have one row");
    const struct lens_cosmology *cosmology = lens_model_row(model, MODEL_COSMOLOGY, 0);
    if (!lens_cosmology_in_range(cosmology))
        return fail(fault, FAULT_INVALID,
                    "cosmology: H0 must be from 1 to 1000, omegaM from 0 to 10, and omegaX, wX and "
                    "wa from -10 to 10");
    if (!lens_within(model->z_lens, 0, LENS_MAX_REDSHIFT))
        return fail(fault, FAULT_INVALID, "z_lens is %g, but must be from 0 to 1e4", model->z_lens);
    if (!isfinite(lens_comoving(cosmology, model->z_lens)))
        return fail(fault, FAULT_INVALID, "cosmology: this universe never reached z_lens");
    return check_halos(model, fault) && check_planes(model, fault) && check_images(model, fault) &&
           check_constraints(model, fault) && check_parameters(model, fault);
}
