#include "client/lenstool/par.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Each key is a list of spellings, separated by spaces. */
static const char *const potential_keys[PAR_POTENTIAL_KEYS] = {
    [HALO_PROFILE] = "profil profile",
    [HALO_X] = "x_centre x_center",
    [HALO_Y] = "y_centre y_center",
    [HALO_ELLIPTICITY] = "ellipticite ellipticity ellipticité",
    [HALO_ANGLE] = "angle_pos",
    [HALO_CORE] = "core_radius scale_radius",
    [HALO_CUT] = "cut_radius r200",
    [HALO_V_DISP] = "v_disp",
    [HALO_GAMMA] = "gamma",
    [HALO_KAPPA] = "kappa",
    [HALO_CONCENTRATION] = "concentration",
    [HALO_M200] = "m200",
    [HALO_MAGNITUDE] = "mag",
    [PAR_CORE_KPC] = "core_radius_kpc scale_radius_kpc",
    [PAR_CUT_KPC] = "cut_radius_kpc r200_kpc",
    [PAR_RA] = "x_centre_wcs",
    [PAR_DEC] = "y_centre_wcs",
    [PAR_Z_LENS] = "z_lens zlens",
};

static const char *const potfile_keys[POT_KEYS] = {
    [GROUP_SIGMA] = "sigma",       [GROUP_CUT] = "cut",           [GROUP_CORE] = "core",
    [GROUP_SLOPE] = "slope",       [GROUP_VDSLOPE] = "vdslope",   [GROUP_MAG0] = "mag0",
    [POT_CUT_KPC] = "cutkpc",      [POT_CORE_KPC] = "corekpc",    [POT_TYPE] = "type",
    [POT_Z_LENS] = "zlens z_lens", [POT_VDSCATTER] = "vdscatter", [POT_RCUTSCATTER] = "rcutscatter",
};

static const char *const cosmology_keys[COSMO_COLUMNS] = {
    "H0", "omegaM omega", "omegaX lambda", "wX w0", "wa w1", "omegaK",
};

static bool is_one_of(const char *word, const char *spellings)
{
    size_t length = strlen(word);
    while (spellings && *spellings) {
        size_t span = strcspn(spellings, " ");
        if (span == length && strncasecmp(word, spellings, span) == 0)
            return true;
        spellings += span + (spellings[span] == ' ');
    }
    return false;
}

static int find_key(const char *word, const char *const *keys, int count)
{
    for (int i = 0; i < count; i++)
        if (is_one_of(word, keys[i]))
            return i;
    return -1;
}

void *par_list_add(struct par_list *list, size_t size)
{
    if (list->count == list->capacity) {
        void *grown = realloc(list->items, (2 * (size_t)list->capacity + 8) * size);
        if (!grown)
            return NULL;
        list->items = grown;
        list->capacity = 2 * list->capacity + 8;
    }
    return memset((char *)list->items + size * list->count++, 0, size);
}

/* One line of a section. */
struct entry {
    struct par *par;
    void *item; /* the section's own struct, if it has one */
    const char *key;
    char *rest;
    struct fault *fault;
};

static bool unknown_key(const struct entry *entry)
{
    return fail(entry->fault, FAULT_UNSUPPORTED, "unknown key '%.60s'", entry->key);
}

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

static int note_line(const struct entry *entry, int earlier)
{
    const struct text *text = &entry->par->text;
    if (earlier)
        cluster_warn(entry->par->options, "%s:%d: %s replaces the value on line %d", text->path,
                     text->line, entry->key, earlier);
    return text->line;
}

static bool read_value(struct entry *entry, struct par_value *to)
{
    to->line = note_line(entry, to->line);
    return next_number(entry, &to->value);
}

static bool read_prior(struct entry *entry, struct prior *to)
{
    to->line = note_line(entry, to->line);
    return next_whole(entry, &to->kind) && next_number(entry, &to->a) &&
           (to->kind == 0 || next_number(entry, &to->b));
}

static bool read_file(struct entry *entry, struct par_file *to)
{
    int mode;
    if (!next_whole(entry, &mode))
        return false;
    if (mode <= 0)
        return true;
    if (to->line)
        return fail(entry->fault, FAULT_INVALID, "%s was already given on line %d", entry->key,
                    to->line);
    *to = (struct par_file){entry->rest, mode, entry->par->text.line};
    return *to->name || fail(entry->fault, FAULT_INVALID, "%s needs a file's name", entry->key);
}

static bool warn_left_out(struct entry *entry)
{
    const struct par *par = entry->par;
    if (!par->options->halos_only)
        cluster_warn(par->options, "%s:%d: %s is left out of chi-squared", par->text.path,
                     par->text.line, entry->key);
    return true;
}

/* A section that we skip would otherwise swallow the next, if its `end` were missing. */
static bool read_skipped(struct entry *entry)
{
    return !is_one_of(entry->key, "potentiel potential limit potfile potfile0 cosmologie cosmology "
                                  "champ field multfile nlens nlentille") ||
           fail(entry->fault, FAULT_INVALID, "'%s' is out of place: is an 'end' missing",
                entry->key);
}

static bool read_runmode(struct entry *entry)
{
    if (is_one_of(entry->key, "reference référence"))
        return sky_parse_reference(entry->rest, &entry->par->reference, entry->fault);
    return read_skipped(entry);
}

static bool read_grid(struct entry *entry)
{
    if (is_one_of(entry->key, "nlentille nlens"))
        return read_value(entry, &entry->par->nlens);
    if (is_one_of(entry->key, "nlens_opt nlentille_opt"))
        return read_value(entry, &entry->par->nlens_opt);
    return is_one_of(entry->key, "nombre number polaire polar nlens_crit nlentille_crit") ||
           unknown_key(entry);
}

static bool read_potential(struct entry *entry)
{
    int key = find_key(entry->key, potential_keys, PAR_POTENTIAL_KEYS);
    if (key < 0)
        return is_one_of(entry->key, "identity") || unknown_key(entry);
    return read_value(entry, &((struct par_potential *)entry->item)->values[key]);
}

static bool read_limit(struct entry *entry)
{
    int key = find_key(entry->key, potential_keys, PAR_POTENTIAL_KEYS);
    if (key < 0)
        return unknown_key(entry);
    struct prior *prior = &((struct par_limit *)entry->item)->priors[key];
    if (!read_prior(entry, prior))
        return false;
    bool can_be_free = key != HALO_PROFILE && key != HALO_MAGNITUDE && key < PAR_RA;
    return prior->kind == 0 || can_be_free || entry->par->options->halos_only ||
           fail(entry->fault, FAULT_UNSUPPORTED, "%s cannot be a free parameter", entry->key);
}

static bool read_potfile(struct entry *entry)
{
    struct par_potfile *potfile = entry->item;
    int key = find_key(entry->key, potfile_keys, POT_KEYS);
    if (key < 0)
        return is_one_of(entry->key, "filein") ? read_file(entry, &potfile->file)
                                               : unknown_key(entry);
    struct prior *to = &potfile->keys[key];
    if (key == GROUP_CORE || key == GROUP_MAG0 || (key >= POT_CORE_KPC && key <= POT_Z_LENS)) {
        to->line = note_line(entry, to->line);
        return next_number(entry, &to->a);
    }
    if (!read_prior(entry, to))
        return false;
    return key < POT_VDSCATTER || (to->kind == 0 && to->a == 0) ||
           fail(entry->fault, FAULT_UNSUPPORTED, "%s is not supported, and must be 0", entry->key);
}

/* z_m_limit n id [id...] prior a b step: only the end of the line shows where the ids stop. */
static bool read_redshift(struct entry *entry)
{
    enum { MOST_WORDS = 64 };
    char *words[MOST_WORDS];
    int active;
    if (!next_whole(entry, &active))
        return false;
    if (active <= 0)
        return true;
    int count = text_split(entry->rest, words, MOST_WORDS), ids = lens_max(count - 4, 1);
    if (count < 4 || count > MOST_WORDS)
        return fail(entry->fault, FAULT_INVALID, "expected z_m_limit n id [id...] prior a b step");
    struct par_redshift *limit = par_list_add(&entry->par->redshifts, sizeof *limit);
    if (!limit)
        return fail_memory(entry->fault);
    *limit = (struct par_redshift){words[0], ids, {.line = entry->par->text.line}};
    char *packed = words[0];
    for (int i = 0; i < ids; i++) {
        size_t size = strlen(words[i]) + 1;
        packed = (char *)memmove(packed, words[i], size) + size;
    }
    entry->rest = words[ids];
    return next_whole(entry, &limit->prior.kind) &&
           text_number(words[ids + 1], entry->key, &limit->prior.a, entry->fault) &&
           text_number(words[ids + 2], entry->key, &limit->prior.b, entry->fault);
}

static bool read_image(struct entry *entry)
{
    if (is_one_of(entry->key, "multfile"))
        return read_file(entry, &entry->par->images);
    if (is_one_of(entry->key, "forme form"))
        return read_value(entry, &entry->par->forme);
    if (is_one_of(entry->key, "sigposArcsec"))
        return read_value(entry, &entry->par->sigma);
    if (is_one_of(entry->key, "z_m_limit"))
        return read_redshift(entry);
    if (is_one_of(entry->key, "critic arcletstat z_arclet z_a_limit sigell"))
        return warn_left_out(entry);
    return is_one_of(entry->key, "mult_wcs newton") || unknown_key(entry);
}

static bool read_cosmology(struct entry *entry)
{
    int key = find_key(entry->key, cosmology_keys, COSMO_COLUMNS), model;
    if (key >= 0)
        return read_value(entry, &entry->par->cosmology[key]);
    if (!is_one_of(entry->key, "model modele"))
        return unknown_key(entry);
    return next_whole(entry, &model) &&
           (model == 1 || fail(entry->fault, FAULT_UNSUPPORTED,
                               "dark energy model %d is not supported: only 1 is", model));
}

static bool read_cosmolimit(struct entry *entry)
{
    int key = find_key(entry->key, cosmology_keys, COSMO_FLAT);
    return key > COSMO_H0 ? read_prior(entry, &entry->par->cosmolimits[key]) : unknown_key(entry);
}

static bool read_field(struct entry *entry)
{
    static const char *const keys[] = {"xmin", "xmax", "ymin", "ymax"};
    struct par_value *field = entry->par->field, reach = {0};
    int key = find_key(entry->key, keys, 4);
    if (key >= 0)
        return read_value(entry, &field[key]);
    if (!is_one_of(entry->key, "dmax"))
        return unknown_key(entry);
    if (!read_value(entry, &reach))
        return false;
    for (int i = 0; i < 4; i++)
        field[i] = (struct par_value){i % 2 ? reach.value : -reach.value, reach.line};
    return true;
}

static const struct section {
    const char *spellings;
    bool (*read)(struct entry *entry);
} sections[] = {
    {"runmode", read_runmode},
    {"grille grid", read_grid},
    {"potentiel potential", read_potential},
    {"limit", read_limit},
    {"potfile", read_potfile},
    {"image", read_image},
    {"cosmologie cosmology", read_cosmology},
    {"cosmolimit", read_cosmolimit},
    {"champ field", read_field},
    {"source cline grande large observ cleanlens cleanset mass inverse", read_skipped},
    {"dynfile vfield vfieldlimit shapemodel shapelimit", warn_left_out},
};

/* Every item starts with its line. */
static bool add_item(struct entry *entry, struct par_list *list, size_t size, int most)
{
    if (list->count == most)
        return fail(entry->fault, FAULT_LIMIT, "more than %d %s sections", most, entry->key);
    entry->item = par_list_add(list, size);
    if (!entry->item)
        return fail_memory(entry->fault);
    *(int *)entry->item = entry->par->text.line;
    return true;
}

static bool begin_section(struct entry *entry, const struct section **section)
{
    struct par *par = entry->par;
    char name[32];
    snprintf(name, sizeof name, "%.*s", (int)strcspn(entry->key, "0123456789"), entry->key);
    for (size_t i = 0; i < sizeof sections / sizeof *sections; i++)
        if (is_one_of(name, sections[i].spellings))
            *section = &sections[i];
    if (!*section)
        return fail(entry->fault, FAULT_UNSUPPORTED, "unknown section '%.60s'", entry->key);
    if ((*section)->read == read_cosmology)
        par->cosmology_line = par->text.line;
    if ((*section)->read == read_potential)
        return add_item(entry, &par->potentials, sizeof(struct par_potential), LENS_MAX_HALOS);
    if ((*section)->read == read_potfile)
        return add_item(entry, &par->potfiles, sizeof(struct par_potfile), 1024);
    if ((*section)->read != read_limit)
        return true;
    if (par->limits.count + 1 != par->potentials.count && !par->options->halos_only)
        cluster_warn(par->options,
                     "%s:%d: as limit number %d, this belongs to potential number %d, which is not "
                     "the one above it",
                     par->text.path, par->text.line, par->limits.count + 1, par->limits.count + 1);
    return add_item(entry, &par->limits, sizeof(struct par_limit), LENS_MAX_PARAMETERS);
}

bool par_read(struct par *par, const char *path, const struct cluster_options *options,
              struct fault *fault)
{
    *par = (struct par){.options = options};
    if (!text_open(&par->text, path, CLUSTER_MAX_FILE, fault))
        return false;
    const struct section *section = NULL;
    struct entry entry = {.par = par, .fault = fault};
    int opened = 0;
    for (char *line; (line = text_next_line(&par->text));) {
        entry.rest = text_without_remark(line);
        entry.key = text_next_word(&entry.rest);
        if (!entry.key)
            continue;
        if (is_one_of(entry.key, "fini finish")) {
            if (!section)
                return true;
            break;
        }
        if (!section)
            opened = par->text.line;
        if (is_one_of(entry.key, "end"))
            section = NULL;
        else if (!(section ? section->read(&entry) : begin_section(&entry, &section)))
            return text_blame(&par->text, fault);
    }
    if (section)
        return par_fail(par, opened, fault, FAULT_INVALID, "this section has no 'end'");
    if (!opened)
        return fail(fault, FAULT_INVALID, "%s: the file is empty", path);
    cluster_warn(options, "%s: there is no 'finish' line: the file may be cut short", path);
    return true;
}

void par_close(struct par *par)
{
    text_close(&par->text);
    free(par->potentials.items);
    free(par->limits.items);
    free(par->potfiles.items);
    free(par->redshifts.items);
}
