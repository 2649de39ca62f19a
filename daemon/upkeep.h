/* What the passing of time does to clients: heartbeats, deadlines, stalls, rates and forgetting. */
#ifndef DAEMON_UPKEEP_H
#define DAEMON_UPKEEP_H

#include "daemon/jobs/scheduler.h"

/* Call it several times a second, from the socket loop. */
void upkeep_tick(struct scheduler *scheduler);

#endif
