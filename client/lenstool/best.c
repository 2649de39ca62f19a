/* Writes best.par: every halo, members too, and every redshift, with nothing left free. */
#include "client/lenstool/cluster.h"

#include "client/lenstool/staged.h"

#include <stdlib.h>

static void write_halo(FILE *file, int number, const struct lens_halo *halo, double z_lens)
{
    int kind = lens_kind_of(halo->profile);
    fprintf(file, "potential O%d\n\tprofile %g\n", number, halo->profile);
    fprintf(file, "\tx_centre %.15g\n\ty_centre %.15g\n\tangle_pos %.15g\n", halo->x, halo->y,
            halo->angle);
    if (kind == LENS_KIND_shear)
        fprintf(file, "\tgamma %.15g\n\tkappa %.15g\n", halo->gamma, halo->kappa);
    else
        fprintf(file, "\tellipticity %.15g\n\tv_disp %.15g\n", halo->ellipticity, halo->v_disp);
    if (kind != LENS_KIND_shear && kind != LENS_KIND_sie)
        fprintf(file, "\t%s %.15g\n", kind == LENS_KIND_nfw ? "scale_radius" : "core_radius",
                halo->core);
    if (kind == LENS_KIND_dpie)
        fprintf(file, "\tcut_radius %.15g\n", halo->cut);
    if (z_lens > 0)
        fprintf(file, "\tz_lens %.15g\n", z_lens);
    fputs("\tend\n", file);
}

static void write_surroundings(FILE *file, const struct cluster *cluster,
                               const struct lens_resident *model, const double *parameters)
{
    if (cluster->reference.known)
        fprintf(file, "runmode\n\treference 3 %.15g %.15g\n\tend\n", cluster->reference.ra,
                cluster->reference.dec);
    fprintf(file, "grid\n\tnumber 128\n\tpolar 0\n\tnlens %d\n\tend\nimage\n", model->halo_count);
    for (int family = 0; family < model->family_count; family++) {
        /* Families "1.1 1.2" and "1A 1B" have the same name, but not the same ids. */
        const struct image_label *label = &cluster->labels[model->family_begin[family]];
        bool named = cluster_find_family(cluster, label->family) == family;
        fprintf(file, "\tz_m_limit 1 %s 0 %.15g 0 0\n", named ? label->family : label->id,
                lens_row_redshift(model, parameters, family));
    }
    struct lens_cosmology c = lens_row_cosmology(model, parameters);
    fprintf(file, "\tend\ncosmology\n\tH0 %.15g\n\tomegaM %.15g\n\tomegaX %.15g\n", c.h0, c.omega_m,
            c.flat != 0 ? 1 - c.omega_m : c.omega_x);
    fprintf(file, "\twX %.15g\n\twa %.15g\n\tend\n", c.w0, c.wa);
    fprintf(file, "field\n\txmin %.15g\n\txmax %.15g\n\tymin %.15g\n\tymax %.15g\n\tend\n",
            cluster->field[0], cluster->field[1], cluster->field[2], cluster->field[3]);
}

bool best_write(const struct cluster *cluster, const struct lens_resident *model,
                const double *parameters, double chi2, const char *path, struct fault *fault)
{
    struct staged out;
    struct lens_halo *halos = calloc((size_t)model->halo_count + 1, sizeof *halos);
    if (!halos)
        return fail_memory(fault);
    bool ok =
        lens_resident_halos(model, parameters, halos, fault) && staged_open(&out, path, fault);
    if (ok) {
        fprintf(out.file, "#Written by lensd " LENSD_VERSION_STRING "\n#Chi2pos: %.6f\n", chi2);
        write_surroundings(out.file, cluster, model, parameters);
        for (int h = 0; h < model->halo_count; h++)
            write_halo(out.file, h + 1, &halos[h], model->z_lens);
        fputs("finish\n", out.file);
        ok = staged_commit(&out, fault);
    }
    free(halos);
    return ok;
}
