/* Reads a MessagePack map from an untrusted peer.
 *
 * The getters leave their output alone if the key is absent or nil. The first failure is recorded
 * in the reader's fault and later calls do nothing, so a caller checks `ok` once, at the end.
 */
#ifndef PROTO_READER_H
#define PROTO_READER_H

#include "base/fault.h"
#include "proto/protocol.h"

#include <msgpack.h>

struct proto_reader {
    msgpack_zone *zone; /* NULL in a reader of a nested map */
    msgpack_object map; /* its strings point into the frame, which must outlive the reader */
    struct fault *fault;
    bool ok;
};

/* Close the reader whether or not this succeeds. */
bool proto_reader_open(struct proto_reader *reader, struct proto_frame frame, struct fault *fault);
void proto_reader_close(struct proto_reader *reader);

/* A reader of element `index` of an array of maps. */
struct proto_reader proto_reader_element(const struct proto_reader *parent, const char *key,
                                         const msgpack_object_array *array, size_t index);

const msgpack_object *proto_find(struct proto_reader *reader, const char *key);
void proto_require(struct proto_reader *reader, const char *key);

void proto_get_bool(struct proto_reader *reader, const char *key, bool *out);
void proto_get_id(struct proto_reader *reader, const char *key, uint64_t *out);
void proto_get_int(struct proto_reader *reader, const char *key, int least, int most, int *out);
void proto_get_number(struct proto_reader *reader, const char *key, double *out);
void proto_get_choice(struct proto_reader *reader, const char *key, const char *const *names,
                      int *out);
void proto_get_bytes(struct proto_reader *reader, const char *key, struct proto_frame *out);
void proto_get_array(struct proto_reader *reader, const char *key, int most,
                     msgpack_object_array *out);

/* Cut to fit, and made printable UTF-8. */
void proto_get_text(struct proto_reader *reader, const char *key, char *out, size_t size);

/* Each returns how many it read: 0 if the key is absent. */
int proto_get_numbers(struct proto_reader *reader, const char *key, int least, int most,
                      double *out);
int proto_get_pair(struct proto_reader *reader, const char *key, int *first, int *second);

#endif
