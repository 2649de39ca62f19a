/* Reads bayes.dat: named columns in # lines, then one sample a row. */
#include "client/lenstool/cluster.h"

#include "base/text.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { COLUMN_SKIPPED = -1, COLUMN_CHI2 = -2, COLUMN_UNKNOWN = -3 };
enum { MAX_COLUMNS = 2 * LENS_MAX_PARAMETERS + LENS_MAX_IMAGES };

struct chain {
    const struct cluster *cluster;
    struct text text;
    int columns[MAX_COLUMNS]; /* the parameter in each, or one of the above */
    int column_count;
    bool named[LENS_MAX_PARAMETERS];
    int stranger_line; /* of the first name that is not the model's */
    char stranger[LENS_NAME_BYTES];
    struct par_list parameters, chi2;
};

/* Lower case, with no spaces and no unit. */
static void plain_name(const char *name, char plain[LENS_NAME_BYTES])
{
    size_t length = 0;
    for (; *name && *name != '(' && length + 1 < LENS_NAME_BYTES; name++)
        if (!isspace((unsigned char)*name))
            plain[length++] = (char)tolower((unsigned char)*name);
    plain[length] = '\0';
    if (length > 3 && strcmp(plain + length - 3, ":rs") == 0) /* an NFW halo's scale radius */
        plain[length - 1] = 'c';
    if (length > 5 && strcmp(plain + length - 5, ":r200") == 0)
        memcpy(plain + length - 3, "cut", 3);
    if (length > 10 && strcmp(plain + length - 10, "rcut_slope") == 0)
        memcpy(plain + length - 10, "slope", 6);
    if (length > 11 && strcmp(plain + length - 11, "sigma_slope") == 0)
        memcpy(plain + length - 11, "vdslope", 8);
    if (strncmp(plain, "sigposar", 8) == 0) /* LENSTOOL has a SigposArsec for each image */
        plain[8] = '\0';
}

static int redshift_parameter(const struct cluster *cluster, const char *id)
{
    int family = cluster_find_family(cluster, id);
    for (int i = 0; i < cluster->model.tables[MODEL_BINDINGS].count; i++) {
        const struct lens_binding *binding = lens_model_row(&cluster->model, MODEL_BINDINGS, i);
        if (binding->table == MODEL_FAMILIES && binding->row == family)
            return (int)binding->parameter;
    }
    return COLUMN_UNKNOWN;
}

static int identify(const struct cluster *cluster, const char *name)
{
    static const char redshift[] = "redshiftof";
    char plain[LENS_NAME_BYTES], other[LENS_NAME_BYTES];
    plain_name(name, plain);
    if (strcmp(plain, "chi2") == 0)
        return COLUMN_CHI2;
    if (strcmp(plain, "nsample") == 0 || strcmp(plain, "ln") == 0 || strcmp(plain, "evidence") == 0)
        return COLUMN_SKIPPED;
    if (strcasestr(name, "(kpc)"))
        return COLUMN_UNKNOWN;
    for (int p = 0; p < cluster->model.parameter_count; p++) {
        plain_name(cluster->model.parameters[p].name, other);
        if (strcmp(plain, other) == 0)
            return p;
    }
    const struct lens_cosmology *cosmology = lens_model_row(&cluster->model, MODEL_COSMOLOGY, 0);
    if (strcmp(plain, "omegax") == 0 && cosmology->flat != 0) /* it follows omegaM */
        return COLUMN_SKIPPED;
    if (strncmp(plain, redshift, sizeof redshift - 1) == 0)
        return redshift_parameter(cluster, plain + sizeof redshift - 1);
    return COLUMN_UNKNOWN;
}

/* A line that names nothing is a remark, unless the rows turn out to have a column for it. */
static void read_name(struct chain *chain, const char *name)
{
    int column = identify(chain->cluster, name);
    if (column >= 0 && chain->named[column]) /* the first has the prior */
        column = COLUMN_SKIPPED;
    if (column >= 0)
        chain->named[column] = true;
    if (column != COLUMN_UNKNOWN && chain->column_count < MAX_COLUMNS) {
        chain->columns[chain->column_count++] = column;
    } else if (!chain->stranger_line && chain->column_count > 0) {
        chain->stranger_line = chain->text.line;
        snprintf(chain->stranger, sizeof chain->stranger, "%s", name);
    }
}

static bool check_columns(const struct chain *chain, struct fault *fault)
{
    const struct lens_model *model = &chain->cluster->model;
    for (int wanted = COLUMN_CHI2; wanted < model->parameter_count; wanted++) {
        int found = 0;
        for (int i = 0; i < chain->column_count; i++)
            found += chain->columns[i] == wanted;
        if (wanted != COLUMN_SKIPPED && found == 0)
            return fail(fault, FAULT_INVALID, "no # line above names the column '%s'",
                        wanted < 0 ? "Chi2" : model->parameters[wanted].name);
    }
    return true;
}

static bool read_sample(struct chain *chain, char *line, struct fault *fault)
{
    size_t width = (size_t)lens_max(chain->cluster->model.parameter_count, 1);
    if (chain->chi2.count == 0 && !check_columns(chain, fault))
        return false;
    double *parameters = par_list_add(&chain->parameters, width * sizeof(double));
    double *chi2 = par_list_add(&chain->chi2, sizeof(double));
    if (!parameters || !chi2)
        return fail_memory(fault);
    int count = 0;
    for (const char *word; (word = text_next_word(&line)); count++) {
        int column = count < chain->column_count ? chain->columns[count] : COLUMN_SKIPPED;
        if (column != COLUMN_SKIPPED &&
            !text_number(word, column < 0 ? "Chi2" : chain->cluster->model.parameters[column].name,
                         column < 0 ? chi2 : &parameters[column], fault))
            return false;
    }
    if (count > chain->column_count && chain->stranger_line) {
        chain->text.line = chain->stranger_line;
        return fail(fault, FAULT_INVALID, "the column '%s' is not a free parameter of the model",
                    chain->stranger);
    }
    return count == chain->column_count ||
           fail(fault, FAULT_INVALID, "%d columns, but %d are named", count, chain->column_count);
}

bool bayes_read(const struct cluster *cluster, const char *path, struct samples *samples,
                struct fault *fault)
{
    struct chain chain = {.cluster = cluster};
    bool ok = text_open(&chain.text, path, 4 * (size_t)CLUSTER_MAX_FILE, fault);
    for (char *line; ok && (line = text_next_line(&chain.text));)
        if (line[0] != '#')
            ok = read_sample(&chain, text_without_remark(line), fault) ||
                 text_blame(&chain.text, fault);
        else if (chain.chi2.count == 0)
            read_name(&chain, line + 1);
    text_close(&chain.text);
    if (ok && chain.chi2.count > 0) {
        *samples = (struct samples){chain.parameters.items, chain.chi2.items, chain.chi2.count};
        return true;
    }
    free(chain.parameters.items);
    free(chain.chi2.items);
    return ok && fail(fault, FAULT_INVALID, "%s: there are no samples", path);
}
