#include "client/lenstool/cluster.h"

#include "base/text.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void cluster_clear(struct cluster *cluster)
{
    lens_model_clear(&cluster->model);
    free(cluster->labels);
    cluster->labels = NULL;
}

void cluster_warn(const struct cluster_options *options, const char *format, ...)
{
    char message[1024];
    va_list arguments;
    va_start(arguments, format);
    text_format_printable(message, sizeof message, format, arguments);
    va_end(arguments);
    if (options->warn)
        options->warn(options->user, message);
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

int cluster_find_family(const struct cluster *cluster, const char *id)
{
    char name[CLUSTER_ID_BYTES];
    cluster_family_name(id, name);
    /* "43" is not an image of family 4 when that family's images are "4.1" and "4.2". */
    int found = -1;
    for (int i = 0; i < cluster->model.tables[MODEL_IMAGES].count; i++) {
        const struct image_label *label = &cluster->labels[i];
        const struct lens_image *image = lens_model_row(&cluster->model, MODEL_IMAGES, i);
        if (strcasecmp(label->family, id) == 0)
            return (int)image->family;
        if (strcasecmp(label->family, name) == 0 && strlen(label->id) == strlen(id))
            found = (int)image->family;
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
    return lens_parameter_check(&parameter, fault) &&
           (lens_model_add_parameter(&cluster->model, &parameter) || fail_memory(fault));
}

bool cluster_bind_last(struct cluster *cluster, int table, int row, int column, struct fault *fault)
{
    struct lens_binding binding = {cluster->model.parameter_count - 1, table, row, column};
    return lens_model_append(&cluster->model, MODEL_BINDINGS, &binding, 1) || fail_memory(fault);
}
