/* The reply to a status request. */
#ifndef DAEMON_STATUS_H
#define DAEMON_STATUS_H

#include "daemon/jobs/scheduler.h"

/* Writes the key "status". */
void status_write(struct scheduler *scheduler, struct proto_writer *to);

#endif
