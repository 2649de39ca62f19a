/* What the library tells a binding about a model's tables. */
#include "client/lib/internal.h"

#include "lens/model/ranges.h"

const char *lensd_table_name(int table)
{
    return lens_is_index(table, MODEL_TABLES) ? lens_schema_of(table)->name : NULL;
}

int lensd_table_column(int table, int column, double profile, lensd_column *description)
{
    if (!lensd_table_name(table) || !lens_is_index(column, lens_model_columns(table)))
        return 0;
    struct lens_column found = lens_column_of(table, column, profile);
    *description = (lensd_column){found.name, found.unit, found.label, found.low, found.high};
    return 1;
}

const double *lensd_model_table(const lensd_model *model, int table, int *rows)
{
    const struct lens_rows *tables = model->cluster.model.tables;
    *rows = lensd_table_name(table) ? tables[table].count : 0;
    return *rows ? tables[table].values : NULL;
}

void lensd_model_ranges(const lensd_model *model, double *ranges)
{
    const struct lens_model *core = &model->cluster.model;
    for (int i = 0; i < 2 * core->parameter_count; i++)
        ranges[i] = i % 2 ? INFINITY : -INFINITY;
    for (int i = 0; i < core->tables[MODEL_BINDINGS].count; i++) {
        const struct lens_binding *binding = lens_model_row(core, MODEL_BINDINGS, i);
        double own[2], *range = ranges + 2 * (size_t)binding->parameter;
        lens_binding_range(model->resident, binding, own);
        range[0] = fmax(range[0], own[0]);
        range[1] = fmin(range[1], own[1]);
    }
}

double lensd_model_prior_kpc(const lensd_model *model, int parameter)
{
    const struct par_list *scales = &model->cluster.prior_scales;
    double scale =
        lens_is_index(parameter, scales->count) ? ((double *)scales->items)[parameter] : 1;
    return scale == 1 ? 0 : 1 / scale;
}

int lensd_model_method(const lensd_model *model)
{
    return lens_forme_of(model->cluster.forme).image_plane ? LENSD_IMAGE : LENSD_SOURCE;
}
