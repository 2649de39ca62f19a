/* Divides a parameter file into sections, and says what in it is not understood. */
#include "client/lenstool/read/sections.h"

#include <stdint.h>
#include <stdio.h>

struct reading {
    struct entry entry;
    const struct section *section; /* NULL between sections */
    int opened;                    /* the line of the latest section; 0 before the first */
    uint64_t given;                /* a bit for each key that this section has had */
    bool skipping;                 /* what follows an unknown word between sections */
};

static const struct section *section_named(const char *word)
{
    char name[32];
    snprintf(name, sizeof name, "%.*s", (int)strcspn(word, "0123456789"), word);
    for (int i = 0; i < SECTIONS; i++)
        if (spelling_has(par_sections[i].spellings, name))
            return &par_sections[i];
    return NULL;
}

/* As LENSTOOL finds it: by how its name begins, in lower case. */
static const struct section *section_begun_by(const char *word)
{
    for (int i = 0; i < SECTIONS; i++)
        if (spelling_begins(par_sections[i].stems, word))
            return &par_sections[i];
    return NULL;
}

static bool starts_with_number(const char *rest)
{
    return *rest && strchr("0123456789+-.", *rest);
}

/* Several sections have the name of a key of runmode, which is followed by a number. */
static const struct section *section_opened_by(const struct entry *entry)
{
    bool also_key =
        spelling_has("image source grille grid mass inverse field champ kappa X-ray", entry->key);
    return also_key && starts_with_number(entry->rest) ? NULL : section_named(entry->key);
}

/* Old best.par files start with such lines as "Image plane optimization". */
static bool is_title(const struct reading *reading)
{
    return !reading->opened && spelling_has("image source", reading->entry.key) &&
           strncasecmp(reading->entry.rest, "plane", 5) == 0;
}

/* Every item starts with its line. */
static bool add_item(struct entry *entry, struct par_list *list, size_t size, int most)
{
    if (list->count == most)
        return fail(entry->fault, FAULT_LIMIT, "more than %d %s sections", most, entry->key);
    entry->item = par_list_add(list, size);
    if (!entry->item)
        return fail_memory(entry->fault);
    *(int *)entry->item = entry->line;
    return true;
}

static bool begin_section(struct reading *reading, const struct section *section)
{
    struct entry *entry = &reading->entry;
    struct par *par = entry->par;
    *reading = (struct reading){*entry, section, entry->line, false};
    char *label = text_next_word(&entry->rest);
    if (label && spelling_find(section->keys, section->key_count, label) >= 0 &&
        starts_with_number(entry->rest))
        par_warn(par, entry->line, "'%s %.60s' is read as a label: a key needs a line of its own",
                 label, entry->rest);
    switch (section - par_sections) {
    case SECTION_COSMOLOGY:
        par->cosmology_line = entry->line;
        return true;
    case SECTION_POTFILE:
        return add_item(entry, &par->potfiles, sizeof(struct par_potfile), 1024);
    case SECTION_POTENTIAL:
        if (!add_item(entry, &par->potentials, sizeof(struct par_potential), LENS_MAX_HALOS))
            return false;
        ((struct par_potential *)entry->item)->label = label;
        return true;
    case SECTION_LIMIT:
        if (!add_item(entry, &par->limits, sizeof(struct par_limit), LENS_MAX_PARAMETERS))
            return false;
        ((struct par_limit *)entry->item)->label = label;
        return true;
    default:
        return true;
    }
}

static bool is_any_key(const char *word)
{
    for (int i = 0; i < SECTIONS; i++)
        if (spelling_find(par_sections[i].keys, par_sections[i].key_count, word) >= 0)
            return true;
    return false;
}

static bool read_outside(struct reading *reading)
{
    struct entry *entry = &reading->entry;
    const struct section *section =
        reading->skipping ? section_opened_by(entry) : section_named(entry->key);
    if (!reading->skipping && (!section || starts_with_number(entry->rest)) &&
        is_any_key(entry->key))
        section = NULL;
    else if (!section && !reading->skipping && (reading->opened || !strchr(entry->rest, ' ')))
        section = section_begun_by(entry->key);
    if (section && !is_title(reading))
        return begin_section(reading, section);
    if (spelling_has("end", entry->key)) {
        reading->skipping = false;
        return true;
    }
    if (reading->skipping)
        return true;
    struct suggestion nearest = {0};
    char name[32];
    snprintf(name, sizeof name, "%.*s", (int)strcspn(entry->key, "0123456789"), entry->key);
    for (int i = 0; i < SECTIONS_READ; i++)
        spelling_suggest(par_sections[i].spellings, name, &nearest);
    bool prose = !reading->opened && (strchr(entry->rest, ' ') || is_title(reading));
    if (spelling_is_slip(name, &nearest) && !prose && !is_any_key(entry->key))
        return fail(entry->fault, FAULT_UNSUPPORTED, "unknown section '%.60s': is it '%s'?",
                    entry->key, nearest.word);
    if (!reading->opened)
        par_warn(entry->par, entry->line, "'%.60s' comes before the first section, and is ignored",
                 entry->key);
    else if (is_any_key(entry->key))
        par_warn(entry->par, entry->line, "the key '%.60s' is outside any section, and is ignored",
                 entry->key);
    else
        par_warn(entry->par, entry->line,
                 "unknown section '%.60s' is ignored, with all up to its end; the nearest is '%s'",
                 entry->key, nearest.word);
    reading->skipping = reading->opened ? !is_any_key(entry->key) : spelling_is_off(entry->key);
    return true;
}

static bool has_all(const char *spellings)
{
    return spellings && spellings[0] == '*';
}

/* A slip of a setting that the section has stated properly cannot have been relied on. */
static bool is_stated(const struct reading *reading, const char *word)
{
    const struct section *section = reading->section;
    int key = spelling_find(section->keys, section->key_count, word);
    return key >= 0 && key < 64 && (reading->given >> key & 1) &&
           section != &par_sections[SECTION_POTENTIAL] && section != &par_sections[SECTION_LIMIT] &&
           section != &par_sections[SECTION_POTFILE];
}

/* A best.par lists the halos that such keys made, and a map needs no constraints. */
static bool refuse_key(const struct reading *reading)
{
    const struct entry *entry = &reading->entry;
    const struct cluster_options *options = entry->par->options;
    bool constraint = reading->section == &par_sections[SECTION_IMAGE];
    return (constraint ? options->halos_only : options->best != NULL) ||
           fail(entry->fault, FAULT_UNSUPPORTED,
                "%s is not supported, and would change the result: take it out", entry->key);
}

static bool is_switched_off(const struct entry *entry)
{
    return entry->rest[0] == '0' && strchr(" \t", entry->rest[1]);
}

static bool read_unknown(const struct reading *reading)
{
    const struct entry *entry = &reading->entry;
    const struct section *section = reading->section;
    struct suggestion nearest = {0};
    bool left_out = spelling_has(section->left_out, entry->key),
         refused = spelling_has(section->refused, entry->key);
    if (spelling_has(section->skipped, entry->key) ||
        ((left_out || refused) && is_switched_off(entry)))
        return true;
    if (refused)
        return refuse_key(reading);
    if ((!left_out && section_opened_by(entry)) ||
        (has_all(section->skipped) && !section->keys &&
         spelling_has("multfile nlens nlentille", entry->key)))
        return fail(entry->fault, FAULT_INVALID,
                    "'%s' is out of place: the 'end' of the section on line %d is missing",
                    entry->key, reading->opened);
    if (left_out || has_all(section->left_out)) {
        if (!entry->par->options->halos_only || section == &par_sections[SECTION_POTENTIAL])
            par_warn(entry->par, entry->line, "%s is left out of chi-squared", entry->key);
        return true;
    }
    bool off = strncasecmp(entry->key, "no", 2) == 0 && entry->key[2];
    for (int i = 0; i < section->key_count; i++)
        spelling_suggest(section->keys[i], entry->key + (off ? 2 : 0), &nearest);
    if (spelling_is_slip(entry->key, &nearest) && !is_any_key(entry->key) &&
        !is_stated(reading, nearest.word))
        return fail(entry->fault, FAULT_UNSUPPORTED, "unknown key '%.60s': is it '%s'?", entry->key,
                    nearest.word);
    if (has_all(section->skipped) && !(off && nearest.word[0] && nearest.edits == 0))
        return true;
    spelling_suggest(section->left_out, entry->key + (off ? 2 : 0), &nearest);
    spelling_suggest(has_all(section->skipped) ? NULL : section->skipped, entry->key, &nearest);
    bool profile =
        section == &par_sections[SECTION_POTFILE] && spelling_has("profil profile", entry->key);
    par_warn(entry->par, entry->line,
             "unknown key '%.60s' is ignored, as in LENSTOOL 6.8; the nearest is '%s'", entry->key,
             profile ? "type" : nearest.word);
    return true;
}

static bool read_inside(struct reading *reading)
{
    struct entry *entry = &reading->entry;
    const struct section *section = reading->section;
    int key = spelling_find(section->keys, section->key_count, entry->key);
    if (spelling_has("end", entry->key))
        reading->section = NULL;
    else if (key < 0)
        return read_unknown(reading);
    else if (!section_read((int)(section - par_sections), entry, key))
        return false;
    else if (key < 64)
        reading->given |= (uint64_t)1 << key;
    /* Spare zeros are common, and can mean nothing else. */
    if (entry->rest[strspn(entry->rest, "0. \t")] &&
        (reading->section || section_named(entry->rest)))
        par_warn(entry->par, entry->line, "the surplus '%.60s' after %s is ignored", entry->rest,
                 entry->key);
    return true;
}

static bool next_entry(struct entry *entry)
{
    for (char *line; (line = text_next_line(&entry->par->text));) {
        entry->rest = text_without_remark(line);
        entry->key = text_next_word(&entry->rest);
        entry->line = entry->par->text.line;
        if (entry->key)
            return true;
    }
    return false;
}

static void finish(struct reading *reading)
{
    struct entry *entry = &reading->entry;
    int line = entry->line;
    if (reading->section)
        par_warn(entry->par, reading->opened,
                 "this section has no 'end' before the '%s' on line %d", entry->key, line);
    while (next_entry(entry))
        if (!spelling_has("end fini finish", entry->key)) {
            par_warn(entry->par, entry->line,
                     "'%.60s' and all after it is ignored, since 'finish' is on line %d",
                     entry->key, line);
            return;
        }
}

bool par_read(struct par *par, const char *path, const struct cluster_options *options,
              struct fault *fault)
{
    *par = (struct par){.options = options};
    if (!text_open(&par->text, path, CLUSTER_MAX_FILE, fault))
        return false;
    cluster_note_input(options, path);
    struct reading reading = {.entry = {.par = par, .fault = fault}};
    bool empty = true;
    for (; next_entry(&reading.entry); empty = false) {
        if (spelling_has("fini finish", reading.entry.key)) {
            finish(&reading);
            return true;
        }
        if (!(reading.section ? read_inside(&reading) : read_outside(&reading)))
            return text_blame(&par->text, fault);
    }
    if (reading.section)
        return par_fail(par, reading.opened, fault, FAULT_INVALID, "this section has no 'end'");
    if (!reading.opened)
        return fail(fault, FAULT_INVALID, "%s: the file %s", path,
                    empty ? "is empty" : "has no section, so it is no parameter file");
    cluster_warn(options, "%s: there is no 'finish' line: the file may be cut short", path);
    return true;
}

void par_close(struct par *par)
{
    text_close(&par->text);
    free(par->potentials.items);
    free(par->limits.items);
    for (int i = 0; i < par->potfiles.count; i++)
        free(((struct par_potfile *)par->potfiles.items)[i].amplitudes.items);
    free(par->potfiles.items);
    free(par->redshifts.items);
    free(par->critics.items);
    free(par->delays.items);
    free(par->candidates.items);
}
