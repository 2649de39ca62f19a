/* Writes a whole model, priors and catalogues too, so that it reads back the same. */
#include "client/lenstool/write/writers.h"

#include "client/lenstool/read/constraints.h"
#include "client/lenstool/write/atomic_file.h"

struct par_writer {
    const struct writing *writing;
    const struct lens_resident *model;
    FILE *file;
    char stem[PATH_MAX]; /* of the catalogues' paths */
    int forme;
    bool weighted;
    bool written[LENS_MAX_PARAMETERS];
    struct fault *fault;
};

static int cell_of(const struct par_writer *writer, int table, int row, int column)
{
    return writer->model->first_cell[table] + row * lens_model_columns(table) + column;
}

static double value_at(const struct par_writer *writer, int cell)
{
    return lens_cell(writer->model, writer->writing->parameters, cell);
}

/* "kind a b", and then the end of the line. False if the cell is fixed. */
static bool write_prior(struct par_writer *writer, const char *key, int cell, double scale,
                        const char *step)
{
    int p = writer->model->drivers[cell];
    if (p < 0)
        return false;
    const struct lens_parameter *priors = writer->writing->priors;
    const struct lens_parameter *prior =
        &(priors ? priors : writer->writing->cluster->model.parameters)[p];
    fprintf(writer->file, "%s%s %d %.15g %.15g%s\n", *key ? "\t" : "", key, prior->prior,
            prior->a * scale, prior->b * scale, step);
    writer->written[p] = true;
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

static void write_potential(struct par_writer *writer, int index, bool with_limit)
{
    struct lens_model_halo halo;
    double values[MODEL_HALO_COLUMNS];
    int first = cell_of(writer, MODEL_HALOS, index, 0);
    for (int column = 0; column < MODEL_HALO_COLUMNS; column++)
        values[column] = value_at(writer, first + column);
    memcpy(&halo, values, sizeof halo);
    int kind = lens_kind_of(halo.halo.profile);
    double scale = kind == LENS_KIND_sersic ? 1e8 : 1;
    if (lens_kind_has_amount(kind) && halo.group != RECIPE_AMOUNT)
        values[HALO_M200] =
            (kind == LENS_KIND_point ? halo.halo.core * halo.halo.core : halo.halo.kappa) /
            lens_amount_unit(
                kind, writer->model->planes[writer->model->plane_of_halo[index]].kpc_per_arcsec);
    writing_potential(writer->file, writer->writing, index, &halo.halo);
    for (int column = HALO_CORE; column < HALO_GROUP; column++)
        if (sizing_columns(&halo, kind) >> column & 1 && writing_key(halo.halo.profile, column))
            fprintf(writer->file, "\t%s %.15g\n", writing_key(halo.halo.profile, column),
                    values[column] * (column == HALO_M200 ? scale : 1));
    fputs("\tend\n", writer->file);
    if (!with_limit)
        return;
    fprintf(writer->file, "limit O%d\n", index + 1);
    for (int column = HALO_X; column < HALO_GROUP; column++) {
        const char *key = writing_key(halo.halo.profile, column), *any = par_potential_keys[column];
        char unused[32];
        snprintf(unused, sizeof unused, "%.*s", (int)strcspn(any, " "), any);
        if (key || kind <= LENS_KIND_shear)
            write_prior(writer, key ? key : unused, first + column, column == HALO_M200 ? scale : 1,
                        " 0.01");
    }
    fputs("\tend\n", writer->file);
}

static void write_potentials(struct par_writer *writer)
{
    int last_free = -1, limits = 0;
    for (int cell = cell_of(writer, MODEL_HALOS, 0, 0);
         cell < writer->model->first_cell[MODEL_GROUPS]; cell++)
        if (writer->model->drivers[cell] >= 0)
            last_free = (cell - cell_of(writer, MODEL_HALOS, 0, 0)) / MODEL_HALO_COLUMNS;
    for (int h = 0; h <= last_free; h++)
        limits += value_at(writer, cell_of(writer, MODEL_HALOS, h, HALO_GROUP)) < 0;
    fprintf(writer->file, "\tnlens_opt %d\n\tend\n", limits);
    for (int h = 0; h < writer->model->halo_count; h++)
        if (value_at(writer, cell_of(writer, MODEL_HALOS, h, HALO_GROUP)) < 0)
            write_potential(writer, h, h <= last_free);
}

/* Also names it in the parameter file, after `key`. */
static bool open_catalogue(struct par_writer *writer, struct atomic_file *out, const char *key,
                           const char *suffix)
{
    char path[PATH_MAX + 32];
    struct sky_point reference = writer->writing->cluster->reference;
    snprintf(path, sizeof path, "%s-%s.cat", writer->stem, suffix);
    fprintf(writer->file, "\t%s %s\n", key, basename(path));
    if (!atomic_file_open(out, path, writer->fault))
        return false;
    fprintf(out->file, "#REFERENCE 3 %.15g %.15g\n", reference.ra, reference.dec);
    return true;
}

static void write_amplitude(struct par_writer *writer, int halo, int number)
{
    int cell = writer->model->amplitude_cells[halo];
    if (!cell)
        return;
    fprintf(writer->file, "\tamplitude %d %.15g", number, value_at(writer, cell));
    if (!write_prior(writer, "", cell, 1, ""))
        fputc('\n', writer->file);
}

static bool write_potfile(struct par_writer *writer, int group)
{
    static const char *const keys[] = {"sigma", "cut", "core", "slope", "vdslope", "mag0"};
    const struct cluster *cluster = writer->writing->cluster;
    char suffix[32];
    struct atomic_file out;
    snprintf(suffix, sizeof suffix, "members%d", group);
    fprintf(writer->file, "potfile%d\n", group);
    if (!open_catalogue(writer, &out, "filein 3", suffix))
        return false;
    double profile = -1, z = 0;
    bool alike = true;
    for (int h = 0, number = 0; h < writer->model->halo_count; h++) {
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
        write_amplitude(writer, h, ++number);
    }
    fprintf(writer->file, z > 0 ? "\ttype %g\n\tzlens %.15g\n" : "\ttype %g\n", profile, z);
    for (int column = 0; column < GROUP_COLUMNS; column++) {
        int cell = cell_of(writer, MODEL_GROUPS, group, column);
        if (column == GROUP_CORE || column == GROUP_MAG0)
            fprintf(writer->file, "\t%s %.15g\n", keys[column], value_at(writer, cell));
        else if (!write_prior(writer, keys[column], cell, 1, ""))
            fprintf(writer->file, "\t%s 0 %.15g 0\n", keys[column], value_at(writer, cell));
    }
    fputs("\tend\n", writer->file);
    if (alike && profile >= 0)
        return atomic_file_commit(&out, writer->fault);
    atomic_file_discard(&out);
    return fail(writer->fault, FAULT_UNSUPPORTED,
                "group %d must have members, all of one profile and redshift", group);
}

static bool has_own_errors(const struct par_writer *writer)
{
    return lens_forme_of(writer->forme).errors != ERRORS_SHARED;
}

/* A file has one sigma, unless its forme takes each from a and b. */
static bool choose_forme(struct par_writer *writer)
{
    const struct lens_resident *model = writer->model;
    bool alike = true;
    for (int i = 0; i < model->image_count; i++) {
        alike = alike && value_at(writer, lens_sigma_cell(model, i)) ==
                             value_at(writer, lens_sigma_cell(model, 0));
        writer->weighted |= model->measurements && model->measurements[i].weight != 1;
    }
    writer->forme = writer->writing->cluster->forme;
    if (!alike)
        writer->forme = lens_forme_with_own_errors(writer->forme);
    return alike || has_own_errors(writer) ||
           fail(writer->fault, FAULT_UNSUPPORTED,
                "under forme %d, a file has one sigma for all images", writer->forme);
}

static void write_image(const struct par_writer *writer, FILE *file, int image)
{
    const struct lens_resident *model = writer->model;
    double sigma = value_at(writer, lens_sigma_cell(model, image));
    struct lens_measurement m = model->measurements
                                    ? model->measurements[image]
                                    : (struct lens_measurement){sigma, sigma, .weight = 1};
    double scale = has_own_errors(writer) ? sigma / sqrt(m.a * m.b) : 1;
    writing_word(file, writer->writing->cluster->labels[image].id);
    fprintf(file, " %.15g %.15g %.15g %.15g %.15g %.15g %.15g", model->images[image].x,
            model->images[image].y, m.a * scale, m.b * scale, m.angle,
            lens_row_redshift(model, writer->writing->parameters, (int)model->images[image].family),
            m.flux > 0 ? -2.5 * log10(m.flux) : 0);
    fprintf(file, writer->weighted ? " %.15g 0\n" : "\n", m.weight);
    if (m.delay_error > 0) {
        fputs("\ttime_delay ", writer->file);
        writing_word(writer->file, writer->writing->cluster->labels[image].id);
        fprintf(writer->file, " %.15g %.15g\n", m.delay, m.delay_error);
    }
}

static void write_redshifts(struct par_writer *writer)
{
    const struct lens_resident *model = writer->model;
    int sources = model->source_count;
    for (int p = 0; p < model->parameter_count; p++) {
        int cell = -1;
        for (int source = 0; source < sources; source++) {
            if (model->drivers[lens_redshift_cell(model, source)] != p)
                continue;
            fputs(cell < 0 ? "\tz_m_limit 1 " : " ", writer->file);
            cell = lens_redshift_cell(model, source);
            if (source < model->family_count)
                writing_word(writer->file, writing_family_id(writer->writing, source));
            else
                fprintf(writer->file, "cl%d", source - model->family_count);
        }
        if (cell >= 0)
            write_prior(writer, "", cell, 1, " 0.01");
    }
}

static bool write_images(struct par_writer *writer)
{
    const struct lens_resident *model = writer->model;
    FILE *file = writer->file;
    struct atomic_file out;
    fputs("image\n", file);
    if (!choose_forme(writer) ||
        !open_catalogue(writer, &out, writer->weighted ? "multfile 2" : "multfile 1", "images"))
        return false;
    fprintf(file, "\tforme %d\n", writer->forme);
    if (!has_own_errors(writer) &&
        !write_prior(writer, "sigposArcsec", lens_sigma_cell(model, 0), 1, ""))
        fprintf(file, "\tsigposArcsec %.15g\n", model->images[0].sigma);
    if (lens_forme_of(writer->forme).fluxes || lens_forme_of(writer->forme).areas)
        fprintf(file, "\tDmag %.15g\n\tsigamp %.15g\n", model->rules.flux_error,
                model->rules.area_error);
    for (int i = 0; i < model->image_count; i++)
        write_image(writer, out.file, i);
    for (int i = 0; i < model->critic_count; i++) {
        const struct lens_critic *critic = &model->critics[i];
        fprintf(file, "\tcritic 1 %.15g %.15g %.15g %.15g %.15g\n", critic->x, critic->y,
                critic->angle, critic->reach,
                lens_row_redshift(model, writer->writing->parameters, model->family_count + i));
    }
    write_redshifts(writer);
    fputs("\tend\n", file);
    return atomic_file_commit(&out, writer->fault);
}

static bool write_sections(struct par_writer *writer)
{
    const struct lens_model *source = &writer->writing->cluster->model;
    writing_begin(writer->file, writer->writing);
    write_potentials(writer);
    for (int group = 0; group < source->tables[MODEL_GROUPS].count; group++)
        if (!write_potfile(writer, group))
            return false;
    if (writer->model->image_count > 0 && !write_images(writer))
        return false;
    fputs("cosmolimit\n", writer->file);
    for (int column = 0; column < COSMO_FLAT; column++)
        write_prior(writer, lens_column_of(MODEL_COSMOLOGY, column, 0).label, column, 1, "");
    fputs("\tend\n", writer->file);
    writing_end(writer->file, writer->writing);
    for (int p = 0; p < source->parameter_count; p++)
        if (!writer->written[p])
            return fail(writer->fault, FAULT_UNSUPPORTED, "a parameter file cannot make '%s' free",
                        source->parameters[p].name);
    return true;
}

bool model_write(const struct writing *writing, const char *path, struct fault *fault)
{
    struct par_writer writer = {writing, writing->model, .fault = fault};
    struct atomic_file out;
    const char *suffix = strrchr(basename(path), '.');
    snprintf(writer.stem, sizeof writer.stem, "%.*s",
             (int)(suffix ? (size_t)(suffix - path) : strlen(path)), path);
    for (char *at = basename(writer.stem); *at; at++)
        if (strchr("#\"' \t\n\r", *at))
            *at = '_';
    if (!atomic_file_open(&out, path, fault))
        return false;
    writer.file = out.file;
    bool ok = write_sections(&writer) && atomic_file_commit(&out, fault);
    atomic_file_discard(&out);
    return ok;
}
