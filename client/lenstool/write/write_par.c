/* Writes a whole model, priors and catalogues too, so that it reads back the same. */
#include "client/lenstool/write/par_writer.h"

#include "client/lenstool/read/par.h"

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
        writing_halo_label(out.file, writer->writing, h);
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
        else if (write_prior(writer, keys[column], cell, 1, ""))
            fprintf(writer->file, "\tstart %s %.15g\n", keys[column], value_at(writer, cell));
        else
            fprintf(writer->file, "\t%s 0 %.15g 0\n", keys[column], value_at(writer, cell));
    }
    fputs("\tend\n", writer->file);
    if (alike && profile >= 0)
        return atomic_file_commit(&out, writer->fault);
    atomic_file_discard(&out);
    return fail(writer->fault, FAULT_UNSUPPORTED,
                "group %d must have members, all of one profile and redshift", group);
}

static bool write_sections(struct par_writer *writer)
{
    const struct lens_model *source = &writer->writing->cluster->model;
    writing_begin(writer->file, writer->writing);
    write_potentials(writer);
    for (int group = 0; group < source->tables[MODEL_GROUPS].count; group++)
        if (!write_potfile(writer, group))
            return false;
    if (writer->model->residual_count > 0 && !write_data(writer))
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

/* The catalogues' names must read back from the file as the same bytes. */
static void name_stem(const char *path, char stem[PATH_MAX])
{
    const char *name = basename(path),
               *end = strrchr(name, '.') ? strrchr(name, '.') : name + strlen(name);
    size_t used = (size_t)snprintf(stem, PATH_MAX - 8, "%.*s", (int)(name - path), path);
    while (name < end && used + 8 < PATH_MAX) {
        size_t bytes = text_plain_length(name);
        if (strchr("#\"' \t\n\r", *name))
            used += (size_t)snprintf(stem + used, 2, "_");
        else
            used += (size_t)(bytes ? snprintf(stem + used, 5, "%.*s", (int)bytes, name)
                                   : snprintf(stem + used, 4, "%%%02X", (unsigned char)*name));
        name += bytes ? bytes : 1;
    }
}

bool model_write(const struct writing *writing, const char *path, struct fault *fault)
{
    struct par_writer writer = {writing, writing->model, .fault = fault};
    struct atomic_file out;
    name_stem(path, writer.stem);
    if (!atomic_file_open(&out, path, fault))
        return false;
    writer.file = out.file;
    bool ok = write_sections(&writer) && atomic_file_commit(&out, fault);
    atomic_file_discard(&out);
    return ok;
}
