/* A potfile section and its catalogue become a scaling relation and its member halos. */
#include "client/lenstool/read/assembly.h"

#include "client/lenstool/catalogue/catalogue.h"

#include <stdio.h>

#define SAME_PLACE 0.005 /* arcsec */

static bool check_magnitude(const struct catalogue *members, const struct catalogue_row *row,
                            const struct lens_group *group, struct fault *fault)
{
    if (!(fabs(row->magnitude) < 50))
        return fail(
            fault, FAULT_INVALID,
            "the magnitude is %g, which marks a missing value: give one, or take the row out",
            row->magnitude);
    if (fabs(row->magnitude - group->mag0) > 15 || row->magnitude < group->mag0 - 7)
        par_warn(members, row->line, "the magnitude is %g, and mag0 %g: are they alike in kind?",
                 row->magnitude, group->mag0);
    return true;
}

static bool is_shapeless(const struct catalogue_row *row)
{
    return isnan(row->a) && isnan(row->b);
}

static void warn_of_shapeless(const struct catalogue *members)
{
    const struct catalogue_row *rows = members->rows.items;
    int count = 0, first = 0;
    for (int i = 0; i < members->rows.count; i++)
        if (is_shapeless(&rows[i]) && count++ == 0)
            first = rows[i].line;
    if (count > 0)
        par_warn(members, first, "this member has no axes a and b, and is made round (%d in all)",
                 count);
}

static bool add_member(struct assembly *assembly, const struct catalogue *members,
                       const struct catalogue_row *row, double profile,
                       const struct lens_group *group, bool observed)
{
    if (row->magnitude == 0) {
        par_warn(members, row->line,
                 "the magnitude is %g, which LENSTOOL takes as missing: this member is left out",
                 row->magnitude);
        return true;
    }
    bool round = is_shapeless(row) || row->a == row->b || profile == 0;
    if (!is_shapeless(row) && !(row->a > 0 && row->b > 0))
        return fail(assembly->fault, FAULT_INVALID, "the axes a and b must be above 0");
    if (!round && isnan(row->angle))
        return fail(assembly->fault, FAULT_INVALID, "this member is not round, but has no angle");
    double a2 = row->a * row->a, b2 = row->b * row->b;
    struct lens_model_halo member = {
        .halo = {.profile = profile,
                 .x = row->x,
                 .y = row->y,
                 .ellipticity = round ? 0 : fabs(a2 - b2) / (a2 + b2),
                 .angle = isnan(row->angle) ? 0 : row->angle + (b2 > a2 ? 90 : 0)},
        .group = assembly->cluster->model.tables[MODEL_GROUPS].count - 1,
        .magnitude = row->magnitude};
    struct lens_halo scaled = member.halo;
    lens_apply_scaling(group, member.magnitude, &scaled);
    if (!check_magnitude(members, row, group, assembly->fault))
        return false;
    if (!lens_halo_check(&scaled, NULL, assembly->fault))
        return fail_within(assembly->fault, "at magnitude %g", member.magnitude);
    return assembly_add_halo(assembly, &member, row->id, observed);
}

static int compare_places(const void *a, const void *b)
{
    const struct catalogue_row *first = a, *second = b;
    return first->x != second->x ? (first->x > second->x) - (first->x < second->x)
                                 : first->line - second->line;
}

static int compare_ids(const void *a, const void *b)
{
    const struct catalogue_row *first = a, *second = b;
    int order = strcmp(first->id, second->id);
    return order ? order : first->line - second->line;
}

/* Sorts the rows. The model's first `earlier` halos are from other sections. */
static void warn_of_repeats(const struct assembly *assembly, struct catalogue *members, int earlier)
{
    struct catalogue_row *rows = members->rows.items;
    int count = members->rows.count, repeats = 0;
    qsort(rows, count, sizeof *rows, compare_places);
    for (int i = 0; i < count; i++)
        for (int j = i + 1; j < lens_min(count, i + 20) && rows[j].x < rows[i].x + SAME_PLACE; j++)
            if (fabs(rows[j].y - rows[i].y) < SAME_PLACE) {
                par_warn(members, lens_max(rows[i].line, rows[j].line),
                         "this member is where that on line %d is, and both count",
                         lens_min(rows[i].line, rows[j].line));
                repeats++;
                break;
            }
    for (int h = 0; h < earlier && (double)earlier * count < 1e8; h++) {
        const struct lens_model_halo *other =
            lens_model_row(&assembly->cluster->model, MODEL_HALOS, h);
        for (int i = 0; other->group >= 0 && i < count; i++)
            if (fabs(rows[i].x - other->halo.x) < SAME_PLACE &&
                fabs(rows[i].y - other->halo.y) < SAME_PLACE)
                par_warn(members, rows[i].line,
                         "this member is where '%s' of an earlier potfile is, and both count",
                         cluster_halo_label(assembly->cluster, h));
    }
    if (repeats || !rows->id)
        return;
    qsort(rows, count, sizeof *rows, compare_ids);
    for (int i = 1; i < count; i++)
        if (strcmp(rows[i].id, rows[i - 1].id) == 0) {
            par_warn(members, rows[i].line,
                     "the id %s is also on line %d; all members count, whatever their ids",
                     rows[i].id, rows[i - 1].line);
            return;
        }
}

static bool read_members(const struct assembly *assembly, const struct par_potfile *potfile,
                         const struct cluster_options *options, struct catalogue *members)
{
    struct catalogue_format format = {OF_MEMBERS, potfile->file.mode == 1,
                                      assembly->cluster->reference, options};
    return catalogue_read_named(members, assembly->par, potfile->file, format, assembly->fault);
}

int assembly_count_members(const struct assembly *assembly, int index)
{
    const struct par_potfile *potfile = (struct par_potfile *)assembly->par->potfiles.items + index;
    const struct cluster_options silent = {0};
    struct catalogue members = {0};
    int count = potfile->file.line && read_members(assembly, potfile, &silent, &members)
                    ? members.rows.count
                    : 0;
    catalogue_close(&members);
    return count;
}

/* Of the halo that was added last. */
static bool add_amplitude(struct assembly *assembly, const struct par_amplitude *given)
{
    struct lens_model *model = &assembly->cluster->model;
    struct lens_amplitude amplitude = {model->tables[MODEL_HALOS].count - 1, given->value};
    const int cell[] = {MODEL_AMPLITUDES, model->tables[MODEL_AMPLITUDES].count,
                        AMPLITUDE_LOG_FACTOR};
    char name[LENS_NAME_BYTES];
    snprintf(name, sizeof name, "Pot%d amplitude %d", model->tables[MODEL_GROUPS].count - 1,
             given->member);
    if (!(fabs(given->value) <= 20))
        return par_fail(assembly->par, given->line, assembly->fault, FAULT_INVALID,
                        "an amplitude is the logarithm of a factor, from -20 to 20");
    return (lens_model_append(model, MODEL_AMPLITUDES, &amplitude, 1) ||
            fail_memory(assembly->fault)) &&
           assembly_free_cell(assembly, assembly->par, name, given->prior, 1, cell);
}

static bool add_members(struct assembly *assembly, const struct par_potfile *potfile,
                        double profile, const struct lens_group *group)
{
    struct catalogue members;
    int earlier = assembly->cluster->model.tables[MODEL_HALOS].count;
    bool ok = read_members(assembly, potfile, assembly->par->options, &members);
    const struct catalogue_row *rows = members.rows.items;
    const struct par_amplitude *amplitudes = potfile->amplitudes.items;
    int next = 0;
    if (ok)
        warn_of_shapeless(&members);
    for (int i = 0; ok && i < members.rows.count; i++) {
        int room = assembly->room;
        if (room == 0)
            assembly->dropped++;
        else if (!add_member(assembly, &members, &rows[i], profile, group,
                             potfile->observed.value != 0))
            ok = par_blame(&members, rows[i].line, assembly->fault);
        if (ok && assembly->room < room && next < potfile->amplitudes.count &&
            amplitudes[next].member == i + 1)
            ok = add_amplitude(assembly, &amplitudes[next++]);
    }
    if (ok && next < potfile->amplitudes.count)
        ok = par_fail(assembly->par, amplitudes[next].line, assembly->fault, FAULT_INVALID,
                      "the model has no member from row %d of the catalogue",
                      amplitudes[next].member);
    if (ok)
        warn_of_repeats(assembly, &members, earlier);
    catalogue_close(&members);
    return ok;
}

/* Unlike in a potential, arcsec beat kpc. The prior's kind is that of the later line. */
static struct prior choose_radius(const struct assembly *assembly, struct prior arcsec,
                                  struct prior kpc, double *scale)
{
    bool has_arcsec = arcsec.a != 0 || arcsec.kind != 0, has_kpc = kpc.a != 0 || kpc.kind != 0;
    *scale = has_kpc && !has_arcsec ? 1 / assembly->scales.kpc_per_arcsec : 1;
    if (has_arcsec && has_kpc) {
        par_warn(assembly->par, kpc.line,
                 "in a potfile, the radius in arcsec on line %d replaces this one, as in LENSTOOL",
                 arcsec.line);
        arcsec.kind = kpc.line > arcsec.line ? kpc.kind : arcsec.kind;
    }
    return has_kpc && !has_arcsec ? kpc : arcsec;
}

static bool check_potfile(const struct assembly *assembly, const struct par_potfile *potfile,
                          double profile)
{
    const struct par *par = assembly->par;
    if (potfile->file.mode != 1 && potfile->file.mode != 3)
        return par_fail(par, potfile->file.line, assembly->fault, FAULT_UNSUPPORTED,
                        "filein mode %d is not supported: 1 and 3 are", potfile->file.mode);
    if (profile != 0 && profile != 1 && profile != 8 && profile != 81)
        return par_fail(par, potfile->keys[POT_TYPE].line, assembly->fault, FAULT_UNSUPPORTED,
                        "members of type %g are not supported: 0, 1, 8 and 81 are", profile);
    if (!potfile->keys[GROUP_MAG0].line)
        par_warn(par, potfile->line, "this potfile has no mag0, so it is %d, as in LENSTOOL", 17);
    return potfile->keys[GROUP_SIGMA].line ||
           par_fail(par, potfile->line, assembly->fault, FAULT_INVALID, "a potfile needs sigma");
}

static double stated_or(struct prior prior, double otherwise)
{
    return prior.line ? prior.a : otherwise;
}

bool assembly_add_potfile(struct assembly *assembly, int index)
{
    const struct par *par = assembly->par;
    const struct par_potfile *potfile = (struct par_potfile *)par->potfiles.items + index;
    const struct prior *keys = potfile->keys;
    if (!potfile->file.line) {
        par_warn(par, potfile->line, "this potfile has no active %s, and adds no halos", "filein");
        return true;
    }
    double profile = stated_or(keys[POT_TYPE], 81), cut_scale, core_scale;
    if (!check_potfile(assembly, potfile, profile) ||
        !assembly_enter_plane(assembly, keys[POT_Z_LENS].a, keys[POT_Z_LENS].line))
        return false;
    struct prior cut = choose_radius(assembly, keys[GROUP_CUT], keys[POT_CUT_KPC], &cut_scale);
    struct prior core = choose_radius(assembly, keys[GROUP_CORE], keys[POT_CORE_KPC], &core_scale);
    if ((cut_scale != 1 || core_scale != 1) && !assembly_needs_distance(assembly, potfile->line))
        return false;
    if (profile == 81 && !keys[GROUP_CUT].line && !keys[POT_CUT_KPC].line)
        profile = 8;
    if (profile != 81 && (cut.a != 0 || cut.kind))
        par_warn(par, cut.line, "a cut has no effect on members of type %g", profile);
    struct lens_group group = {keys[GROUP_SIGMA].a,
                               cut.a * cut_scale,
                               core.a * core_scale,
                               stated_or(keys[GROUP_SLOPE], 4),
                               stated_or(keys[GROUP_VDSLOPE], 4),
                               stated_or(keys[GROUP_MAG0], 17)};
    for (int column = 0; column < GROUP_COLUMNS; column++) {
        struct par_value start = potfile->starts[column];
        if (start.line && (column == GROUP_CUT ? cut : keys[column]).kind)
            ((double *)&group)[column] = start.value;
        else if (start.line)
            par_warn(par, start.line, "%s has no effect on a value that is fixed", "start");
    }
    int row = assembly->cluster->model.tables[MODEL_GROUPS].count;
    if (!lens_model_append(&assembly->cluster->model, MODEL_GROUPS, &group, 1))
        return fail_memory(assembly->fault);
    static const char *const names[] = {"sigma", "rcut", NULL, "slope", "vdslope"};
    static const int order[] = {GROUP_CUT, GROUP_SIGMA, GROUP_SLOPE, GROUP_VDSLOPE};
    for (size_t i = 0; i < sizeof order / sizeof *order; i++) {
        char name[LENS_NAME_BYTES];
        bool is_cut = order[i] == GROUP_CUT;
        snprintf(name, sizeof name, "Pot%d %s", index, names[order[i]]);
        if (!assembly_free_cell(assembly, par, name, is_cut ? cut : keys[order[i]],
                                is_cut ? cut_scale : 1, (int[]){MODEL_GROUPS, row, order[i]}))
            return false;
    }
    /* A uniform prior may start at a value that no halo can have, such as a cut radius of 0. */
    if (assembly->with_priors && cut.kind == PRIOR_UNIFORM)
        group.cut = (cut.a + cut.b) / 2 * cut_scale;
    return add_members(assembly, potfile, profile, &group);
}
