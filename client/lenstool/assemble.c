/* From parameter files to a model: units, references, members and priors are resolved here. */
#include "client/lenstool/catalogue.h"
#include "client/lenstool/families.h"

#include <stdio.h>
#include <string.h>

struct assembly {
    struct cluster *cluster;
    const struct par *par; /* the file that gives the halos */
    bool with_priors;
    struct lens_resident scales; /* only its distances are set */
    int room;                    /* halos that nlens still allows */
    int dropped;
    struct fault *fault;
};

static double value_or(struct par_value given, double otherwise)
{
    return given.line ? given.value : otherwise;
}

static bool add_cosmology(struct assembly *assembly, const struct par *par)
{
    const struct par_value *given = par->cosmology;
    struct lens_cosmology cosmology = {
        value_or(given[COSMO_H0], 50),     value_or(given[COSMO_OMEGA_M], 1),
        value_or(given[COSMO_OMEGA_X], 0), value_or(given[COSMO_W0], -1),
        value_or(given[COSMO_WA], 0),      given[COSMO_FLAT].line && given[COSMO_FLAT].value == 0};
    if (!par->cosmology_line)
        cluster_warn(par->options, "%s: no cosmology section: taking H0 = 50 and omegaM = 1",
                     par->text.path);
    if (given[COSMO_FLAT].value != 0 &&
        fabs(given[COSMO_FLAT].value - lens_curvature(&cosmology)) > 1e-3)
        return par_fail(par, given[COSMO_FLAT].line, assembly->fault, FAULT_INVALID,
                        "omegaK is %g, but 1 - omegaM - omegaX is %g", given[COSMO_FLAT].value,
                        lens_curvature(&cosmology));
    double z = assembly->cluster->model.z_lens;
    assembly->scales.kpc_per_arcsec = lens_kpc_per_arcsec(&cosmology, z);
    assembly->scales.hubble_rate = lens_hubble_rate(&cosmology, z);
    if (!lens_cosmology_in_range(&cosmology) || !(assembly->scales.kpc_per_arcsec >= 0))
        return par_fail(par, par->cosmology_line, assembly->fault, FAULT_INVALID,
                        "this cosmology is unphysical: check H0, omegaM, omegaX, wX and wa");
    return lens_model_append(&assembly->cluster->model, MODEL_COSMOLOGY, &cosmology, 1) ||
           fail_memory(assembly->fault);
}

static bool take_lens_redshift(struct assembly *assembly, double z, int line)
{
    double *z_lens = &assembly->cluster->model.z_lens;
    if (line && !(z > 0 && z <= LENS_MAX_REDSHIFT))
        return par_fail(assembly->par, line, assembly->fault, FAULT_INVALID,
                        "z_lens is %g, but must be above 0", z);
    if (line && *z_lens > 0 && fabs(z - *z_lens) > 5.1e-5) /* files round it to four places */
        return par_fail(assembly->par, line, assembly->fault, FAULT_UNSUPPORTED,
                        "z_lens is %g here and %g above: several lens redshifts are not supported",
                        z, *z_lens);
    if (line && *z_lens == 0)
        *z_lens = z;
    return true;
}

static bool find_lens_redshift(struct assembly *assembly)
{
    const struct par_potential *potentials = assembly->par->potentials.items;
    const struct par_potfile *potfiles = assembly->par->potfiles.items;
    bool ok = true;
    for (int i = 0; ok && i < lens_min(assembly->par->potentials.count, assembly->room); i++)
        ok = take_lens_redshift(assembly, potentials[i].values[PAR_Z_LENS].value,
                                potentials[i].values[PAR_Z_LENS].line);
    for (int i = 0; ok && i < assembly->par->potfiles.count; i++)
        ok = !potfiles[i].file.line || take_lens_redshift(assembly, potfiles[i].keys[POT_Z_LENS].a,
                                                          potfiles[i].keys[POT_Z_LENS].line);
    return ok;
}

static bool needs_distance(const struct assembly *assembly, int line)
{
    return assembly->cluster->model.z_lens > 0 ||
           par_fail(assembly->par, line, assembly->fault, FAULT_INVALID,
                    "this needs the lens's distance, but no z_lens is given");
}

static bool free_cell(struct assembly *assembly, const struct par *par, const char *name,
                      struct prior prior, bool in_kpc, const int cell[3])
{
    if (prior.kind == 0 || !assembly->with_priors)
        return true;
    if (in_kpc && !needs_distance(assembly, prior.line))
        return false;
    double scale = in_kpc ? 1 / assembly->scales.kpc_per_arcsec : 1;
    return (cluster_add_parameter(assembly->cluster, name, prior, scale, assembly->fault) &&
            cluster_bind_last(assembly->cluster, cell[0], cell[1], cell[2], assembly->fault)) ||
           par_blame(par, prior.line, assembly->fault);
}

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
        if (!free_cell(assembly, assembly->par, name,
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
    if (!needs_distance(assembly, potential->line))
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
        if (!needs_distance(assembly, kpc.line))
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

static bool add_halo(struct assembly *assembly, const struct lens_model_halo *halo)
{
    assembly->room--;
    return lens_model_append(&assembly->cluster->model, MODEL_HALOS, halo, 1) ||
           fail_memory(assembly->fault);
}

static bool add_potential(struct assembly *assembly, int index)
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
           check_potential(assembly, potential, limit, &halo) && add_halo(assembly, &halo) &&
           free_potential(assembly, index, limit);
}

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
    return lens_halo_check(&scaled, NULL, assembly->fault) && add_halo(assembly, &member);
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

static bool add_potfile(struct assembly *assembly, int index)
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
    if ((cut_kpc || core_kpc) && !needs_distance(assembly, potfile->line))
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
        if (!free_cell(assembly, par, name, is_cut ? cut : keys[order[i]], is_cut && cut_kpc,
                       (int[]){MODEL_GROUPS, row, order[i]}))
            return false;
    }
    group.cut = typical(cut, assembly->with_priors) / cut_unit;
    return add_members(assembly, potfile, profile, &group);
}

static bool add_halos(struct assembly *assembly)
{
    const struct par *par = assembly->par;
    if (assembly->with_priors && par->limits.count > par->potentials.count)
        return par_fail(par, ((struct par_limit *)par->limits.items)[par->potentials.count].line,
                        assembly->fault, FAULT_INVALID, "there are more limits than potentials");
    for (int i = 0; i < par->potentials.count; i++)
        if (assembly->room == 0)
            assembly->dropped++;
        else if (!add_potential(assembly, i))
            return false;
    for (int i = 0; i < par->potfiles.count; i++)
        if (!add_potfile(assembly, i))
            return false;
    int kept = assembly->cluster->model.tables[MODEL_HALOS].count;
    if (kept > LENS_MAX_HALOS)
        return fail(assembly->fault, FAULT_LIMIT, "%s: more than the limit of %d halos",
                    par->text.path, LENS_MAX_HALOS);
    if (assembly->dropped)
        cluster_warn(par->options, "%s:%d: nlens keeps %d halos and drops %d", par->text.path,
                     par->nlens.line, kept, assembly->dropped);
    return kept > 0 ||
           fail(assembly->fault, FAULT_INVALID, "%s: there is no potential", par->text.path);
}

static bool free_cosmology(struct assembly *assembly, const struct par *input)
{
    static const char *const names[] = {NULL, "omegaM", "omegaX", "wX", "wa"};
    const struct lens_cosmology *cosmology =
        lens_model_row(&assembly->cluster->model, MODEL_COSMOLOGY, 0);
    if (assembly->with_priors && cosmology->flat != 0 &&
        input->cosmolimits[COSMO_OMEGA_X].kind != 0)
        return par_fail(input, input->cosmolimits[COSMO_OMEGA_X].line, assembly->fault,
                        FAULT_INVALID,
                        "omegaX cannot be free while omegaK 0 forces a flat universe");
    for (int column = COSMO_OMEGA_M; column < COSMO_FLAT; column++)
        if (!free_cell(assembly, input, names[column], input->cosmolimits[column], false,
                       (int[]){MODEL_COSMOLOGY, 0, column}))
            return false;
    return true;
}

/* best.par rounds the reference to six places, which is enough to move chi-squared. */
static struct sky_point choose_reference(const struct par *input, const struct par *best)
{
    if (!best || !best->reference.known)
        return input->reference;
    bool same = input->reference.known &&
                fabs(remainder(input->reference.ra - best->reference.ra, 360)) < 1.001e-6 &&
                fabs(input->reference.dec - best->reference.dec) < 1.001e-6;
    return same ? input->reference : best->reference;
}

static bool assemble(struct cluster *cluster, const struct par *input, const struct par *best,
                     struct fault *fault)
{
    const struct par *par = best ? best : input;
    const struct cluster_options *options = input->options;
    struct assembly assembly = {
        .cluster = cluster,
        .par = par,
        .with_priors = !best && !options->halos_only,
        .room = (int)fmin(fmax(value_or(par->nlens, INFINITY), 0), LENS_MAX_HALOS + 1),
        .fault = fault};
    double forme = value_or(input->forme, -1);
    if (fabs(forme) > 1000 || forme != floor(forme))
        return par_fail(input, input->forme.line, fault, FAULT_INVALID, "forme is %g", forme);
    cluster->forme = (int)forme;
    cluster->model.weighted = cluster->forme == -2;
    cluster->reference = choose_reference(input, best);
    for (int i = 0; i < 4; i++)
        cluster->field[i] = value_or(input->field[i], value_or(par->field[i], i % 2 ? 20 : -20));
    if (par->potentials.count + par->potfiles.count == 0)
        return fail(fault, FAULT_INVALID, "%s: there is no potential", par->text.path);
    if (!find_lens_redshift(&assembly) ||
        !add_cosmology(&assembly, par->cosmology_line ? par : input) || !add_halos(&assembly) ||
        !free_cosmology(&assembly, input))
        return false;
    if (options->halos_only || (!input->images.line && !options->images))
        return true;
    if (cluster->model.z_lens == 0)
        return fail(fault, FAULT_INVALID, "%s: no potential gives z_lens", par->text.path);
    return families_read(cluster, input, best, fault);
}

bool cluster_read(struct cluster *cluster, const char *path, const struct cluster_options *options,
                  struct fault *fault)
{
    struct par input = {0}, best = {0};
    bool ok = par_read(&input, path, options, fault) &&
              (!options->best || par_read(&best, options->best, options, fault)) &&
              assemble(cluster, &input, options->best ? &best : NULL, fault);
    par_close(&input);
    par_close(&best);
    return ok;
}
