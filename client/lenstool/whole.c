/* Writes a whole model, priors and catalogues too, so that it reads back the same. */
#include "client/lenstool/writers.h"

#include "client/lenstool/constraints.h"
#include "client/lenstool/staged.h"

struct whole {
    const struct writing *writing;
    const struct lens_resident *model;
    FILE *file;
    char stem[PATH_MAX]; /* of the catalogues' paths */
    int forme;
    bool weighted;
    bool written[LENS_MAX_PARAMETERS];
    struct fault *fault;
};

static int cell_of(const struct whole *whole, int table, int row, int column)
{
    return whole->model->first_cell[table] + row * lens_model_columns(table) + column;
}

static double value_at(const struct whole *whole, int cell)
{
    return lens_cell(whole->model, whole->writing->parameters, cell);
}

/* "kind a b", and then the end of the line. False if the cell is fixed. */
static bool write_prior(struct whole *whole, const char *key, int cell, double scale,
                        const char *step)
{
    int p = whole->model->drivers[cell];
    if (p < 0)
        return false;
    const struct lens_parameter *priors = whole->writing->priors;
    const struct lens_parameter *prior =
        &(priors ? priors : whole->writing->cluster->model.parameters)[p];
    fprintf(whole->file, "%s%s %d %.15g %.15g%s\n", *key ? "\t" : "", key, prior->prior,
            prior->a * scale, prior->b * scale, step);
    whole->written[p] = true;
    return true;
}

/* The columns that its recipe reads. */
static unsigned sizing_columns(const struct lens_model_halo *halo, int kind)
{
    unsigned mass = 1U << (halo->m200 != 0 ? HALO_M200 : HALO_CUT);
    if (kind != LENS_KIND_nfw && kind != LENS_KIND_gnfw)
        return 1U << HALO_CORE | 1U << HALO_CUT | 1U << HALO_V_DISP | 1U << HALO_M200;
    switch ((int)halo->group) {
    case RECIPE_CONCENTRATION_RADIUS:
        return 1U << HALO_CONCENTRATION | 1U << HALO_CORE;
    case RECIPE_RADIUS_MASS:
        return 1U << HALO_CORE | mass;
    case RECIPE_MASS:
        return mass;
    default:
        return halo->concentration != 0 ? 1U << HALO_CONCENTRATION | mass
                                        : 1U << HALO_CORE | 1U << HALO_V_DISP;
    }
}

static void write_potential(struct whole *whole, int index, bool with_limit)
{
    struct lens_model_halo halo;
    double values[MODEL_HALO_COLUMNS];
    int first = cell_of(whole, MODEL_HALOS, index, 0);
    for (int column = 0; column < MODEL_HALO_COLUMNS; column++)
        values[column] = value_at(whole, first + column);
    memcpy(&halo, values, sizeof halo);
    int kind = lens_kind_of(halo.halo.profile);
    double scale = kind == LENS_KIND_sersic ? 1e8 : 1;
    bool by_amount = !lens_kind_has_velocity(kind) && kind != LENS_KIND_shear;
    if (by_amount && halo.group != RECIPE_AMOUNT)
        values[HALO_M200] =
            (kind == LENS_KIND_point ? halo.halo.core * halo.halo.core : halo.halo.kappa) /
            lens_amount_unit(
                kind, whole->model->planes[whole->model->plane_of_halo[index]].kpc_per_arcsec);
    writing_potential(whole->file, whole->writing, index, &halo.halo);
    for (int column = HALO_CORE; column < HALO_GROUP; column++)
        if (sizing_columns(&halo, kind) >> column & 1 && writing_key(halo.halo.profile, column))
            fprintf(whole->file, "\t%s %.15g\n", writing_key(halo.halo.profile, column),
                    values[column] * (column == HALO_M200 ? scale : 1));
    fputs("\tend\n", whole->file);
    if (!with_limit)
        return;
    fprintf(whole->file, "limit O%d\n", index + 1);
    for (int column = HALO_X; column < HALO_GROUP; column++) {
        const char *key = writing_key(halo.halo.profile, column), *any = par_potential_keys[column];
        char unused[32];
        snprintf(unused, sizeof unused, "%.*s", (int)strcspn(any, " "), any);
        if (key || kind <= LENS_KIND_shear)
            write_prior(whole, key ? key : unused, first + column, column == HALO_M200 ? scale : 1,
                        " 0.01");
    }
    fputs("\tend\n", whole->file);
}

static void write_potentials(struct whole *whole)
{
    int last_free = -1, limits = 0;
    for (int cell = cell_of(whole, MODEL_HALOS, 0, 0);
         cell < whole->model->first_cell[MODEL_GROUPS]; cell++)
        if (whole->model->drivers[cell] >= 0)
            last_free = (cell - cell_of(whole, MODEL_HALOS, 0, 0)) / MODEL_HALO_COLUMNS;
    for (int h = 0; h <= last_free; h++)
        limits += value_at(whole, cell_of(whole, MODEL_HALOS, h, HALO_GROUP)) < 0;
    fprintf(whole->file, "\tnlens_opt %d\n\tend\n", limits);
    for (int h = 0; h < whole->model->halo_count; h++)
        if (value_at(whole, cell_of(whole, MODEL_HALOS, h, HALO_GROUP)) < 0)
            write_potential(whole, h, h <= last_free);
}

/* Also names it in the parameter file, after `key`. */
static bool open_catalogue(struct whole *whole, struct staged *out, const char *key,
                           const char *suffix)
{
    char path[PATH_MAX + 32];
    struct sky_point reference = whole->writing->cluster->reference;
    snprintf(path, sizeof path, "%s-%s.cat", whole->stem, suffix);
    fprintf(whole->file, "\t%s %s\n", key, basename(path));
    if (!staged_open(out, path, whole->fault))
        return false;
    fprintf(out->file, "#REFERENCE 3 %.15g %.15g\n", reference.ra, reference.dec);
    return true;
}

static bool write_potfile(struct whole *whole, int group)
{
    static const char *const keys[] = {"sigma", "cut", "core", "slope", "vdslope", "mag0"};
    const struct cluster *cluster = whole->writing->cluster;
    char suffix[32];
    struct staged out;
    snprintf(suffix, sizeof suffix, "members%d", group);
    fprintf(whole->file, "potfile%d\n", group);
    if (!open_catalogue(whole, &out, "filein 3", suffix))
        return false;
    double profile = -1, z = 0;
    bool alike = true;
    for (int h = 0; h < whole->model->halo_count; h++) {
        const struct lens_model_halo *member = lens_model_row(&cluster->model, MODEL_HALOS, h);
        if (member->group != group)
            continue;
        alike = alike && (profile < 0 || (profile == member->halo.profile &&
                                          z == lens_model_halo_redshift(&cluster->model, h)));
        profile = member->halo.profile;
        z = lens_model_halo_redshift(&cluster->model, h);
        if (*cluster_halo_label(cluster, h))
            writing_word(out.file, cluster_halo_label(cluster, h));
        else
            fprintf(out.file, "%d", h + 1);
        fprintf(out.file, " %.15g %.15g %.17g %.17g %.15g %.15g 0\n", member->halo.x,
                member->halo.y, sqrt(1 + member->halo.ellipticity),
                sqrt(1 - member->halo.ellipticity), member->halo.angle, member->magnitude);
    }
    fprintf(whole->file, z > 0 ? "\ttype %g\n\tzlens %.15g\n" : "\ttype %g\n", profile, z);
    for (int column = 0; column < GROUP_COLUMNS; column++) {
        int cell = cell_of(whole, MODEL_GROUPS, group, column);
        if (column == GROUP_CORE || column == GROUP_MAG0)
            fprintf(whole->file, "\t%s %.15g\n", keys[column], value_at(whole, cell));
        else if (!write_prior(whole, keys[column], cell, 1, ""))
            fprintf(whole->file, "\t%s 0 %.15g 0\n", keys[column], value_at(whole, cell));
    }
    fputs("\tend\n", whole->file);
    if (alike && profile >= 0)
        return staged_commit(&out, whole->fault);
    staged_discard(&out);
    return fail(whole->fault, FAULT_UNSUPPORTED,
                "group %d must have members, all of one profile and redshift", group);
}

/* A file has one sigma, unless its forme takes each from a and b. */
static bool choose_forme(struct whole *whole)
{
    const struct lens_resident *model = whole->model;
    bool alike = true;
    for (int i = 0; i < model->image_count; i++) {
        alike = alike && value_at(whole, lens_sigma_cell(model, i)) ==
                             value_at(whole, lens_sigma_cell(model, 0));
        whole->weighted |= model->measurements && model->measurements[i].weight != 1;
    }
    whole->forme = whole->writing->cluster->forme;
    if (alike || forme_has_own_errors(whole->forme))
        return true;
    if (whole->forme != -1 && whole->forme != 0)
        return fail(whole->fault, FAULT_UNSUPPORTED,
                    "under forme %d, a file has one sigma for all images", whole->forme);
    whole->forme = whole->forme ? -10 : 10;
    return true;
}

static void write_image(const struct whole *whole, FILE *file, int image)
{
    const struct lens_resident *model = whole->model;
    double sigma = value_at(whole, lens_sigma_cell(model, image));
    struct lens_measurement m = model->measurements
                                    ? model->measurements[image]
                                    : (struct lens_measurement){sigma, sigma, .weight = 1};
    double scale = forme_has_own_errors(whole->forme) ? sigma / sqrt(m.a * m.b) : 1;
    writing_word(file, whole->writing->cluster->labels[image].id);
    fprintf(file, " %.15g %.15g %.15g %.15g %.15g %.15g %.15g", model->images[image].x,
            model->images[image].y, m.a * scale, m.b * scale, m.angle,
            lens_row_redshift(model, whole->writing->parameters, (int)model->images[image].family),
            m.flux > 0 ? -2.5 * log10(m.flux) : 0);
    fprintf(file, whole->weighted ? " %.15g 0\n" : "\n", m.weight);
    if (m.delay_error > 0) {
        fputs("\ttime_delay ", whole->file);
        writing_word(whole->file, whole->writing->cluster->labels[image].id);
        fprintf(whole->file, " %.15g %.15g\n", m.delay, m.delay_error);
    }
}

static void write_redshifts(struct whole *whole)
{
    const struct lens_resident *model = whole->model;
    int sources = model->family_count + model->critic_count;
    for (int p = 0; p < model->parameter_count; p++) {
        int cell = -1;
        for (int source = 0; source < sources; source++) {
            if (model->drivers[lens_redshift_cell(model, source)] != p)
                continue;
            fputs(cell < 0 ? "\tz_m_limit 1 " : " ", whole->file);
            cell = lens_redshift_cell(model, source);
            if (source < model->family_count)
                writing_word(whole->file, writing_family_id(whole->writing, source));
            else
                fprintf(whole->file, "cl%d", source - model->family_count);
        }
        if (cell >= 0)
            write_prior(whole, "", cell, 1, " 0.01");
    }
}

static bool write_images(struct whole *whole)
{
    const struct lens_resident *model = whole->model;
    FILE *file = whole->file;
    struct staged out;
    fputs("image\n", file);
    if (!choose_forme(whole) ||
        !open_catalogue(whole, &out, whole->weighted ? "multfile 2" : "multfile 1", "images"))
        return false;
    fprintf(file, "\tforme %d\n", whole->forme);
    if (!forme_has_own_errors(whole->forme) &&
        !write_prior(whole, "sigposArcsec", lens_sigma_cell(model, 0), 1, ""))
        fprintf(file, "\tsigposArcsec %.15g\n", model->images[0].sigma);
    if (whole->forme == 2 || whole->forme == 3)
        fprintf(file, "\tDmag %.15g\n\tsigamp %.15g\n", model->rules.flux_error,
                model->rules.area_error);
    for (int i = 0; i < model->image_count; i++)
        write_image(whole, out.file, i);
    for (int i = 0; i < model->critic_count; i++) {
        const struct lens_critic *critic = &model->critics[i];
        fprintf(file, "\tcritic 1 %.15g %.15g %.15g %.15g %.15g\n", critic->x, critic->y,
                critic->angle, critic->reach,
                lens_row_redshift(model, whole->writing->parameters, model->family_count + i));
    }
    write_redshifts(whole);
    fputs("\tend\n", file);
    return staged_commit(&out, whole->fault);
}

static bool write_sections(struct whole *whole)
{
    static const char *const names[] = {"H0", "omegaM", "omegaX", "wX", "wa"};
    const struct lens_model *source = &whole->writing->cluster->model;
    writing_begin(whole->file, whole->writing);
    write_potentials(whole);
    for (int group = 0; group < source->tables[MODEL_GROUPS].count; group++)
        if (!write_potfile(whole, group))
            return false;
    if (whole->model->image_count > 0 && !write_images(whole))
        return false;
    fputs("cosmolimit\n", whole->file);
    for (int column = 0; column < COSMO_FLAT; column++)
        write_prior(whole, names[column], column, 1, "");
    fputs("\tend\n", whole->file);
    writing_end(whole->file, whole->writing);
    for (int p = 0; p < source->parameter_count; p++)
        if (!whole->written[p])
            return fail(whole->fault, FAULT_UNSUPPORTED, "a parameter file cannot make '%s' free",
                        source->parameters[p].name);
    return true;
}

bool model_write(const struct writing *writing, const char *path, struct fault *fault)
{
    struct whole whole = {writing, writing->model, .fault = fault};
    struct staged out;
    const char *suffix = strrchr(basename(path), '.');
    snprintf(whole.stem, sizeof whole.stem, "%.*s",
             (int)(suffix ? (size_t)(suffix - path) : strlen(path)), path);
    for (char *at = basename(whole.stem); *at; at++)
        if (strchr("#\"' \t\n\r", *at))
            *at = '_';
    if (!staged_open(&out, path, fault))
        return false;
    whole.file = out.file;
    bool ok = write_sections(&whole) && staged_commit(&out, fault);
    staged_discard(&out);
    return ok;
}
