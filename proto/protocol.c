#include "proto/protocol.h"

#include <stdio.h>
#include <string.h>

const char *const proto_op_names[] = {"ping",    "status", "gradient", "points", "load",
                                      "chi2",    "images", "credit",   "cancel", "rays",
                                      "dismiss", "sample", "descend",  "solve",  NULL};
const char *const proto_reply_names[] = {"result", "band", "error", "heartbeat", NULL};
const char *const proto_fault_names[] = {"ok",          "malformed",     "invalid", "limit",
                                         "unsupported", "unknown_model", "busy",    "deadline",
                                         "cancelled",   "denied",        "device",  "memory",
                                         "tolerance",   "unreachable",   "file",    NULL};
const char *const proto_precision_names[] = {"mixed", "double", "single", NULL};
const char *const proto_summation_names[] = {"direct", "tree", NULL};
const char *const proto_method_names[] = {"image",  "source", "grid", "smooth",
                                          "tensor", "joint",  NULL};
const char *const proto_dtype_names[] = {"f64", "f32", NULL};
const char *const proto_criteria_names[] = {"bound", "all", "paper", NULL};
const char *const proto_lost_names[] = {"charge", "forbid", NULL};
const char *const proto_front_names[] = {"refuse", "skip", NULL};

int proto_find_name(const char *const *names, const char *name, size_t length)
{
    for (int i = 0; names[i]; i++)
        if (strlen(names[i]) == length && memcmp(names[i], name, length) == 0)
            return i;
    return -1;
}

void proto_list_names(const char *const *names, char *to, size_t size)
{
    size_t used = 0;
    for (int i = 0; names[i] && used < size; i++) {
        const char *joint = i == 0 ? "" : names[i + 1] ? ", " : " or ";
        used += (size_t)snprintf(to + used, size - used, "%s%s", joint, names[i]);
    }
}
