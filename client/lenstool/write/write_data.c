/* Writes what a model is fitted to: the image section of its parameter file, and its catalogues. */
#include "client/lenstool/write/par_writer.h"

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
    int redshift = lens_redshift_cell(model, (int)model->images[image].family);
    double scale = has_own_errors(writer) ? sigma / sqrt(m.a * m.b) : 1;
    writing_word(file, writer->writing->cluster->labels[image].id);
    fprintf(file, " %.15g %.15g %.15g %.15g %.15g %.15g %.15g", model->images[image].x,
            model->images[image].y, m.a * scale, m.b * scale, m.angle,
            model->drivers[redshift] >= 0 ? 0 : value_at(writer, redshift),
            m.flux > 0 ? -2.5 * log10(m.flux) : 0);
    fprintf(file, writer->weighted ? " %.15g 0\n" : "\n", m.weight);
    if (m.delay_error > 0) {
        fputs("\ttime_delay ", writer->file);
        writing_word(writer->file, writer->writing->cluster->labels[image].id);
        fprintf(writer->file, " %.15g %.15g\n", m.delay, m.delay_error);
    }
}

static void write_candidate(const struct par_writer *writer, FILE *file, int index)
{
    const struct lens_candidate *candidate = lens_candidate_at(writer->model, index);
    const char *id = writer->writing->cluster->labels[writer->model->image_count + index].id;
    writing_word(file, id);
    fprintf(file, " %.15g %.15g 1 1 0 0 0%s\n", candidate->x, candidate->y,
            writer->weighted ? " 1 0" : "");
    fputs("\tcandidates ", writer->file);
    writing_word(writer->file, id);
    fputc('\n', writer->file);
}

static void write_redshifts(struct par_writer *writer)
{
    const struct lens_resident *model = writer->model;
    int sources = model->family_count + model->critic_count;
    /* LENSTOOL wants 0 in the catalogue for a free redshift, so its stated value goes here. */
    for (int family = 0; family < model->family_count; family++)
        if (model->drivers[lens_redshift_cell(model, family)] >= 0)
            writing_redshift(writer->file, writer->writing, "family_redshift", family, " %.15g\n");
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
    if (!choose_forme(writer) || !writing_check_ids(writer->writing, writer->fault) ||
        !open_catalogue(writer, &out, writer->weighted ? "multfile 2" : "multfile 1", "images"))
        return false;
    fprintf(file, "\tforme %d\n", writer->forme);
    int sigma = lens_sigma_cell(model, 0);
    if (!has_own_errors(writer))
        fprintf(file, "\t%s %.15g\n",
                write_prior(writer, "sigposArcsec", sigma, 1, "") ? "start_sigpos" : "sigposArcsec",
                value_at(writer, sigma));
    if (lens_forme_of(writer->forme).fluxes || lens_forme_of(writer->forme).areas)
        fprintf(file, "\tDmag %.15g\n\tsigamp %.15g\n", model->rules.flux_error,
                model->rules.area_error);
    if (model->tails > 0)
        fprintf(file, "\theavy_tails %.15g\n", model->tails);
    for (int i = 0; i < model->image_count; i++)
        write_image(writer, out.file, i);
    for (int i = 0; i < model->candidate_count; i++)
        write_candidate(writer, out.file, i);
    for (int i = 0; i < model->critic_count; i++) {
        const struct lens_critic *critic = &model->critics[i];
        fprintf(file, "\tcritic 1 %.15g %.15g %.15g %.15g %.15g\n", critic->x, critic->y,
                critic->angle, critic->reach,
                lens_row_redshift(model, writer->writing->parameters, model->family_count + i));
    }
    write_redshifts(writer);
    return atomic_file_commit(&out, writer->fault);
}

static void write_shape_noise(struct par_writer *writer)
{
    int cell = writer->model->first_cell[MODEL_SHAPE_NOISE], p = writer->model->drivers[cell];
    const struct lens_parameter *prior = p < 0 ? NULL : prior_of(writer, p);
    if (prior && prior->prior == PRIOR_GAUSSIAN) {
        fprintf(writer->file, "\tsigell %.15g %.15g\n", prior->a, prior->b);
        writer->written[p] = true;
    } else {
        fprintf(writer->file, "\tsigell %.15g\n", value_at(writer, cell));
    }
}

/* Those whose redshift is free are written with none. */
static bool write_galaxies(struct par_writer *writer, int count)
{
    const struct lens_galaxy *galaxies =
        LENS_ROW_OF(writer->model, MODEL_GALAXIES, struct lens_galaxy, 0);
    bool reduced = galaxies->response > 0, alike = true;
    struct atomic_file out;
    if (!open_catalogue(writer, &out, reduced ? "shears 1" : "arcletstat 7 3", "galaxies"))
        return false;
    write_shape_noise(writer);
    for (int i = 0, shared = -1; i < count; i++) {
        const struct lens_galaxy *g = &galaxies[i];
        int cell = cell_of(writer, MODEL_GALAXIES, i, GALAXY_Z),
            driver = writer->model->drivers[cell];
        if (driver >= 0 && shared < 0) {
            shared = driver;
            fprintf(writer->file, "\tz_arclet %.15g\n", value_at(writer, cell));
            write_prior(writer, "z_a_limit", cell, 1, "");
        }
        alike = alike && (g->response > 0) == reduced && g->count == 1;
        fprintf(out.file, "%d %.15g %.15g %.15g %.15g %.15g %.15g %.15g", i + 1, g->x, g->y, g->e1,
                g->e2, driver >= 0 ? 0 : fmax(g->z, 1e-9), g->var1, g->var2);
        fprintf(out.file, reduced ? " %.15g\n" : "\n", g->response);
    }
    if (alike)
        return atomic_file_commit(&out, writer->fault);
    atomic_file_discard(&out);
    return fail(writer->fault, FAULT_UNSUPPORTED,
                "a file's galaxies are single, and all of one kind");
}

static bool write_magnifications(struct par_writer *writer, int count)
{
    struct atomic_file out;
    if (!open_catalogue(writer, &out, "magnifications 1", "magnifications"))
        return false;
    for (int i = 0; i < count; i++) {
        const struct lens_candle *c =
            LENS_ROW_OF(writer->model, MODEL_MAGNIFICATIONS, struct lens_candle, i);
        fprintf(out.file, "%d %.15g %.15g %.15g %.15g %.15g\n", i + 1, c->x, c->y, c->z,
                c->magnification, c->error);
    }
    return atomic_file_commit(&out, writer->fault);
}

static bool write_dispersions(struct par_writer *writer, int count)
{
    struct atomic_file out;
    if (!open_catalogue(writer, &out, "dispersions 1", "dispersions"))
        return false;
    for (int i = 0; i < count; i++) {
        const struct lens_dispersion *d =
            LENS_ROW_OF(writer->model, MODEL_DISPERSIONS, struct lens_dispersion, i);
        struct lens_halo halo =
            lens_row_halo(writer->model, writer->writing->parameters, (int)d->halo);
        writing_halo_label(out.file, writer->writing, (int)d->halo);
        fprintf(out.file, " %.15g %.15g %.15g %.15g %.15g %.15g\n", halo.x, halo.y, d->dispersion,
                d->error, d->aperture, d->scatter);
    }
    return atomic_file_commit(&out, writer->fault);
}

bool write_data(struct par_writer *writer)
{
    const struct lens_rows *tables = writer->writing->cluster->model.tables;
    int galaxies = tables[MODEL_GALAXIES].count, dispersions = tables[MODEL_DISPERSIONS].count;
    int magnifications = tables[MODEL_MAGNIFICATIONS].count;
    fputs("image\n", writer->file);
    bool ok = (writer->model->image_count == 0 || write_images(writer)) &&
              (!galaxies || write_galaxies(writer, galaxies)) &&
              (!magnifications || write_magnifications(writer, magnifications)) &&
              (!dispersions || write_dispersions(writer, dispersions));
    fputs("\tend\n", writer->file);
    return ok;
}
