#include "client/lenstool/read/families.h"

#include "client/lenstool/read/assembly.h"
#include "client/lenstool/read/candidates.h"
#include "client/lenstool/read/constraints.h"

#include <stdio.h>

struct family {
    char name[CLUSTER_ID_BYTES];
    const struct catalogue_row *first, *rows[LENS_MAX_FAMILY];
    int size;
    double z;       /* 0 while unknown */
    int limit_line; /* of its z_m_limit */
    bool freed;     /* by the input, even if a best.par then fixes it */
    int parameter;  /* -1 if its redshift is fixed */
    int index;      /* in the model, or -1 */
    int candidates;
};

struct candidate {
    const struct catalogue_row *row;
    int family;
};

struct grouping {
    struct cluster *cluster;
    const struct par *input, *best;
    struct catalogue catalogue;
    struct par_list families, candidates;
    double z_front;
    struct fault *fault;
};

#define row_fail(grouping, row, code, ...)                                                         \
    par_fail(&(grouping)->catalogue, (row)->line, (grouping)->fault, code, __VA_ARGS__)

static struct family *family_at(const struct grouping *grouping, int index)
{
    return (struct family *)grouping->families.items + index;
}

static bool take_redshift(const struct grouping *grouping, struct family *family,
                          const struct catalogue_row *row)
{
    double z = isnan(row->z) ? 0 : row->z;
    if (z < 0 || z == 99 || z == 999 || z == 9999 || lens_within(z, 99.9, 100)) {
        par_warn(&grouping->catalogue, row->line,
                 "the redshift %g is taken to mean that it is unknown", z);
        z = 0;
    }
    if (family->z == 0)
        family->z = z;
    if (z == 0 || z == family->z)
        return true;
    if (fabs(z - family->z) > 0.01 * family->z)
        return row_fail(grouping, row, FAULT_INVALID,
                        "image %s has redshift %g, but its family %s has %g", row->id, z,
                        family->name, family->z);
    par_warn(&grouping->catalogue, row->line, "image %s takes its family's redshift, %g", row->id,
             family->z);
    return true;
}

/* -1 if there is none yet. */
static int family_of_id(const struct grouping *grouping, const char *id)
{
    char name[CLUSTER_ID_BYTES];
    cluster_family_name(id, name);
    int at = grouping->families.count - 1;
    while (at >= 0 && (strcmp(family_at(grouping, at)->name, name) != 0 ||
                       strlen(family_at(grouping, at)->first->id) != strlen(id)))
        at--;
    return at;
}

static bool place_row(struct grouping *grouping, const struct catalogue_row *row)
{
    char name[CLUSTER_ID_BYTES];
    cluster_family_name(row->id, name);
    int at = family_of_id(grouping, row->id);
    if (at < 0) {
        at = grouping->families.count;
        if (at == LENS_MAX_EFFICIENCIES)
            return row_fail(grouping, row, FAULT_LIMIT, "more than %d families", at);
        if (!par_list_add(&grouping->families, sizeof(struct family)))
            return fail_memory(grouping->fault);
        memcpy(family_at(grouping, at)->name, name, sizeof name);
        family_at(grouping, at)->first = row;
        family_at(grouping, at)->parameter = family_at(grouping, at)->index = -1;
    }
    struct family *family = family_at(grouping, at);
    if (family->size == LENS_MAX_FAMILY)
        return row_fail(grouping, row, FAULT_LIMIT, "family %s has more than %d images", name,
                        LENS_MAX_FAMILY);
    family->rows[family->size++] = row;
    return take_redshift(grouping, family, row);
}

/* The first of a family of candidates stands for its source, and so adds nothing either. */
static bool place_candidate(struct grouping *grouping, const struct catalogue_row *row)
{
    char plain[CLUSTER_ID_BYTES];
    int at = family_of_id(grouping, row->id);
    if (at < 0 && candidates_unmark(row->id, plain))
        at = family_of_id(grouping, plain);
    if (at < 0)
        return place_row(grouping, row);
    struct candidate *candidate = par_list_add(&grouping->candidates, sizeof *candidate);
    if (!candidate)
        return fail_memory(grouping->fault);
    *candidate = (struct candidate){row, at};
    family_at(grouping, at)->candidates++;
    return take_redshift(grouping, family_at(grouping, at), row);
}

/* The image of another family that has this one's name, as 1.1 has that of 1.10 and 1.11. */
static const struct catalogue_row *find_namesake(const struct grouping *grouping,
                                                 const struct family *family)
{
    int at = family->size > 1 ? family_of_id(grouping, family->name) : -1;
    const struct family *other = at >= 0 ? family_at(grouping, at) : family;
    for (int i = 0; other != family && i < other->size; i++)
        if (strcmp(other->rows[i]->id, family->name) == 0)
            return other->rows[i];
    return NULL;
}

static void warn_of_strays(const struct grouping *grouping, const struct family *family)
{
    char plain[CLUSTER_ID_BYTES];
    const struct catalogue_row *row = family->first;
    const struct catalogue_row *namesake = find_namesake(grouping, family);
    int at = candidates_unmark(row->id, plain) ? family_of_id(grouping, plain) : -1;
    if (at >= 0 && family_at(grouping, at) != family)
        par_warn(
            &grouping->catalogue, row->line,
            "image %s is fitted as a source apart from family %s: did you mean %s? To predict it "
            "without fitting it, add 'candidates %s' to the image section",
            row->id, family_at(grouping, at)->name, plain, row->id);
    else if (namesake)
        par_warn(&grouping->catalogue, row->line,
                 "image %s is of a family %s, apart from image %s on line %d, since a family's ids "
                 "differ in "
                 "their last character only: if they are one source, name them as in 1a to 1k",
                 row->id, family->name, namesake->id, namesake->line);
    else if (family->size == 1 && !family->candidates)
        par_warn(
            &grouping->catalogue, row->line,
            "image %s is a family by itself, and so is charged for any other image of its source "
            "(a family's ids differ in their last character only)",
            row->id);
}

/* A whole family may have one id. */
static void warn_of_repeats(const struct grouping *grouping, const struct family *family)
{
    bool alike = true;
    for (int i = 0; i < family->size; i++)
        alike = alike && strcmp(family->rows[i]->id, family->first->id) == 0;
    for (int i = 0; i < family->size; i++)
        for (int j = 0; j < i; j++) {
            const struct catalogue_row *row = family->rows[i], *earlier = family->rows[j];
            bool same_place = hypot(row->x - earlier->x, row->y - earlier->y) < 1e-3;
            if (!same_place && (alike || strcmp(row->id, earlier->id) != 0))
                continue;
            par_warn(&grouping->catalogue, row->line,
                     "image %s has the %s of that on line %d, and both count", row->id,
                     same_place ? "position" : "id", earlier->line);
            break;
        }
}

static struct family *find_family(const struct grouping *grouping, const char *id)
{
    struct family *found = NULL;
    for (int f = 0; f < grouping->families.count; f++) {
        struct family *family = family_at(grouping, f);
        int match = cluster_id_matches(id, family->name, family->first->id);
        if (match == MATCHES_FAMILY)
            return family;
        found = match ? family : found;
    }
    return found;
}

/* A best.par records every redshift, to three decimals, and its input may have been corrected. */
static void fix_redshift(const struct grouping *grouping, const struct par *par,
                         struct family *family, struct prior prior)
{
    if (par == grouping->best && !family->freed && family->z > 0 &&
        fabs(prior.a - family->z) > 1e-3) {
        par_warn(par, prior.line,
                 "family %s keeps the input's redshift, %g, since that does not free it: this "
                 "model was fitted with %g",
                 family->name, family->z, prior.a);
        return;
    }
    if (par == grouping->input && family->z > 0 && fabs(prior.a / family->z - 1) > 0.01)
        par_warn(par, prior.line,
                 "this fixes family %s at redshift %g, in place of the catalogue's %g",
                 family->name, prior.a, family->z);
    family->z = prior.a;
}

static bool apply_limit(struct grouping *grouping, const struct par *par,
                        const struct par_redshift *limit)
{
    struct cluster *cluster = grouping->cluster;
    struct prior prior = assembly_prior(par, limit->prior);
    const struct family *leader = NULL;
    const char *id = limit->ids;
    for (int i = 0; i < limit->id_count; i++, id += strlen(id) + 1) {
        struct family *family = find_family(grouping, id);
        if (!family) {
            if (limit->id_count > 1 || constraints_find_critic(grouping->input, id) < 0)
                par_warn(par, prior.line, "%s names %s, which is not in the catalogue",
                         limit->only_value ? "family_redshift" : "z_m_limit", id);
            continue;
        }
        if (!limit->only_value && family->limit_line && family->limit_line != prior.line)
            return fail(grouping->fault, FAULT_INVALID,
                        "family %s has a z_m_limit on line %d already", family->name,
                        family->limit_line);
        family->limit_line = limit->only_value ? family->limit_line : prior.line;
        family->freed = family->freed || (prior.kind != 0 && par == grouping->input);
        if (prior.kind == 0)
            fix_redshift(grouping, par, family, prior);
        if (prior.kind == 0 || grouping->best) /* a best.par has fixed the model */
            continue;
        if (!leader) {
            char name[LENS_NAME_BYTES];
            snprintf(name, sizeof name, "Redshift of %s", family->name);
            if (!cluster_add_parameter(cluster, name, prior, 1, grouping->fault))
                return false;
            leader = family;
        }
        family->z = leader->z > 0                 ? leader->z
                    : prior.kind == PRIOR_UNIFORM ? (prior.a + prior.b) / 2
                                                  : prior.a;
        family->parameter = cluster->model.parameter_count - 1;
    }
    return true;
}

static bool apply_limits(struct grouping *grouping, const struct par *par)
{
    const struct par_redshift *limits = par->redshifts.items;
    for (int f = 0; f < grouping->families.count; f++)
        family_at(grouping, f)->limit_line = 0;
    for (int i = 0; i < par->redshifts.count; i++)
        if (!apply_limit(grouping, par, &limits[i]))
            return par_blame(par, limits[i].prior.line, grouping->fault);
    return true;
}

static void add_label(struct cluster *cluster, const struct family *family,
                      const struct catalogue_row *row)
{
    struct image_label *label = &cluster->labels[cluster_label_count(cluster)];
    text_printable(label->id, sizeof label->id, row->id, strlen(row->id));
    text_printable(label->family, sizeof label->family, family->name, strlen(family->name));
}

static bool add_candidates(const struct grouping *grouping)
{
    const struct candidate *candidates = grouping->candidates.items;
    for (int i = 0; i < grouping->candidates.count; i++) {
        const struct catalogue_row *row = candidates[i].row;
        const struct family *family = family_at(grouping, candidates[i].family);
        if (family->index < 0)
            continue;
        add_label(grouping->cluster, family, row);
        if (!lens_model_append(&grouping->cluster->model, MODEL_CANDIDATES,
                               &(struct lens_candidate){family->index, row->x, row->y}, 1))
            return fail_memory(grouping->fault);
    }
    return true;
}

static bool add_family(struct grouping *grouping, struct family *family)
{
    struct cluster *cluster = grouping->cluster;
    struct lens_model *model = &cluster->model;
    int index = model->tables[MODEL_FAMILIES].count;
    if (!family->candidates && candidates_have(grouping->input, family->first->id))
        return row_fail(grouping, family->first, FAULT_INVALID, "the candidate %s is of no family",
                        family->first->id);
    if (family->z == 0)
        return row_fail(grouping, family->first, FAULT_INVALID,
                        "family %s has no redshift: give one here, or a z_m_limit%s", family->name,
                        grouping->best ? " with prior 0 in the best model" : "");
    if (family->parameter < 0 && family->z > LENS_MAX_REDSHIFT)
        return row_fail(grouping, family->first, FAULT_INVALID,
                        "family %s has redshift %g, which is impossibly far", family->name,
                        family->z);
    if (family->parameter < 0 && family->z <= grouping->z_front) {
        par_warn(
            &grouping->catalogue, family->first->line,
            "family %s has redshift %g, which is in front of the lens at %g: it is left out, and "
            "adds nothing",
            family->name, family->z, grouping->z_front);
        return true;
    }
    warn_of_repeats(grouping, family);
    warn_of_strays(grouping, family);
    family->index = index;
    struct lens_binding binding = {family->parameter, MODEL_FAMILIES, index, 0};
    if (!lens_model_append(model, MODEL_FAMILIES, &family->z, 1) ||
        !lens_model_append(model, MODEL_BINDINGS, &binding, family->parameter >= 0))
        return fail_memory(grouping->fault);
    for (int i = 0; i < family->size; i++) {
        const struct catalogue_row *row = family->rows[i];
        add_label(cluster, family, row);
        if (!constraints_add_image(cluster, grouping->input, grouping->best, &grouping->catalogue,
                                   row, index, grouping->fault))
            return false;
    }
    return true;
}

static bool group_rows(struct grouping *grouping)
{
    const struct catalogue_row *rows = grouping->catalogue.rows.items;
    struct cluster *cluster = grouping->cluster;
    cluster->labels = calloc(grouping->catalogue.rows.count, sizeof(struct image_label));
    if (!cluster->labels)
        return fail_memory(grouping->fault);
    int count = grouping->catalogue.rows.count;
    for (int i = 0; i < count; i++)
        if (!*rows[i].id || strlen(rows[i].id) >= CLUSTER_ID_BYTES)
            return row_fail(grouping, &rows[i], FAULT_LIMIT, "an id has from 1 to %d bytes",
                            CLUSTER_ID_BYTES - 1);
    if (!candidates_check(grouping->input, &grouping->catalogue, grouping->fault))
        return false;
    for (int i = 0; i < count; i++)
        if (!candidates_have(grouping->input, rows[i].id) && !place_row(grouping, &rows[i]))
            return false;
    for (int i = 0; i < count; i++)
        if (candidates_have(grouping->input, rows[i].id) && !place_candidate(grouping, &rows[i]))
            return false;
    if (!apply_limits(grouping, grouping->input) ||
        (grouping->best && !apply_limits(grouping, grouping->best)))
        return false;
    for (int f = 0; f < grouping->families.count; f++)
        if (!add_family(grouping, family_at(grouping, f)))
            return false;
    return cluster->model.tables[MODEL_IMAGES].count > 0 ||
           row_fail(grouping, rows, FAULT_INVALID, "every family is in front of the lens at %g",
                    grouping->z_front);
}

/* Regions seldom have redshifts, so they take those of the catalogue that they stand in for. */
static void borrow_redshifts(struct catalogue *regions, const struct par *input,
                             struct catalogue_format format)
{
    struct catalogue own = {0};
    struct fault unused;
    struct catalogue_row *rows = regions->rows.items;
    int borrowed = 0;
    format.options = &(struct cluster_options){0};
    bool ok = catalogue_read_named(&own, input, input->images, format, &unused);
    for (int i = 0; ok && i < regions->rows.count; i++)
        for (int j = 0; isnan(rows[i].z) && j < own.rows.count; j++) {
            const struct catalogue_row *other = (struct catalogue_row *)own.rows.items + j;
            if (other->z > 0 && strcmp(other->id, rows[i].id) == 0) {
                rows[i].z = other->z;
                borrowed++;
            }
        }
    if (borrowed)
        par_warn(regions, rows->line,
                 "%d regions have no redshift, and take that of their id in %s", borrowed,
                 own.text.path);
    catalogue_close(&own);
}

bool families_read(struct cluster *cluster, const struct par *input, const struct par *best,
                   struct fault *fault)
{
    const char *named = input->options->images;
    struct catalogue_format format = {input->images.mode == 2 ? OF_WEIGHTED_IMAGES : OF_IMAGES,
                                      false, cluster->reference, input->options};
    struct grouping grouping = {cluster, input, best, .z_front = cluster_front(cluster),
                                .fault = fault};
    bool ok = named
                  ? catalogue_read(&grouping.catalogue, named, format, fault)
                  : catalogue_read_named(&grouping.catalogue, input, input->images, format, fault);
    if (ok && named && input->images.line && grouping.catalogue.table.of_regions)
        borrow_redshifts(&grouping.catalogue, input, format);
    ok = ok && group_rows(&grouping) && add_candidates(&grouping) &&
         constraints_finish(cluster, input, best, grouping.z_front, fault);
    catalogue_close(&grouping.catalogue);
    free(grouping.families.items);
    free(grouping.candidates.items);
    return ok;
}
