/* A daemon for one client, in a directory that only its user can enter. It leaves when its standard
 * input closes, so it cannot outlive the process, however that ends.
 */
#ifndef CLIENT_LIB_PRIVATE_DAEMON_H
#define CLIENT_LIB_PRIVATE_DAEMON_H

#include "base/fault.h"

#include <sys/types.h>

struct private_daemon {
    pid_t pid; /* 0 if there is none */
    pid_t owner;
    int lifeline;
    char directory[96];
};

bool private_daemon_start(struct private_daemon *daemon, struct fault *fault);
bool private_daemon_has_died(const struct private_daemon *daemon);

/* In a forked child, this only lets go of it. */
void private_daemon_stop(struct private_daemon *daemon);

#endif
