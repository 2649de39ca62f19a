#include "lens/model/layout.h"

#include <stdlib.h>
#include <string.h>

/* Sorted by its first three members, then by the last. */
struct entry {
    int key[4];
};

static int compare_entries(const void *a, const void *b)
{
    const int *first = a, *second = b;
    for (int i = 0; i < 4; i++)
        if (first[i] != second[i])
            return first[i] < second[i] ? -1 : 1;
    return 0;
}

struct lens_plane lens_plane_at(const struct lens_cosmology *cosmology, double z)
{
    return (struct lens_plane){.z = z,
                               .kpc_per_arcsec = lens_kpc_per_arcsec(cosmology, z),
                               .hubble_rate = lens_hubble_rate(cosmology, z),
                               .distance = lens_distance_to(cosmology, z)};
}

/* The first plane that is not in front of z. */
static int plane_from(const struct lens_layout *layout, double z)
{
    int low = 0, high = layout->plane_count;
    while (low < high)
        if (layout->planes[(low + high) / 2].z < z)
            low = (low + high) / 2 + 1;
        else
            high = (low + high) / 2;
    return low;
}

static bool find_planes(struct lens_layout *layout, const struct lens_model *model,
                        struct fault *fault)
{
    const struct lens_cosmology *cosmology = lens_model_row(model, MODEL_COSMOLOGY, 0);
    int halos = model->tables[MODEL_HALOS].count;
    for (int h = 0; h < lens_max(halos, 1); h++) {
        double z = lens_model_halo_redshift(model, h);
        int at = plane_from(layout, z);
        struct lens_plane *plane = &layout->planes[at];
        if (at < layout->plane_count && plane->z == z)
            continue;
        if (layout->plane_count == LENS_MAX_PLANES)
            return fail(fault, FAULT_LIMIT, "more than the limit of %d lens planes",
                        LENS_MAX_PLANES);
        memmove(plane + 1, plane, (layout->plane_count++ - at) * sizeof *plane);
        *plane = lens_plane_at(cosmology, z);
        if (z > 0 && !(plane->distance.depth > 0))
            return fail(fault, FAULT_INVALID, "cosmology: this universe never reached z = %g", z);
    }
    for (int h = 0; h < halos; h++)
        layout->plane_of_halo[h] = plane_from(layout, lens_model_halo_redshift(model, h));
    return true;
}

/* `changes` has a bit for each free column: of every halo, and then of every group. */
static int way_of_changing(const struct lens_model *model, const unsigned *changes, int halo)
{
    int group = (int)((struct lens_model_halo *)lens_model_row(model, MODEL_HALOS, halo))->group;
    unsigned scaling = group < 0 ? 0 : changes[model->tables[MODEL_HALOS].count + group];
    if (changes[halo] || scaling & 1U << GROUP_CORE)
        return RUN_LOOSE;
    return scaling ? group : RUN_FIXED;
}

static int halo_of_amplitude(const struct lens_model *model, int row)
{
    return (int)((struct lens_amplitude *)lens_model_row(model, MODEL_AMPLITUDES, row))->halo;
}

static void make_runs(struct lens_layout *layout, const struct lens_model *model, unsigned *changes,
                      struct entry *entries)
{
    int halos = model->tables[MODEL_HALOS].count;
    for (int i = 0; i < model->tables[MODEL_BINDINGS].count; i++) {
        const struct lens_binding *binding = lens_model_row(model, MODEL_BINDINGS, i);
        if (binding->table == MODEL_HALOS || binding->table == MODEL_GROUPS)
            changes[(binding->table == MODEL_GROUPS ? halos : 0) + (int)binding->row] |=
                1U << (int)binding->column;
    }
    for (int i = 0; i < model->tables[MODEL_AMPLITUDES].count; i++)
        changes[halo_of_amplitude(model, i)] |= 1U << HALO_V_DISP;
    for (int h = 0; h < halos; h++)
        entries[h] =
            (struct entry){{layout->plane_of_halo[h], way_of_changing(model, changes, h),
                            lens_kind_of(*(double *)lens_model_row(model, MODEL_HALOS, h)), h}};
    qsort(entries, halos, sizeof *entries, compare_entries);
    for (int slot = 0; slot < halos; slot++) {
        const int *key = entries[slot].key;
        struct lens_plane *plane = &layout->planes[key[0]];
        if (plane->end_slot == 0) {
            plane->first_slot = slot;
            plane->first_run = layout->run_count;
        }
        if (slot == 0 || memcmp(key, entries[slot - 1].key, 3 * sizeof *key) != 0)
            layout->runs[layout->run_count++] =
                (struct lens_run){.plane = key[0], .group = key[1], .kind = key[2], .begin = slot};
        layout->runs[layout->run_count - 1].end = plane->end_slot = slot + 1;
        layout->runs[layout->run_count - 1].members +=
            ((struct lens_model_halo *)lens_model_row(model, MODEL_HALOS, key[3]))->group >= 0;
        plane->end_run = layout->run_count;
        layout->halo_of_slot[slot] = key[3];
    }
}

/* `drivers` receives the parameter of each cell of the halos, and then of the groups. That of
 * an amplitude takes the place of the profile, which is never free. */
static void describe_parameters(struct lens_layout *layout, const struct lens_model *model,
                                int *drivers)
{
    for (int p = 0; p < model->parameter_count; p++) {
        const struct lens_parameter *prior = &model->parameters[p];
        bool uniform = prior->prior == PRIOR_UNIFORM;
        layout->freedoms[p].low = uniform ? prior->a : prior->a - 5 * prior->b;
        layout->freedoms[p].high = uniform ? prior->b : prior->a + 5 * prior->b;
    }
    for (int i = 0; i < model->tables[MODEL_BINDINGS].count; i++) {
        const struct lens_binding *binding = lens_model_row(model, MODEL_BINDINGS, i);
        int table = (int)binding->table, row = (int)binding->row;
        row += table == MODEL_GROUPS ? model->tables[MODEL_HALOS].count : 0;
        if (table == MODEL_HALOS || table == MODEL_GROUPS)
            drivers[row * MODEL_HALO_COLUMNS + (int)binding->column] = (int)binding->parameter + 1;
        if (table == MODEL_AMPLITUDES)
            drivers[halo_of_amplitude(model, row) * MODEL_HALO_COLUMNS + HALO_PROFILE] =
                (int)binding->parameter + 1;
    }
}

/* Lists (parameter, run, slot) for every free cell behind a slot; with no `entries`, only counts.
 */
static size_t list_touches(const struct lens_layout *layout, const struct lens_model *model,
                           const int *drivers, struct entry *entries)
{
    size_t count = 0;
    int halos = model->tables[MODEL_HALOS].count;
    for (int run = 0; run < layout->run_count; run++)
        for (int slot = layout->runs[run].begin; slot < layout->runs[run].end; slot++) {
            int h = layout->halo_of_slot[slot];
            int group =
                (int)((struct lens_model_halo *)lens_model_row(model, MODEL_HALOS, h))->group;
            for (int i = 0; i < MODEL_HALO_COLUMNS + (group < 0 ? 0 : GROUP_COLUMNS); i++) {
                int row = i < MODEL_HALO_COLUMNS ? h : halos + group;
                int driver = drivers[row * MODEL_HALO_COLUMNS + i % MODEL_HALO_COLUMNS];
                if (driver && entries)
                    entries[count] = (struct entry){{driver - 1, run, slot}};
                count += driver > 0;
            }
        }
    return count;
}

static bool make_touches(struct lens_layout *layout, const struct lens_model *model,
                         const int *drivers)
{
    size_t count = list_touches(layout, model, drivers, NULL);
    struct entry *entries = calloc(count + 1, sizeof *entries);
    layout->touches = calloc(count + 1, sizeof *layout->touches);
    if (entries && layout->touches) {
        list_touches(layout, model, drivers, entries);
        qsort(entries, count, sizeof *entries, compare_entries);
    }
    for (size_t i = 0; entries && layout->touches && i < count; i++) {
        const int *key = entries[i].key, *before = entries[i - (i > 0)].key;
        struct lens_freedom *freedom = &layout->freedoms[key[0]];
        if (freedom->end_touch == 0)
            freedom->first_touch = (int)layout->touch_count;
        if (freedom->end_touch == 0 || key[1] != before[1] || key[2] > before[2] + 1)
            layout->touches[layout->touch_count++] = (struct lens_touch){key[1], key[2], 0};
        layout->touches[layout->touch_count - 1].end = key[2] + 1;
        freedom->end_touch = (int)layout->touch_count;
    }
    bool ok = entries && layout->touches;
    free(entries);
    return ok;
}

bool lens_layout_make(struct lens_layout *layout, const struct lens_model *model,
                      struct fault *fault)
{
    size_t halos = (size_t)model->tables[MODEL_HALOS].count + 1;
    size_t rows = halos + model->tables[MODEL_GROUPS].count;
    layout->runs = calloc(halos, sizeof *layout->runs);
    layout->freedoms = calloc((size_t)model->parameter_count + 1, sizeof *layout->freedoms);
    layout->halo_of_slot = calloc(halos, sizeof(int));
    layout->plane_of_halo = calloc(halos, sizeof(int));
    unsigned *changes = calloc(rows, sizeof *changes);
    int *drivers = calloc(rows * MODEL_HALO_COLUMNS, sizeof *drivers);
    struct entry *entries = calloc(halos, sizeof *entries);
    bool ok = layout->runs && layout->freedoms && layout->halo_of_slot && layout->plane_of_halo &&
              changes && drivers && entries;
    ok = ok ? find_planes(layout, model, fault) : fail_memory(fault);
    if (ok) {
        make_runs(layout, model, changes, entries);
        describe_parameters(layout, model, drivers);
        ok = make_touches(layout, model, drivers) || fail_memory(fault);
    }
    free(changes);
    free(drivers);
    free(entries);
    return ok;
}

void lens_layout_clear(struct lens_layout *layout)
{
    free(layout->runs);
    free(layout->touches);
    free(layout->freedoms);
    free(layout->halo_of_slot);
    free(layout->plane_of_halo);
}
