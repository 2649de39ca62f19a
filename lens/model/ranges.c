#include "lens/model/ranges.h"

#include <string.h>

static bool is_physical(double *cells, int column, double value)
{
    struct lens_halo halo;
    cells[column] = value;
    memcpy(&halo, cells, sizeof halo);
    return lens_halo_bad_column(&halo) < 0;
}

/* The last physical value on the way from one that is to `limit`. */
static double bisect(double *cells, int column, double inside, double limit)
{
    if (is_physical(cells, column, limit))
        return limit;
    for (int i = 0; i < 100; i++) {
        double middle = (inside + limit) / 2;
        *(is_physical(cells, column, middle) ? &inside : &limit) = middle;
    }
    return inside;
}

/* A profile knows its own ranges only by its check, so they are found from that. */
static void narrow_to_profile(const struct lens_resident *model, int halo, int column, double guess,
                              double range[2])
{
    int first = model->first_cell[MODEL_HALOS] + halo * MODEL_HALO_COLUMNS;
    struct lens_halo stated = lens_row_halo(model, NULL, halo);
    double cells[HALO_COLUMNS];
    memcpy(cells, &stated, sizeof cells);
    if (column >= HALO_COLUMNS || cells[column] != model->cells[first + column])
        return; /* a recipe or a scaling relation sets it */
    if (model->drivers[first + HALO_CORE] >= 0)
        cells[HALO_CORE] = LENS_MIN_RADIUS;
    if (model->drivers[first + HALO_CUT] >= 0)
        cells[HALO_CUT] = LENS_MAX_RADIUS;
    if (model->drivers[first + HALO_ELLIPTICITY] >= 0)
        cells[HALO_ELLIPTICITY] = 0;
    const double tries[] = {model->cells[first + column], guess, 1, range[0], range[1]};
    for (size_t i = 0; i < sizeof tries / sizeof *tries; i++)
        if (is_physical(cells, column, tries[i])) {
            range[0] = bisect(cells, column, tries[i], range[0]);
            range[1] = bisect(cells, column, tries[i], range[1]);
            return;
        }
}

void lens_binding_range(const struct lens_resident *model, const struct lens_binding *binding,
                        double range[2])
{
    int table = (int)binding->table, column = (int)binding->column;
    const struct lens_schema *schema = lens_schema_of(table);
    const struct lens_freedom *freedom = &model->freedoms[(int)binding->parameter];
    range[0] = column == schema->redshift ? model->planes[0].z : schema->columns[column].low;
    range[1] = schema->columns[column].high;
    if (table == MODEL_HALOS)
        narrow_to_profile(model, (int)binding->row, column, (freedom->low + freedom->high) / 2,
                          range);
}
