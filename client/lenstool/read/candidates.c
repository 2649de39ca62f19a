#include "client/lenstool/read/candidates.h"

#include <ctype.h>
#include <stdio.h>

#define SEPARATORS ", \t"

/* Moves to the next id of a list, and returns its length: 0 at the end. */
static size_t next_id(const char **list, size_t last)
{
    *list += last;
    *list += strspn(*list, SEPARATORS);
    return strcspn(*list, SEPARATORS);
}

/* The options' list comes last, and has no line. */
static struct par_candidates list_at(const struct par *par, int index)
{
    const char *given = par->options->candidates;
    return index < par->candidates.count ? ((struct par_candidates *)par->candidates.items)[index]
                                         : (struct par_candidates){0, given ? given : ""};
}

static bool is_id(const char *id, const char *listed, size_t length)
{
    return strncmp(id, listed, length) == 0 && !id[length];
}

bool candidates_have(const struct par *par, const char *id)
{
    for (int i = 0; i <= par->candidates.count; i++) {
        const char *at = list_at(par, i).ids;
        for (size_t length = 0; (length = next_id(&at, length));)
            if (is_id(id, at, length))
                return true;
    }
    return false;
}

bool candidates_check(const struct par *par, const struct catalogue *images, struct fault *fault)
{
    const struct catalogue_row *rows = images->rows.items;
    for (int i = 0; i <= par->candidates.count; i++) {
        struct par_candidates list = list_at(par, i);
        for (size_t length = 0; (length = next_id(&list.ids, length));) {
            int row = 0;
            while (row < images->rows.count && !is_id(rows[row].id, list.ids, length))
                row++;
            if (row < images->rows.count)
                continue;
            fault_format(fault, FAULT_INVALID, "the candidate '%.*s' is not in %s",
                         lens_min((int)length, 60), list.ids, images->text.path);
            return list.line && par_blame(par, list.line, fault);
        }
    }
    return true;
}

bool candidates_unmark(const char *id, char plain[CLUSTER_ID_BYTES])
{
    const char *start = id + strspn(id, "([*?");
    start += tolower((unsigned char)start[0]) == 'c' && isdigit((unsigned char)start[1]);
    size_t length = strlen(start);
    while (length > 0 && strchr(")]*?", start[length - 1]))
        length--;
    if (length > 2 && start[length - 1] == 'c' && isdigit((unsigned char)start[length - 2]) &&
        memchr(start, '.', length))
        length--;
    snprintf(plain, CLUSTER_ID_BYTES, "%.*s", (int)length, start);
    return length > 0 && length < strlen(id);
}
