/* The engine thread: gives each slice to the client that has had least, and merges rows of
 * chi-squared across clients. It alone calls the engine, and so it alone owns an OpenMP team.
 */
#ifndef DAEMON_WORKER_H
#define DAEMON_WORKER_H

#include "daemon/scheduler.h"

/* Returns once scheduler->stopping is set and signalled. */
void worker_run(struct scheduler *scheduler, struct engine *engine);

#endif
