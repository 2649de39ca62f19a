#include "client/lenstool/catalogue/catalogue.h"

#include "client/lenstool/catalogue/placement.h"
#include "client/lenstool/ds9.h"
#include "client/lenstool/fits/hdu.h"

#include <ctype.h>

#include <limits.h>
#include <stdio.h>

/* In arcsec. Few clusters are as wide as the first. Beyond the second, arcseconds were taken for
 * degrees. */
#define FAR 1800.0
#define TOO_FAR 1e4
enum { MOST_OBJECTS = 10000000 };

struct reading {
    struct catalogue *catalogue;
    struct catalogue_format format;
    struct placement placement;
    bool placed;
    struct sky_point origin; /* of relative positions, if it is not the model's */
    int doubtful_line;
    int like_degrees, far, surplus_line, short_line;
    int bad, second_redshifts; /* rows that are left out, and that took the second */
    struct fields fields;
    const char *declared_units[MOST_FIELDS]; /* by ECSV's remarks */
    int declared;
    struct fault *fault, first_fault;
};

static bool to_offset(struct reading *reading, bool on_sky, struct catalogue_row *row)
{
    if (reading->format.finds_reference && !reading->format.reference.known)
        reading->format.reference =
            on_sky ? (struct sky_point){true, row->x, row->y} : reading->origin;
    reading->catalogue->reference = reading->format.reference;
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
    reading->placement.relative &=
        !sky_looks_like_degrees(reading->format.reference, row->x, row->y);
    par_warn(
        reading->catalogue, reading->doubtful_line,
        "LENSTOOL takes this for a remark, since it is not spelt '#REFERENCE'; by their values, "
        "the positions are read as %s",
        reading->placement.relative ? "arcsec" : "degrees");
    reading->doubtful_line = 0;
}

static const char *word_for(const struct reading *reading, int role)
{
    int column = reading->placement.column[role];
    return column >= 0 && column < reading->fields.count ? reading->fields.words[column] : NULL;
}

/* An object keeps its place in the list if only its redshift is unreadable. */
static bool read_value(struct reading *reading, int role, int line, double *value)
{
    const char *word = word_for(reading, role);
    *value = NAN;
    if (!word || field_is_blank(word))
        return true;
    if (text_number(word, role_names[role], value, reading->fault)) {
        *value *= reading->placement.scale[role];
        return true;
    }
    *value = NAN;
    if (reading->format.kind != OF_OBJECTS || (role != ROLE_Z && role != ROLE_SECOND_Z))
        return false;
    par_warn(reading->catalogue, line, "%s, so this row has no redshift", reading->fault->message);
    return true;
}

static bool read_values(struct reading *reading, struct catalogue_row *row)
{
    const struct placement *placement = &reading->placement;
    double spare, second_z,
        *values[ROLES] = {NULL,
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
                          &row->scatter,
                          &second_z};
    for (int role = ROLE_A; role < ROLES; role++)
        if (!read_value(reading, role, row->line, values[role]))
            return false;
    if (!catalogue_is_redshift(row->z) && catalogue_is_redshift(second_z)) {
        row->z = second_z;
        reading->second_redshifts++;
    }
    enum angle_origin origin = placement->header.angle_origin;
    row->angle = origin == FROM_NORTH  ? row->angle + 90
                 : origin == FROM_EAST ? -row->angle
                                       : row->angle;
    const char *x = word_for(reading, ROLE_X), *y = word_for(reading, ROLE_Y);
    row->id = word_for(reading, ROLE_ID);
    if (!sky_parse_angle(x, true, "x", &row->x, reading->fault) ||
        !sky_parse_angle(y, false, "y", &row->y, reading->fault))
        return false;
    row->x *= sky_is_sexagesimal(x) ? 1 : placement->scale[ROLE_X];
    row->y *= sky_is_sexagesimal(y) ? 1 : placement->scale[ROLE_Y];
    if (reading->doubtful_line)
        settle_doubt(reading, row);
    return to_offset(reading,
                     !placement->relative || sky_is_sexagesimal(x) || sky_is_sexagesimal(y), row);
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
    while (fields->count > reading->placement.columns && !*fields->words[fields->count - 1])
        fields->count--;
    int count = fields->count;
    if (count == reading->placement.columns)
        return true;
    if (reading->placement.by_name)
        return fail(reading->fault, FAULT_INVALID, "%d columns, but the header on line %d names %d",
                    count, reading->placement.header.line, reading->placement.columns);
    if (count < reading->placement.columns ? !may_be_short(reading)
                                           : reading->placement.columns < ROLE_WEIGHT)
        return fail(reading->fault, FAULT_INVALID, "%d column%s, but %s", count,
                    count == 1 ? "" : "s", placement_expected(reading->format.kind));
    int *first = count < reading->placement.columns ? &reading->short_line : &reading->surplus_line;
    if (!*first)
        par_warn(reading->catalogue, line, "this row has %d columns and not %d: %s", count,
                 reading->placement.columns,
                 count < reading->placement.columns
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

static bool keep_cells(struct catalogue *catalogue, char *const *words, int count,
                       struct fault *fault)
{
    for (int i = 0; i < count; i++) {
        const char **cell = par_list_add(&catalogue->cells, sizeof *cell);
        if (!cell)
            return fail_memory(fault);
        *cell = words[i];
    }
    return true;
}

static bool settle_columns(struct reading *reading)
{
    const struct placement *placement = &reading->placement;
    const struct table_header *header = &placement->header;
    reading->placed = true;
    if (!placement_settle(&reading->placement, reading->fields.count, reading->fault))
        return false;
    bool named = placement->by_name || (header->line && header->count == placement->columns);
    reading->catalogue->kept_columns =
        named && reading->format.options->keeps_columns ? header->count : 0;
    memcpy(reading->catalogue->source_of, placement->column, sizeof reading->catalogue->source_of);
    return keep_cells(reading->catalogue, (char *const *)header->names,
                      reading->catalogue->kept_columns, reading->fault) &&
           keep_cells(reading->catalogue, (char *const *)header->units,
                      reading->catalogue->kept_columns, reading->fault);
}

/* A list of galaxies can spare a row. Any other catalogue is part of the model. */
static bool leave_out(struct reading *reading, int line)
{
    int kind = reading->format.kind;
    if (kind < OF_OBJECTS || kind > OF_SHEARS || reading->fault->code != FAULT_INVALID)
        return false;
    if (reading->bad++ == 0) {
        reading->first_fault = *reading->fault;
        fail_within(&reading->first_fault, "%s:%d", reading->catalogue->text.path, line);
    }
    par_warn(reading->catalogue, line, "%s; this row is left out", reading->fault->message);
    return true;
}

static bool read_row(struct reading *reading, int line)
{
    struct catalogue *catalogue = reading->catalogue;
    int kind = reading->format.kind;
    int most = kind == OF_MEMBERS          ? LENS_MAX_HALOS
               : kind == OF_OBJECTS        ? MOST_OBJECTS
               : kind >= OF_MAGNIFICATIONS ? LENS_MAX_MEASURED
               : kind >= OF_ARCLETS        ? LENS_MAX_GALAXIES
                                           : LENS_MAX_IMAGES;
    if (catalogue->rows.count == most)
        return fail(reading->fault, FAULT_LIMIT, "more than the limit of %d rows", most);
    if (!reading->placed && !settle_columns(reading))
        return false;
    struct catalogue_row read = {.line = line};
    if (!check_count(reading, line) || !read_values(reading, &read))
        return leave_out(reading, line);
    struct catalogue_row *row = par_list_add(&catalogue->rows, sizeof *row);
    if (!row)
        return fail_memory(reading->fault);
    *row = read;
    return keep_cells(catalogue, reading->fields.words,
                      lens_min(catalogue->kept_columns, reading->fields.count), reading->fault);
}

static bool is_for_lenstool(const struct reading *reading)
{
    int kind = reading->format.kind;
    return kind != OF_OBJECTS && kind < OF_SHEARS && !reading->placement.by_name;
}

static bool read_line(struct reading *reading, char *line)
{
    struct catalogue *catalogue = reading->catalogue;
    struct fields *fields = &reading->fields;
    struct table_header *header = &reading->placement.header;
    int number = catalogue->text.line;
    /* A rule, a row of empty cells, or LaTeX around its rows. */
    if (!line[strspn(line, "-=+|_~:,; \t\"")] || (*line == '\\' && !strchr(line, '&')))
        return true;
    bool headed = header->line && !header->is_remark;
    char separator = (char)(headed && header->separator != ' ' ? header->separator : 0);
    if (headed && !separator && fields_need_tabs(line, header->count))
        separator = '\t';
    fields_split(line, separator, fields);
    if (!reading->placed && header_read(header, fields, number, &reading->placement.naming)) {
        if (reading->declared == header->count)
            memcpy(header->units, reading->declared_units, sizeof header->units);
        return true;
    }
    if (!reading->placed && !looks_like_row(fields, reading->format.kind)) {
        par_warn(catalogue, number, "the line that starts with '%.40s' is skipped as a title",
                 fields->count ? fields->words[0] : "");
        return true;
    }
    if (!reading->placement.relative && fields->separator == ' ' &&
        !(header->line && header->count == fields->count))
        fields_join_position(fields);
    if (!read_row(reading, number))
        return false;
    if (catalogue->text.unended && is_for_lenstool(reading) && fields->separator == ' ')
        par_warn(catalogue, number,
                 "this last row has no newline: it is read, but LENSTOOL %s would skip it", "6.8");
    return true;
}

/* Names may be in one remark, or as SExtractor has them, in one each after their numbers. */
static void read_names(struct reading *reading, char *remark)
{
    struct fields *fields = &reading->fields;
    struct table_header *header = &reading->placement.header;
    int line = reading->catalogue->text.line;
    double number;
    char *unit = strrchr(remark, '[');
    fields_split(remark, text_is_number((char[]){*remark, 0}, &number) ? ' ' : 0, fields);
    if (reading->catalogue->text.indented && is_for_lenstool(reading) &&
        looks_like_row(fields, reading->format.kind) && fields->count > ROLE_Z)
        par_warn(reading->catalogue, line,
                 "this is read as a remark, but LENSTOOL would read it as a row, since its %c is "
                 "indented",
                 '#');
    if (reading->placed || (header->line && !header->is_remark))
        return;
    if (fields->count < 2 || !text_is_number(fields->words[0], &number)) {
        if (!header->is_numbered && header_read(header, fields, line, &reading->placement.naming))
            header->is_remark = true;
        return;
    }
    if (!isalpha((unsigned char)*fields->words[1]))
        return;
    if (number == 1)
        *header =
            (struct table_header){line, .separator = ' ', .is_remark = true, .is_numbered = true};
    if (!header->is_numbered || number <= header->count || number > MOST_FIELDS)
        return;
    while (header->count + 1 < number) /* the rest of a vector */
        header_add(header, "", NULL);
    header_add(header, fields->words[1], unit);
}

/* A remark may start with the same word, as in "# Reference: Smith et al." */
static bool read_remark(struct reading *reading, char *line)
{
    char *word = line + strspn(line, "\"# \t");
    if (strncmp(word, "- {name: ", 9) == 0 && reading->declared < MOST_FIELDS) {
        char *unit = strstr(word, ", unit: ");
        if (unit)
            unit[8 + strcspn(unit + 8, ",}")] = '\0';
        reading->declared_units[reading->declared++] = unit ? text_unquoted(unit + 8) : NULL;
        return true;
    }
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
    reading->placement.has_reference_line = true;
    reading->placement.relative = reading->origin.known;
    if (!exact && (reading->placement.relative || reading->format.relative))
        reading->doubtful_line = reading->catalogue->text.line;
    return true;
}

static bool read_text(struct reading *reading)
{
    struct text *text = &reading->catalogue->text;
    reading->placement.is_text = true;
    for (char *line; (line = text_next_line(text));) {
        bool remark = line[*line == '"'] == '#' && (*line == '#' || !reading->placed);
        if (!(remark ? read_remark(reading, line) : read_line(reading, line)))
            return text_blame(text, reading->fault);
    }
    return true;
}

static bool read_table(struct reading *reading)
{
    const struct text_table *table = &reading->catalogue->table;
    struct table_header *header = &reading->placement.header;
    size_t columns = (size_t)table->names.count;
    header->line = 1;
    for (size_t i = 0; i < columns; i++) {
        const char *unit = ((char **)table->units.items)[i];
        header_add(header, ((char **)table->names.items)[i], *unit ? unit : NULL);
    }
    header_resolve(header, &reading->placement.naming);
    for (int row = 0; row < table->lines.count; row++) {
        reading->fields.count = (int)columns;
        memcpy(reading->fields.words, (char **)table->cells.items + row * columns,
               columns * sizeof(char *));
        reading->catalogue->text.line = ((int *)table->lines.items)[row];
        if (!read_row(reading, reading->catalogue->text.line))
            return text_blame(&reading->catalogue->text, reading->fault);
    }
    return true;
}

static bool read_file(struct reading *reading, const char *path)
{
    struct text *text = &reading->catalogue->text;
    struct text_table *table = &reading->catalogue->table;
    const struct cluster_options *options = reading->format.options;
    struct fault *fault = reading->fault;
    if (is_fits_file(path)) {
        text->path = strdup(path);
        return (text->path || fail_memory(fault)) && fits_table_read(table, path, options, fault) &&
               read_table(reading);
    }
    if (!text_open(text, path, CLUSTER_MAX_FILE, fault))
        return false;
    if (is_votable(text))
        return votable_read(table, text, options, fault) && read_table(reading);
    if (ds9_is_region_file(text))
        return region_table_read(table, text, options, fault) && read_table(reading);
    if (is_ipac_table(text))
        return ipac_table_read(table, text, fault) && read_table(reading);
    return read_text(reading);
}

static void warn_of_whole(const struct reading *reading)
{
    const struct catalogue *catalogue = reading->catalogue;
    const struct table_header *header = &reading->placement.header;
    const struct catalogue_row *rows = catalogue->rows.items;
    int faint = 0;
    for (int i = 0; i < catalogue->rows.count; i++)
        faint += lens_within(rows[i].z, 15, 35);
    if (2 * faint > catalogue->rows.count &&
        !(header->line && header->band_z == reading->placement.column[ROLE_Z]))
        par_warn(catalogue, rows->line, "%d redshifts are from 15 to 35: are they magnitudes?",
                 faint);
    if (reading->second_redshifts && !header->chosen[ROLE_Z])
        par_warn(catalogue, header->line,
                 "the redshift is '%.40s', and in the %d rows that lack it, '%.40s'",
                 header->names[header->column[ROLE_Z]], reading->second_redshifts,
                 header->names[header->column[ROLE_SECOND_Z]]);
    if (2 * reading->like_degrees > catalogue->rows.count)
        par_warn(
            catalogue, rows->line,
            "positions are read as arcsec, as LENSTOOL reads them, but %d look like RA and Dec in "
            "degrees: for those, start the catalogue with '#REFERENCE 0'",
            reading->like_degrees);
}

bool catalogue_read(struct catalogue *catalogue, const char *path, struct catalogue_format format,
                    struct fault *fault)
{
    char own[PATH_MAX];
    struct reading reading = {
        catalogue, format, {catalogue, format, .relative = format.relative}, .fault = fault};
    struct naming *naming = &reading.placement.naming;
    *catalogue = (struct catalogue){.options = format.options};
    hdu_path(path, own);
    cluster_note_input(format.options, own);
    if (!naming_read(naming, format.columns, fault))
        return fail_within(fault, "%s", path);
    reading.placement.required = naming->count;
    if (!naming_read(naming, format.options->columns, fault) || !read_file(&reading, path))
        return false;
    if (reading.bad > catalogue->rows.count) {
        *fault = reading.first_fault;
        return false;
    }
    if (catalogue->rows.count == 0)
        return fail(fault, FAULT_INVALID, "%s: the catalogue is empty", path);
    warn_of_whole(&reading);
    return true;
}

bool catalogue_is_redshift(double z)
{
    return z > 1e-6 && z <= LENS_MAX_REDSHIFT && !lens_within(z, 99, 100) && z != 999 && z != 9999;
}

void catalogue_close(struct catalogue *catalogue)
{
    text_close(&catalogue->text);
    text_table_clear(&catalogue->table);
    free(catalogue->rows.items);
    free(catalogue->cells.items);
}
