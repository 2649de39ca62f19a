#include "lens/model/resident.h"

#include <stdlib.h>
#include <string.h>

/* The arrays of a resident model, while they are being written. */
struct arrays {
    double *cells, *efficiencies;
    struct lens_image *images;
    int *drivers, *family_begin, *halo_of_slot;
};

static int kind_of_halo(const struct lens_model *model, int index)
{
    return lens_kind_of(*(const double *)lens_model_row(model, MODEL_HALOS, index));
}

static void count_slots(const struct lens_model *source, struct lens_resident *model)
{
    int counts[LENS_KINDS] = {0};
    for (int h = 0; h < model->halo_count; h++)
        counts[kind_of_halo(source, h)]++;
    for (int kind = 0; kind < LENS_KINDS; kind++) {
        int padded = lens_divide_up(counts[kind], LENS_SLOT_ALIGN) * LENS_SLOT_ALIGN;
        model->slot_begin[kind + 1] = model->slot_begin[kind] + padded;
        model->slot_end[kind] = model->slot_begin[kind] + counts[kind];
        model->cost += (double)padded * lens_kind_cost(kind);
    }
}

static bool allocate(struct lens_resident *model, size_t cells, struct arrays *arrays)
{
    size_t families = (size_t)model->family_count, slots = (size_t)model->slot_begin[LENS_KINDS];
    model->bytes = (cells + families) * sizeof(double) +
                   (cells + families + 1 + slots) * sizeof(int) +
                   model->image_count * sizeof(struct lens_image);
    model->block = calloc(model->bytes, 1);
    if (!model->block)
        return false;
    model->cells = arrays->cells = model->block;
    model->fixed_efficiencies = arrays->efficiencies = arrays->cells + cells;
    model->images = arrays->images = (struct lens_image *)(arrays->efficiencies + families);
    model->drivers = arrays->drivers = (int *)(arrays->images + model->image_count);
    model->family_begin = arrays->family_begin = arrays->drivers + cells;
    model->halo_of_slot = arrays->halo_of_slot = arrays->family_begin + families + 1;
    memset(arrays->drivers, -1, cells * sizeof(int));
    memset(arrays->halo_of_slot, -1, slots * sizeof(int));
    return true;
}

static void copy_tables(const struct lens_model *source, struct lens_resident *model,
                        const struct arrays *arrays)
{
    for (int table = 0; table <= MODEL_FAMILIES; table++)
        for (int i = 0; i < source->tables[table].count * lens_model_columns(table); i++)
            arrays->cells[model->first_cell[table] + i] = source->tables[table].values[i];
    for (int i = 0; i < source->tables[MODEL_BINDINGS].count; i++) {
        const struct lens_binding *binding = lens_model_row(source, MODEL_BINDINGS, i);
        int table = (int)binding->table;
        arrays->drivers[model->first_cell[table] + (int)binding->row * lens_model_columns(table) +
                        (int)binding->column] = (int)binding->parameter;
    }
    int next[LENS_KINDS];
    memcpy(next, model->slot_begin, sizeof next);
    for (int h = 0; h < model->halo_count; h++)
        arrays->halo_of_slot[next[kind_of_halo(source, h)]++] = h;
    for (int i = 0; i < model->image_count; i++) {
        arrays->images[i] = *(const struct lens_image *)lens_model_row(source, MODEL_IMAGES, i);
        arrays->family_begin[(int)arrays->images[i].family + 1] = i + 1;
        model->anchor_x += arrays->images[i].x / model->image_count;
        model->anchor_y += arrays->images[i].y / model->image_count;
    }
}

static bool any_driven(const struct lens_resident *model, int first, int count)
{
    for (int cell = first; cell < first + count; cell++)
        if (model->drivers[cell] >= 0)
            return true;
    return false;
}

/* What no parameter drives must be physical now, or every row would fail. */
static bool settle_fixed(const struct lens_resident *model, double *efficiencies,
                         struct fault *fault)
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
    for (int family = 0; family < model->family_count; family++) {
        int cell = model->first_cell[MODEL_FAMILIES] + family;
        if (any_driven(model, cell, 1))
            continue;
        double k = lens_row_efficiency(model, NULL, family);
        if (k == 0)
            return fail(fault, FAULT_INVALID,
                        "families[%d]: redshift %g is not behind the lens at %g in this cosmology",
                        family, model->cells[cell], model->z_lens);
        if (!any_driven(model, 0, COSMO_COLUMNS))
            efficiencies[family] = k;
    }
    return true;
}

struct lens_resident *lens_resident_new(const struct lens_model *source, struct fault *fault)
{
    if (!lens_model_check(source, fault))
        return NULL;
    const struct lens_cosmology *cosmology = lens_model_row(source, MODEL_COSMOLOGY, 0);
    struct lens_resident model = {
        .serial = lens_next_serial(),
        .halo_count = source->tables[MODEL_HALOS].count,
        .family_count = source->tables[MODEL_FAMILIES].count,
        .image_count = source->tables[MODEL_IMAGES].count,
        .parameter_count = source->parameter_count,
        .z_lens = source->z_lens,
        .kpc_per_arcsec = lens_kpc_per_arcsec(cosmology, source->z_lens),
        .hubble_rate = lens_hubble_rate(cosmology, source->z_lens),
        .weighted = source->weighted,
    };
    int cells = 0;
    for (int table = 0; table <= MODEL_FAMILIES; table++) {
        model.first_cell[table] = cells;
        cells += source->tables[table].count * lens_model_columns(table);
    }
    count_slots(source, &model);

    struct arrays arrays;
    struct lens_resident *result = malloc(sizeof *result);
    if (!result || !allocate(&model, (size_t)cells, &arrays)) {
        free(result);
        fail_memory(fault);
        return NULL;
    }
    copy_tables(source, &model, &arrays);
    *result = model;
    if (settle_fixed(result, arrays.efficiencies, fault))
        return result;
    lens_resident_destroy(result);
    return NULL;
}

void lens_resident_destroy(struct lens_resident *model)
{
    if (model)
        free(model->block);
    free(model);
}

static const void *moved(const struct lens_resident *model, const void *array, void *block)
{
    return (char *)block + ((const char *)array - (const char *)model->block);
}

struct lens_resident lens_resident_moved(const struct lens_resident *model, void *block)
{
    struct lens_resident copy = *model;
    copy.block = block;
    copy.cells = moved(model, model->cells, block);
    copy.drivers = moved(model, model->drivers, block);
    copy.fixed_efficiencies = moved(model, model->fixed_efficiencies, block);
    copy.images = moved(model, model->images, block);
    copy.family_begin = moved(model, model->family_begin, block);
    copy.halo_of_slot = moved(model, model->halo_of_slot, block);
    return copy;
}

bool lens_resident_halos(const struct lens_resident *model, const double *parameters,
                         struct lens_halo *halos, struct fault *fault)
{
    for (int h = 0; h < model->halo_count; h++)
        halos[h] = lens_row_halo(model, parameters, h);
    return lens_halos_check(halos, model->halo_count, fault);
}
