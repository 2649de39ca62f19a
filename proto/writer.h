/* Writes a MessagePack map without knowing the sizes in advance. Inside an array, `key` is NULL.
 * Running out of memory is noticed once, by proto_writer_finish().
 */
#ifndef PROTO_WRITER_H
#define PROTO_WRITER_H

#include "proto/protocol.h"

#include <stdbool.h>
#include <stdint.h>

enum { PROTO_WRITER_DEPTH = 6 };

struct proto_writer {
    char *data;
    size_t size, capacity;
    bool failed;
    int depth;
    struct {
        size_t at;
        uint32_t count;
    } open[PROTO_WRITER_DEPTH];
};

void proto_writer_start(struct proto_writer *writer);

/* Starts the header of a request or a reply: `kind` is "op" or "type". */
void proto_writer_start_message(struct proto_writer *writer, int version, uint64_t id,
                                const char *kind, const char *name);
bool proto_writer_finish(struct proto_writer *writer);
void proto_writer_free(struct proto_writer *writer);

void proto_put_map(struct proto_writer *writer, const char *key);
void proto_put_array(struct proto_writer *writer, const char *key);
void proto_put_end(struct proto_writer *writer);

void proto_put_bool(struct proto_writer *writer, const char *key, bool value);
void proto_put_int(struct proto_writer *writer, const char *key, int64_t value);
void proto_put_number(struct proto_writer *writer, const char *key, double value);
void proto_put_text(struct proto_writer *writer, const char *key, const char *value);
void proto_put_bytes(struct proto_writer *writer, const char *key, const void *data, size_t size);
void proto_put_numbers(struct proto_writer *writer, const char *key, const double *values,
                       int count);
void proto_put_pair(struct proto_writer *writer, const char *key, int first, int second);

#endif
