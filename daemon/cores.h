/* The cores that this process may use, whatever a batch system or a container has set. */
#ifndef DAEMON_CORES_H
#define DAEMON_CORES_H

#include <stdbool.h>

/* OpenMP's binding pins the first thread before main(), and every thread that it starts inherits
 * that. This gives back all of OpenMP's places, and removes the variables that ask for binding.
 * True if there were any: the process must then start again. */
bool cores_unbind(void);

/* OMP_NUM_THREADS, or else one for each core, within the CPU quota. */
int cores_default_threads(void);

/* The tightest CPU quota, in cores, of the cgroups that `list` names under `root`; or infinity. */
double cores_quota(const char *list, const char *root);

#endif
