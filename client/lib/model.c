/* Models: read from files, built in code, or restored from bytes; then sealed and never changed. */
#include "client/lib/internal.h"

#include "base/text.h"
#include "proto/model_codec.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

static void describe(lensd_model *model)
{
    const struct cluster *cluster = &model->cluster;
    const struct lens_model *core = &cluster->model;
    lensd_model_parts *parts = &model->parts;
    *parts = (lensd_model_parts){.size = sizeof *parts,
                                 .parameters = model->parameters,
                                 .parameter_count = core->parameter_count,
                                 .forme = cluster->forme,
                                 .z_lens = core->z_lens,
                                 .has_reference = cluster->reference.known,
                                 .ra = cluster->reference.ra,
                                 .dec = cluster->reference.dec,
                                 .planes = model->resident->plane_count,
                                 .z_front = model->resident->planes[0].z,
                                 .degrees_of_freedom =
                                     cluster_degrees_of_freedom(cluster, model->resident),
                                 .unread_priors = cluster->unread_priors};
    memcpy(parts->field, cluster->field, sizeof parts->field);
    for (int table = 0; table < LENSD_TABLES; table++) {
        parts->tables[table] = core->tables[table].values;
        parts->rows[table] = core->tables[table].count;
    }
    for (int table = 0; table < LENSD_MORE_TABLES; table++) {
        parts->more_tables[table] = core->tables[LENSD_TABLES + table].values;
        parts->more_rows[table] = core->tables[LENSD_TABLES + table].count;
    }
    for (int p = 0; p < core->parameter_count; p++) {
        const struct lens_parameter *parameter = &core->parameters[p];
        const struct lens_binding *binding = lens_model_binding(core, p);
        const double *row = lens_model_row(core, (int)binding->table, (int)binding->row);
        model->stated[p] = row[(int)binding->column];
        model->parameters[p] = (lensd_parameter){parameter->name,  lens_binding_unit(core, binding),
                                                 parameter->prior, parameter->a,
                                                 parameter->b,     model->stated[p]};
    }
}

/* Images built in code are named 1a, 1b, ... as far as the alphabet goes. */
static bool name_images(struct cluster *cluster, const struct lens_resident *resident)
{
    cluster->labels = calloc((size_t)cluster_label_count(cluster) + 1, sizeof *cluster->labels);
    for (int i = 0; cluster->labels && i < resident->image_count; i++) {
        int family = (int)resident->images[i].family;
        snprintf(cluster->labels[i].family, CLUSTER_ID_BYTES, "%d", family + 1);
        snprintf(cluster->labels[i].id, CLUSTER_ID_BYTES, "%d%c", family + 1,
                 'a' + (i - resident->family_begin[family]) % 26);
    }
    for (int i = 0; cluster->labels && i < resident->candidate_count; i++) {
        struct image_label *label = &cluster->labels[resident->image_count + i];
        *label =
            cluster->labels[resident->family_begin[(int)lens_candidate_at(resident, i)->family]];
        snprintf(label->id, CLUSTER_ID_BYTES, "%.20s%c*", label->family, 'a' + i % 26);
    }
    return cluster->labels;
}

static bool seal(lensd_model *model, struct fault *fault)
{
    struct cluster *cluster = &model->cluster;
    model->resident = lens_resident_new(&cluster->model, fault);
    if (!model->resident)
        return false;
    size_t count = (size_t)cluster->model.parameter_count + 1;
    model->parameters = calloc(count, sizeof *model->parameters);
    model->stated = calloc(count, sizeof *model->stated);
    if (!model->parameters || !model->stated ||
        !proto_model_encode(&cluster->model, &model->encoded) ||
        (!cluster->labels && !name_images(cluster, model->resident)))
        return fail_memory(fault);
    proto_model_hash((struct proto_frame){model->encoded.data, model->encoded.size}, model->hash);
    describe(model);
    return true;
}

/* Fills a new model with `fill`, and seals it. */
static lensd_model *make(bool (*fill)(struct cluster *, const void *, const void *, struct fault *),
                         const void *first, const void *second, lensd_error *error)
{
    struct fault fault;
    lensd_model *model = calloc(1, sizeof *model);
    if (model ? fill(&model->cluster, first, second, &fault) && seal(model, &fault)
              : fail_memory(&fault))
        return model;
    lensd_model_destroy(model);
    export_fault(&fault, error);
    return NULL;
}

static bool fill_from_file(struct cluster *cluster, const void *path, const void *given,
                           struct fault *fault)
{
    lensd_read_options options;
    if (!import_options(&options, sizeof options, given, fault))
        return false;
    struct cluster_options reading = {options.best,
                                      options.images,
                                      options.sigma,
                                      options.halos_only,
                                      options.warn,
                                      options.user,
                                      .candidates = options.candidates,
                                      .columns = options.columns,
                                      .z_lens = options.z_lens};
    char inside[PATH_MAX];
    struct stat status;
    if (stat(path, &status) != 0 || !S_ISDIR(status.st_mode))
        return cluster_read(cluster, path, &reading, fault);
    snprintf(inside, sizeof inside, "%s/" LENSD_FOLDER_MODEL, (const char *)path);
    if (stat(inside, &status) != 0)
        return fail(fault, FAULT_FILE,
                    "%s is a directory with no " LENSD_FOLDER_MODEL ": name a parameter file. An "
                    "earlier release's fit gets one when lensd-fit resumes it with --overwrite",
                    (const char *)path);
    return cluster_read(cluster, inside, &reading, fault);
}

lensd_model *lensd_model_read(const char *path, const lensd_read_options *options,
                              lensd_error *error)
{
    return make(fill_from_file, path, options, error);
}

static bool take_labels(struct cluster *cluster, const lensd_model_parts *parts,
                        struct fault *fault)
{
    for (int h = 0; parts->halo_labels && h < parts->rows[LENSD_HALOS]; h++)
        if (!cluster_add_halo_label(cluster, parts->halo_labels[h], fault))
            return false;
    if (!parts->image_ids)
        return true;
    cluster->labels = calloc((size_t)cluster_label_count(cluster) + 1, sizeof *cluster->labels);
    for (int i = 0; cluster->labels && i < cluster_label_count(cluster); i++) {
        struct image_label *label = &cluster->labels[i];
        text_printable(label->id, sizeof label->id, parts->image_ids[i],
                       strlen(parts->image_ids[i]));
        cluster_family_name(label->id, label->family);
    }
    return cluster->labels || fail_memory(fault);
}

/* A forme that needs rules gets LENSTOOL's defaults. */
static bool take_more_tables(struct cluster *cluster, const lensd_model_parts *parts,
                             struct fault *fault)
{
    bool ok = true;
    for (int table = 0; ok && table < LENSD_MORE_TABLES; table++)
        ok = lens_model_append(&cluster->model, LENSD_TABLES + table, parts->more_tables[table],
                               parts->more_rows[table]);
    for (int i = 0; ok && i < parts->later_count; i++) {
        int table = LENSD_TABLES + LENSD_MORE_TABLES + i;
        if (table >= MODEL_TABLES && parts->later_rows[i] > 0)
            return fail(fault, FAULT_UNSUPPORTED, "table %d needs a later lensd", table);
        ok =
            table >= MODEL_TABLES ||
            lens_model_append(&cluster->model, table, parts->later_tables[i], parts->later_rows[i]);
    }
    if (ok && parts->more_rows[LENSD_RULES] == 0 &&
        lens_forme_needs_rules(lens_forme_of(parts->forme)))
        ok = lens_model_append(&cluster->model, MODEL_RULES,
                               &(struct lens_rules){parts->forme, 0.1, 0.2}, 1);
    return ok || fail_memory(fault);
}

static bool fill_from_parts(struct cluster *cluster, const void *given, const void *unused,
                            struct fault *fault)
{
    (void)unused;
    lensd_model_parts parts;
    if (!import_options(&parts, sizeof parts, given, fault))
        return false;
    cluster->model.z_lens = parts.z_lens;
    cluster->model.weighted = lens_forme_of(parts.forme).by_magnification;
    cluster->forme = parts.forme;
    cluster->reference = (struct sky_point){parts.has_reference, parts.ra, parts.dec};
    memcpy(cluster->field, parts.field, sizeof parts.field);
    for (int table = 0; table < LENSD_TABLES; table++)
        if (!lens_model_append(&cluster->model, table, parts.tables[table], parts.rows[table]))
            return fail_memory(fault);
    for (int p = 0; p < parts.parameter_count; p++) {
        const lensd_parameter *parameter = &parts.parameters[p];
        const char *name = parameter->name ? parameter->name : "";
        struct prior prior = {parameter->prior, parameter->a, parameter->b, 0};
        if (!cluster_add_parameter(cluster, name, prior, 1, fault))
            return fail_within(fault, "parameter '%s'", name);
    }
    return take_more_tables(cluster, &parts, fault) && take_labels(cluster, &parts, fault);
}

lensd_model *lensd_model_new(const lensd_model_parts *parts, lensd_error *error)
{
    return make(fill_from_parts, parts, NULL, error);
}

void *lensd_model_save(const lensd_model *model, size_t *size, lensd_error *error)
{
    const struct cluster *cluster = &model->cluster;
    struct proto_writer out;
    proto_writer_start(&out);
    proto_put_bytes(&out, "model", model->encoded.data, model->encoded.size);
    proto_put_int(&out, "forme", cluster->forme);
    proto_put_numbers(&out, "field", cluster->field, 4);
    if (cluster->reference.known)
        proto_put_numbers(&out, "reference",
                          (double[]){cluster->reference.ra, cluster->reference.dec}, 2);
    proto_put_int(&out, "unread_priors", cluster->unread_priors);
    proto_put_bytes(&out, "halo_labels", cluster->halo_labels.items,
                    (size_t)cluster->halo_labels.count * CLUSTER_ID_BYTES);
    proto_put_array(&out, "images");
    for (int i = 0; i < cluster_label_count(cluster); i++) {
        proto_put_map(&out, NULL);
        proto_put_text(&out, "id", cluster->labels[i].id);
        proto_put_text(&out, "family", cluster->labels[i].family);
        proto_put_end(&out);
    }
    if (proto_writer_finish(&out)) {
        *size = out.size;
        return out.data;
    }
    proto_writer_free(&out);
    export_fault(&(struct fault){FAULT_MEMORY, "out of memory"}, error);
    return NULL;
}

static bool read_labels(struct cluster *cluster, struct proto_reader *reader)
{
    msgpack_object_array images = {0};
    struct proto_frame halos = {0};
    proto_get_bytes(reader, "halo_labels", &halos);
    proto_get_int(reader, "unread_priors", 0, INT_MAX / 2, &cluster->unread_priors);
    for (size_t at = 0; reader->ok && at + CLUSTER_ID_BYTES <= halos.size; at += CLUSTER_ID_BYTES) {
        char label[CLUSTER_ID_BYTES] = "";
        memcpy(label, (const char *)halos.data + at, sizeof label - 1);
        reader->ok = cluster_add_halo_label(cluster, label, reader->fault);
    }
    proto_get_array(reader, "images", LENS_MAX_IMAGES + LENS_MAX_MEASURED, &images);
    if (!reader->ok || (int)images.size != cluster_label_count(cluster))
        return reader->ok;
    cluster->labels = calloc((size_t)images.size + 1, sizeof *cluster->labels);
    for (size_t i = 0; cluster->labels && i < images.size; i++) {
        struct proto_reader image = proto_reader_element(reader, "images", &images, i);
        proto_get_text(&image, "id", cluster->labels[i].id, CLUSTER_ID_BYTES);
        proto_get_text(&image, "family", cluster->labels[i].family, CLUSTER_ID_BYTES);
        if (!image.ok)
            return false;
    }
    return cluster->labels || fail_memory(reader->fault);
}

static bool fill_from_bytes(struct cluster *cluster, const void *bytes, const void *size,
                            struct fault *fault)
{
    struct proto_reader reader;
    struct proto_frame core = {0};
    double reference[2] = {0};
    proto_reader_open(&reader, (struct proto_frame){bytes, *(const size_t *)size}, fault);
    proto_get_bytes(&reader, "model", &core);
    proto_get_int(&reader, "forme", INT_MIN, INT_MAX, &cluster->forme);
    proto_get_numbers(&reader, "field", 4, 4, cluster->field);
    bool known = proto_get_numbers(&reader, "reference", 2, 2, reference);
    cluster->reference = (struct sky_point){known, reference[0], reference[1]};
    bool ok = reader.ok && proto_model_decode(&cluster->model, core, fault) &&
              read_labels(cluster, &reader);
    proto_reader_close(&reader);
    return ok;
}

lensd_model *lensd_model_restore(const void *bytes, size_t size, lensd_error *error)
{
    return make(fill_from_bytes, bytes, &size, error);
}

void lensd_model_destroy(lensd_model *model)
{
    if (!model)
        return;
    cluster_clear(&model->cluster);
    lens_resident_destroy(model->resident);
    proto_writer_free(&model->encoded);
    free(model->parameters);
    free(model->stated);
    free(model);
}

const lensd_model_parts *lensd_model_describe(const lensd_model *model)
{
    return &model->parts;
}

const char *lensd_model_hash(const lensd_model *model)
{
    return model->hash;
}

int lensd_model_residual_count(const lensd_model *model)
{
    return model->resident->residual_count;
}

const char *lensd_model_image_id(const lensd_model *model, int image)
{
    return lens_is_index(image, cluster_label_count(&model->cluster))
               ? model->cluster.labels[image].id
               : NULL;
}

const char *lensd_model_family_name(const lensd_model *model, int image)
{
    return lensd_model_image_id(model, image) ? model->cluster.labels[image].family : NULL;
}

const char *lensd_model_halo_label(const lensd_model *model, int halo)
{
    return lens_is_index(halo, model->resident->halo_count)
               ? cluster_halo_label(&model->cluster, halo)
               : NULL;
}

int lensd_model_has_input(const lensd_model *model, const char *path)
{
    return cluster_has_input(&model->cluster, path);
}

const char *lensd_model_input(const lensd_model *model, int index)
{
    return cluster_input(&model->cluster, index);
}

double lensd_model_kpc_per_arcsec(const lensd_model *model, const double *parameters)
{
    struct lens_cosmology cosmology = lens_row_cosmology(model->resident, parameters);
    return lens_kpc_per_arcsec(&cosmology, model->resident->z_lens);
}

int lensd_model_halos(const lensd_model *model, const double *parameters, lensd_halo *halos,
                      lensd_error *error)
{
    struct fault fault;
    bool ok = lens_resident_halos(model->resident, parameters, (struct lens_halo *)halos, &fault);
    return ok ? LENSD_OK : export_fault(&fault, error);
}

int lensd_model_efficiency(const lensd_model *model, const double *parameters, double z,
                           double *efficiency, lensd_error *error)
{
    struct fault fault;
    double z_lens = model->resident->z_lens;
    *efficiency = lens_row_efficiency_at(model->resident, parameters, z);
    if (z_lens == 0)
        fail(&fault, FAULT_INVALID, "the model gives no z_lens");
    else if (model->resident->plane_count > 1)
        fail(&fault, FAULT_UNSUPPORTED, "the model has %d lens planes, and so no one efficiency",
             model->resident->plane_count);
    else if (*efficiency == 0)
        fail(&fault, FAULT_INVALID, "a source at redshift %g is not behind the lens at %g", z,
             z_lens);
    else
        return LENSD_OK;
    return export_fault(&fault, error);
}
