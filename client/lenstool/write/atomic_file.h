/* An output file that appears whole or not at all. It has no name until then, so nothing is left if
 * its writer is killed. Where the file system cannot do that, it is a .part file beside its place,
 * which the next writer of that name removes.
 */
#ifndef CLIENT_LENSTOOL_WRITE_ATOMIC_FILE_H
#define CLIENT_LENSTOOL_WRITE_ATOMIC_FILE_H

#include "base/fault.h"

#include <limits.h>
#include <locale.h>
#include <stdio.h>

struct atomic_file {
    char path[PATH_MAX];
    char temporary[PATH_MAX + 32];
    bool named; /* `temporary` exists */
    FILE *file;
    locale_t plain, before;
};

/* Until the end, this thread prints numbers with a decimal point. So files that are open together
 * must end in the reverse order. */
bool atomic_file_open(struct atomic_file *output, const char *path, struct fault *fault);
bool atomic_file_commit(struct atomic_file *output, struct fault *fault);

/* For many files in one folder: removes all abandoned parts once, and then opens each without
 * listing the folder again. */
void atomic_file_sweep(const char *folder);
bool atomic_file_open_swept(struct atomic_file *output, const char *path, struct fault *fault);

/* Does nothing after a commit, or to a zeroed struct. */
void atomic_file_discard(struct atomic_file *output);

#endif
