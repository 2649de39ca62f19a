#include "client/lenstool/assembly.h"

bool assembly_needs_distance(const struct assembly *assembly, int line)
{
    return assembly->cluster->model.z_lens > 0 ||
           par_fail(assembly->par, line, assembly->fault, FAULT_INVALID,
                    "this needs the lens's distance, but no z_lens is given");
}

bool assembly_free_cell(struct assembly *assembly, const struct par *par, const char *name,
                        struct prior prior, bool in_kpc, const int cell[3])
{
    if (prior.kind == 0 || !assembly->with_priors)
        return true;
    if (in_kpc && !assembly_needs_distance(assembly, prior.line))
        return false;
    double scale = in_kpc ? 1 / assembly->scales.kpc_per_arcsec : 1;
    return (cluster_add_parameter(assembly->cluster, name, prior, scale, assembly->fault) &&
            cluster_bind_last(assembly->cluster, cell[0], cell[1], cell[2], assembly->fault)) ||
           par_blame(par, prior.line, assembly->fault);
}

bool assembly_add_halo(struct assembly *assembly, const struct lens_model_halo *halo)
{
    assembly->room--;
    return lens_model_append(&assembly->cluster->model, MODEL_HALOS, halo, 1) ||
           fail_memory(assembly->fault);
}
