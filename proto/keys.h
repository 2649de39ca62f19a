/* Files of CURVE keys: a key a line, in hexadecimal, then optionally its owner. A secret key's line
 * starts with the word "secret", so that it is never taken for a public one.
 */
#ifndef PROTO_KEYS_H
#define PROTO_KEYS_H

#include "base/fault.h"

#include <stdint.h>

enum { KEY_BYTES = 32, KEY_TEXT_BYTES = 2 * KEY_BYTES + 1, KEY_OWNER_BYTES = 64 };

struct proto_key {
    uint8_t bytes[KEY_BYTES];
};

struct proto_owned_key {
    struct proto_key key;
    char owner[KEY_OWNER_BYTES]; /* the rest of its line */
};

struct proto_key_list {
    struct proto_owned_key *keys; /* the caller frees them */
    int count;
};

bool proto_keys_read(const char *path, struct proto_key_list *list, struct fault *fault);
bool proto_key_read_public(const char *path, struct proto_key *key, struct fault *fault);

/* Refuses a file that every user can read. */
bool proto_key_read_secret(const char *path, struct proto_key *secret, struct proto_key *public_key,
                           struct fault *fault);

/* Writes NAME.key and NAME.pub, in our account's name, and overwrites neither. */
bool proto_key_generate(const char *name, struct fault *fault);

void proto_key_format(const struct proto_key *key, char text[KEY_TEXT_BYTES]);

#endif
