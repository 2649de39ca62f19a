#include "proto/model_codec.h"

#include "proto/reader.h"

#include <sodium.h>

static const char *const prior_names[] = {"uniform", "gaussian", NULL};

void proto_put_parameters(struct proto_writer *writer, const struct lens_model *model, bool units)
{
    proto_put_array(writer, "parameters");
    for (int p = 0; p < model->parameter_count; p++) {
        const struct lens_parameter *parameter = &model->parameters[p];
        proto_put_map(writer, NULL);
        proto_put_text(writer, "name", parameter->name);
        if (units)
            proto_put_text(writer, "unit", lens_binding_unit(model, lens_model_binding(model, p)));
        proto_put_text(writer, "prior", prior_names[parameter->prior == PRIOR_GAUSSIAN]);
        proto_put_number(writer, "a", parameter->a);
        proto_put_number(writer, "b", parameter->b);
        proto_put_end(writer);
    }
    proto_put_end(writer);
}

bool proto_model_encode(const struct lens_model *model, struct proto_writer *writer)
{
    proto_writer_start(writer);
    proto_put_number(writer, "z_lens", model->z_lens);
    proto_put_bool(writer, "weighted", model->weighted);
    for (int table = 0; table < MODEL_TABLES; table++)
        if (lens_schema_of(table)->version == 1 || model->tables[table].count > 0)
            proto_put_bytes(writer, lens_schema_of(table)->name, model->tables[table].values,
                            sizeof(double) * model->tables[table].count *
                                lens_model_columns(table));
    proto_put_parameters(writer, model, false);
    return proto_writer_finish(writer);
}

static bool read_table(struct proto_reader *reader, struct lens_model *model, int table)
{
    struct proto_frame bytes = {0};
    size_t row_bytes = lens_model_columns(table) * sizeof(double);
    proto_get_bytes(reader, lens_schema_of(table)->name, &bytes);
    if (!reader->ok)
        return false;
    if (bytes.size % row_bytes)
        return fail(reader->fault, FAULT_MALFORMED, "%s has %zu bytes, which is no multiple of %zu",
                    lens_schema_of(table)->name, bytes.size, row_bytes);
    return lens_model_append(model, table, bytes.data, (int)(bytes.size / row_bytes)) ||
           fail_memory(reader->fault);
}

static bool read_parameter(struct proto_reader reader, struct lens_model *model)
{
    struct lens_parameter parameter = {0};
    int gaussian = 0;
    proto_require(&reader, "a");
    proto_require(&reader, "b");
    proto_get_text(&reader, "name", parameter.name, sizeof parameter.name);
    proto_get_choice(&reader, "prior", prior_names, &gaussian);
    proto_get_number(&reader, "a", &parameter.a);
    proto_get_number(&reader, "b", &parameter.b);
    parameter.prior = gaussian ? PRIOR_GAUSSIAN : PRIOR_UNIFORM;
    if (!reader.ok)
        return fail_within(reader.fault, "parameters[%d]", model->parameter_count);
    return lens_model_add_parameter(model, &parameter) || fail_memory(reader.fault);
}

bool proto_model_decode(struct lens_model *model, struct proto_frame frame, struct fault *fault)
{
    struct proto_reader reader;
    msgpack_object_array parameters = {0};
    proto_reader_open(&reader, frame, fault);
    proto_require(&reader, "z_lens");
    proto_get_number(&reader, "z_lens", &model->z_lens);
    proto_get_bool(&reader, "weighted", &model->weighted);
    proto_get_array(&reader, "parameters", LENS_MAX_PARAMETERS, &parameters);
    bool ok = reader.ok;
    for (int table = 0; ok && table < MODEL_TABLES; table++)
        ok = read_table(&reader, model, table);
    for (size_t p = 0; ok && p < parameters.size; p++)
        ok = read_parameter(proto_reader_element(&reader, "parameters", &parameters, p), model);
    proto_reader_close(&reader);
    return ok || fail_within(fault, "%s", "model");
}

void proto_model_hash(struct proto_frame frame, char hash[PROTO_HASH_BYTES])
{
    unsigned char digest[PROTO_HASH_BYTES / 2];
    crypto_generichash(digest, sizeof digest, frame.data, frame.size, NULL, 0);
    sodium_bin2hex(hash, PROTO_HASH_BYTES, digest, sizeof digest);
}
