#include "client/lenstool/write/writers.h"

#include "client/lenstool/write/atomic_file.h"

/* `kpc` is 0 if the halo has no redshift. */
static void write_radius(FILE *file, const char *key, double arcsec, double kpc)
{
    fprintf(file, "\t%s %.15g\n", key, arcsec);
    if (kpc > 0)
        fprintf(file, "\t%s_kpc %.15g\n", key, arcsec * kpc);
}

static void write_halo(FILE *file, const struct writing *writing, int index,
                       const struct lens_halo *halo, double kpc)
{
    int kind = lens_kind_of(halo->profile);
    writing_potential(file, writing, index, halo);
    if (writing_key(halo->profile, HALO_CORE))
        write_radius(file, writing_key(halo->profile, HALO_CORE), halo->core, kpc);
    if (kind == LENS_KIND_dpie)
        write_radius(file, "cut_radius", halo->cut, kpc);
    if (lens_kind_has_velocity(kind))
        fprintf(file, "\tv_disp %.15g\n", halo->v_disp);
    else if (lens_kind_has_amount(kind))
        fprintf(file, "\t%s %.15g\n", writing_key(halo->profile, HALO_M200),
                (kind == LENS_KIND_point ? halo->core * halo->core : halo->kappa) /
                    lens_amount_unit(kind, kpc) * (kind == LENS_KIND_sersic ? 1e8 : 1));
    fputs("\tend\n", file);
}

static void write_sources(FILE *file, const struct writing *writing)
{
    const struct lens_resident *model = writing->model;
    fputs("\tend\nimage\n", file);
    /* LENSTOOL stops at a z_m_limit for a family that has a redshift, and ignores our own key. */
    for (int source = 0; source < model->family_count + model->critic_count; source++)
        if (model->drivers[lens_redshift_cell(model, source)] >= 0)
            writing_redshift(file, writing, "z_m_limit 1", source, " 0 %.15g 0 0\n");
        else
            writing_redshift(file, writing, "family_redshift", source, " %.15g\n");
    if (model->image_count > 0 && model->drivers[lens_sigma_cell(model, 0)] >= 0)
        fprintf(file, "\tsigposArcsec %.15g\n",
                lens_cell(model, writing->parameters, lens_sigma_cell(model, 0)));
    int noise = model->first_cell[MODEL_SHAPE_NOISE],
        z = model->first_cell[MODEL_GALAXIES] + GALAXY_Z;
    if (noise < model->first_cell[MODEL_SHAPE_NOISE + 1])
        fprintf(file, "\tsigell %.15g\n", lens_cell(model, writing->parameters, noise));
    while (z < noise && model->drivers[z] < 0)
        z += GALAXY_COLUMNS;
    if (z < noise)
        fprintf(file, "\tz_arclet %.15g\n", lens_cell(model, writing->parameters, z));
    fputs("\tend\n", file);
}

bool best_write(const struct writing *writing, const char *path, struct fault *fault)
{
    const struct lens_resident *model = writing->model;
    struct lens_cosmology cosmology = lens_row_cosmology(model, writing->parameters);
    struct atomic_file out;
    if (!atomic_file_open(&out, path, fault))
        return false;
    writing_begin(out.file, writing);
    write_sources(out.file, writing);
    for (int h = 0; h < model->halo_count; h++) {
        struct lens_halo halo = lens_row_halo(model, writing->parameters, h);
        double z = model->planes[model->plane_of_halo[h]].z;
        int kind = lens_kind_of(halo.profile);
        if (!lens_halo_check(&halo, NULL, fault) ||
            !(z > 0 || !lens_kind_has_amount(kind) ||
              fail(fault, FAULT_INVALID, "this profile cannot be written without z_lens"))) {
            atomic_file_discard(&out);
            return fail_within(fault, "halos[%d]", h);
        }
        write_halo(out.file, writing, h, &halo, lens_kpc_per_arcsec(&cosmology, z));
    }
    writing_end(out.file, writing);
    return atomic_file_commit(&out, fault);
}
