/* What best.par and a whole model are written with. */
#include "client/lenstool/write/writers.h"

static char written_as(const char *word, size_t at)
{
    if (strchr(" \t#,;|&\"", word[at]) || (at == 0 && *word == '\''))
        return '_';
    return word[at];
}

void writing_word(FILE *file, const char *text)
{
    for (size_t at = 0; text[at]; at++)
        fputc(written_as(text, at), file);
}

static bool read_as_one(const char *id, const char *other)
{
    char words[2][CLUSTER_ID_BYTES] = {"", ""};
    for (size_t at = 0; id[at]; at++)
        words[0][at] = written_as(id, at);
    for (size_t at = 0; other[at]; at++)
        words[1][at] = written_as(other, at);
    return cluster_same_family(words[0], words[1]);
}

bool writing_check_ids(const struct writing *writing, struct fault *fault)
{
    const struct lens_resident *model = writing->model;
    const struct image_label *labels = writing->cluster->labels;
    for (int i = 0; i < model->image_count; i++) {
        int family = (int)model->images[i].family, first = model->family_begin[family];
        if (!read_as_one(labels[i].id, labels[first].id))
            return fail(fault, FAULT_UNSUPPORTED,
                        "images %s and %s would read back as two families: a family's ids differ "
                        "in their last character only",
                        labels[first].id, labels[i].id);
        for (int other = 0; i == first && other < family; other++)
            if (read_as_one(labels[i].id, labels[model->family_begin[other]].id))
                return fail(fault, FAULT_UNSUPPORTED,
                            "images %s and %s would read back as one family: rename one",
                            labels[model->family_begin[other]].id, labels[i].id);
    }
    return true;
}

void writing_redshift(FILE *file, const struct writing *writing, const char *key, int source,
                      const char *format)
{
    const struct lens_resident *model = writing->model;
    fprintf(file, "\t%s ", key);
    if (source < model->family_count)
        writing_word(file, writing_family_id(writing, source));
    else
        fprintf(file, "cl%d", source - model->family_count);
    fprintf(file, format, lens_row_redshift(model, writing->parameters, source));
}

void writing_begin(FILE *file, const struct writing *writing)
{
    const struct cluster *cluster = writing->cluster;
    fputs("#Written by lensd " LENSD_VERSION_STRING "\n", file);
    if (!isnan(writing->chi2))
        fprintf(file, "#Chi2tot(dof=%d): %.6f\n",
                cluster_degrees_of_freedom(cluster, writing->model), writing->chi2);
    if (!isnan(writing->chi2) && !writing->model->measurements &&
        writing->model->residual_count ==
            lens_residual_of(writing->model, writing->model->image_count, 0))
        fprintf(file, "#Chi2pos: %.6f\n", writing->chi2);
    if (!isnan(writing->log_evidence))
        fprintf(file, "#log(Evidence): %.6f\n", writing->log_evidence);
    fputs("runmode\n", file);
    if (cluster->reference.known)
        fprintf(file, "\treference 3 %.15g %.15g\n", cluster->reference.ra, cluster->reference.dec);
    if (writing->model->plane_count > 1)
        fprintf(file, "\tmain_plane %.15g\n", cluster->model.z_lens);
    fputs("\tend\n", file);
    fprintf(file, "grid\n\tnumber 128\n\tpolar 0\n\tnlens %d\n", writing->model->halo_count);
}

/* LENSTOOL 6.8 knows only the French names of the field and of the end. */
void writing_end(FILE *file, const struct writing *writing)
{
    const double *field = writing->cluster->field;
    struct lens_cosmology c = lens_row_cosmology(writing->model, writing->parameters);
    fprintf(file, "cosmology\n\tH0 %.15g\n\tomegaM %.15g\n\tomegaX %.15g\n%s", c.h0, c.omega_m,
            c.flat != 0 ? 1 - c.omega_m : c.omega_x, c.flat != 0 ? "\tomegaK 0\n" : "");
    fprintf(file, "\twX %.15g\n\twa %.15g\n\tend\n", c.w0, c.wa);
    fprintf(file, "champ\n\txmin %.15g\n\txmax %.15g\n\tymin %.15g\n\tymax %.15g\n\tend\nfini\n",
            field[0], field[1], field[2], field[3]);
}

const char *writing_key(double profile, int column)
{
    int kind = lens_kind_of(profile);
    bool nfw = kind == LENS_KIND_nfw || kind == LENS_KIND_gnfw, sersic = kind == LENS_KIND_sersic;
    bool cored = kind == LENS_KIND_dpie || kind == LENS_KIND_piemd, shear = kind == LENS_KIND_shear;
    bool plummer = kind == LENS_KIND_plummer;
    const char *amount = kind == LENS_KIND_point   ? "masse"
                         : kind == LENS_KIND_sheet ? "pmass"
                                                   : NULL;
    const char *const keys[HALO_GROUP] = {
        [HALO_X] = "x_centre",
        [HALO_Y] = "y_centre",
        [HALO_ELLIPTICITY] = nfw || sersic || cored || kind == LENS_KIND_sie ? "ellipticity" : NULL,
        [HALO_ANGLE] = "angle_pos",
        [HALO_CORE] = nfw                ? "scale_radius"
                      : sersic           ? "re"
                      : cored || plummer ? "core_radius"
                                         : NULL,
        [HALO_CUT] = nfw                      ? "r200"
                     : kind == LENS_KIND_dpie ? "cut_radius"
                                              : NULL,
        [HALO_V_DISP] = lens_kind_has_velocity(kind) ? "v_disp" : NULL,
        [HALO_GAMMA] = shear                    ? "gamma"
                       : sersic                 ? "n"
                       : kind == LENS_KIND_gnfw ? "alpha"
                                                : NULL,
        [HALO_KAPPA] = shear || plummer ? "kappa" : NULL,
        [HALO_CONCENTRATION] = nfw ? "concentration" : NULL,
        [HALO_M200] = nfw      ? "m200"
                      : sersic ? "sigma_e"
                               : amount};
    return keys[column];
}

void writing_halo_label(FILE *file, const struct writing *writing, int index)
{
    const struct lens_model_halo *halo =
        lens_model_row(&writing->cluster->model, MODEL_HALOS, index);
    if (*cluster_halo_label(writing->cluster, index))
        writing_word(file, cluster_halo_label(writing->cluster, index));
    else
        fprintf(file, "%s%d", halo->group < 0 ? "O" : "", index + 1);
}

void writing_potential(FILE *file, const struct writing *writing, int index,
                       const struct lens_halo *halo)
{
    static const int columns[] = {HALO_X,     HALO_Y,     HALO_ELLIPTICITY,
                                  HALO_ANGLE, HALO_GAMMA, HALO_KAPPA};
    const struct lens_model_halo *stated =
        lens_model_row(&writing->cluster->model, MODEL_HALOS, index);
    double z = lens_model_halo_redshift(&writing->cluster->model, index), values[HALO_COLUMNS];
    memcpy(values, halo, sizeof values);
    if (halo->profile == 112) /* to LENSTOOL, an alpha of 0 means 1 */
        values[HALO_GAMMA] = fmax(halo->gamma, 1e-12);
    fputs("potential ", file);
    writing_halo_label(file, writing, index);
    fprintf(file, "\n\tprofile %g\n", halo->profile == 112 ? 12 : halo->profile);
    for (size_t i = 0; i < sizeof columns / sizeof *columns; i++)
        if (writing_key(halo->profile, columns[i]))
            fprintf(file, "\t%s %.15g\n", writing_key(halo->profile, columns[i]),
                    values[columns[i]]);
    if (stated->magnitude != 0)
        fprintf(file, "\tmag %.15g\n", stated->magnitude);
    if (z > 0)
        fprintf(file, "\tz_lens %.15g\n", z);
}

const char *writing_family_id(const struct writing *writing, int family)
{
    /* Families "1.1 1.2" and "1A 1B" have the same name, but not the same ids. */
    const struct image_label *label =
        &writing->cluster->labels[writing->model->family_begin[family]];
    return cluster_find_family(writing->cluster, label->family) == family ? label->family
                                                                          : label->id;
}
