/* From parameter files to a model: its cosmology, its reference, and the order of its halos. */
#include "client/lenstool/assembly.h"

#include "client/lenstool/families.h"
#include "lens/model/layout.h"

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
    assembly->scales = lens_plane_at(&cosmology, z);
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

static bool add_halos(struct assembly *assembly)
{
    const struct par *par = assembly->par;
    if (assembly->with_priors && par->limits.count > par->potentials.count)
        return par_fail(par, ((struct par_limit *)par->limits.items)[par->potentials.count].line,
                        assembly->fault, FAULT_INVALID, "there are more limits than potentials");
    for (int i = 0; i < par->potentials.count; i++)
        if (assembly->room == 0)
            assembly->dropped++;
        else if (!assembly_add_potential(assembly, i))
            return false;
    for (int i = 0; i < par->potfiles.count; i++)
        if (!assembly_add_potfile(assembly, i))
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
        if (!assembly_free_cell(assembly, input, names[column], input->cosmolimits[column], false,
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
