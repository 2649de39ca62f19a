#include "lens/terms/survey.h"

#include <string.h>

#define LENS_TERM_SURVEY
#include "lens/terms/all.h"

static const struct term {
    struct lens_survey (*survey)(const struct lens_resident *model, int row);
    int table, points, residuals, reads;
} terms[LENS_TERM_COUNT] = {
#define X(name, table, points, residuals, reads) {name##_survey, table, points, residuals, reads},
    LENS_TERMS(X)
#undef X
};

static int rows_of(const struct lens_resident *model, int table)
{
    return (model->first_cell[table + 1] - model->first_cell[table]) / lens_model_columns(table);
}

void lens_terms_count(struct lens_resident *model)
{
    model->point_room = 2 * model->image_count;
    for (int table = 0; table < MODEL_TABLES; table++)
        model->source_count += lens_schema_of(table)->redshift >= 0 ? rows_of(model, table) : 0;
    for (const struct term *term = terms; term < terms + LENS_TERM_COUNT; term++) {
        model->item_room += rows_of(model, term->table);
        model->point_room += term->points * rows_of(model, term->table);
        model->place_room += term->points == 1 ? rows_of(model, term->table) : 0;
    }
}

static void add_item(struct lens_resident *model, int index, int row, int source)
{
    const struct term *term = &terms[index];
    struct lens_survey survey = term->survey(model, row);
    if (!survey.applies)
        return;
    bool of_family = term->table == MODEL_FAMILIES;
    ((struct lens_item *)model->items)[model->item_count++] =
        (struct lens_item){index,
                           row,
                           source,
                           of_family ? model->family_begin[row] : 0,
                           of_family ? model->family_begin[row + 1] : 0,
                           model->first_prediction,
                           model->first_prediction + term->points,
                           model->residual_count,
                           term->reads,
                           survey.given};
    if (survey.place) {
        int at = 2 * model->placed_count++;
        memcpy((double *)model->places + at, survey.place, 2 * sizeof(double));
    }
    model->has_givens |= survey.given.kind != GIVEN_NONE;
    for (int i = 0; i < term->points; i++)
        ((int *)model->source_of_point)[model->first_prediction++] = source;
    model->residual_count += term->residuals;
    model->constraint_count += survey.constraints;
    model->normalisation += survey.normalisation;
    model->looks += survey.looks;
    model->search_count += survey.searches;
    if (index != LENS_TERM_positions)
        model->further_reads |= term->reads;
}

void lens_terms_survey(struct lens_resident *model)
{
    int *source_of_point = (int *)model->source_of_point, source = 0;
    model->first_prediction = model->image_count;
    model->residual_count = lens_residual_of(model, model->image_count, 0);
    for (int table = 0; table < MODEL_TABLES; table++) {
        const struct lens_schema *schema = lens_schema_of(table);
        for (int row = 0; schema->redshift >= 0 && row < rows_of(model, table); row++, source++) {
            ((int *)model->redshift_cells)[source] =
                model->first_cell[table] + row * schema->column_count + schema->redshift;
            for (int term = 0; term < LENS_TERM_COUNT; term++)
                if (terms[term].table == table)
                    add_item(model, term, row, source);
            ((int *)model->item_begin)[source + 1] = model->item_count;
        }
    }
    /* The last source also has the items that need none. */
    for (int term = 0; source > 0 && term < LENS_TERM_COUNT; term++) {
        int table = terms[term].table;
        for (int row = 0; lens_schema_of(table)->redshift < 0 && row < rows_of(model, table); row++)
            add_item(model, term, row, source - 1);
        ((int *)model->item_begin)[source] = model->item_count;
    }
    for (int i = 0; i < model->image_count; i++)
        source_of_point[i] = source_of_point[model->first_prediction + i] =
            (int)model->images[i].family;
}
