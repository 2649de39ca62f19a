#include "client/lenstool/write/atomic_file.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <sodium.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

/* A writer holds a lock on its part, so one that can be locked has none. `name` is NULL for all. */
static void remove_orphans(const char *folder, const char *name)
{
    enum { SUFFIX = sizeof ".01234567.part" - 1 };
    DIR *listing = opendir(folder);
    for (const struct dirent *entry; listing && (entry = readdir(listing));) {
        size_t whole = strlen(entry->d_name), length = name ? strlen(name) : whole - SUFFIX;
        if (whole <= SUFFIX || whole != length + SUFFIX ||
            (name && strncmp(entry->d_name, name, length) != 0))
            continue;
        const char *rest = entry->d_name + length;
        if (*rest != '.' || strspn(rest + 1, "0123456789abcdef") != 8 ||
            strcmp(rest + 9, ".part") != 0)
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

void atomic_file_sweep(const char *folder)
{
    remove_orphans(folder, NULL);
}

static int create(struct atomic_file *output, bool swept)
{
    char folder[PATH_MAX];
    const char *name = basename(output->path);
    snprintf(folder, sizeof folder, "%.*s.", (int)(name - output->path), output->path);
    if (!swept)
        remove_orphans(folder, name);
    int file = access("/proc/self/fd", X_OK) == 0
                   ? open(folder, O_TMPFILE | O_WRONLY | O_CLOEXEC, 0666)
                   : -1;
    if (file < 0) {
        file = open(output->temporary, O_CREAT | O_EXCL | O_WRONLY | O_CLOEXEC, 0666);
        output->named = file >= 0;
    }
    if (file >= 0)
        flock(file, LOCK_EX | LOCK_NB);
    return file;
}

static bool open_file(struct atomic_file *output, const char *path, bool swept, struct fault *fault)
{
    struct stat status;
    memset(output, 0, sizeof *output);
    if (stat(path, &status) == 0 && !S_ISREG(status.st_mode))
        return fail(fault, FAULT_FILE, "%s exists and is not a regular file", path);
    if (strlen(path) + 16 >= sizeof output->path || strlen(basename(path)) + 14 > NAME_MAX)
        return fail(fault, FAULT_FILE, "the output's name is too long");
    if (!realpath(path, output->path)) /* so that a link stays a link */
        snprintf(output->path, sizeof output->path, "%s", path);
    snprintf(output->temporary, sizeof output->temporary, "%s.%08x.part", output->path,
             (unsigned)randombytes_random());
    int file = create(output, swept);
    output->file = file < 0 ? NULL : fdopen(file, "w");
    if (!output->file) {
        fail(fault, FAULT_FILE, "%s: %s", path, strerror(errno));
        if (file >= 0)
            close(file);
        atomic_file_discard(output);
        return false;
    }
    output->plain = newlocale(LC_ALL_MASK, "C", (locale_t)0);
    if (output->plain)
        output->before = uselocale(output->plain);
    return true;
}

bool atomic_file_open(struct atomic_file *output, const char *path, struct fault *fault)
{
    return open_file(output, path, false, fault);
}

bool atomic_file_open_swept(struct atomic_file *output, const char *path, struct fault *fault)
{
    return open_file(output, path, true, fault);
}

bool atomic_file_commit(struct atomic_file *output, struct fault *fault)
{
    char own[32];
    snprintf(own, sizeof own, "/proc/self/fd/%d", fileno(output->file));
    /* A network file system reports a full disk only when a descriptor is closed. */
    bool ok =
        fflush(output->file) == 0 && !ferror(output->file) && close(dup(fileno(output->file))) == 0;
    if (ok && !output->named)
        ok = output->named =
            linkat(AT_FDCWD, own, AT_FDCWD, output->temporary, AT_SYMLINK_FOLLOW) == 0;
    ok = ok && rename(output->temporary, output->path) == 0;
    if (ok)
        output->named = false;
    else
        fail(fault, FAULT_FILE, "%s: %s", output->path, strerror(errno));
    atomic_file_discard(output);
    return ok;
}

void atomic_file_discard(struct atomic_file *output)
{
    if (output->plain) {
        uselocale(output->before);
        freelocale(output->plain);
    }
    if (output->named)
        unlink(output->temporary);
    if (output->file)
        fclose(output->file);
    output->plain = (locale_t)0;
    output->named = false;
    output->file = NULL;
}
