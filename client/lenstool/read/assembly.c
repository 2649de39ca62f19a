#include "client/lenstool/read/assembly.h"

#include "lens/model/layout.h"

bool assembly_enter_plane(struct assembly *assembly, double z, int line)
{
    const struct lens_model *model = &assembly->cluster->model;
    if (line && !(z > 0 && z <= LENS_MAX_REDSHIFT))
        return par_fail(assembly->par, line, assembly->fault, FAULT_INVALID,
                        "z_lens is %g, but must be above 0", z);
    int at = 0;
    z = line ? z : model->z_lens;
    while (at < assembly->plane_count && fabs(z - assembly->planes[at]) > 5.1e-5)
        at++; /* files round it to four places */
    if (at == LENS_MAX_PLANES)
        return par_fail(assembly->par, line, assembly->fault, FAULT_LIMIT,
                        "more than the limit of %d lens planes", at);
    if (at == assembly->plane_count)
        assembly->planes[assembly->plane_count++] = z;
    if (assembly->scales.z != assembly->planes[at])
        assembly->scales =
            lens_plane_at(lens_model_row(model, MODEL_COSMOLOGY, 0), assembly->planes[at]);
    return assembly->scales.kpc_per_arcsec >= 0 ||
           par_fail(assembly->par, line, assembly->fault, FAULT_INVALID,
                    "this cosmology never reaches z_lens %g", z);
}

bool assembly_needs_distance(const struct assembly *assembly, int line)
{
    return assembly->cluster->model.z_lens > 0 ||
           par_fail(assembly->par, line, assembly->fault, FAULT_INVALID,
                    "this needs the lens's distance, but no z_lens is given");
}

struct prior assembly_ordered(const struct par *par, struct prior prior)
{
    if (prior.kind != PRIOR_UNIFORM || !(prior.a > prior.b))
        return prior;
    par_warn(par, prior.line, "this prior's bounds are reversed, so it is read as from %g to %g",
             prior.b, prior.a);
    return (struct prior){prior.kind, prior.b, prior.a, prior.line};
}

struct prior assembly_prior(const struct par *par, struct prior prior)
{
    bool old = par->inverse.value == 1 || par->inverse.value == 2;
    bool unsampled = par->inverse.line && par->inverse.value == 0;
    if (prior.kind == 0 || prior.kind == PRIOR_UNIFORM || prior.kind == 9 ||
        !(old || (unsampled && prior.kind != PRIOR_GAUSSIAN)))
        return assembly_ordered(par, prior);
    par_warn(
        par, prior.line,
        "for LENSTOOL's old optimisers prior %d gives two bounds, so it is read as uniform from "
        "%g to %g (inverse is %g on line %d)",
        prior.kind, prior.a, prior.b, par->inverse.value, par->inverse.line);
    prior.kind = PRIOR_UNIFORM;
    return assembly_ordered(par, prior);
}

bool assembly_free_cell(struct assembly *assembly, const struct par *par, const char *name,
                        struct prior prior, double scale, const int cell[3])
{
    if (prior.kind == 0 || !assembly->with_priors)
        return true;
    if (!isfinite(scale) && !assembly_needs_distance(assembly, prior.line))
        return false;
    return (cluster_add_parameter(assembly->cluster, name, assembly_prior(par, prior), scale,
                                  assembly->fault) &&
            cluster_bind_last(assembly->cluster, cell[0], cell[1], cell[2], assembly->fault)) ||
           par_blame(par, prior.line, assembly->fault);
}

bool assembly_add_halo(struct assembly *assembly, const struct lens_model_halo *halo,
                       const char *label, bool observed)
{
    struct lens_model *model = &assembly->cluster->model;
    int *index = observed ? par_list_add(&assembly->observed, sizeof *index) : NULL;
    if (observed && !index)
        return fail_memory(assembly->fault);
    if (index)
        *index = model->tables[MODEL_HALOS].count;
    assembly->room--;
    return (lens_model_append(model, MODEL_HALOS, halo, 1) &&
            lens_model_append(model, MODEL_LENS_REDSHIFTS, &assembly->scales.z, 1))
               ? cluster_add_halo_label(assembly->cluster, label, assembly->fault)
               : fail_memory(assembly->fault);
}
