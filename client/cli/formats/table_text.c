/* Tables as text: CSV and its kin, LaTeX, VOTable and JSON. */
#include "client/cli/formats/table_formats.h"

#include "base/text.h"
#include "client/lenstool/catalogue/fields.h"

#include <math.h>
#include <string.h>

/* An id such as 007, or 1.10, would not survive as a number. */
static enum cell_type type_of_text(const char *text, const char *key)
{
    const char *digits = text + (*text == '-');
    size_t whole = strspn(digits, "0123456789");
    double number;
    if (!text_is_number(text, &number) || (whole > 1 && *digits == '0') ||
        fabs(number) * !digits[whole] > 9.2e18)
        return CELL_TEXT;
    return !digits[whole]                                    ? CELL_WHOLE
           : strcasestr(key, "id") == key && strlen(key) < 4 ? CELL_TEXT
                                                             : CELL_REAL;
}

enum cell_type table_type_of(const struct table *table, int column)
{
    const struct column *own = &table->columns[column];
    bool seen[CELL_TEXT + 1] = {false};
    for (size_t row = 0; row < json_array_size(table->rows); row++) {
        const json_t *value = json_object_get(json_array_get(table->rows, row), own->key);
        const char *text = json_string_value(value);
        if (text && own->carried)
            seen[field_is_blank(text) ? CELL_REAL : type_of_text(text, own->key)] = true;
        else
            seen[text                     ? CELL_TEXT
                 : json_is_boolean(value) ? CELL_BOOLEAN
                 : json_is_integer(value) ? CELL_WHOLE
                                          : CELL_REAL] = true;
    }
    return seen[CELL_TEXT]                        ? CELL_TEXT
           : seen[CELL_BOOLEAN]                   ? CELL_BOOLEAN
           : seen[CELL_WHOLE] && !seen[CELL_REAL] ? CELL_WHOLE
                                                  : CELL_REAL;
}

const char *table_cell(const struct table *table, size_t row, int column, char room[32])
{
    const json_t *value =
        json_object_get(json_array_get(table->rows, row), table->columns[column].key);
    snprintf(room, 32, "%.12g", json_number_value(value));
    return json_is_string(value)    ? json_string_value(value)
           : json_is_boolean(value) ? (json_is_true(value) ? "yes" : "no")
           : json_is_number(value)  ? room
                                    : "";
}

/* As the formats that have types want it. */
static const char *typed_cell(const struct table *table, size_t row, int column,
                              enum cell_type type, char room[32])
{
    const char *text = table_cell(table, row, column, room);
    double number;
    if (type == CELL_BOOLEAN)
        return *text == 'y' ? "True" : "False";
    if (type != CELL_REAL || !text_is_number(text, &number))
        return type == CELL_REAL ? "" : text;
    if (strpbrk(text, "dD")) /* Fortran's exponent */
        return snprintf(room, 32, "%.17g", number) > 0 ? room : "";
    return text;
}

/* A spreadsheet would run a cell that starts with one of these, unless an apostrophe comes first.
 */
static void put_quoted(FILE *file, const char *text, bool for_spreadsheet)
{
    double number;
    const char *start = text + strspn(text, " ");
    bool formula =
        for_spreadsheet && *start && strchr("=+-@", *start) && !text_is_number(text, &number);
    bool quoted = formula || strpbrk(text, ",;\" #");
    fputs(formula ? "\"'" : quoted ? "\"" : "", file);
    for (; *text; text++)
        fprintf(file, *text == '"' ? "\"%c" : "%c", *text);
    fputs(quoted ? "\"" : "", file);
}

/* `types` is NULL for a file that declares none. */
static bool put_separated(FILE *file, const struct table *table, char separator,
                          const enum cell_type *types)
{
    char room[32];
    for (size_t line = 0; line <= json_array_size(table->rows); line++)
        for (int i = 0; i < table->count; i++) {
            put_quoted(file,
                       line == 0 ? table->columns[i].key
                       : types   ? typed_cell(table, line - 1, i, types[i], room)
                                 : table_cell(table, line - 1, i, room),
                       !types);
            fputc(i + 1 < table->count ? separator : '\n', file);
        }
    return true;
}

bool table_write_csv(FILE *file, const struct table *table, struct fault *fault)
{
    (void)fault;
    return put_separated(file, table, ',', NULL);
}

bool table_write_tsv(FILE *file, const struct table *table, struct fault *fault)
{
    (void)fault;
    return put_separated(file, table, '\t', NULL);
}

/* JSON's strings are YAML's too. */
static void put_yaml(FILE *file, const char *key, const char *text)
{
    json_t *string = json_string(text);
    fprintf(file, "%s: ", key);
    json_dumpf(string, file, JSON_ENCODE_ANY);
    json_decref(string);
}

bool table_write_ecsv(FILE *file, const struct table *table, struct fault *fault)
{
    static const char *const names[] = {"float64", "int64", "bool", "string"};
    enum cell_type types[2 * MOST_FIELDS];
    (void)fault;
    fputs("# %ECSV 1.0\n# ---\n# delimiter: ','\n# datatype:\n", file);
    for (int i = 0; i < table->count; i++) {
        types[i] = table_type_of(table, i);
        put_yaml(file, "# - {name", table->columns[i].key);
        if (table->columns[i].unit)
            put_yaml(file, ", unit", table->columns[i].unit);
        fprintf(file, ", datatype: %s}\n", names[types[i]]);
    }
    return put_separated(file, table, ',', types);
}

static void put_latex(FILE *file, const char *text)
{
    fputs(strchr("[*", *text) && *text ? "{}" : "", file); /* which the row above would take */
    for (; *text; text++)
        fprintf(file,
                strchr("#$%&_{}", *text)     ? "\\%c"
                : strchr("\\^~<>|\"", *text) ? "\\texttt{\\char%d}"
                                             : "%c",
                *text);
}

bool table_write_latex(FILE *file, const struct table *table, struct fault *fault)
{
    char room[32];
    (void)fault;
    fprintf(file, "\\begin{tabular}{*{%d}{r}}\n\\hline\n", table->count);
    for (size_t line = 0; line <= json_array_size(table->rows); line++)
        for (int i = 0; i < table->count; i++) {
            const struct column *column = &table->columns[i];
            const json_t *value =
                line ? json_object_get(json_array_get(table->rows, line - 1), column->key) : NULL;
            if (json_is_real(value) && column->decimals)
                fprintf(file, column->decimals < 0 ? "%.*g" : "%.*f", abs(column->decimals),
                        json_real_value(value));
            else
                put_latex(file, line ? table_cell(table, line - 1, i, room) : column->key);
            fputs(i + 1 < table->count ? " & " : line ? " \\\\\n" : " \\\\\n\\hline\n", file);
        }
    fputs("\\hline\n\\end{tabular}\n", file);
    return true;
}

static void put_xml(FILE *file, const char *before, const char *text, const char *after)
{
    fputs(before, file);
    for (; *text; text++)
        fprintf(file, strchr("&<>\"'", *text) ? "&#%d;" : "%c", *text);
    fputs(after, file);
}

bool table_write_votable(FILE *file, const struct table *table, struct fault *fault)
{
    static const char *const names[] = {"double", "long", "boolean", "unicodeChar\" arraysize=\"*"};
    enum cell_type types[2 * MOST_FIELDS];
    char room[32];
    (void)fault;
    fputs("<?xml version=\"1.0\" encoding=\"utf-8\"?>\n<VOTABLE version=\"1.3\" "
          "xmlns=\"http://www.ivoa.net/xml/VOTable/v1.3\">\n<RESOURCE>\n<TABLE>\n",
          file);
    for (int i = 0; i < table->count; i++) {
        types[i] = table_type_of(table, i);
        put_xml(file, "<FIELD name=\"", table->columns[i].key, "\"");
        if (table->columns[i].unit)
            put_xml(file, " unit=\"", table->columns[i].unit, "\"");
        fprintf(file, " datatype=\"%s\"/>\n", names[types[i]]);
    }
    fputs("<DATA>\n<TABLEDATA>\n", file);
    for (size_t row = 0; row < json_array_size(table->rows); row++)
        for (int i = 0; i < table->count; i++)
            put_xml(file, i ? "<TD>" : "<TR><TD>", typed_cell(table, row, i, types[i], room),
                    i + 1 < table->count ? "</TD>" : "</TD></TR>\n");
    fputs("</TABLEDATA>\n</DATA>\n</TABLE>\n</RESOURCE>\n</VOTABLE>\n", file);
    return true;
}

bool table_write_json(FILE *file, const struct table *table, struct fault *fault)
{
    (void)fault;
    json_dumpf(table->rows, file, JSON_INDENT(1));
    fputc('\n', file);
    return true;
}
