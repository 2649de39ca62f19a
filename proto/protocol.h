/* The vocabulary and fixed limits of the wire protocol. docs/protocol.md is its definition. */
#ifndef PROTO_PROTOCOL_H
#define PROTO_PROTOCOL_H

#include <stddef.h>
#include <time.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "bulk frames are little-endian, and are not converted"
#endif

#define PROTO_SYSTEM_DIRECTORY "/run/lensd"
#define PROTO_SYSTEM_SOCKET PROTO_SYSTEM_DIRECTORY "/lensd.sock"
#define PROTO_PRIVATE_SOCKET "lensd.sock"

enum {
    /* A message names the oldest version that has all that it uses. An older daemon then refuses
     * it, where it would otherwise ignore a key and answer another question. */
    PROTO_FIRST_VERSION = 1,
    PROTO_VERSION = 4,
    PROTO_MAX_FRAMES = 3, /* the header, and two of bulk data */
    PROTO_MAX_REPLY_FRAMES = 5,
    PROTO_MAX_HEADER = 64 << 10,
    PROTO_MAX_REQUEST = 32 << 20,
    PROTO_MAX_REPLY = 48 << 20,
    PROTO_MAX_POINTS = 1 << 20,
    PROTO_MAX_SIGHTS = 1 << 17,
    PROTO_MAX_ROWS = 1 << 18,
    PROTO_MAX_CREDIT = 1 << 20,
    PROTO_NAME_BYTES = 48,
    PROTO_HASH_BYTES = 33, /* 32 hexadecimal digits and a NUL */
};

enum proto_op {
    OP_PING,
    OP_STATUS,
    OP_GRADIENT,
    OP_POINTS,
    OP_LOAD,
    OP_CHI2,
    OP_IMAGES,
    OP_CREDIT,
    OP_CANCEL,
    OP_RAYS,
    OP_DISMISS,
    OP_SAMPLE,
    OP_DESCEND,
    OP_SOLVE,
    PROTO_OPS
};

enum proto_reply { REPLY_RESULT, REPLY_BAND, REPLY_ERROR, REPLY_HEARTBEAT };

/* Each is indexed by its enumeration, and ends with NULL. */
extern const char *const proto_op_names[];
extern const char *const proto_reply_names[];
extern const char *const proto_fault_names[];
extern const char *const proto_precision_names[];
extern const char *const proto_summation_names[];
extern const char *const proto_method_names[];
extern const char *const proto_dtype_names[]; /* by float_output */
extern const char *const proto_criteria_names[];
extern const char *const proto_lost_names[];  /* by forbid_lost */
extern const char *const proto_front_names[]; /* by skip_front */

/* -1 if it is not there. */
int proto_find_name(const char *const *names, const char *name, size_t length);

/* Writes "a, b or c". */
void proto_list_names(const char *const *names, char *to, size_t size);

struct proto_frame {
    const void *data; /* not aligned */
    size_t size;
};

/* Seconds on the clock of deadlines. */
static inline double proto_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

#endif
