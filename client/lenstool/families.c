#include "client/lenstool/families.h"

#include "client/lenstool/catalogue.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define DEFAULT_SIGMA 0.2

struct family {
    char name[CLUSTER_ID_BYTES];
    const struct catalogue_row *first;
    int size;
    double z;       /* 0 while unknown */
    int limit_line; /* of its z_m_limit */
    bool free;
};

struct grouping {
    struct cluster *cluster;
    const struct par *input;
    struct catalogue catalogue;
    struct par_list families;
    int *family_of_row;
};

#define row_fail(grouping, row, fault, code, ...)                                                  \
    par_fail(&(grouping)->catalogue, (row)->line, fault, code, __VA_ARGS__)

static struct family *family_at(const struct grouping *grouping, int index)
{
    return (struct family *)grouping->families.items + index;
}

static double *redshift_of(const struct grouping *grouping, int family)
{
    return lens_model_row(&grouping->cluster->model, MODEL_FAMILIES, family);
}

static bool take_redshift(const struct grouping *grouping, struct family *family,
                          const struct catalogue_row *row, struct fault *fault)
{
    if (family->z == 0)
        family->z = row->value;
    if (row->value == 0 || row->value == family->z)
        return true;
    if (fabs(row->value - family->z) > 0.01 * fabs(family->z))
        return row_fail(grouping, row, fault, FAULT_INVALID,
                        "image %s has redshift %g, but its family %s has %g", row->id, row->value,
                        family->name, family->z);
    cluster_warn(grouping->input->options, "%s:%d: image %s takes its family's redshift, %g",
                 grouping->catalogue.text.path, row->line, row->id, family->z);
    return true;
}

static bool place_row(struct grouping *grouping, int index, struct fault *fault)
{
    const struct catalogue_row *row =
        (struct catalogue_row *)grouping->catalogue.rows.items + index;
    char name[CLUSTER_ID_BYTES];
    if (strlen(row->id) >= CLUSTER_ID_BYTES)
        return row_fail(grouping, row, fault, FAULT_LIMIT, "an id has at most %d bytes",
                        CLUSTER_ID_BYTES - 1);
    cluster_family_name(row->id, name);
    int at = grouping->families.count - 1;
    while (at >= 0 && (strcmp(family_at(grouping, at)->name, name) != 0 ||
                       strlen(family_at(grouping, at)->first->id) != strlen(row->id)))
        at--;
    if (at < 0) {
        at = grouping->families.count;
        if (at == LENS_MAX_EFFICIENCIES)
            return row_fail(grouping, row, fault, FAULT_LIMIT, "more than %d families", at);
        if (!par_list_add(&grouping->families, sizeof(struct family)))
            return fail_memory(fault);
        memcpy(family_at(grouping, at)->name, name, sizeof name);
        family_at(grouping, at)->first = row;
    }
    grouping->family_of_row[index] = at;
    if (++family_at(grouping, at)->size > LENS_MAX_FAMILY)
        return row_fail(grouping, row, fault, FAULT_LIMIT, "family %s has more than %d images",
                        name, LENS_MAX_FAMILY);
    return take_redshift(grouping, family_at(grouping, at), row, fault);
}

static bool add_image(struct grouping *grouping, const struct catalogue_row *row, int family,
                      struct fault *fault)
{
    const struct par *input = grouping->input;
    struct cluster *cluster = grouping->cluster;
    struct lens_image image = {family, row->x, row->y, input->options->sigma};
    if (image.sigma == 0 && cluster->forme == -10) {
        image.sigma = sqrt(row->a * row->b);
        if (!(image.sigma > 0))
            return row_fail(grouping, row, fault, FAULT_INVALID, "forme -10 needs a and b above 0");
    } else if (image.sigma == 0) {
        image.sigma = input->sigma.line ? input->sigma.value : DEFAULT_SIGMA;
        if (!(image.sigma > 0))
            return par_fail(input, input->sigma.line, fault, FAULT_INVALID,
                            "sigposArcsec is %g, but must be above 0", image.sigma);
    }
    struct image_label *label = &cluster->labels[cluster->model.tables[MODEL_IMAGES].count];
    const char *name = family_at(grouping, family)->name;
    text_printable(label->id, sizeof label->id, row->id, strlen(row->id));
    text_printable(label->family, sizeof label->family, name, strlen(name));
    return lens_model_append(&cluster->model, MODEL_IMAGES, &image, 1) || fail_memory(fault);
}

static bool group_rows(struct grouping *grouping, struct fault *fault)
{
    const struct catalogue_row *rows = grouping->catalogue.rows.items;
    int count = grouping->catalogue.rows.count;
    grouping->family_of_row = calloc(count, sizeof(int));
    grouping->cluster->labels = calloc(count, sizeof(struct image_label));
    if (!grouping->family_of_row || !grouping->cluster->labels)
        return fail_memory(fault);
    for (int i = 0; i < count; i++)
        if (!place_row(grouping, i, fault))
            return false;
    for (int f = 0; f < grouping->families.count; f++) {
        const struct family *family = family_at(grouping, f);
        if (!lens_model_append(&grouping->cluster->model, MODEL_FAMILIES, &family->z, 1))
            return fail_memory(fault);
        if (family->size == 1)
            cluster_warn(
                grouping->input->options,
                "%s:%d: image %s is a family by itself, and constrains nothing (a family's "
                "ids differ in their last character only)",
                grouping->catalogue.text.path, family->first->line, family->first->id);
        for (int i = (int)(family->first - rows); i < count; i++)
            if (grouping->family_of_row[i] == f && !add_image(grouping, &rows[i], f, fault))
                return false;
    }
    return true;
}

/* `may_free` is false once a best.par has fixed the model. */
static bool apply_limit(struct grouping *grouping, const struct par *par,
                        const struct par_redshift *limit, bool may_free, struct fault *fault)
{
    struct cluster *cluster = grouping->cluster;
    struct prior prior = limit->prior;
    const char *id = limit->ids;
    double start = 0;
    for (int i = 0; i < limit->id_count; i++, id += strlen(id) + 1) {
        int f = cluster_find_family(cluster, id);
        if (f < 0) {
            cluster_warn(par->options, "%s:%d: z_m_limit names %s, which is not in the catalogue",
                         par->text.path, prior.line, id);
            continue;
        }
        struct family *family = family_at(grouping, f);
        if (family->limit_line && family->limit_line != prior.line)
            return fail(fault, FAULT_INVALID, "family %s has a z_m_limit on line %d already",
                        family->name, family->limit_line);
        family->limit_line = prior.line;
        if (prior.kind == 0)
            *redshift_of(grouping, f) = prior.a;
        if (prior.kind == 0 || !may_free)
            continue;
        if (start == 0) {
            char name[LENS_NAME_BYTES];
            snprintf(name, sizeof name, "Redshift of %s", family->name);
            if (!cluster_add_parameter(cluster, name, prior, 1, fault))
                return false;
            start = family->z > 0                 ? family->z
                    : prior.kind == PRIOR_UNIFORM ? (prior.a + prior.b) / 2
                                                  : prior.a;
        }
        family->free = true;
        *redshift_of(grouping, f) = start;
        if (!cluster_bind_last(cluster, MODEL_FAMILIES, f, 0, fault))
            return false;
    }
    return true;
}

static bool apply_limits(struct grouping *grouping, const struct par *par, bool may_free,
                         struct fault *fault)
{
    const struct par_redshift *limits = par->redshifts.items;
    for (int f = 0; f < grouping->families.count; f++)
        family_at(grouping, f)->limit_line = 0;
    for (int i = 0; i < par->redshifts.count; i++)
        if (!apply_limit(grouping, par, &limits[i], may_free, fault))
            return par_blame(par, limits[i].prior.line, fault);
    return true;
}

static bool check_redshifts(const struct grouping *grouping, bool from_best, struct fault *fault)
{
    double z_lens = grouping->cluster->model.z_lens;
    for (int f = 0; f < grouping->families.count; f++) {
        const struct family *family = family_at(grouping, f);
        double z = *redshift_of(grouping, f);
        if (z == 0)
            return row_fail(grouping, family->first, fault, FAULT_INVALID,
                            "family %s has no redshift: give one here, or a z_m_limit%s",
                            family->name, from_best ? " with prior 0 in the best model" : "");
        if (!family->free && !(z > z_lens && z <= LENS_MAX_REDSHIFT))
            return row_fail(grouping, family->first, fault, FAULT_INVALID,
                            "family %s has redshift %g, which is %s the lens at %g", family->name,
                            z, z > z_lens ? "impossibly far behind" : "in front of", z_lens);
    }
    return true;
}

bool families_read(struct cluster *cluster, const struct par *input, const struct par *best,
                   struct fault *fault)
{
    const struct catalogue_format format = {"id x y a b angle z mag", LENS_MAX_IMAGES, false,
                                            false};
    struct grouping grouping = {.cluster = cluster, .input = input};
    const char *named = input->options->images;
    bool ok = named ? catalogue_read(&grouping.catalogue, named, format, cluster->reference, fault)
                    : catalogue_read_named(&grouping.catalogue, input, input->images, format,
                                           cluster->reference, fault);
    ok = ok && group_rows(&grouping, fault) && apply_limits(&grouping, input, !best, fault) &&
         (!best || apply_limits(&grouping, best, false, fault)) &&
         check_redshifts(&grouping, best, fault);
    catalogue_close(&grouping.catalogue);
    free(grouping.families.items);
    free(grouping.family_of_row);
    return ok;
}
