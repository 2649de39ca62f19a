#include "proto/writer.h"

#include <assert.h>
#include <msgpack.h>
#include <stdlib.h>
#include <string.h>

static int append(void *context, const char *data, size_t size)
{
    struct proto_writer *writer = context;
    if (!writer->failed && writer->size + size > writer->capacity) {
        size_t capacity = 2 * writer->capacity + size + 256;
        char *grown = realloc(writer->data, capacity);
        writer->failed = !grown;
        if (grown) {
            writer->data = grown;
            writer->capacity = capacity;
        }
    }
    if (!writer->failed && size > 0) {
        memcpy(writer->data + writer->size, data, size);
        writer->size += size;
    }
    return 0;
}

static void pack_text(msgpack_packer *packer, const char *text)
{
    msgpack_pack_str(packer, strlen(text));
    msgpack_pack_str_body(packer, text, strlen(text));
}

/* Counts one more item in the open container, and writes its key. */
static msgpack_packer item(struct proto_writer *writer, const char *key)
{
    msgpack_packer packer = {writer, append};
    if (writer->depth > 0)
        writer->open[writer->depth - 1].count++;
    if (key)
        pack_text(&packer, key);
    return packer;
}

/* The 32-bit form of a container's header, whose count is filled in at its end. */
static void open_container(struct proto_writer *writer, const char *key, const char *header)
{
    assert(writer->depth < PROTO_WRITER_DEPTH);
    item(writer, key);
    writer->open[writer->depth].at = writer->size;
    writer->open[writer->depth++].count = 0;
    append(writer, header, 5);
}

void proto_put_map(struct proto_writer *writer, const char *key)
{
    open_container(writer, key, "\xdf\0\0\0\0");
}

void proto_put_array(struct proto_writer *writer, const char *key)
{
    open_container(writer, key, "\xdd\0\0\0\0");
}

void proto_put_end(struct proto_writer *writer)
{
    assert(writer->depth > 0);
    writer->depth--;
    uint32_t count = __builtin_bswap32(writer->open[writer->depth].count);
    if (!writer->failed)
        memcpy(writer->data + writer->open[writer->depth].at + 1, &count, sizeof count);
}

void proto_writer_start(struct proto_writer *writer)
{
    *writer = (struct proto_writer){0};
    proto_put_map(writer, NULL);
}

void proto_writer_start_message(struct proto_writer *writer, int version, uint64_t id,
                                const char *kind, const char *name)
{
    proto_writer_start(writer);
    proto_put_int(writer, "version", version);
    msgpack_packer packer = item(writer, "id");
    msgpack_pack_uint64(&packer, id);
    proto_put_text(writer, kind, name);
}

bool proto_writer_finish(struct proto_writer *writer)
{
    while (writer->depth > 0)
        proto_put_end(writer);
    return !writer->failed;
}

void proto_writer_free(struct proto_writer *writer)
{
    free(writer->data);
    *writer = (struct proto_writer){0};
}

void proto_put_bool(struct proto_writer *writer, const char *key, bool value)
{
    msgpack_packer packer = item(writer, key);
    (value ? msgpack_pack_true : msgpack_pack_false)(&packer);
}

void proto_put_int(struct proto_writer *writer, const char *key, int64_t value)
{
    msgpack_packer packer = item(writer, key);
    msgpack_pack_int64(&packer, value);
}

void proto_put_number(struct proto_writer *writer, const char *key, double value)
{
    msgpack_packer packer = item(writer, key);
    msgpack_pack_double(&packer, value);
}

void proto_put_text(struct proto_writer *writer, const char *key, const char *value)
{
    msgpack_packer packer = item(writer, key);
    pack_text(&packer, value);
}

void proto_put_bytes(struct proto_writer *writer, const char *key, const void *data, size_t size)
{
    msgpack_packer packer = item(writer, key);
    msgpack_pack_bin(&packer, size);
    msgpack_pack_bin_body(&packer, data, size);
}

void proto_put_numbers(struct proto_writer *writer, const char *key, const double *values,
                       int count)
{
    proto_put_array(writer, key);
    for (int i = 0; i < count; i++)
        proto_put_number(writer, NULL, values[i]);
    proto_put_end(writer);
}

void proto_put_pair(struct proto_writer *writer, const char *key, int first, int second)
{
    proto_put_array(writer, key);
    proto_put_int(writer, NULL, first);
    proto_put_int(writer, NULL, second);
    proto_put_end(writer);
}
