/* A potential section and its limit become a halo and its free parameters. */
#include "client/lenstool/assembly.h"

#include <stdio.h>
#include <string.h>

/* The key that holds a column in kpc, or the column itself. */
static int kpc_key(int column)
{
    return column == HALO_CORE ? PAR_CORE_KPC : column == HALO_CUT ? PAR_CUT_KPC : column;
}

static bool is_free(const struct par_limit *limit, int column)
{
    return limit->priors[column].kind != 0 || limit->priors[kpc_key(column)].kind != 0;
}

static bool free_potential(struct assembly *assembly, int index, const struct par_limit *limit)
{
    /* In the order, and with the names, of bayes.dat. */
    static const struct {
        int column;
        const char *name;
    } columns[] = {{HALO_X, "x"},
                   {HALO_Y, "y"},
                   {HALO_ELLIPTICITY, "emass"},
                   {HALO_GAMMA, "gamma"},
                   {HALO_KAPPA, "kappa"},
                   {HALO_ANGLE, "theta"},
                   {HALO_CORE, "rc"},
                   {HALO_CUT, "rcut"},
                   {HALO_V_DISP, "sigma"},
                   {HALO_CONCENTRATION, "c"},
                   {HALO_M200, "m200"}};
    for (size_t i = 0; i < sizeof columns / sizeof *columns; i++) {
        int column = columns[i].column;
        bool in_kpc = kpc_key(column) != column && limit->priors[kpc_key(column)].kind != 0;
        char name[LENS_NAME_BYTES];
        snprintf(name, sizeof name, "O%d : %s", index + 1, columns[i].name);
        if (!assembly_free_cell(assembly, assembly->par, name,
                                limit->priors[in_kpc ? kpc_key(column) : column], in_kpc,
                                (int[]){MODEL_HALOS, index, column}))
            return false;
    }
    return true;
}

/* An NFW halo is given by radius and velocity, or by concentration and mass. best.par has both. */
static bool settle_nfw(struct assembly *assembly, const struct par_potential *potential,
                       const struct par_limit *limit, struct lens_model_halo *halo)
{
    bool free_direct = is_free(limit, HALO_CORE) || is_free(limit, HALO_V_DISP);
    bool free_mass =
        is_free(limit, HALO_CONCENTRATION) || is_free(limit, HALO_M200) || is_free(limit, HALO_CUT);
    if (free_direct && free_mass)
        return par_fail(assembly->par, limit->line, assembly->fault, FAULT_UNSUPPORTED,
                        "free either scale_radius and v_disp, or concentration with m200 or r200");
    if (!free_mass &&
        (free_direct || halo->concentration == 0 || (halo->m200 == 0 && halo->halo.cut == 0))) {
        halo->concentration = halo->m200 = 0;
        return true;
    }
    if (is_free(limit, HALO_CUT))
        halo->m200 = 0;
    if (!assembly_needs_distance(assembly, potential->line))
        return false;
    if (!(halo->concentration > 0) || halo->m200 < 0 || (halo->m200 == 0 && !(halo->halo.cut > 0)))
        return par_fail(assembly->par, potential->line, assembly->fault, FAULT_INVALID,
                        "concentration, and m200 or r200, must be above 0");
    lens_apply_concentration(&assembly->scales, halo->concentration, halo->m200, &halo->halo);
    return true;
}

static bool resolve_potential(struct assembly *assembly, const struct par_potential *potential,
                              struct lens_model_halo *halo)
{
    const struct par_value *given = potential->values;
    double values[MODEL_HALO_COLUMNS];
    for (int column = 0; column < MODEL_HALO_COLUMNS; column++) {
        struct par_value kpc = given[kpc_key(column)];
        values[column] = given[column].value;
        if (kpc_key(column) == column || kpc.value == 0)
            continue;
        if (!assembly_needs_distance(assembly, kpc.line))
            return false;
        values[column] = kpc.value / assembly->scales.kpc_per_arcsec;
    }
    memcpy(halo, values, sizeof *halo);
    halo->group = -1;
    if (!given[PAR_RA].line && !given[PAR_DEC].line)
        return true;
    struct sky_point reference = assembly->cluster->reference;
    if (!reference.known || !given[PAR_RA].line || !given[PAR_DEC].line)
        return par_fail(
            assembly->par, potential->line, assembly->fault, FAULT_INVALID,
            "x_centre_wcs and y_centre_wcs need each other, and a reference in runmode");
    sky_to_offset(reference, (struct sky_point){true, given[PAR_RA].value, given[PAR_DEC].value},
                  &halo->halo.x, &halo->halo.y);
    return true;
}

static bool check_potential(struct assembly *assembly, const struct par_potential *potential,
                            const struct par_limit *limit, const struct lens_model_halo *halo)
{
    const struct par_value *given = potential->values;
    int column = 0;
    if (!given[HALO_PROFILE].line)
        return par_fail(assembly->par, potential->line, assembly->fault, FAULT_INVALID,
                        "this potential has no profile");
    /* The stated value of a free parameter is only a starting point. */
    if (!lens_halo_check(&halo->halo, &column, assembly->fault) && !is_free(limit, column) &&
        !(column == HALO_CUT && is_free(limit, HALO_CORE))) {
        int line =
            given[kpc_key(column)].value != 0 ? given[kpc_key(column)].line : given[column].line;
        return par_blame(assembly->par, line ? line : potential->line, assembly->fault);
    }
    if (!given[HALO_V_DISP].line && !is_free(limit, HALO_V_DISP) && halo->halo.v_disp == 0 &&
        lens_kind_of(halo->halo.profile) != LENS_KIND_shear)
        return par_fail(assembly->par, potential->line, assembly->fault, FAULT_INVALID,
                        "this potential has no v_disp");
    return true;
}

bool assembly_add_potential(struct assembly *assembly, int index)
{
    static const struct par_limit fixed;
    const struct par *par = assembly->par;
    const struct par_potential *potential = (struct par_potential *)par->potentials.items + index;
    const struct par_limit *limit = &fixed;
    if (assembly->with_priors && index < par->limits.count) {
        limit = (struct par_limit *)par->limits.items + index;
        if (index >= value_or(par->nlens_opt, INFINITY)) {
            cluster_warn(par->options, "%s:%d: this limit is beyond nlens_opt, so it frees nothing",
                         par->text.path, limit->line);
            limit = &fixed;
        }
    }
    struct lens_model_halo halo;
    if (!resolve_potential(assembly, potential, &halo))
        return false;
    int kind = lens_kind_of(halo.halo.profile);
    if (kind == LENS_KIND_dpie && !potential->values[HALO_CUT].line &&
        !potential->values[PAR_CUT_KPC].line && !is_free(limit, HALO_CUT))
        halo.halo.profile = 8;
    return (kind != LENS_KIND_nfw || settle_nfw(assembly, potential, limit, &halo)) &&
           check_potential(assembly, potential, limit, &halo) &&
           assembly_add_halo(assembly, &halo) && free_potential(assembly, index, limit);
}
