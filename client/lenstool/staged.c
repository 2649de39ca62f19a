#include "client/lenstool/staged.h"

#include <errno.h>
#include <sodium.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

bool staged_begin(struct staged *staged, const char *path, struct fault *fault)
{
    struct stat status;
    memset(staged, 0, sizeof *staged);
    if (stat(path, &status) == 0 && !S_ISREG(status.st_mode))
        return fail(fault, FAULT_FILE, "%s exists and is not a regular file", path);
    if (strlen(path) >= sizeof staged->path)
        return fail(fault, FAULT_FILE, "the output's name is too long");
    if (!realpath(path, staged->path)) /* so that a link stays a link */
        snprintf(staged->path, sizeof staged->path, "%s", path);
    snprintf(staged->temporary, sizeof staged->temporary, "%s%s.%08x.part",
             staged->path[0] == '/' ? "" : "./", staged->path, (unsigned)randombytes_random());
    FILE *trial = fopen(staged->temporary, "wxe");
    if (!trial) {
        staged->temporary[0] = '\0';
        return fail(fault, FAULT_FILE, "%s: %s", path, strerror(errno));
    }
    fclose(trial);
    unlink(staged->temporary);
    return true;
}

bool staged_open(struct staged *staged, const char *path, struct fault *fault)
{
    if (!staged_begin(staged, path, fault))
        return false;
    staged->file = fopen(staged->temporary, "wxe");
    if (!staged->file)
        return fail(fault, FAULT_FILE, "%s: %s", path, strerror(errno));
    staged->plain = newlocale(LC_ALL_MASK, "C", (locale_t)0);
    if (staged->plain)
        staged->before = uselocale(staged->plain);
    return true;
}

static bool close_file(struct staged *staged)
{
    if (staged->plain) {
        uselocale(staged->before);
        freelocale(staged->plain);
        staged->plain = (locale_t)0;
    }
    bool ok = !staged->file || !ferror(staged->file);
    ok = (!staged->file || fclose(staged->file) == 0) && ok;
    staged->file = NULL;
    return ok;
}

bool staged_commit(struct staged *staged, struct fault *fault)
{
    if (close_file(staged) && rename(staged->temporary, staged->path) == 0) {
        staged->temporary[0] = '\0';
        return true;
    }
    fail(fault, FAULT_FILE, "%s: %s", staged->path, strerror(errno));
    staged_discard(staged);
    return false;
}

void staged_discard(struct staged *staged)
{
    close_file(staged);
    if (staged->temporary[0])
        unlink(staged->temporary);
    staged->temporary[0] = '\0';
}
