#include "lens/model/resident.h"

#include "lens/model/layout.h"
#include "lens/terms/survey.h"

#include <stdlib.h>
#include <string.h>

/* Gives an array its place in the block, once there is a block. */
static void *take(struct lens_resident *model, size_t count, size_t size)
{
    void *array = model->block ? (char *)model->block + model->bytes : NULL;
    model->bytes += (count * size + 7) / 8 * 8;
    return array;
}

static void place_arrays(struct lens_resident *model, size_t touches)
{
    size_t cells = (size_t)model->first_cell[MODEL_TABLES], halos = (size_t)model->halo_count;
    size_t families = (size_t)model->family_count;
    model->bytes = 0;
    model->cells = take(model, cells, sizeof(double));
    model->drivers = take(model, cells, sizeof(int));
    model->planes = take(model, model->plane_count, sizeof *model->planes);
    model->runs = take(model, model->run_count, sizeof *model->runs);
    model->freedoms = take(model, model->parameter_count, sizeof *model->freedoms);
    model->fixed_focuses = take(model, model->source_count, sizeof(double));
    model->redshift_cells = take(model, model->source_count, sizeof(int));
    model->item_begin = take(model, (size_t)model->source_count + 1, sizeof(int));
    model->items = take(model, model->item_room, sizeof *model->items);
    model->source_of_point = take(model, model->point_room, sizeof(int));
    model->places = take(model, model->place_room, 2 * sizeof(double));
    model->family_begin = take(model, families + 1, sizeof(int));
    model->error_shapes = take(model, model->image_count, sizeof *model->error_shapes);
    model->halo_of_slot = take(model, halos, sizeof(int));
    model->plane_of_halo = take(model, halos, sizeof(int));
    model->amplitude_cells = take(model, halos, sizeof(int));
    model->touches = take(model, touches, sizeof *model->touches);
    if (!model->block)
        return;
    const int *first = model->first_cell;
    model->images = (const void *)(model->cells + first[MODEL_IMAGES]);
    model->critics = (const void *)(model->cells + first[MODEL_CRITICS]);
    model->measurements = first[MODEL_MEASUREMENTS] == first[MODEL_MEASUREMENTS + 1]
                              ? NULL
                              : (const void *)(model->cells + first[MODEL_MEASUREMENTS]);
}

static void copy_tables(const struct lens_model *source, const struct lens_resident *model)
{
    double *cells = (double *)model->cells;
    int *drivers = (int *)model->drivers;
    for (int table = 0; table < MODEL_TABLES; table++)
        for (int i = model->first_cell[table]; i < model->first_cell[table + 1]; i++) {
            cells[i] = source->tables[table].values[i - model->first_cell[table]];
            drivers[i] = -1;
        }
    for (int i = 0; i < source->tables[MODEL_BINDINGS].count; i++) {
        const struct lens_binding *binding = lens_model_row(source, MODEL_BINDINGS, i);
        int table = (int)binding->table;
        drivers[model->first_cell[table] + (int)binding->row * lens_model_columns(table) +
                (int)binding->column] = (int)binding->parameter;
    }
    for (int cell = model->first_cell[MODEL_AMPLITUDES];
         cell < model->first_cell[MODEL_AMPLITUDES + 1]; cell += AMPLITUDE_COLUMNS)
        ((int *)model->amplitude_cells)[(int)cells[cell]] = cell + AMPLITUDE_LOG_FACTOR;
}

static void copy_layout(const struct lens_layout *layout, const struct lens_resident *model)
{
    size_t halo_bytes = model->halo_count * sizeof(int);
    memcpy((void *)model->planes, layout->planes, model->plane_count * sizeof *model->planes);
    memcpy((void *)model->runs, layout->runs, model->run_count * sizeof *model->runs);
    memcpy((void *)model->touches, layout->touches, layout->touch_count * sizeof *model->touches);
    memcpy((void *)model->freedoms, layout->freedoms,
           model->parameter_count * sizeof *model->freedoms);
    memcpy((void *)model->halo_of_slot, layout->halo_of_slot, halo_bytes);
    memcpy((void *)model->plane_of_halo, layout->plane_of_halo, halo_bytes);
}

static bool any_driven(const struct lens_resident *model, int first, int count)
{
    for (int cell = first; cell < first + count; cell++)
        if (model->drivers[cell] >= 0)
            return true;
    return false;
}

/* Weights count only under a source-plane forme, where they are over their family's mean. */
static void shape_errors(const struct lens_resident *model, int family)
{
    const struct lens_measurement *measured = model->measurements;
    int first = model->family_begin[family], end = model->family_begin[family + 1];
    double mean = 0;
    for (int i = first; measured && i < end; i++)
        mean += measured[i].weight / (end - first);
    for (int i = first; i < end; i++) {
        int errors = measured ? model->forme.errors : ERRORS_SHARED;
        double ratio = errors >= ERRORS_AXES ? measured[i].a / measured[i].b : 1;
        double angle = errors == ERRORS_ELLIPSE ? measured[i].angle : 0;
        ((struct lens_error_shape *)model->error_shapes)[i] = (struct lens_error_shape){
            sqrt(ratio), cos(angle * LENS_DEGREE), sin(angle * LENS_DEGREE),
            lens_metric_rotated(1 / ratio, ratio, angle),
            measured && !model->forme.image_plane ? sqrt(mean / measured[i].weight) : 1};
    }
}

static void survey(struct lens_resident *model)
{
    for (int i = 0; i < model->image_count; i++)
        ((int *)model->family_begin)[(int)model->images[i].family + 1] = i + 1;
    for (int family = 0; family < model->family_count; family++) {
        shape_errors(model, family);
        model->largest_family = lens_max(model->largest_family, lens_family_size(model, family));
    }
    model->free_errors =
        any_driven(model, model->first_cell[MODEL_IMAGES], model->image_count * IMAGE_COLUMNS) ||
        (lens_error_scale_cell(model) >= 0 && any_driven(model, lens_error_scale_cell(model), 1));
    lens_terms_survey(model);
    for (const struct lens_run *run = model->runs; run < model->runs + model->run_count; run++)
        model->cost += (double)(run->end - run->begin) * lens_kind_cost(run->kind);
    model->free_cosmology = any_driven(model, COSMO_OMEGA_M, COSMO_COLUMNS - COSMO_OMEGA_M);
}

/* What no parameter drives must be physical now, or every row would fail. */
static bool check_fixed_halos(const struct lens_resident *model, struct fault *fault)
{
    for (int h = 0; h < model->halo_count; h++) {
        int at = model->first_cell[MODEL_HALOS] + h * MODEL_HALO_COLUMNS;
        int group = (int)model->cells[at + HALO_GROUP];
        if (any_driven(model, at, MODEL_HALO_COLUMNS) ||
            (group >= 0 &&
             any_driven(model, model->first_cell[MODEL_GROUPS] + group * GROUP_COLUMNS,
                        GROUP_COLUMNS)))
            continue;
        struct lens_halo halo = lens_row_halo(model, NULL, h);
        if (!lens_halo_check(&halo, NULL, fault))
            return fail_within(fault, "halos[%d]", h);
    }
    return true;
}

static bool settle_sources(const struct lens_resident *model, struct fault *fault)
{
    double *focuses = (double *)model->fixed_focuses;
    for (int source = 0; source < model->source_count; source++) {
        focuses[source] = NAN;
        if (any_driven(model, lens_redshift_cell(model, source), 1))
            continue;
        double z = lens_row_redshift(model, NULL, source);
        if (z <= model->planes[0].z && lens_may_be_in_front(model, source))
            continue;
        double focus = lens_row_focus(model, NULL, source);
        int cell = lens_redshift_cell(model, source), table = 0;
        while (model->first_cell[table + 1] <= cell)
            table++;
        if (!(z > model->planes[0].z && z <= LENS_MAX_REDSHIFT) ||
            !lens_is_behind(model->planes[0].distance, focus))
            return fail(fault, FAULT_INVALID,
                        "%s[%d]: redshift %g is not behind the lens at %g in this cosmology",
                        lens_schema_of(table)->name,
                        (cell - model->first_cell[table]) / lens_model_columns(table), z,
                        model->planes[0].z);
        if (!model->free_cosmology)
            focuses[source] = focus;
    }
    return true;
}

static bool compile(struct lens_resident *model, const struct lens_model *source,
                    const struct lens_layout *layout, struct fault *fault)
{
    *model = (struct lens_resident){
        .serial = lens_next_serial(),
        .halo_count = source->tables[MODEL_HALOS].count,
        .family_count = source->tables[MODEL_FAMILIES].count,
        .image_count = source->tables[MODEL_IMAGES].count,
        .critic_count = source->tables[MODEL_CRITICS].count,
        .candidate_count = source->tables[MODEL_CANDIDATES].count,
        .parameter_count = source->parameter_count,
        .plane_count = layout->plane_count,
        .run_count = layout->run_count,
        .z_lens = source->z_lens,
        .weighted = source->weighted,
    };
    if (source->tables[MODEL_RULES].count > 0)
        model->rules = *(const struct lens_rules *)lens_model_row(source, MODEL_RULES, 0);
    if (source->tables[MODEL_TAILS].count > 0)
        model->tails = source->tables[MODEL_TAILS].values[0];
    model->forme = lens_forme_of(model->rules.forme);
    for (int table = 0; table < MODEL_TABLES; table++) {
        int rows = table == MODEL_BINDINGS ? 0 : source->tables[table].count;
        model->first_cell[table + 1] = model->first_cell[table] + rows * lens_model_columns(table);
    }
    lens_terms_count(model);
    place_arrays(model, layout->touch_count);
    model->block = calloc(model->bytes, 1);
    if (!model->block)
        return fail_memory(fault);
    place_arrays(model, layout->touch_count);
    copy_tables(source, model);
    copy_layout(layout, model);
    survey(model);
    return check_fixed_halos(model, fault) && settle_sources(model, fault);
}

struct lens_resident *lens_resident_new(const struct lens_model *source, struct fault *fault)
{
    if (!lens_model_check(source, fault))
        return NULL;
    struct lens_layout layout = {0};
    struct lens_resident *model = calloc(1, sizeof *model);
    bool ok =
        model ? lens_layout_make(&layout, source, fault) && compile(model, source, &layout, fault)
              : fail_memory(fault);
    lens_layout_clear(&layout);
    if (ok)
        return model;
    lens_resident_destroy(model);
    return NULL;
}

void lens_resident_destroy(struct lens_resident *model)
{
    if (model)
        free(model->block);
    free(model);
}

struct lens_resident lens_resident_moved(const struct lens_resident *model, void *block)
{
    struct lens_resident copy = *model;
    copy.block = block;
    place_arrays(&copy, 0); /* the touches come last, so their number moves nothing */
    copy.bytes = model->bytes;
    return copy;
}

bool lens_resident_halos(const struct lens_resident *model, const double *parameters,
                         struct lens_halo *halos, struct fault *fault)
{
    for (int h = 0; h < model->halo_count; h++)
        halos[h] = lens_row_halo(model, parameters, h);
    return lens_halos_check(halos, model->halo_count, fault);
}
