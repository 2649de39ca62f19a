/* Binds the daemon's socket: to what systemd passed, and to what the settings name. */
#ifndef DAEMON_NET_ENDPOINTS_H
#define DAEMON_NET_ENDPOINTS_H

#include "daemon/net/auth.h"

struct endpoint {
    char address[SETTINGS_TEXT + 32];
    int inherited; /* a listening descriptor from systemd, or -1 */
    int lock;      /* held for as long as we own an ipc path, or -1 */
    bool bound;
};

struct endpoints {
    struct endpoint list[2 * SETTINGS_MAX_BINDS];
    int count;
};

/* Release them whether or not this succeeds, after the socket is closed. */
bool endpoints_bind(struct endpoints *endpoints, void *socket, const struct settings *settings,
                    const struct auth *auth, struct fault *fault);
void endpoints_release(struct endpoints *endpoints);

/* Whether only this machine can reach a tcp:// endpoint. */
bool endpoint_is_loopback(const char *address);

/* What can be known of the settings' endpoints without binding them. */
bool endpoints_check(const struct settings *settings, struct fault *fault);

#endif
