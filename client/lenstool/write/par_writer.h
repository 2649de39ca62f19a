/* What the parts of a whole model's parameter file are written with. */
#ifndef CLIENT_LENSTOOL_WRITE_PAR_WRITER_H
#define CLIENT_LENSTOOL_WRITE_PAR_WRITER_H

#include "client/lenstool/write/atomic_file.h"
#include "client/lenstool/write/writers.h"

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

static inline int cell_of(const struct par_writer *writer, int table, int row, int column)
{
    return writer->model->first_cell[table] + row * lens_model_columns(table) + column;
}

static inline double value_at(const struct par_writer *writer, int cell)
{
    return lens_cell(writer->model, writer->writing->parameters, cell);
}

static inline const struct lens_parameter *prior_of(const struct par_writer *writer, int parameter)
{
    const struct lens_parameter *priors = writer->writing->priors;
    return &(priors ? priors : writer->writing->cluster->model.parameters)[parameter];
}

/* "kind a b", and then the end of the line. False if the cell is fixed. */
static inline bool write_prior(struct par_writer *writer, const char *key, int cell, double scale,
                               const char *step)
{
    int p = writer->model->drivers[cell];
    if (p < 0)
        return false;
    const struct lens_parameter *prior = prior_of(writer, p);
    fprintf(writer->file, "%s%s %d %.15g %.15g%s\n", *key ? "\t" : "", key, prior->prior,
            prior->a * scale, prior->b * scale, step);
    writer->written[p] = true;
    return true;
}

/* Also names it in the parameter file, after `key`. */
static inline bool open_catalogue(struct par_writer *writer, struct atomic_file *out,
                                  const char *key, const char *suffix)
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

/* The image section, and its catalogues. */
bool write_data(struct par_writer *writer);

#endif
