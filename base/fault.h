/* How every layer reports a failure: a stable code, and a sentence that names the cause. */
#ifndef BASE_FAULT_H
#define BASE_FAULT_H

#include <stdbool.h>

/* lensd.h publishes these numbers, so they never change. */
enum fault_code {
    FAULT_NONE = 0,
    FAULT_MALFORMED = 1,
    FAULT_INVALID = 2,
    FAULT_LIMIT = 3,
    FAULT_UNSUPPORTED = 4,
    FAULT_UNKNOWN_MODEL = 5,
    FAULT_BUSY = 6,
    FAULT_DEADLINE = 7,
    FAULT_CANCELLED = 8,
    FAULT_DENIED = 9,
    FAULT_DEVICE = 10,
    FAULT_MEMORY = 11,
    FAULT_TOLERANCE = 12,
    FAULT_UNREACHABLE = 13,
    FAULT_FILE = 14,
    FAULT_CODES
};

struct fault {
    int code;
    char message[1024];
};

/* Overwrites the fault. The arguments may point into its present message. */
void fault_format(struct fault *fault, int code, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

static inline bool fault_false(void)
{
    return false;
}

/* These are false, so that a function fails with `return fail(...)`. */
#define fail(fault, code, ...) (fault_format(fault, code, __VA_ARGS__), fault_false())
#define fail_memory(fault) fail(fault, FAULT_MEMORY, "out of memory")
#define fail_within(fault, format, ...)                                                            \
    fail(fault, (fault)->code, format ": %s", __VA_ARGS__, (fault)->message)

#endif
