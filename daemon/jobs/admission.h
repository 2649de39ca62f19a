/* Turns a message into an immediate reply or a queued job. It runs in the socket loop. */
#ifndef DAEMON_JOBS_ADMISSION_H
#define DAEMON_JOBS_ADMISSION_H

#include "daemon/jobs/scheduler.h"

struct message {
    struct route route;
    struct proto_frame frames[PROTO_MAX_FRAMES];
    int frame_count; /* may be more than were kept */
    struct peer peer;
    bool key_revoked;
};

/* NULL if the reply will come later, or none is due. */
struct reply *admit(struct scheduler *scheduler, const struct message *message);

#endif
