#include "client/lenstool/staged.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <sodium.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

/* A writer holds a lock on its part, so one that can be locked has none. */
static void remove_orphans(const char *folder, const char *name)
{
    DIR *listing = opendir(folder);
    size_t length = strlen(name);
    for (const struct dirent *entry; listing && (entry = readdir(listing));) {
        const char *rest = entry->d_name + length;
        if (strncmp(entry->d_name, name, length) != 0 || *rest != '.' ||
            strspn(rest + 1, "0123456789abcdef") != 8 || strcmp(rest + 9, ".part") != 0)
            continue;
        int file =
            openat(dirfd(listing), entry->d_name, O_WRONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
        if (file >= 0 && flock(file, LOCK_EX | LOCK_NB) == 0)
            unlinkat(dirfd(listing), entry->d_name, 0);
        if (file >= 0)
            close(file);
    }
    if (listing)
        closedir(listing);
}

static int create(struct staged *staged)
{
    char folder[PATH_MAX];
    const char *name = basename(staged->path);
    snprintf(folder, sizeof folder, "%.*s.", (int)(name - staged->path), staged->path);
    remove_orphans(folder, name);
    int file = access("/proc/self/fd", X_OK) == 0
                   ? open(folder, O_TMPFILE | O_WRONLY | O_CLOEXEC, 0666)
                   : -1;
    if (file < 0) {
        file = open(staged->temporary, O_CREAT | O_EXCL | O_WRONLY | O_CLOEXEC, 0666);
        staged->named = file >= 0;
    }
    if (file >= 0)
        flock(file, LOCK_EX | LOCK_NB);
    return file;
}

bool staged_open(struct staged *staged, const char *path, struct fault *fault)
{
    struct stat status;
    memset(staged, 0, sizeof *staged);
    if (stat(path, &status) == 0 && !S_ISREG(status.st_mode))
        return fail(fault, FAULT_FILE, "%s exists and is not a regular file", path);
    if (strlen(path) + 16 >= sizeof staged->path || strlen(basename(path)) + 14 > NAME_MAX)
        return fail(fault, FAULT_FILE, "the output's name is too long");
    if (!realpath(path, staged->path)) /* so that a link stays a link */
        snprintf(staged->path, sizeof staged->path, "%s", path);
    snprintf(staged->temporary, sizeof staged->temporary, "%s.%08x.part", staged->path,
             (unsigned)randombytes_random());
    int file = create(staged);
    staged->file = file < 0 ? NULL : fdopen(file, "w");
    if (!staged->file) {
        fail(fault, FAULT_FILE, "%s: %s", path, strerror(errno));
        if (file >= 0)
            close(file);
        staged_discard(staged);
        return false;
    }
    staged->plain = newlocale(LC_ALL_MASK, "C", (locale_t)0);
    if (staged->plain)
        staged->before = uselocale(staged->plain);
    return true;
}

bool staged_commit(struct staged *staged, struct fault *fault)
{
    char own[32];
    snprintf(own, sizeof own, "/proc/self/fd/%d", fileno(staged->file));
    /* A network file system reports a full disk only when a descriptor is closed. */
    bool ok =
        fflush(staged->file) == 0 && !ferror(staged->file) && close(dup(fileno(staged->file))) == 0;
    if (ok && !staged->named)
        ok = staged->named =
            linkat(AT_FDCWD, own, AT_FDCWD, staged->temporary, AT_SYMLINK_FOLLOW) == 0;
    ok = ok && rename(staged->temporary, staged->path) == 0;
    if (ok)
        staged->named = false;
    else
        fail(fault, FAULT_FILE, "%s: %s", staged->path, strerror(errno));
    staged_discard(staged);
    return ok;
}

void staged_discard(struct staged *staged)
{
    if (staged->plain) {
        uselocale(staged->before);
        freelocale(staged->plain);
    }
    if (staged->named)
        unlink(staged->temporary);
    if (staged->file)
        fclose(staged->file);
    staged->plain = (locale_t)0;
    staged->named = false;
    staged->file = NULL;
}
