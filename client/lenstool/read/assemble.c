/* From parameter files to a model: its cosmology, its reference, and the order of its halos. */
#include "client/lenstool/read/assembly.h"

#include "client/lenstool/catalogue/catalogue.h"
#include "client/lenstool/read/families.h"
#include "client/lenstool/read/measured.h"
#include "lens/model/layout.h"

static bool add_cosmology(struct assembly *assembly, const struct par *par)
{
    const struct par_value *given = par->cosmology;
    struct lens_cosmology cosmology = {
        value_or(given[COSMO_H0], 50),     value_or(given[COSMO_OMEGA_M], 1),
        value_or(given[COSMO_OMEGA_X], 0), value_or(given[COSMO_W0], -1),
        value_or(given[COSMO_WA], 0),      given[COSMO_FLAT].line && given[COSMO_FLAT].value == 0};
    bool incomplete =
        !given[COSMO_H0].line || !given[COSMO_OMEGA_M].line ||
        (!given[COSMO_OMEGA_X].line && !given[COSMO_FLAT].line && cosmology.omega_m != 1);
    if (par->cosmology_line && incomplete)
        par_warn(
            par, par->cosmology_line,
            "with LENSTOOL's defaults for what is not given, H0 = %g, omegaM = %g and omegaX = %g",
            cosmology.h0, cosmology.omega_m,
            cosmology.flat != 0 ? 1 - cosmology.omega_m : cosmology.omega_x);
    if (cosmology.flat != 0 && given[COSMO_OMEGA_X].line &&
        fabs(1 - cosmology.omega_m - cosmology.omega_x) > 1e-5)
        par_warn(par, given[COSMO_OMEGA_X].line, "omegaK is 0, so omegaX is %g and not %g",
                 1 - cosmology.omega_m, cosmology.omega_x);
    if (!par->cosmology_line)
        cluster_warn(par->options, "%s: no cosmology section: taking H0 = 50 and omegaM = 1",
                     par->text.path);
    if (given[COSMO_FLAT].value != 0 &&
        fabs(given[COSMO_FLAT].value - lens_curvature(&cosmology)) > 1e-3)
        return par_fail(par, given[COSMO_FLAT].line, assembly->fault, FAULT_INVALID,
                        "omegaK is %g, but 1 - omegaM - omegaX is %g", given[COSMO_FLAT].value,
                        lens_curvature(&cosmology));
    double z = assembly->cluster->model.z_lens;
    assembly->scales = lens_plane_at(&cosmology, z);
    if (!lens_cosmology_in_range(&cosmology) || !(assembly->scales.kpc_per_arcsec >= 0))
        return par_fail(par, par->cosmology_line, assembly->fault, FAULT_INVALID,
                        "this cosmology is unphysical: check H0, omegaM, omegaX, wX and wa");
    return lens_model_append(&assembly->cluster->model, MODEL_COSMOLOGY, &cosmology, 1) ||
           fail_memory(assembly->fault);
}

/* The first that is stated. Halos that state none are put there. */
static double first_redshift(const struct par *par)
{
    const struct par_potential *potentials = par->potentials.items;
    const struct par_potfile *potfiles = par->potfiles.items;
    for (int i = 0; i < par->potentials.count; i++)
        if (potentials[i].values[PAR_Z_LENS].value > 0)
            return fmin(potentials[i].values[PAR_Z_LENS].value, LENS_MAX_REDSHIFT);
    for (int i = 0; i < par->potfiles.count; i++)
        if (potfiles[i].file.line && potfiles[i].keys[POT_Z_LENS].a > 0)
            return fmin(potfiles[i].keys[POT_Z_LENS].a, LENS_MAX_REDSHIFT);
    return 0;
}

/* nlens counts halos in the order of the file, though our potentials come before all members. */
static int count_kept_potentials(const struct assembly *assembly)
{
    const struct par *par = assembly->par;
    const struct par_potential *potentials = par->potentials.items;
    const struct par_potfile *potfiles = par->potfiles.items;
    int kept = 0, members = 0, next = 0;
    for (; kept < par->potentials.count; kept++) {
        for (; next < par->potfiles.count && potfiles[next].line < potentials[kept].line; next++) {
            members += par->nlens.line ? assembly_count_members(assembly, next) : 0;
            if (assembly->with_priors && par->limits.count > kept &&
                kept < value_or(par->nlens_opt, INFINITY))
                par_warn(
                    par, potfiles[next].line,
                    "limit number %d is given to the potential on line %d; LENSTOOL would give it "
                    "to a member of this potfile, which comes first",
                    kept + 1, potentials[kept].line);
        }
        if (kept + members >= assembly->room)
            break;
    }
    return kept;
}

static bool add_halos(struct assembly *assembly, const struct par *input)
{
    const struct par *par = assembly->par;
    if (assembly->with_priors && !assembly_check_limits(assembly))
        return false;
    int kept = count_kept_potentials(assembly);
    assembly->dropped = par->potentials.count - kept;
    for (int i = 0; i < kept; i++)
        if (!assembly_add_potential(assembly, i))
            return false;
    for (int i = 0; i < par->potfiles.count; i++)
        if (!assembly_add_potfile(assembly, i))
            return false;
    kept = assembly->cluster->model.tables[MODEL_HALOS].count;
    if (kept > LENS_MAX_HALOS)
        return fail(assembly->fault, FAULT_LIMIT, "%s: more than the limit of %d halos",
                    par->text.path, LENS_MAX_HALOS);
    if (assembly->dropped)
        par_warn(par, par->nlens.line, "nlens keeps %d halos and drops %d", kept,
                 assembly->dropped);
    if (kept == 0)
        return fail(assembly->fault, FAULT_INVALID, "%s: there is no potential", par->text.path);
    if (assembly->with_priors && par->nodes_after.value > 0 && kept > par->nodes_after.value)
        par_warn(par, par->nodes_after.line,
                 "nmsgrid is left out: LENSTOOL would fit the v_disp of every halo after number %g",
                 par->nodes_after.value);
    return assembly_settle_planes(assembly, input);
}

/* A universe that starts flat stays flat, as in LENSTOOL. */
static bool free_cosmology(struct assembly *assembly, const struct par *input)
{
    static const char *const names[] = {"H0", "omegaM", "omegaX", "wX", "wa"};
    const struct prior *priors = input->cosmolimits;
    struct lens_cosmology *cosmology =
        lens_model_row(&assembly->cluster->model, MODEL_COSMOLOGY, 0);
    if (!assembly->with_priors)
        return true;
    if ((priors[COSMO_OMEGA_M].kind || priors[COSMO_OMEGA_X].kind) &&
        fabs(lens_curvature(cosmology)) < 1e-12)
        cosmology->flat = 1;
    for (int column = COSMO_H0; column < COSMO_FLAT; column++)
        if (column == COSMO_OMEGA_X && cosmology->flat != 0 && priors[column].kind)
            par_warn(input, priors[column].line,
                     "the universe starts flat and so stays flat: %s follows omegaM, and its prior "
                     "is ignored",
                     names[column]);
        else if (!assembly_free_cell(assembly, input, names[column], priors[column], 1,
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

static int count_priors(const struct prior *priors, int count)
{
    int free = 0;
    for (int i = 0; i < count; i++)
        free += priors[i].kind != 0;
    return free;
}

/* Takes note of what the input names, whether or not it is then read. Returns its priors. */
static int survey(const struct par *input)
{
    const struct par_limit *limits = input->limits.items;
    const struct par_potfile *potfiles = input->potfiles.items;
    const struct par_redshift *redshifts = input->redshifts.items;
    int free = count_priors(input->cosmolimits, COSMO_FLAT);
    const struct par_file files[] = {input->images, input->arclets, input->shears,
                                     input->magnifications, input->dispersions};
    for (size_t i = 0; i < sizeof files / sizeof *files; i++)
        catalogue_note_named(input, files[i]);
    if ((input->arclets.line || input->shears.line) && !input->options->halos_only)
        free += (input->shape_noise.kind != 0) + (input->arclet_limit.kind != 0);
    for (int i = 0; i < input->limits.count && i < value_or(input->nlens_opt, INFINITY); i++)
        free += count_priors(limits[i].priors, PAR_POTENTIAL_KEYS);
    for (int i = 0; i < input->potfiles.count; i++) {
        catalogue_note_named(input, potfiles[i].file);
        free += potfiles[i].file.line ? count_priors(potfiles[i].keys, POT_KEYS) : 0;
    }
    for (int i = 0; i < input->redshifts.count && !input->options->halos_only; i++)
        free += redshifts[i].prior.kind != 0;
    return free + (input->sigma.kind && !input->options->halos_only);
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
    double forme = value_or(input->forme, FORME_DEFAULT);
    if (fabs(forme) > 1000 || forme != floor(forme))
        return par_fail(input, input->forme.line, fault, FAULT_INVALID, "forme is %g", forme);
    int priors = survey(input);
    cluster->unread_priors = assembly.with_priors ? 0 : priors;
    cluster->forme = (int)forme;
    cluster->model.weighted = lens_forme_of(forme).by_magnification;
    cluster->reference = choose_reference(input, best);
    for (int i = 0; i < 4; i++)
        cluster->field[i] = value_or(input->field[i], value_or(par->field[i], i % 2 ? 20 : -20));
    if (par->potentials.count + par->potfiles.count == 0)
        return fail(fault, FAULT_INVALID, "%s: there is no potential", par->text.path);
    cluster->model.z_lens = first_redshift(par);
    bool made = add_cosmology(&assembly, par->cosmology_line ? par : input) &&
                add_halos(&assembly, input) && free_cosmology(&assembly, input);
    free(assembly.observed.items);
    if (!made)
        return false;
    bool has_images = input->images.line || options->images;
    if (options->halos_only || !(has_images || input->arclets.line || input->shears.line ||
                                 input->magnifications.line || input->dispersions.line))
        return true;
    if (cluster->model.z_lens == 0)
        return fail(fault, FAULT_INVALID, "%s: no potential gives z_lens", par->text.path);
    return (!has_images || families_read(cluster, input, best, fault)) &&
           galaxies_read(cluster, input, best, fault) && measured_read(cluster, input, fault);
}

bool cluster_read(struct cluster *cluster, const char *path, const struct cluster_options *given,
                  struct fault *fault)
{
    struct tally tally = {0};
    struct cluster_options tallied = *given, *options = &tallied;
    tallied.tally = &tally;
    tallied.inputs = &cluster->inputs;
    struct par input = {0}, best = {0};
    bool ok = par_read(&input, path, options, fault) &&
              (!options->best || par_read(&best, options->best, options, fault)) &&
              assemble(cluster, &input, options->best ? &best : NULL, fault);
    struct naming naming = {0};
    ok = ok && naming_read(&naming, options->columns, fault);
    for (int i = 0; ok && i < naming.count; i++)
        if (!(tally.columns_found >> i & 1))
            cluster_warn(options, "%s: no catalogue that was read has a column '%s'", path,
                         naming.items[i].name);
    cluster_warn_of_rest(options);
    par_close(&input);
    par_close(&best);
    return ok;
}
