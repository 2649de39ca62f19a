/* Writes bayes.dat, whose columns LENSTOOL reads by their places. */
#include "client/lenstool/cluster.h"

#include "client/lenstool/write/atomic_file.h"

struct written_column {
    int parameter;
    int order[3];      /* of its kind, its row, and its place in that */
    const char *image; /* whose copy of sigma it is; NULL for the parameter itself */
};

/* LENSTOOL keeps a shear in the place of the ellipticity, and a Sersic amount in that of v_disp. */
static int place_in_halo(const struct lens_model *model, const struct lens_binding *binding)
{
    static const int places[MODEL_HALO_COLUMNS] = {
        [HALO_X] = 0,     [HALO_Y] = 1,     [HALO_ELLIPTICITY] = 2,
        [HALO_ANGLE] = 3, [HALO_CORE] = 4,  [HALO_V_DISP] = 5,
        [HALO_GAMMA] = 6, [HALO_KAPPA] = 7, [HALO_CONCENTRATION] = 7,
        [HALO_CUT] = 8,   [HALO_M200] = 9};
    const struct lens_halo *halo = lens_model_row(model, MODEL_HALOS, (int)binding->row);
    int kind = lens_kind_of(halo->profile), column = (int)binding->column;
    return places[kind == LENS_KIND_shear && column == HALO_GAMMA   ? HALO_ELLIPTICITY
                  : kind == LENS_KIND_sersic && column == HALO_M200 ? HALO_V_DISP
                                                                    : column];
}

/* Halos, cosmology, redshifts, potfiles, errors, and then what only we have. */
static struct written_column column_of(const struct lens_model *model, int parameter)
{
    const struct lens_binding *binding = lens_model_binding(model, parameter);
    int row = (int)binding->row, column = (int)binding->column;
    switch ((int)binding->table) {
    case MODEL_HALOS:
        return (struct written_column){parameter, {0, row, place_in_halo(model, binding)}};
    case MODEL_COSMOLOGY:
        return (struct written_column){parameter, {column == COSMO_H0 ? 7 : 1, 0, column}};
    case MODEL_FAMILIES:
    case MODEL_CRITICS:
        return (struct written_column){parameter, {2}};
    case MODEL_GALAXIES:
        return (struct written_column){parameter, {3}};
    case MODEL_GROUPS:
        return (struct written_column){parameter, {4, row, column == GROUP_CUT ? -1 : column}};
    default:
        return (struct written_column){parameter,
                                       {binding->table == MODEL_IMAGES        ? 5
                                        : binding->table == MODEL_SHAPE_NOISE ? 6
                                                                              : 7}};
    }
}

static int compare_columns(const void *a, const void *b)
{
    const struct written_column *first = a, *second = b;
    for (int i = 0; i < 3; i++)
        if (first->order[i] != second->order[i])
            return first->order[i] - second->order[i];
    return first->parameter - second->parameter;
}

/* LENSTOOL has a column of a free sigma for each image. Returns their number. */
static int list_columns(const struct cluster *cluster, struct written_column *columns)
{
    const struct lens_model *model = &cluster->model;
    int count = 0;
    for (int p = 0; p < model->parameter_count; p++)
        columns[count++] = column_of(model, p);
    for (int i = 0, copies = 0; i < model->tables[MODEL_BINDINGS].count; i++) {
        const struct lens_binding *binding = lens_model_row(model, MODEL_BINDINGS, i);
        int parameter = (int)binding->parameter;
        if (binding->table == MODEL_IMAGES && binding != lens_model_binding(model, parameter) &&
            strcmp(model->parameters[parameter].name, "SigposArcsec") == 0)
            columns[count++] = (struct written_column){
                parameter, {5, ++copies}, cluster->labels[(int)binding->row].id};
    }
    qsort(columns, (size_t)count, sizeof *columns, compare_columns);
    return count;
}

static void write_names(FILE *file, const struct lens_model *model,
                        const struct written_column *columns, int count)
{
    fputs("#Nsample\n#ln(Lhood)\n", file);
    for (const struct written_column *column = columns; column < columns + count; column++) {
        const char *unit = lens_binding_unit(model, lens_model_binding(model, column->parameter));
        if (column->image)
            fprintf(file, "#SigposArsec %s (arcsec)\n", column->image);
        else
            fprintf(file, *unit ? "#%s (%s)\n" : "#%s%s\n",
                    model->parameters[column->parameter].name, unit);
    }
    fputs("#Chi2\n", file);
}

bool bayes_write(const struct cluster *cluster, const char *path, const struct samples *samples,
                 const double *log_likelihoods, struct fault *fault)
{
    const struct lens_model *model = &cluster->model;
    struct written_column *columns =
        calloc((size_t)model->tables[MODEL_BINDINGS].count + 1, sizeof *columns);
    struct atomic_file out;
    if (!(columns || fail_memory(fault)) || !atomic_file_open(&out, path, fault)) {
        free(columns);
        return false;
    }
    int count = list_columns(cluster, columns);
    write_names(out.file, model, columns, count);
    for (int row = 0; row < samples->rows; row++) {
        fprintf(out.file, "%d %.6f", row + 1, log_likelihoods[row]);
        for (int i = 0; i < count; i++)
            fprintf(
                out.file, " %.12g",
                samples->parameters[(size_t)row * model->parameter_count + columns[i].parameter]);
        fprintf(out.file, " %.6f\n", samples->chi2[row]);
    }
    free(columns);
    return atomic_file_commit(&out, fault);
}
