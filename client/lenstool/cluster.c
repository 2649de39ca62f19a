#include "client/lenstool/cluster.h"

#include "base/text.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

enum { MOST_ALIKE = 12 };

struct identity {
    dev_t device;
    ino_t inode;
    char *path;
};

void cluster_clear(struct cluster *cluster)
{
    lens_model_clear(&cluster->model);
    free(cluster->labels);
    free(cluster->halo_labels.items);
    free(cluster->prior_scales.items);
    cluster->labels = NULL;
    for (int i = 0; i < cluster->inputs.count; i++)
        free(((struct identity *)cluster->inputs.items)[i].path);
    free(cluster->inputs.items);
    cluster->halo_labels = cluster->prior_scales = cluster->inputs = (struct par_list){0};
}

void cluster_warn(const struct cluster_options *options, const char *format, ...)
{
    char message[1024];
    va_list arguments;
    va_start(arguments, format);
    text_format_printable(message, sizeof message, format, arguments);
    va_end(arguments);
    struct tally *tally = options->tally;
    for (size_t i = 0; tally && i < sizeof tally->kinds / sizeof *tally->kinds; i++) {
        if (tally->kinds[i].format && tally->kinds[i].format != format)
            continue;
        tally->kinds[i].format = format;
        if (++tally->kinds[i].count <= MOST_ALIKE)
            break;
        memcpy(tally->kinds[i].last, message, sizeof message);
        return;
    }
    if (options->warn)
        options->warn(options->user, message);
}

void cluster_warn_of_rest(const struct cluster_options *options)
{
    struct cluster_options plain = {.warn = options->warn, .user = options->user};
    const struct tally *tally = options->tally;
    for (size_t i = 0; i < sizeof tally->kinds / sizeof *tally->kinds; i++)
        if (tally->kinds[i].count > MOST_ALIKE)
            cluster_warn(&plain, "%s (the last of %d such warnings)", tally->kinds[i].last,
                         tally->kinds[i].count);
}

void cluster_note_input(const struct cluster_options *options, const char *path)
{
    struct stat status;
    struct identity *identity = options->inputs && stat(path, &status) == 0
                                    ? par_list_add(options->inputs, sizeof *identity)
                                    : NULL;
    if (identity)
        *identity = (struct identity){status.st_dev, status.st_ino, realpath(path, NULL)};
}

const char *cluster_input(const struct cluster *cluster, int index)
{
    const struct identity *inputs = cluster->inputs.items;
    if (index < 0 || index >= cluster->inputs.count)
        return NULL;
    return inputs[index].path ? inputs[index].path : "?";
}

bool cluster_has_input(const struct cluster *cluster, const char *path)
{
    const struct identity *inputs = cluster->inputs.items;
    struct stat status;
    for (int i = stat(path, &status) == 0 ? cluster->inputs.count : 0; i-- > 0;)
        if (inputs[i].device == status.st_dev && inputs[i].inode == status.st_ino)
            return true;
    return false;
}

bool cluster_add_halo_label(struct cluster *cluster, const char *label, struct fault *fault)
{
    char *kept = par_list_add(&cluster->halo_labels, CLUSTER_ID_BYTES);
    if (kept && label)
        text_printable(kept, CLUSTER_ID_BYTES, label, strlen(label));
    return kept || fail_memory(fault);
}

const char *cluster_halo_label(const struct cluster *cluster, int halo)
{
    const char(*labels)[CLUSTER_ID_BYTES] = cluster->halo_labels.items;
    return halo < cluster->halo_labels.count ? labels[halo] : "";
}

double cluster_front(const struct cluster *cluster)
{
    double z = cluster->model.z_lens;
    for (int h = 0; h < cluster->model.tables[MODEL_LENS_REDSHIFTS].count; h++)
        z = fmin(z, lens_model_halo_redshift(&cluster->model, h));
    return z;
}

void cluster_family_name(const char *id, char name[CLUSTER_ID_BYTES])
{
    size_t length = strlen(id), last = length > 0 ? length - 1 : 0;
    while (last > 0 && (id[last] & 0xc0) == 0x80)
        last--;
    if (last > 0) /* an id of one character is its own family */
        length = last > 1 && id[last - 1] == '.' ? last - 1 : last;
    snprintf(name, CLUSTER_ID_BYTES, "%.*s", (int)length, id);
}

bool cluster_same_family(const char *id, const char *other)
{
    char names[2][CLUSTER_ID_BYTES];
    cluster_family_name(id, names[0]);
    cluster_family_name(other, names[1]);
    return strlen(id) == strlen(other) && strcmp(names[0], names[1]) == 0;
}

/* "43" is not an image of family 4 when that family's images are "4.1" and "4.2". */
int cluster_id_matches(const char *id, const char *family, const char *image)
{
    char name[CLUSTER_ID_BYTES];
    cluster_family_name(id, name);
    if (strcasecmp(family, id) == 0)
        return MATCHES_FAMILY;
    return strcasecmp(family, name) == 0 && strlen(image) == strlen(id) ? MATCHES_IMAGE
                                                                        : MATCHES_NOT;
}

int cluster_find_family(const struct cluster *cluster, const char *id)
{
    int found = -1;
    for (int i = 0; i < cluster->model.tables[MODEL_IMAGES].count; i++) {
        const struct lens_image *image = lens_model_row(&cluster->model, MODEL_IMAGES, i);
        int match = cluster_id_matches(id, cluster->labels[i].family, cluster->labels[i].id);
        if (match == MATCHES_FAMILY)
            return (int)image->family;
        found = match ? (int)image->family : found;
    }
    return found;
}

bool cluster_add_parameter(struct cluster *cluster, const char *name, struct prior prior,
                           double scale, struct fault *fault)
{
    struct lens_parameter parameter = {
        .prior = prior.kind, .a = prior.a * scale, .b = prior.b * scale};
    text_printable(parameter.name, sizeof parameter.name, name, strlen(name));
    if (cluster->model.parameter_count == LENS_MAX_PARAMETERS)
        return fail(fault, FAULT_LIMIT, "more than %d parameters are free", LENS_MAX_PARAMETERS);
    double *kept = par_list_add(&cluster->prior_scales, sizeof *kept);
    if (!kept)
        return fail_memory(fault);
    *kept = scale;
    return lens_parameter_check(&parameter, fault) &&
           (lens_model_add_parameter(&cluster->model, &parameter) || fail_memory(fault));
}

bool cluster_bind_last(struct cluster *cluster, int table, int row, int column, struct fault *fault)
{
    struct lens_binding binding = {cluster->model.parameter_count - 1, table, row, column};
    return lens_model_append(&cluster->model, MODEL_BINDINGS, &binding, 1) || fail_memory(fault);
}
