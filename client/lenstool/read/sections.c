#include "client/lenstool/read/sections.h"

#include <stdio.h>

static bool next_number(struct entry *entry, double *value)
{
    return text_number(text_next_word(&entry->rest), entry->key, value, entry->fault);
}

static bool next_whole(struct entry *entry, int *value)
{
    double number;
    if (!next_number(entry, &number))
        return false;
    if (fabs(number) > 1e9 || number != floor(number))
        return fail(entry->fault, FAULT_INVALID, "%s: %g is not a whole number", entry->key,
                    number);
    *value = (int)number;
    return true;
}

/* How many of the next words are numbers, up to four. */
static int numbers_ahead(const struct entry *entry)
{
    char copy[256], *rest = copy;
    snprintf(copy, sizeof copy, "%s", entry->rest);
    int count = 0;
    double value;
    for (const char *word;
         count < 4 && (word = text_next_word(&rest)) && text_is_number(word, &value);)
        count++;
    return count;
}

static bool skip_rest(struct entry *entry)
{
    entry->rest += strlen(entry->rest);
    return true;
}

static int note_line(const struct entry *entry, int earlier)
{
    if (earlier)
        par_warn(entry->par, entry->line, "%s replaces the value on line %d", entry->key, earlier);
    return entry->line;
}

static bool read_value(struct entry *entry, struct par_value *to)
{
    size_t length = strcspn(entry->rest, " \t");
    const char *point = memchr(entry->rest, '.', length);
    size_t decimals = point ? strspn(point + 1, "0123456789") : 0;
    bool plain = point && point + 1 + decimals == entry->rest + length;
    to->rounding = plain ? 0.5 * pow(10, -(double)decimals) : 0;
    to->line = note_line(entry, to->line);
    return next_number(entry, &to->value);
}

static bool read_columns(struct entry *entry, struct par_file *to)
{
    to->columns = entry->rest;
    return skip_rest(entry);
}

/* The step that may follow is for LENSTOOL's old optimisers. */
static bool read_prior(struct entry *entry, struct prior *to)
{
    double step;
    to->line = note_line(entry, to->line);
    if (!next_whole(entry, &to->kind) || !next_number(entry, &to->a) ||
        ((to->kind != 0 || numbers_ahead(entry)) && !next_number(entry, &to->b)))
        return false;
    return !numbers_ahead(entry) || next_number(entry, &step);
}

static bool read_file(struct entry *entry, struct par_file *to)
{
    int mode;
    if (!next_whole(entry, &mode))
        return false;
    if (mode <= 0)
        return skip_rest(entry);
    if (to->line)
        return fail(entry->fault, FAULT_INVALID, "%s was already given on line %d", entry->key,
                    to->line);
    *to = (struct par_file){entry->rest, mode, entry->line, to->columns};
    return *to->name ? skip_rest(entry)
                     : fail(entry->fault, FAULT_INVALID, "%s needs a file's name", entry->key);
}

static bool read_runmode(struct entry *entry, int key)
{
    struct par *par = entry->par;
    if (key == RUN_MAIN_PLANE)
        return read_value(entry, &par->main_plane);
    if (key != RUN_REFERENCE)
        return (!numbers_ahead(entry) ||
                read_value(entry, key == RUN_INVERSE ? &par->inverse : &par->seeing)) &&
               skip_rest(entry);
    if (par->reference.known)
        par_warn(par, entry->line, "%s replaces an earlier one", entry->key);
    return sky_parse_reference(&entry->rest, &par->reference, entry->fault);
}

static bool read_grid(struct entry *entry, int key)
{
    struct par *par = entry->par;
    return read_value(entry, key == GRID_NLENS   ? &par->nlens
                             : key == GRID_NODES ? &par->nodes_after
                                                 : &par->nlens_opt);
}

static bool read_potential(struct entry *entry, int key)
{
    struct par_value *to = &((struct par_potential *)entry->item)->values[key];
    int numbers = numbers_ahead(entry);
    if (!read_value(entry, to))
        return false;
    if (numbers < 3 || (to->value != 1 && to->value != 3) || !strpbrk(entry->rest, "123456789"))
        return true;
    par_warn(
        entry->par, entry->line,
        "%s is read as %g, and the surplus '%.60s' is ignored: a prior belongs in a limit section",
        entry->key, to->value, entry->rest);
    return skip_rest(entry);
}

static bool read_limit(struct entry *entry, int key)
{
    struct prior *prior = &((struct par_limit *)entry->item)->priors[key];
    if (!read_prior(entry, prior))
        return false;
    bool can_be_free = key != HALO_PROFILE && key != HALO_MAGNITUDE && key < PAR_RA;
    const struct cluster_options *options = entry->par->options;
    return prior->kind == 0 || can_be_free || options->halos_only || options->best ||
           fail(entry->fault, FAULT_UNSUPPORTED, "%s cannot be a free parameter", entry->key);
}

static bool read_amplitude(struct entry *entry, struct par_potfile *potfile)
{
    struct par_amplitude *to = par_list_add(&potfile->amplitudes, sizeof *to);
    if (!to)
        return fail_memory(entry->fault);
    to->line = entry->line;
    if (!next_whole(entry, &to->member) || !next_number(entry, &to->value))
        return false;
    if (to->member <= (potfile->amplitudes.count > 1 ? to[-1].member : 0))
        return fail(entry->fault, FAULT_INVALID,
                    "amplitudes name their members by row, from 1 and in rising order");
    return !numbers_ahead(entry) || read_prior(entry, &to->prior);
}

static bool read_potfile(struct entry *entry, int key)
{
    struct par_potfile *potfile = entry->item;
    if (key == POT_START) {
        const char *name = text_next_word(&entry->rest);
        int column =
            name ? spelling_find(par_sections[SECTION_POTFILE].keys, GROUP_MAG0, name) : -1;
        return column >= 0 ? read_value(entry, &potfile->starts[column])
                           : fail(entry->fault, FAULT_INVALID,
                                  "start takes sigma, cut, slope or vdslope, and a value");
    }
    if (key == POT_AMPLITUDE)
        return read_amplitude(entry, potfile);
    if (key == POT_COLUMNS)
        return read_columns(entry, &potfile->file);
    if (key == POT_OBSERVED)
        return read_value(entry, &potfile->observed);
    if (key == POT_FILE)
        return read_file(entry, &potfile->file);
    struct prior *to = &potfile->keys[key];
    if (key == GROUP_CORE || key == GROUP_MAG0 || (key >= POT_CORE_KPC && key <= POT_Z_LENS)) {
        to->line = note_line(entry, to->line);
        return next_number(entry, &to->a);
    }
    if (!read_prior(entry, to))
        return false;
    return key < POT_VDSCATTER || to->kind == 0 || entry->par->options->best ||
           fail(entry->fault, FAULT_UNSUPPORTED,
                "%s is not supported with a prior other than 0: LENSTOOL draws new noise for "
                "every chi-squared",
                entry->key);
}

/* z_m_limit n id [id...] prior a b step: only the end of the line shows where the ids stop. */
static bool read_redshift(struct entry *entry)
{
    enum { MOST_WORDS = 64 };
    char *words[MOST_WORDS], *line = entry->rest;
    skip_rest(entry);
    int count = text_split(line, words, MOST_WORDS), ids = lens_max(count - 4, 1);
    if (count < 4 || count > MOST_WORDS)
        return fail(entry->fault, FAULT_INVALID, "expected z_m_limit n id [id...] prior a b step");
    struct par_redshift *limit = par_list_add(&entry->par->redshifts, sizeof *limit);
    if (!limit)
        return fail_memory(entry->fault);
    *limit = (struct par_redshift){words[0], ids, {.line = entry->line}};
    char *packed = words[0];
    double number;
    for (int i = 0; i < ids; i++) {
        if (i > 0 && text_is_number(words[i], &number) && !entry->par->options->halos_only)
            par_warn(entry->par, entry->line,
                     "%s is read as one more id; LENSTOOL would take it for the prior", words[i]);
        size_t size = strlen(words[i]) + 1;
        packed = (char *)memmove(packed, words[i], size) + size;
    }
    struct entry prior = {.key = entry->key, .rest = words[ids], .fault = entry->fault};
    return next_whole(&prior, &limit->prior.kind) &&
           text_number(words[ids + 1], entry->key, &limit->prior.a, entry->fault) &&
           text_number(words[ids + 2], entry->key, &limit->prior.b, entry->fault);
}

static bool read_family_redshift(struct entry *entry)
{
    struct par_redshift *given = par_list_add(&entry->par->redshifts, sizeof *given);
    if (!given)
        return fail_memory(entry->fault);
    *given = (struct par_redshift){text_next_word(&entry->rest), 1, {.line = entry->line}, true};
    return next_number(entry, &given->prior.a);
}

static bool read_critic(struct entry *entry)
{
    struct par_critic *item = par_list_add(&entry->par->critics, sizeof *item);
    if (!item)
        return fail_memory(entry->fault);
    if (numbers_ahead(entry) < 4)
        return fail(entry->fault, FAULT_INVALID, "expected critic n x y angle error z");
    struct lens_critic *critic = &item->critic;
    item->line = entry->line;
    return next_number(entry, &critic->x) && next_number(entry, &critic->y) &&
           next_number(entry, &critic->angle) && next_number(entry, &critic->reach) &&
           next_number(entry, &critic->z);
}

static bool read_delay(struct entry *entry)
{
    struct par_delay *delay = par_list_add(&entry->par->delays, sizeof *delay);
    if (!delay)
        return fail_memory(entry->fault);
    *delay = (struct par_delay){.line = entry->line, .id = text_next_word(&entry->rest)};
    if (numbers_ahead(entry) != 2)
        return fail(entry->fault, FAULT_INVALID, "expected time_delay id days error");
    return next_number(entry, &delay->days) && next_number(entry, &delay->error);
}

/* One value is fixed, and three are a prior. */
static bool read_sigma(struct entry *entry, bool squared)
{
    struct prior *to = &entry->par->sigma;
    int count = numbers_ahead(entry);
    if (count == 2)
        return fail(entry->fault, FAULT_INVALID, "%s takes one value, or a prior and two",
                    entry->key);
    *to = (struct prior){.line = to->line};
    if (count < 2)
        to->line = note_line(entry, to->line);
    if (!(count < 2 ? next_number(entry, &to->a) : read_prior(entry, to)))
        return false;
    if (squared && to->kind != 0)
        return fail(entry->fault, FAULT_UNSUPPORTED, "sigpos cannot be free: use sigposArcsec");
    to->a = squared ? copysign(sqrt(fabs(to->a)), to->a) : to->a;
    return true;
}

static bool read_candidates(struct entry *entry)
{
    if (entry->par->candidates.count == LENS_MAX_MEASURED)
        return fail(entry->fault, FAULT_LIMIT, "more than %d candidates", LENS_MAX_MEASURED);
    struct par_candidates *list = par_list_add(&entry->par->candidates, sizeof *list);
    if (!list)
        return fail_memory(entry->fault);
    *list = (struct par_candidates){entry->line, entry->rest};
    return skip_rest(entry);
}

static bool read_arclets(struct entry *entry)
{
    const struct cluster_options *options = entry->par->options;
    int mode;
    if (!next_whole(entry, &mode))
        return false;
    if (mode <= 0 || (options->halos_only && mode != 6 && mode != 7))
        return skip_rest(entry);
    if (mode != 6 && mode != 7)
        return fail(entry->fault, FAULT_UNSUPPORTED,
                    "arcletstat mode %d is not supported: 6 and 7 are", mode);
    struct par_file *file = &entry->par->arclets;
    return read_file(entry, file) &&
           (lens_within(file->mode, 1, 3) || options->halos_only ||
            fail(entry->fault, FAULT_UNSUPPORTED, "arcletstat's format must be 1, 2 or 3"));
}

/* A second value is the width of a Gaussian prior, unless it is not above 0. */
static bool read_shape_noise(struct entry *entry)
{
    struct prior *to = &entry->par->shape_noise;
    *to = (struct prior){.line = note_line(entry, to->line)};
    if (!next_number(entry, &to->a) || (numbers_ahead(entry) && !next_number(entry, &to->b)))
        return false;
    to->kind = to->b > 0 ? PRIOR_GAUSSIAN : 0;
    return true;
}

static bool read_image(struct entry *entry, int key)
{
    struct par *par = entry->par;
    int active = 0;
    switch (key) {
    case KEY_MULTFILE:
        return read_file(entry, &par->images);
    case KEY_COLUMNS:
        return read_columns(entry, &par->images);
    case KEY_FAMILY_Z:
        return read_family_redshift(entry);
    case KEY_SHEARS:
        return read_file(entry, &par->shears);
    case KEY_MAGNIFICATIONS:
        return read_file(entry, &par->magnifications);
    case KEY_DISPERSIONS:
        return read_file(entry, &par->dispersions);
    case KEY_ARCLETS:
        return read_arclets(entry);
    case KEY_SHAPE_NOISE:
        return read_shape_noise(entry);
    case KEY_CANDIDATES:
        return read_candidates(entry);
    case KEY_START_SIGMA:
        return read_value(entry, &par->start_sigma);
    case KEY_TAILS:
        return read_value(entry, &par->tails);
    case KEY_ARCLET_Z:
        return read_value(entry, &par->arclet_z);
    case KEY_ARCLET_LIMIT:
        return read_prior(entry, &par->arclet_limit);
    case KEY_SIGMA:
    case KEY_VARIANCE:
        return read_sigma(entry, key == KEY_VARIANCE);
    case KEY_DELAY:
        return read_delay(entry);
    case KEY_REDSHIFT:
    case KEY_CRITIC:
        if (!next_whole(entry, &active))
            return false;
        return active <= 0         ? skip_rest(entry)
               : key == KEY_CRITIC ? read_critic(entry)
                                   : read_redshift(entry);
    default:
        return read_value(entry, key == KEY_FORME        ? &par->forme
                                 : key == KEY_FLUX_ERROR ? &par->flux_error
                                                         : &par->area_error);
    }
}

static bool read_cosmology(struct entry *entry, int key)
{
    int model;
    if (key < COSMO_COLUMNS)
        return read_value(entry, &entry->par->cosmology[key]);
    return next_whole(entry, &model) &&
           (model == 1 || fail(entry->fault, FAULT_UNSUPPORTED,
                               "dark energy model %d is not supported: only 1 is", model));
}

static bool read_cosmolimit(struct entry *entry, int key)
{
    struct prior *to = &entry->par->cosmolimits[key];
    return read_prior(entry, to) &&
           (key != COSMO_FLAT || to->kind == 0 ||
            fail(entry->fault, FAULT_UNSUPPORTED, "omegaK cannot be free: free omegaM and omegaX"));
}

static bool read_field(struct entry *entry, int key)
{
    struct par_value *field = entry->par->field, reach = {0};
    if (key < 4)
        return read_value(entry, &field[key]);
    if (!read_value(entry, &reach))
        return false;
    for (int i = 0; i < 4; i++)
        field[i] = (struct par_value){i % 2 ? reach.value : -reach.value, reach.line};
    return true;
}

bool section_read(int section, struct entry *entry, int key)
{
    static bool (*const readers[SECTIONS_READ])(struct entry *, int) = {
        read_potential, read_limit, read_potfile, read_cosmology, read_cosmolimit,
        read_runmode,   read_grid,  read_image,   read_field};
    return readers[section](entry, key);
}
