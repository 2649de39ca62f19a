/* The catalogues that a parameter file names. */
#include "client/lenstool/catalogue/catalogue.h"

#include "client/lenstool/fits/hdu.h"

#include <string.h>
#include <unistd.h>

/* A name that was read as Latin-1 may be in those bytes on the disk too. */
static bool exists(char *path, int folder)
{
    char own[PATH_MAX], *to = own + folder;
    hdu_path(path, own);
    if (access(own, F_OK) == 0)
        return true;
    for (const char *at = path + folder; *at; at++) {
        bool pair = (*at & 0xfe) == 0xc2 && at[1];
        *to++ = (char)(pair ? (*at & 3) << 6 | (at[1] & 0x3f) : *at);
        at += pair;
    }
    *to = '\0';
    return access(own, F_OK) == 0 && memcpy(path, own, strlen(own) + 1);
}

/* A name may hold spaces, and may be followed by spare values: it is the longest that exists.
 * Returns what follows it. */
static const char *find_file(const char *par_path, const char *written, char path[PATH_MAX])
{
    char name[PATH_MAX], trial[PATH_MAX];
    int folder = written[strspn(written, "\"'")] == '/' ? 0 : (int)(basename(par_path) - par_path);
    size_t length = strnlen(written, sizeof name - 1);
    for (size_t end = length; end > 0; end--) {
        if (end < length && !strchr(" \t", written[end]))
            continue;
        snprintf(name, sizeof name, "%.*s", (int)end, written);
        snprintf(trial, sizeof trial, "%.*s%s", folder, par_path, text_unquoted(name));
        bool found = exists(trial, lens_min(folder, (int)strlen(trial)));
        if (found || end == length)
            memcpy(path, trial, sizeof trial);
        if (found)
            return written + end;
    }
    return "";
}

bool catalogue_read_named(struct catalogue *catalogue, const struct par *par, struct par_file file,
                          struct catalogue_format format, struct fault *fault)
{
    char path[PATH_MAX] = "";
    const char *rest = find_file(par->text.path, file.name, path);
    if (rest[strspn(rest, "0. \t")])
        cluster_warn(format.options, "%s:%d: the surplus '%.60s' after the file's name is ignored",
                     par->text.path, file.line, rest + 1);
    format.columns = file.columns;
    if (catalogue_read(catalogue, path, format, fault))
        return true;
    return fault->code == FAULT_FILE && par_blame(par, file.line, fault);
}

void catalogue_note_named(const struct par *par, struct par_file file)
{
    char path[PATH_MAX] = "";
    if (file.line)
        find_file(par->text.path, file.name, path);
    char own[PATH_MAX];
    hdu_path(path, own);
    cluster_note_input(par->options, own);
}
