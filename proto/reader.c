#include "proto/reader.h"

#include "base/text.h"

#include <limits.h>
#include <math.h>
#include <string.h>

enum { MAX_OBJECTS = 1 << 20 };

struct cursor {
    const uint8_t *at;
    uint64_t left;
};

static bool skip(struct cursor *cursor, uint64_t bytes)
{
    if (bytes > cursor->left)
        return false;
    cursor->at += bytes;
    cursor->left -= bytes;
    return true;
}

static bool read_length(struct cursor *cursor, int bytes, uint64_t *length)
{
    *length = 0;
    for (int i = 0; i < bytes && (uint64_t)i < cursor->left; i++)
        *length = *length << 8 | cursor->at[i];
    return skip(cursor, (uint64_t)bytes);
}

/* Steps over one object, but not over those inside it, which it counts. */
static bool skip_object(struct cursor *cursor, uint64_t *children)
{
    uint64_t type, length;
    *children = 0;
    if (!read_length(cursor, 1, &type) || type == 0xc1)
        return false;
    if (type >= 0x80 && type <= 0x9f)
        *children = (type & 15) * (type <= 0x8f ? 2 : 1);
    else if (type >= 0xa0 && type <= 0xbf)
        return skip(cursor, type & 31);
    else if (type >= 0xc4 && type <= 0xc6)
        return read_length(cursor, 1 << (type - 0xc4), &length) && skip(cursor, length);
    else if (type >= 0xc7 && type <= 0xc9)
        return read_length(cursor, 1 << (type - 0xc7), &length) && skip(cursor, length + 1);
    else if (type >= 0xca && type <= 0xd3)
        return skip(cursor, 1U << (type & 3));
    else if (type >= 0xd4 && type <= 0xd8)
        return skip(cursor, 1 + (1U << (type - 0xd4)));
    else if (type >= 0xd9 && type <= 0xdb)
        return read_length(cursor, 1 << (type - 0xd9), &length) && skip(cursor, length);
    else if (type >= 0xdc && type <= 0xdf) {
        if (!read_length(cursor, 2 << (type & 1), &length))
            return false;
        *children = length * (type >= 0xde ? 2 : 1);
    }
    return true;
}

/* msgpack-c allocates what an array declares, so five bytes can reserve a gigabyte. This proves
 * first that every declared object is there. */
static bool is_one_object(struct proto_frame frame)
{
    struct cursor cursor = {frame.data, frame.size};
    for (uint64_t pending = 1, seen = 0; pending > 0; pending--) {
        uint64_t children;
        if (++seen > MAX_OBJECTS || !skip_object(&cursor, &children))
            return false;
        pending += children;
    }
    return cursor.left == 0;
}

bool proto_reader_open(struct proto_reader *reader, struct proto_frame frame, struct fault *fault)
{
    *reader = (struct proto_reader){.fault = fault};
    if (!is_one_object(frame))
        return fail(fault, FAULT_MALFORMED, "the frame is not one complete MessagePack object");
    reader->zone = msgpack_zone_new(1000);
    if (!reader->zone)
        return fail_memory(fault);
    size_t offset = 0;
    if (msgpack_unpack(frame.data, frame.size, &offset, reader->zone, &reader->map) !=
        MSGPACK_UNPACK_SUCCESS)
        return fail(fault, FAULT_MALFORMED, "the MessagePack object is nested too deeply");
    reader->ok = reader->map.type == MSGPACK_OBJECT_MAP ||
                 fail(fault, FAULT_MALFORMED, "the MessagePack object is not a map");
    return reader->ok;
}

void proto_reader_close(struct proto_reader *reader)
{
    if (reader->zone)
        msgpack_zone_free(reader->zone);
    reader->zone = NULL;
}

static void refuse(struct proto_reader *reader, const char *key, const char *expected)
{
    reader->ok = fail(reader->fault, FAULT_INVALID, "%s must be %s", key, expected);
}

struct proto_reader proto_reader_element(const struct proto_reader *parent, const char *key,
                                         const msgpack_object_array *array, size_t index)
{
    struct proto_reader reader = {NULL, array->ptr[index], parent->fault, true};
    if (reader.map.type != MSGPACK_OBJECT_MAP)
        refuse(&reader, key, "an array of maps");
    return reader;
}

const msgpack_object *proto_find(struct proto_reader *reader, const char *key)
{
    const msgpack_object *found = NULL;
    size_t length = strlen(key);
    for (uint32_t i = 0; reader->ok && i < reader->map.via.map.size; i++) {
        const msgpack_object_kv *entry = &reader->map.via.map.ptr[i];
        if (entry->key.type != MSGPACK_OBJECT_STR || entry->key.via.str.size != length ||
            memcmp(entry->key.via.str.ptr, key, length) != 0)
            continue;
        if (found)
            reader->ok = fail(reader->fault, FAULT_MALFORMED, "%s is given twice", key);
        found = &entry->val;
    }
    return reader->ok && found && found->type != MSGPACK_OBJECT_NIL ? found : NULL;
}

void proto_require(struct proto_reader *reader, const char *key)
{
    if (!proto_find(reader, key) && reader->ok)
        reader->ok = fail(reader->fault, FAULT_MALFORMED, "%s is missing", key);
}

static const msgpack_object *find_typed(struct proto_reader *reader, const char *key,
                                        msgpack_object_type type, const char *expected)
{
    const msgpack_object *value = proto_find(reader, key);
    if (!value || value->type == type)
        return value;
    refuse(reader, key, expected);
    return NULL;
}

void proto_get_bool(struct proto_reader *reader, const char *key, bool *out)
{
    const msgpack_object *value = find_typed(reader, key, MSGPACK_OBJECT_BOOLEAN, "true or false");
    if (value)
        *out = value->via.boolean;
}

void proto_get_id(struct proto_reader *reader, const char *key, uint64_t *out)
{
    const msgpack_object *value =
        find_typed(reader, key, MSGPACK_OBJECT_POSITIVE_INTEGER, "an unsigned integer");
    if (value)
        *out = value->via.u64;
}

/* NaN for anything but a number. */
static double number_of(const msgpack_object *value)
{
    switch (value->type) {
    case MSGPACK_OBJECT_POSITIVE_INTEGER:
        return (double)value->via.u64;
    case MSGPACK_OBJECT_NEGATIVE_INTEGER:
        return (double)value->via.i64;
    case MSGPACK_OBJECT_FLOAT32:
    case MSGPACK_OBJECT_FLOAT64:
        return value->via.f64;
    default:
        return NAN;
    }
}

void proto_get_number(struct proto_reader *reader, const char *key, double *out)
{
    const msgpack_object *value = proto_find(reader, key);
    if (value && !isfinite(number_of(value)))
        refuse(reader, key, "a finite number");
    else if (value)
        *out = number_of(value);
}

static void take_int(struct proto_reader *reader, const char *key, double number, int least,
                     int most, int *out)
{
    if (number >= least && number <= most && number == floor(number))
        *out = (int)number;
    else
        reader->ok =
            fail(reader->fault, number > most ? FAULT_LIMIT : FAULT_INVALID,
                 "%s is %.15g, but must be a whole number from %d to %d", key, number, least, most);
}

void proto_get_int(struct proto_reader *reader, const char *key, int least, int most, int *out)
{
    double number = NAN;
    proto_get_number(reader, key, &number);
    if (!isnan(number))
        take_int(reader, key, number, least, most, out);
}

void proto_get_choice(struct proto_reader *reader, const char *key, const char *const *names,
                      int *out)
{
    const msgpack_object *value = find_typed(reader, key, MSGPACK_OBJECT_STR, "a string");
    if (!value)
        return;
    int index = proto_find_name(names, value->via.str.ptr, value->via.str.size);
    if (index >= 0) {
        *out = index;
        return;
    }
    char given[40], choices[256];
    text_printable(given, sizeof given, value->via.str.ptr, value->via.str.size);
    proto_list_names(names, choices, sizeof choices);
    reader->ok =
        fail(reader->fault, FAULT_UNSUPPORTED, "%s is '%s', but must be %s", key, given, choices);
}

void proto_get_bytes(struct proto_reader *reader, const char *key, struct proto_frame *out)
{
    const msgpack_object *value = find_typed(reader, key, MSGPACK_OBJECT_BIN, "binary");
    if (value)
        *out = (struct proto_frame){value->via.bin.ptr, value->via.bin.size};
}

void proto_get_array(struct proto_reader *reader, const char *key, int most,
                     msgpack_object_array *out)
{
    const msgpack_object *value = find_typed(reader, key, MSGPACK_OBJECT_ARRAY, "an array");
    if (value && value->via.array.size > (uint32_t)most)
        reader->ok = fail(reader->fault, FAULT_LIMIT, "%s has %u items, more than the limit of %d",
                          key, value->via.array.size, most);
    else if (value)
        *out = value->via.array;
}

void proto_get_text(struct proto_reader *reader, const char *key, char *out, size_t size)
{
    const msgpack_object *value = find_typed(reader, key, MSGPACK_OBJECT_STR, "a string");
    if (value)
        text_printable(out, size, value->via.str.ptr, value->via.str.size);
}

int proto_get_numbers(struct proto_reader *reader, const char *key, int least, int most,
                      double *out)
{
    msgpack_object_array array = {0};
    proto_get_array(reader, key, most, &array);
    if (proto_find(reader, key) && (int)array.size < least)
        reader->ok = fail(reader->fault, FAULT_INVALID, "%s must have %d numbers", key, least);
    for (uint32_t i = 0; reader->ok && i < array.size; i++) {
        out[i] = number_of(&array.ptr[i]);
        if (!isfinite(out[i]))
            refuse(reader, key, "an array of finite numbers");
    }
    return reader->ok ? (int)array.size : 0;
}

int proto_get_pair(struct proto_reader *reader, const char *key, int *first, int *second)
{
    double pair[2] = {0};
    int count = proto_get_numbers(reader, key, 2, 2, pair);
    if (count)
        take_int(reader, key, pair[0], 0, INT_MAX, first);
    if (count && reader->ok)
        take_int(reader, key, pair[1], 0, INT_MAX, second);
    return count;
}
