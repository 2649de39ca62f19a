/* A potfile section and its catalogue become a scaling relation and its member halos. */
#include "client/lenstool/assembly.h"

#include "client/lenstool/catalogue.h"

#include <stdio.h>

static bool add_member(struct assembly *assembly, const struct catalogue_row *row, double profile,
                       const struct lens_group *group)
{
    double a2 = row->a * row->a, b2 = row->b * row->b;
    struct lens_model_halo member = {.halo = {.profile = profile,
                                              .x = row->x,
                                              .y = row->y,
                                              .ellipticity = fabs(a2 - b2) / (a2 + b2),
                                              .angle = row->angle + (b2 > a2 ? 90 : 0)},
                                     .group =
                                         assembly->cluster->model.tables[MODEL_GROUPS].count - 1,
                                     .magnitude = row->value};
    if (!(row->a > 0 && row->b > 0))
        return fail(assembly->fault, FAULT_INVALID, "the axes a and b must be above 0");
    struct lens_halo scaled = member.halo;
    lens_apply_scaling(group, member.magnitude, &scaled);
    return lens_halo_check(&scaled, NULL, assembly->fault) && assembly_add_halo(assembly, &member);
}

static bool add_members(struct assembly *assembly, const struct par_potfile *potfile,
                        double profile, const struct lens_group *group)
{
    struct catalogue_format format = {"id x y a b angle mag lum", LENS_MAX_HALOS,
                                      potfile->file.mode == 1, true};
    struct catalogue members;
    bool ok = catalogue_read_named(&members, assembly->par, potfile->file, format,
                                   assembly->cluster->reference, assembly->fault);
    const struct catalogue_row *rows = members.rows.items;
    for (int i = 0; ok && i < members.rows.count; i++)
        if (assembly->room == 0)
            assembly->dropped++;
        else if (!add_member(assembly, &rows[i], profile, group))
            ok = par_blame(&members, rows[i].line, assembly->fault);
    catalogue_close(&members);
    return ok;
}

/* A uniform prior may start at a value that no halo can have, such as a cut radius of 0. */
static double typical(struct prior prior, bool with_priors)
{
    return with_priors && prior.kind == PRIOR_UNIFORM ? (prior.a + prior.b) / 2 : prior.a;
}

bool assembly_add_potfile(struct assembly *assembly, int index)
{
    const struct par *par = assembly->par;
    const struct par_potfile *potfile = (struct par_potfile *)par->potfiles.items + index;
    const struct prior *keys = potfile->keys;
    if (!potfile->file.line) {
        cluster_warn(par->options, "%s:%d: this potfile has no active filein, and adds no halos",
                     par->text.path, potfile->line);
        return true;
    }
    double profile = keys[POT_TYPE].line ? keys[POT_TYPE].a : 81;
    if ((potfile->file.mode != 1 && potfile->file.mode != 3) ||
        (profile != 1 && profile != 8 && profile != 81))
        return par_fail(
            par, potfile->line, assembly->fault, FAULT_UNSUPPORTED,
            "filein mode %d with type %g is not supported: the modes are 1 and 3, and the "
            "types 1, 8 and 81",
            potfile->file.mode, profile);
    if (!keys[GROUP_SIGMA].line || !keys[GROUP_MAG0].line)
        return par_fail(par, potfile->line, assembly->fault, FAULT_INVALID,
                        "a potfile needs sigma and mag0");
    bool cut_kpc = keys[POT_CUT_KPC].a != 0 || keys[POT_CUT_KPC].kind != 0;
    bool core_kpc = keys[POT_CORE_KPC].a != 0;
    if ((cut_kpc || core_kpc) && !assembly_needs_distance(assembly, potfile->line))
        return false;
    if (profile == 81 && !keys[GROUP_CUT].line && !keys[POT_CUT_KPC].line)
        profile = 8;
    struct prior cut = keys[cut_kpc ? POT_CUT_KPC : GROUP_CUT];
    double kpc = assembly->scales.kpc_per_arcsec, cut_unit = cut_kpc ? kpc : 1;
    struct lens_group group = {keys[GROUP_SIGMA].a,
                               cut.a / cut_unit,
                               core_kpc ? keys[POT_CORE_KPC].a / kpc : keys[GROUP_CORE].a,
                               keys[GROUP_SLOPE].line ? keys[GROUP_SLOPE].a : 4,
                               keys[GROUP_VDSLOPE].line ? keys[GROUP_VDSLOPE].a : 4,
                               keys[GROUP_MAG0].a};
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
                                is_cut && cut_kpc, (int[]){MODEL_GROUPS, row, order[i]}))
            return false;
    }
    group.cut = typical(cut, assembly->with_priors) / cut_unit;
    return add_members(assembly, potfile, profile, &group);
}
