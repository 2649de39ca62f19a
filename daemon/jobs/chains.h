/* The slices of jobs that move chains: on the CPU, or those of several jobs together on a device.
 */
#ifndef DAEMON_JOBS_CHAINS_H
#define DAEMON_JOBS_CHAINS_H

#include "daemon/jobs/job.h"

bool job_advance_chains(struct job *job, struct engine *engine, bool *done, struct fault *fault);

/* Whether a device could move its chains now. For the engine thread. */
bool job_suits_device(const struct job *job);

/* Offers the chains of jobs that suit it, and that merge, to the engine's device. If it takes them,
 * this sets each job's slice_rows, and returns true. */
bool jobs_move_together(struct job *const *jobs, int count, struct engine *engine);

#endif
