/* The n-th limit belongs to the n-th potential, whatever its label and its place suggest. */
#include "client/lenstool/read/assembly.h"

#include <stdlib.h>
#include <string.h>

static bool frees_something(const struct par_limit *limit)
{
    for (int key = 0; key < PAR_POTENTIAL_KEYS; key++)
        if (limit->priors[key].kind)
            return true;
    return false;
}

static bool is_labelled(const struct par *par, int index, const char *label)
{
    const char *own = ((struct par_potential *)par->potentials.items)[index].label;
    return own && strcasecmp(own, label) == 0;
}

/* The potential that has its label, or else that it names as 2 or O2; -1 for none. */
static int named_potential(const struct par *par, const char *label, int own)
{
    if (!label || is_labelled(par, own, label))
        return label ? own : -1;
    for (int i = 0; i < par->potentials.count; i++)
        if (is_labelled(par, i, label))
            return i;
    char *end;
    long number = strtol(label + (*label == 'O'), &end, 10);
    return !*end && number > 0 && number <= par->potentials.count ? (int)number - 1 : -1;
}

static void check_place(const struct par *par, int index)
{
    const struct par_potential *potentials = par->potentials.items;
    const struct par_limit *limit = (struct par_limit *)par->limits.items + index;
    int named = named_potential(par, limit->label, index);
    bool below = potentials[index].line < limit->line &&
                 (index + 1 == par->potentials.count || potentials[index + 1].line > limit->line);
    if (named >= 0 && named != index)
        par_warn(par, limit->line,
                 "as limit number %d, this belongs to the potential on line %d, though its label "
                 "'%.40s' "
                 "names that on line %d",
                 index + 1, potentials[index].line, limit->label, potentials[named].line);
    else if (named < 0 && !below)
        par_warn(par, limit->line,
                 "as limit number %d, this belongs to potential number %d, which is not the one "
                 "above it",
                 index + 1, index + 1);
}

bool assembly_check_limits(const struct assembly *assembly)
{
    const struct par *par = assembly->par;
    const struct par_limit *limits = par->limits.items;
    for (int i = 0; i < par->limits.count; i++) {
        if (!frees_something(&limits[i]))
            continue;
        if (i >= value_or(par->nlens_opt, INFINITY))
            par_warn(par, limits[i].line,
                     "this limit is beyond nlens_opt (%g), so it frees nothing",
                     par->nlens_opt.value);
        else if (i < par->potentials.count)
            check_place(par, i);
        else
            return par_fail(
                par, limits[i].line, assembly->fault, FAULT_UNSUPPORTED,
                "there are more limits than potentials: to fit a member by itself, make it "
                "a potential");
    }
    return true;
}
