#include "proto/keys.h"

#include "base/text.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pwd.h>
#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static bool parse_key(char *line, bool want_secret, struct proto_owned_key *owned,
                      struct fault *fault)
{
    struct proto_key *key = &owned->key;
    const char *remark = strchr(line, '#');
    remark = remark ? remark + strspn(remark, "# \t") : "";
    text_printable(owned->owner, sizeof owned->owner, remark, strlen(remark));
    line = text_without_remark(line);
    const char *word = text_next_word(&line);
    if (!word)
        word = "";
    bool secret = strcasecmp(word, "secret") == 0;
    if (secret != want_secret)
        return fail(fault, FAULT_INVALID, "%s",
                    secret ? "this is a secret key, where a public one (.pub) belongs"
                           : "this is not a secret key (.key)");
    if (secret)
        word = text_next_word(&line);
    if (!word || strlen(word) != KEY_TEXT_BYTES - 1 ||
        sodium_hex2bin(key->bytes, KEY_BYTES, word, KEY_TEXT_BYTES - 1, NULL, NULL, NULL) != 0)
        return fail(fault, FAULT_INVALID,
                    "a key is 64 hexadecimal digits, as lensctl keygen writes");
    if (*line)
        text_printable(owned->owner, sizeof owned->owner, line, strlen(line));
    return true;
}

static bool read_keys(const char *path, bool secret, struct proto_key_list *list,
                      struct fault *fault)
{
    struct text text;
    *list = (struct proto_key_list){0};
    bool ok = text_open(&text, path, 1 << 20, fault);
    if (ok) {
        list->keys = calloc(strlen(text.data) / (KEY_TEXT_BYTES - 1) + 1, sizeof *list->keys);
        ok = list->keys || fail_memory(fault);
    }
    for (char *line; ok && (line = text_next_line(&text));)
        if (!strchr("#", line[strspn(line, " \t\r\f\v")]))
            ok = parse_key(line, secret, &list->keys[list->count++], fault) ||
                 text_blame(&text, fault);
    text_close(&text);
    if (!ok) {
        free(list->keys);
        *list = (struct proto_key_list){0};
    }
    return ok;
}

bool proto_keys_read(const char *path, struct proto_key_list *list, struct fault *fault)
{
    return read_keys(path, false, list, fault);
}

static bool read_one(const char *path, bool secret, struct proto_key *key, struct fault *fault)
{
    struct proto_key_list list;
    if (!read_keys(path, secret, &list, fault))
        return false;
    *key = list.keys[0].key;
    free(list.keys);
    return list.count == 1 ||
           fail(fault, FAULT_INVALID, "%s: holds %d keys, but must hold one", path, list.count);
}

bool proto_key_read_public(const char *path, struct proto_key *key, struct fault *fault)
{
    return read_one(path, false, key, fault);
}

bool proto_key_read_secret(const char *path, struct proto_key *secret, struct proto_key *public_key,
                           struct fault *fault)
{
    struct stat status;
    if (!read_one(path, true, secret, fault))
        return false;
    if (stat(path, &status) == 0 && (status.st_mode & S_IRWXO))
        return fail(fault, FAULT_DENIED, "%s: every user can read this secret key: chmod o= it",
                    path);
    return crypto_scalarmult_base(public_key->bytes, secret->bytes) == 0 ||
           fail(fault, FAULT_INVALID, "%s: this key is not usable", path);
}

void proto_key_format(const struct proto_key *key, char text[KEY_TEXT_BYTES])
{
    sodium_bin2hex(text, KEY_TEXT_BYTES, key->bytes, KEY_BYTES);
}

/* As account@host. Under sudo, the account is the one that asked. */
static void name_owner(char owner[KEY_OWNER_BYTES])
{
    char host[HOST_NAME_MAX + 1] = "", both[2 * HOST_NAME_MAX], room[4096];
    struct passwd entry, *found = NULL;
    const char *account = getuid() == 0 ? getenv("SUDO_USER") : NULL;
    getpwuid_r(getuid(), &entry, room, sizeof room, &found);
    gethostname(host, sizeof host - 1);
    if (account || found)
        snprintf(both, sizeof both, "%s@%s", account ? account : found->pw_name, host);
    else
        snprintf(both, sizeof both, "%u@%s", getuid(), host);
    text_printable(owner, KEY_OWNER_BYTES, both, strlen(both));
}

static bool write_key(const char *path, bool secret, const struct proto_key *key,
                      struct fault *fault)
{
    int file = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, secret ? 0600 : 0644);
    if (file < 0)
        return fail(fault, FAULT_FILE, "%s: %s", path, strerror(errno));
    char digits[KEY_TEXT_BYTES], name[64], owner[KEY_OWNER_BYTES];
    name_owner(owner);
    proto_key_format(key, digits);
    text_printable(name, sizeof name, basename(path), strlen(basename(path)));
    bool ok = dprintf(file, "%s%s # %s (%s)\n", secret ? "secret " : "", digits, owner, name) > 0;
    if (close(file) == 0 && ok)
        return true;
    fail(fault, FAULT_FILE, "%s: %s", path, strerror(errno));
    unlink(path);
    return false;
}

bool proto_key_generate(const char *name, struct fault *fault)
{
    char secret_path[PATH_MAX], public_path[PATH_MAX];
    if (strlen(name) + 5 > PATH_MAX)
        return fail(fault, FAULT_FILE, "the key's name is too long");
    snprintf(secret_path, sizeof secret_path, "%s.key", name);
    snprintf(public_path, sizeof public_path, "%s.pub", name);
    struct proto_key secret, public_key;
    if (sodium_init() < 0 || crypto_box_keypair(public_key.bytes, secret.bytes) != 0)
        return fail(fault, FAULT_UNSUPPORTED, "there is no source of random numbers");
    if (!write_key(secret_path, true, &secret, fault))
        return false;
    if (write_key(public_path, false, &public_key, fault))
        return true;
    unlink(secret_path);
    return false;
}
