/* The threads that compute. The engine thread serves the client that has had the least time, a
 * slice at a time, and merges rows of the same model.
 *
 * A chain has no request waiting while it thinks, so a long slice would start in every gap, and the
 * chain would get one answer a slice. During such a slice a side thread serves brief requests, with
 * a CPU engine of its own, and the kernel shares the cores between the two.
 */
#ifndef DAEMON_JOBS_WORKER_H
#define DAEMON_JOBS_WORKER_H

#include "daemon/jobs/scheduler.h"

/* Returns once the scheduler is stopping. */
void worker_run(struct scheduler *scheduler, struct engine *engine);

#endif
