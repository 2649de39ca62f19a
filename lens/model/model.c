#include "lens/model/model.h"

#include "lens/maps/map.h"

#include <stdlib.h>
#include <string.h>

int lens_model_version(const struct lens_model *model)
{
    int version = 1;
    for (int table = 0; table < MODEL_TABLES; table++)
        if (model->tables[table].count > 0)
            version = lens_max(version, lens_schema_of(table)->version);
    return version;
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
    const struct lens_model_halo *halo = binding->table == MODEL_HALOS
                                             ? lens_model_row(model, MODEL_HALOS, (int)binding->row)
                                             : NULL;
    double profile = halo && halo->group == RECIPE_AMOUNT ? halo->halo.profile : -1;
    return lens_column_of((int)binding->table, (int)binding->column, profile).unit;
}

bool lens_model_append(struct lens_model *model, int table, const void *rows, int count)
{
    struct lens_rows *to = &model->tables[table];
    size_t row_bytes = lens_model_columns(table) * sizeof(double);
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

/* Halos, sources and the cosmology have checks of their own, which say more. */
static bool check_range(int table, int row, int index, double value, struct fault *fault)
{
    const struct lens_schema *schema = lens_schema_of(table);
    const struct lens_column *column = &schema->columns[index];
    if (table < MODEL_IMAGES || index == schema->redshift ||
        lens_within(value, column->low, column->high) || (value == 0 && column->zero_is_unknown))
        return true;
    return fail(fault, FAULT_INVALID, "%s[%d]: %s is %g, but must be %sfrom %g to %g %s",
                schema->name, row, column->name, value, column->zero_is_unknown ? "0, or " : "",
                column->low, column->high, column->unit);
}

static bool check_table(const struct lens_model *model, int table, struct fault *fault)
{
    const struct lens_rows *rows = &model->tables[table];
    const struct lens_schema *schema = lens_schema_of(table);
    int columns = schema->column_count;
    if (rows->count > schema->most_rows)
        return fail(fault, FAULT_LIMIT, "%s has %d rows, more than the limit of %d", schema->name,
                    rows->count, schema->most_rows);
    for (int i = 0; i < rows->count * columns; i++) {
        if (!isfinite(rows->values[i]))
            return fail(fault, FAULT_INVALID, "%s[%d]: column %d is not finite", schema->name,
                        i / columns, i % columns);
        if (!check_range(table, i / columns, i % columns, rows->values[i], fault))
            return false;
    }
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

/* NULL if there is none. */
static const struct lens_model_halo *halo_at(const struct lens_model *model, double index)
{
    return lens_is_index(index, model->tables[MODEL_HALOS].count)
               ? lens_model_row(model, MODEL_HALOS, (int)index)
               : NULL;
}

static bool check_amplitudes(const struct lens_model *model, struct fault *fault)
{
    const struct lens_amplitude *rows = lens_model_row(model, MODEL_AMPLITUDES, 0);
    for (int i = 0; i < model->tables[MODEL_AMPLITUDES].count; i++) {
        const struct lens_model_halo *halo = halo_at(model, rows[i].halo);
        if (!halo || halo->group < 0 || (i > 0 && rows[i].halo <= rows[i - 1].halo))
            return fail(fault, FAULT_INVALID,
                        "amplitudes[%d]: halo %g must be a member, and come after the last row's",
                        i, rows[i].halo);
    }
    return true;
}

static bool check_other_data(const struct lens_model *model, struct fault *fault)
{
    const struct lens_rows *tables = model->tables;
    if (tables[MODEL_GALAXIES].count > 0 && tables[MODEL_SHAPE_NOISE].count == 0)
        return fail(fault, FAULT_INVALID, "galaxies need a row of shape_noise");
    for (int i = 0; i < tables[MODEL_GALAXIES].count; i++) {
        const struct lens_galaxy *galaxy = lens_model_row(model, MODEL_GALAXIES, i);
        if (galaxy->response == 0 && hypot(galaxy->e1, galaxy->e2) >= 1)
            return fail(fault, FAULT_INVALID, "galaxies[%d]: a distortion must be under 1", i);
    }
    for (int i = 0; i < tables[MODEL_DISPERSIONS].count; i++) {
        const struct lens_dispersion *measured = lens_model_row(model, MODEL_DISPERSIONS, i);
        const struct lens_model_halo *halo = halo_at(model, measured->halo);
        if (!halo || lens_kind_of(halo->halo.profile) != LENS_KIND_dpie)
            return fail(fault, FAULT_INVALID, "dispersions[%d]: halo %g is no dPIE of the model", i,
                        measured->halo);
    }
    return tables[MODEL_DISPERSIONS].count == 0 ||
           tables[MODEL_IMAGES].count + tables[MODEL_GALAXIES].count > 0 ||
           fail(fault, FAULT_INVALID, "dispersions need images or galaxies beside them");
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
    }
    if (family + 1 != model->tables[MODEL_FAMILIES].count)
        return fail(fault, FAULT_INVALID, "there are %d families, but images of %d",
                    model->tables[MODEL_FAMILIES].count, family + 1);
    for (int i = 0; i < model->tables[MODEL_CANDIDATES].count; i++)
        if (!lens_is_index(*(double *)lens_model_row(model, MODEL_CANDIDATES, i), family + 1))
            return fail(fault, FAULT_INVALID, "candidates[%d]: its family does not exist", i);
    return true;
}

static bool check_companions(const struct lens_model *model, struct fault *fault)
{
    int redshifts = model->tables[MODEL_LENS_REDSHIFTS].count;
    int measurements = model->tables[MODEL_MEASUREMENTS].count;
    if (redshifts > 0 && redshifts != model->tables[MODEL_HALOS].count)
        return fail(fault, FAULT_INVALID, "lens_redshifts must have a row for each halo");
    if (measurements > 0 && measurements != model->tables[MODEL_IMAGES].count)
        return fail(fault, FAULT_INVALID, "measurements must have a row for each image");
    if (model->tables[MODEL_RULES].count == 0)
        return true;
    const struct lens_rules *rules = lens_model_row(model, MODEL_RULES, 0);
    return lens_forme_of(rules->forme).known ||
           fail(fault, FAULT_UNSUPPORTED, "rules: forme %g is not supported", rules->forme);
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
            !lens_is_index(binding->column, lens_model_columns(table)) ||
            !lens_schema_of(table)->columns[(int)binding->column].label)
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
    return check_halos(model, fault) && check_amplitudes(model, fault) &&
           check_images(model, fault) && check_companions(model, fault) &&
           check_other_data(model, fault) && check_parameters(model, fault);
}
