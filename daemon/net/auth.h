/* CURVE: the daemon's key, the list of allowed clients, and the ZAP handler that applies it. */
#ifndef DAEMON_NET_AUTH_H
#define DAEMON_NET_AUTH_H

#include "daemon/settings.h"
#include "proto/keys.h"

struct auth {
    void *handler; /* a socket to poll; NULL if CURVE is not in use */
    const char *list_path;
    struct proto_key secret;
    struct proto_key_list allowed;
};

/* The first only reads the keys. Close it whether or not they succeed. */
bool auth_read(struct auth *auth, const struct settings *settings, struct fault *fault);
bool auth_open(struct auth *auth, void *context, const struct settings *settings,
               struct fault *fault);
void auth_close(struct auth *auth);

/* Makes every later bind of the socket use CURVE. */
bool auth_protect(const struct auth *auth, void *socket, struct fault *fault);

/* Answers the handshakes that are waiting, and returns how many it refused. */
int auth_serve(struct auth *auth);

/* Keeps the present list if the file is bad. */
bool auth_reload(struct auth *auth, struct fault *fault);

/* `context` is the struct auth, and `key` a peer's user id. */
bool auth_allows(void *context, const char *key);

/* What the list says of a key; NULL if it is not there. */
const char *auth_owner(const struct auth *auth, const char *key);

#endif
