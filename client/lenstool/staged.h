/* An output file that appears whole or not at all: it is written beside its place, then renamed. */
#ifndef CLIENT_LENSTOOL_STAGED_H
#define CLIENT_LENSTOOL_STAGED_H

#include "base/fault.h"

#include <limits.h>
#include <locale.h>
#include <stdio.h>

struct staged {
    char path[PATH_MAX];
    char temporary[PATH_MAX + 32]; /* empty once committed or discarded */
    FILE *file;
    locale_t plain, before;
};

/* Chooses the temporary name, for a writer that creates the file itself. */
bool staged_begin(struct staged *staged, const char *path, struct fault *fault);

/* Also opens `file`. Until the end, this thread prints numbers with a decimal point. */
bool staged_open(struct staged *staged, const char *path, struct fault *fault);

bool staged_commit(struct staged *staged, struct fault *fault);

/* Does nothing after a commit, or to a zeroed struct. */
void staged_discard(struct staged *staged);

#endif
