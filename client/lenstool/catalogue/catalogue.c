#include "client/lenstool/read/catalogue.h"

#include "client/lenstool/read/columns.h"

#include <limits.h>
#include <stdio.h>
#include <unistd.h>

/* In arcsec. Few clusters are as wide as the first. Beyond the second, arcseconds were taken for
 * degrees. */
#define FAR 1800.0
#define TOO_FAR 1e4
enum { MOST_OBJECTS = 10000000 };

/* The columns of the kinds from OF_ARCLETS on, after id, x and y. */
static const struct layout {
    int least, most; /* by position, and the first `least` by name too */
    int roles[10];   /* the rest are by name only */
    const char *expected;
} layouts[CATALOGUE_KINDS] = {
    [OF_ARCLETS] = {5,
                    5,
                    {ROLE_A, ROLE_B, ROLE_ANGLE, ROLE_Z, ROLE_MAG},
                    "8 are expected: id x y a b angle z mag"},
    {7,
     7,
     {ROLE_A, ROLE_B, ROLE_ANGLE, ROLE_Z, ROLE_MAG, ROLE_VAR1, ROLE_VAR2},
     "10 are expected: id x y a b angle z mag var1 var2"},
    {5,
     5,
     {ROLE_E1, ROLE_E2, ROLE_Z, ROLE_VAR1, ROLE_VAR2},
     "8 are expected: id x y e1 e2 z var1 var2"},
    {2,
     6,
     {ROLE_E1, ROLE_E2, ROLE_Z, ROLE_VAR1, ROLE_VAR2, ROLE_RESPONSE, ROLE_ERROR},
     "5 to 9 are expected: id x y g1 g2 z var1 var2 response"},
    {3,
     3,
     {ROLE_Z, ROLE_MAGNIFICATION, ROLE_ERROR},
     "6 are expected: id x y z magnification error"},
    {3,
     4,
     {ROLE_DISPERSION, ROLE_ERROR, ROLE_APERTURE, ROLE_SCATTER},
     "6 or 7 are expected: id x y dispersion error aperture scatter"}};

struct reading {
    struct catalogue *catalogue;
    struct catalogue_format format;
    bool relative;
    struct sky_point origin; /* of relative positions, if it is not the model's */
    int reference_line, doubtful_line;
    struct header header;
    bool header_is_remark, by_name;
    int column[ROLES], columns; /* settled at the first row */
    int like_degrees, far, surplus_line, short_line;
    struct fields fields;
    struct fault *fault;
};

static bool to_offset(struct reading *reading, bool on_sky, struct catalogue_row *row)
{
    struct sky_point model = reading->format.reference, origin = reading->origin;
    bool moved = origin.known && (origin.ra != model.ra || origin.dec != model.dec);
    reading->like_degrees += !on_sky && sky_looks_like_degrees(model, row->x, row->y);
    if (!on_sky && !moved)
        return true;
    if (!model.known)
        return fail(reading->fault, FAULT_INVALID,
                    "positions are on the sky, but the model has no reference in its runmode");
    struct sky_point point =
        on_sky ? (struct sky_point){true, row->x, row->y} : sky_from_offset(origin, row->x, row->y);
    sky_to_offset(model, point, &row->x, &row->y);
    double distance = hypot(row->x, row->y);
    if (distance > FAR && distance < TOO_FAR && reading->format.kind < OF_OBJECTS &&
        !reading->far++)
        par_warn(reading->catalogue, row->line,
                 "this is %.0f arcsec from the reference: are its units and its #REFERENCE right?",
                 distance);
    return distance < TOO_FAR ||
           fail(reading->fault, FAULT_INVALID, "%s(%g, %g) is far from the reference; %s",
                on_sky ? "as degrees, " : "", point.ra, point.dec,
                on_sky ? "for arcsec, start the catalogue with '#REFERENCE 3 RA Dec'"
                       : "check the #REFERENCE line");
}

/* A #REFERENCE line that LENSTOOL would take for a remark counts if the first row bears it out. */
static void settle_doubt(struct reading *reading, const struct catalogue_row *row)
{
    reading->relative &= !sky_looks_like_degrees(reading->format.reference, row->x, row->y);
    par_warn(
        reading->catalogue, reading->doubtful_line,
        "LENSTOOL takes this for a remark, since it is not spelt '#REFERENCE'; by their values, "
        "the positions are read as %s",
        reading->relative ? "arcsec" : "degrees");
    reading->doubtful_line = 0;
}

static const char *word_for(const struct reading *reading, int role)
{
    int column = reading->column[role];
    return column >= 0 && column < reading->fields.count ? reading->fields.words[column] : NULL;
}

static bool read_values(struct reading *reading, struct catalogue_row *row)
{
    double spare, *values[ROLES] = {NULL,
                                    &row->x,
                                    &row->y,
                                    &row->a,
                                    &row->b,
                                    &row->angle,
                                    &row->z,
                                    &row->magnitude,
                                    &row->weight,
                                    &spare,
                                    &row->e1,
                                    &row->e2,
                                    &row->var1,
                                    &row->var2,
                                    &row->response,
                                    &row->error,
                                    &row->magnification,
                                    &row->dispersion,
                                    &row->aperture,
                                    &row->scatter};
    for (int role = ROLE_A; role < ROLES; role++) {
        const char *word = word_for(reading, role);
        *values[role] = NAN;
        if (word && !field_is_blank(word) &&
            !text_number(word, role_names[role], values[role], reading->fault))
            return false;
    }
    const char *x = word_for(reading, ROLE_X), *y = word_for(reading, ROLE_Y);
    row->id = word_for(reading, ROLE_ID);
    if (!sky_parse_angle(x, true, "x", &row->x, reading->fault) ||
        !sky_parse_angle(y, false, "y", &row->y, reading->fault))
        return false;
    if (reading->doubtful_line)
        settle_doubt(reading, row);
    return to_offset(reading, !reading->relative || sky_is_sexagesimal(x) || sky_is_sexagesimal(y),
                     row);
}

static const char *expected_columns(int kind)
{
    if (kind >= OF_ARCLETS)
        return layouts[kind].expected;
    return kind == OF_MEMBERS   ? "8 are expected: id x y a b angle mag lum"
           : kind == OF_OBJECTS ? "a header is needed, unless they are 'ra dec z' or 'id ra dec z'"
                                : "8 are expected: id x y a b angle z mag";
}

static void place_by_position(struct reading *reading)
{
    int kind = reading->format.kind, count = reading->fields.count, *column = reading->column;
    reading->columns = kind == OF_WEIGHTED_IMAGES ? LENSTOOL_ROLES : ROLE_WEIGHT;
    for (int role = 0; role < ROLES; role++)
        column[role] = role < reading->columns ? role : -1;
    if (kind == OF_MEMBERS) {
        column[ROLE_SPARE] = column[ROLE_MAG]--;
        column[ROLE_Z] = -1;
    }
    if (kind != OF_OBJECTS || count < 3 || count > 4)
        return;
    reading->columns = count;
    for (int role = 0; role < ROLES; role++)
        column[role] = role == ROLE_Z ? count - 1 : role <= ROLE_Y ? role + count - 4 : -1;
}

/* The first column that matters, and that the header names elsewhere than LENSTOOL reads it. */
static int misplaced_role(const struct reading *reading)
{
    int last = reading->format.kind == OF_MEMBERS ? ROLE_MAG : ROLE_Z;
    for (int role = ROLE_ID; role <= last; role++)
        if (reading->column[role] >= 0 && reading->header.column[role] >= 0 &&
            reading->header.column[role] != reading->column[role])
            return role;
    return -1;
}

static bool place_by_name(struct reading *reading)
{
    const struct header *header = &reading->header;
    int kind = reading->format.kind, needed = kind == OF_MEMBERS ? ROLE_MAG : ROLE_Z;
    if (header->column[needed] >= 0 && kind < OF_MEMBERS)
        needed = ROLE_ID;
    if (header->column[needed] < 0 || header->in_pixels)
        return fail(reading->fault, FAULT_INVALID, "the header on line %d names %s '%s'",
                    header->line, header->in_pixels ? "pixels, and no column" : "no column",
                    header->in_pixels ? "ra" : role_names[needed]);
    if (header->several_redshifts && kind != OF_MEMBERS)
        par_warn(reading->catalogue, header->line,
                 "several columns hold a redshift, and number %d is read: call the right one z",
                 header->column[ROLE_Z] + 1);
    for (int role = 0; role < ROLES; role++) {
        bool wanted = kind != OF_OBJECTS ? role < LENSTOOL_ROLES : role <= ROLE_Y || role == ROLE_Z;
        reading->column[role] = wanted ? header->column[role] : -1;
    }
    if (!reading->reference_line && (header->on_sky || kind == OF_OBJECTS))
        reading->relative = !header->on_sky;
    reading->columns = header->count;
    reading->by_name = true;
    return true;
}

/* By name if a header has every column that is needed, and else by position. */
static bool place_by_layout(struct reading *reading)
{
    const struct header *header = &reading->header;
    const struct layout *layout = &layouts[reading->format.kind];
    int count = reading->fields.count, lacking = header->in_pixels ? ROLE_X : 0;
    for (int i = layout->least; i-- > 0;)
        if (header->column[layout->roles[i]] < 0 && layout->roles[i] != ROLE_MAG)
            lacking = layout->roles[i];
    reading->by_name =
        header->line && !lacking && (header->count == count || !reading->header_is_remark);
    if (header->line && lacking && !reading->header_is_remark)
        return fail(reading->fault, FAULT_INVALID, "the header on line %d names no column '%s'",
                    header->line, lacking == ROLE_X ? "ra" : role_names[lacking]);
    reading->columns = reading->by_name
                           ? header->count
                           : 3 + lens_min(lens_max(count - 3, layout->least), layout->most);
    for (int role = 0; role < ROLES; role++)
        reading->column[role] = role > ROLE_Y ? -1 : reading->by_name ? header->column[role] : role;
    for (int i = 0; layout->roles[i] && (reading->by_name || 3 + i < reading->columns); i++)
        reading->column[layout->roles[i]] =
            reading->by_name ? header->column[layout->roles[i]] : 3 + i;
    reading->catalogue->has_errors =
        reading->column[ROLE_ERROR] >= 0 || reading->column[ROLE_VAR1] >= 0;
    if (header->line && lacking && header->count == count)
        par_warn(reading->catalogue, header->line,
                 "this names no column '%s', so the columns are read in order: %s",
                 role_names[lacking], strchr(layout->expected, ':') + 2);
    if (reading->by_name && !reading->reference_line && header->on_sky)
        reading->relative = false;
    if (reading->by_name && header->column[ROLE_WEIGHT] >= 0)
        par_warn(reading->catalogue, header->line,
                 "the column '%s' is not read: give errors instead", "weight");
    if (reading->by_name && header->several_redshifts)
        par_warn(reading->catalogue, header->line,
                 "several columns hold a redshift, and number %d is read: call the right one z",
                 header->column[ROLE_Z] + 1);
    return true;
}

/* LENSTOOL reads by position, so a remark cannot move the columns of a file that it can read. */
static bool place_columns(struct reading *reading)
{
    const struct header *header = &reading->header;
    int count = reading->fields.count;
    place_by_position(reading);
    if (!header->line || (header->count != count && reading->header_is_remark))
        return true;
    int role = misplaced_role(reading);
    bool whole = count >= ROLE_MAG && reading->format.kind != OF_OBJECTS;
    if (whole && role >= 0)
        par_warn(
            reading->catalogue, header->line,
            "the header has %s as column %d, and LENSTOOL as column %d: %s", role_names[role],
            header->column[role] + 1, reading->column[role] + 1,
            reading->header_is_remark
                ? "columns are read in LENSTOOL's order; take off the # to have them read by name"
                : "columns are read by name");
    if (whole && header->in_pixels && reading->header_is_remark)
        par_warn(reading->catalogue, header->line,
                 "the header names pixels, but positions are read as %s",
                 reading->relative ? "arcsec" : "degrees");
    bool usual = role < 0 && !header->in_pixels && (count >= ROLE_WEIGHT || header->count != count);
    return (whole && (reading->header_is_remark || usual)) || place_by_name(reading);
}

/* Published catalogues leave out a member's last column. If another were missing instead, the
 * magnitude would be that last column, which is nearly always 0. */
static bool may_be_short(const struct reading *reading)
{
    double magnitude = 0;
    if (reading->format.kind == OF_WEIGHTED_IMAGES)
        return reading->fields.count >= ROLE_WEIGHT;
    return reading->format.kind == OF_MEMBERS && reading->fields.count == ROLE_MAG &&
           text_is_number(word_for(reading, ROLE_MAG), &magnitude) && fabs(magnitude) > 5 &&
           fabs(magnitude) < 40;
}

static bool check_count(struct reading *reading, int line)
{
    struct fields *fields = &reading->fields;
    while (fields->count > reading->columns && !*fields->words[fields->count - 1])
        fields->count--;
    int count = fields->count;
    if (count == reading->columns)
        return true;
    if (reading->by_name)
        return fail(reading->fault, FAULT_INVALID, "%d columns, but the header on line %d names %d",
                    count, reading->header.line, reading->columns);
    if (count < reading->columns ? !may_be_short(reading) : reading->columns < ROLE_WEIGHT)
        return fail(reading->fault, FAULT_INVALID, "%d column%s, but %s", count,
                    count == 1 ? "" : "s", expected_columns(reading->format.kind));
    int *first = count < reading->columns ? &reading->short_line : &reading->surplus_line;
    if (!*first)
        par_warn(reading->catalogue, line, "this row has %d columns and not %d: %s", count,
                 reading->columns,
                 count < reading->columns
                     ? "it is read, as are any others, but LENSTOOL would skip it"
                     : "the rest are ignored, here and in any other row");
    *first = line;
    return true;
}

/* A row, even a damaged one, is mostly numbers. */
static bool looks_like_row(const struct fields *fields, int kind)
{
    int numbers = 0;
    for (int i = 1; i < fields->count; i++) {
        const char *word = fields->words[i] + strspn(fields->words[i], "+-.");
        numbers +=
            (*word >= '0' && *word <= '9') || (numbers >= 2 && field_is_blank(fields->words[i]));
    }
    if (fields->count == 1)
        return strchr("0123456789", fields->words[0][0]);
    return numbers >= (kind == OF_OBJECTS ? 2 : 4) || (numbers > 1 && numbers == fields->count - 1);
}

static bool read_line(struct reading *reading, char *line)
{
    struct catalogue *catalogue = reading->catalogue;
    struct fields *fields = &reading->fields;
    int number = catalogue->text.line, kind = reading->format.kind;
    if (!line[strspn(line, "-=+|_~:,; \t\"")]) /* a rule, or a row of empty cells */
        return true;
    bool headed = reading->header.line && !reading->header_is_remark;
    fields_split(line,
                 (char)(headed && reading->header.separator != ' ' ? reading->header.separator : 0),
                 fields);
    if (catalogue->rows.count == 0) {
        if (header_read(&reading->header, fields, number)) {
            reading->header_is_remark = false;
            return true;
        }
        if (!looks_like_row(fields, kind)) {
            par_warn(catalogue, number, "the line that starts with '%.40s' is skipped as a title",
                     fields->words[0]);
            return true;
        }
        if (!(kind >= OF_ARCLETS ? place_by_layout(reading) : place_columns(reading)))
            return false;
    }
    int most = kind == OF_MEMBERS          ? LENS_MAX_HALOS
               : kind == OF_OBJECTS        ? MOST_OBJECTS
               : kind >= OF_MAGNIFICATIONS ? LENS_MAX_MEASURED
               : kind >= OF_ARCLETS        ? LENS_MAX_GALAXIES
                                           : LENS_MAX_IMAGES;
    if (catalogue->rows.count == most)
        return fail(reading->fault, FAULT_LIMIT, "more than the limit of %d rows", most);
    if (!check_count(reading, number))
        return false;
    struct catalogue_row *row = par_list_add(&catalogue->rows, sizeof *row);
    if (!row)
        return fail_memory(reading->fault);
    row->line = number;
    return read_values(reading, row);
}

/* Names may be in one remark, or as SExtractor has them, in one each after their numbers. */
static void read_names(struct reading *reading, char *remark)
{
    struct fields *fields = &reading->fields;
    struct header *header = &reading->header;
    double number;
    if (reading->catalogue->rows.count > 0 || (header->line && !reading->header_is_remark))
        return;
    reading->header_is_remark = true;
    fields_split(remark, 0, fields);
    if (fields->count < 2 || !text_is_number(fields->words[0], &number)) {
        header_read(header, fields, reading->catalogue->text.line);
        return;
    }
    if (number == 1)
        header_begin(header, reading->catalogue->text.line, ' ');
    if (header->line && number == header->count + 1)
        header_add(header, fields->words[1]);
}

/* A remark may start with the same word, as in "# Reference: Smith et al." */
static bool read_remark(struct reading *reading, char *line)
{
    char *word = line + strspn(line, "\"# \t");
    if (strncasecmp(word, "REFERENCE", 9) != 0) {
        read_names(reading, word);
        return true;
    }
    char *rest = word + 9 + strspn(word + 9, " \t:=,;\"");
    if (!*rest || !strchr("0123", *rest) || !strchr(" \t,;\"", rest[1]))
        return true;
    bool exact = strncmp(line + (*line == '"'), "#REFERENCE", 10) == 0,
         blanks = strpbrk(rest, " \t");
    for (char *at = rest; *at; at++)
        if (*at == ';' || *at == '"' ||
            (*at == ',' && (!blanks || !strchr("0123456789", at[1]) || !at[1])))
            *at = ' ';
    if (!sky_parse_reference(&rest, &reading->origin, reading->fault))
        return false;
    reading->reference_line = reading->catalogue->text.line;
    reading->relative = reading->origin.known;
    if (!exact && (reading->relative || reading->format.relative))
        reading->doubtful_line = reading->reference_line;
    return true;
}

bool catalogue_read(struct catalogue *catalogue, const char *path, struct catalogue_format format,
                    struct fault *fault)
{
    *catalogue = (struct catalogue){.options = format.options};
    if (!text_open(&catalogue->text, path, CLUSTER_MAX_FILE, fault))
        return false;
    cluster_note_input(format.options, path);
    struct reading reading = {catalogue, format, format.relative, .fault = fault};
    for (char *line; (line = text_next_line(&catalogue->text));) {
        bool remark = line[*line == '"'] == '#' && (*line == '#' || catalogue->rows.count == 0);
        if (!(remark ? read_remark(&reading, line) : read_line(&reading, line)))
            return text_blame(&catalogue->text, fault);
    }
    if (catalogue->rows.count == 0)
        return fail(fault, FAULT_INVALID, "%s: the catalogue is empty", path);
    if (2 * reading.like_degrees > catalogue->rows.count)
        par_warn(
            catalogue, ((struct catalogue_row *)catalogue->rows.items)->line,
            "positions are read as arcsec, as LENSTOOL reads them, but %d look like RA and Dec in "
            "degrees: for those, start the catalogue with '#REFERENCE 0'",
            reading.like_degrees);
    return true;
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
        bool exists = access(trial, F_OK) == 0;
        if (exists || end == length)
            memcpy(path, trial, sizeof trial);
        if (exists)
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
    if (catalogue_read(catalogue, path, format, fault))
        return true;
    return fault->code == FAULT_FILE && par_blame(par, file.line, fault);
}

void catalogue_note_named(const struct par *par, struct par_file file)
{
    char path[PATH_MAX] = "";
    if (file.line)
        find_file(par->text.path, file.name, path);
    cluster_note_input(par->options, path);
}

void catalogue_close(struct catalogue *catalogue)
{
    text_close(&catalogue->text);
    free(catalogue->rows.items);
}
