#include "daemon/net/auth.h"

#include "daemon/log.h"

#include <sodium.h>
#include <stdlib.h>
#include <string.h>
#include <zmq.h>

/* ZMQ_ZAP_ENFORCE_DOMAIN, which libzmq 4.3 has but declares only as a draft. Without it a missing
 * handler would admit anybody. */
enum { ZAP_ENFORCE_DOMAIN = 93 };

/* The frames of a ZAP request (ZeroMQ RFC 27). */
enum {
    ZAP_ID = 1,
    ZAP_ADDRESS = 3,
    ZAP_MECHANISM = 5,
    ZAP_KEY = 6,
    ZAP_FRAMES,
    ZAP_FRAME_BYTES = 64
};

bool auth_reload(struct auth *auth, struct fault *fault)
{
    struct proto_key_list list;
    if (!proto_keys_read(auth->list_path, &list, fault))
        return false;
    free(auth->allowed.keys);
    auth->allowed = list;
    log_line(LOG_INFO, "%d client keys are allowed by %s", list.count, auth->list_path);
    return true;
}

bool auth_read(struct auth *auth, const struct settings *settings, struct fault *fault)
{
    struct proto_key public_key;
    *auth = (struct auth){.list_path = settings->allowed_keys};
    if (!settings->secret_key[0] != !settings->allowed_keys[0])
        return fail(fault, FAULT_INVALID, "secret-key and allowed-keys must be given together");
    return !settings->secret_key[0] ||
           (proto_key_read_secret(settings->secret_key, &auth->secret, &public_key, fault) &&
            auth_reload(auth, fault));
}

bool auth_open(struct auth *auth, void *context, const struct settings *settings,
               struct fault *fault)
{
    if (!auth_read(auth, settings, fault))
        return false;
    if (!settings->secret_key[0])
        return true;
    int linger = 0;
    auth->handler = zmq_socket(context, ZMQ_REP);
    if (!auth->handler || zmq_setsockopt(auth->handler, ZMQ_LINGER, &linger, sizeof linger) != 0 ||
        zmq_bind(auth->handler, "inproc://zeromq.zap.01") != 0)
        return fail(fault, FAULT_FILE, "cannot start authentication: %s",
                    zmq_strerror(zmq_errno()));
    return true;
}

void auth_close(struct auth *auth)
{
    if (auth->handler)
        zmq_close(auth->handler);
    free(auth->allowed.keys);
    sodium_memzero(auth, sizeof *auth);
}

bool auth_protect(const struct auth *auth, void *socket, struct fault *fault)
{
    /* The credential takes a place in the queue for good, so a queue of one would be full. */
    int yes = 1, queue = 2;
    if (zmq_setsockopt(socket, ZMQ_RCVHWM, &queue, sizeof queue) != 0 ||
        zmq_setsockopt(socket, ZMQ_ZAP_DOMAIN, "lensd", 5) != 0 ||
        zmq_setsockopt(socket, ZAP_ENFORCE_DOMAIN, &yes, sizeof yes) != 0 ||
        zmq_setsockopt(socket, ZMQ_CURVE_SERVER, &yes, sizeof yes) != 0 ||
        zmq_setsockopt(socket, ZMQ_CURVE_SECRETKEY, auth->secret.bytes, KEY_BYTES) != 0)
        return fail(fault, FAULT_UNSUPPORTED, "this libzmq cannot enforce CURVE: %s",
                    zmq_strerror(zmq_errno()));
    return true;
}

const char *auth_owner(const struct auth *auth, const char *key)
{
    struct proto_key wanted;
    if (strlen(key) != KEY_TEXT_BYTES - 1 ||
        sodium_hex2bin(wanted.bytes, KEY_BYTES, key, KEY_TEXT_BYTES - 1, NULL, NULL, NULL) != 0)
        return NULL;
    for (int i = 0; i < auth->allowed.count; i++)
        if (memcmp(&auth->allowed.keys[i].key, &wanted, sizeof wanted) == 0)
            return auth->allowed.keys[i].owner;
    return NULL;
}

bool auth_allows(void *context, const char *key)
{
    return auth_owner(context, key);
}

static bool receive_request(void *handler, char frames[][ZAP_FRAME_BYTES], int *sizes)
{
    int more = 1;
    size_t more_size = sizeof more;
    for (int i = 0; more; i++) {
        int at = i < ZAP_FRAMES ? i : 0;
        sizes[at] = zmq_recv(handler, frames[at], ZAP_FRAME_BYTES - 1, ZMQ_DONTWAIT);
        if (sizes[at] < 0 || zmq_getsockopt(handler, ZMQ_RCVMORE, &more, &more_size) != 0)
            return false;
    }
    return true;
}

int auth_serve(struct auth *auth)
{
    int refused = 0;
    for (int served = 0; served < 64; served++) {
        char frames[ZAP_FRAMES][ZAP_FRAME_BYTES] = {{0}}, key[KEY_TEXT_BYTES] = "";
        int sizes[ZAP_FRAMES] = {0};
        if (!receive_request(auth->handler, frames, sizes))
            break;
        if (strcmp(frames[ZAP_MECHANISM], "CURVE") == 0 && sizes[ZAP_KEY] == KEY_BYTES)
            proto_key_format((const struct proto_key *)frames[ZAP_KEY], key);
        bool allowed = auth_allows(auth, key);
        if (!allowed) {
            log_limited(LOG_WARNING, "refused key %s from %s", key, frames[ZAP_ADDRESS]);
            refused++;
        }
        /* The user id comes back with every message, which is how a removed key is noticed. */
        const char *answer[] = {"1.0", frames[ZAP_ID], allowed ? "200" : "400", "", key, ""};
        for (int i = 0; i < 6; i++)
            zmq_send(auth->handler, answer[i], strlen(answer[i]), i < 5 ? ZMQ_SNDMORE : 0);
    }
    return refused;
}
