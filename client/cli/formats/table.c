#include "client/cli/formats/table.h"

#include "base/text.h"
#include "client/lenstool/write/atomic_file.h"

#include <math.h>
#include <stdint.h>
#include <string.h>

void table_put_position(const struct cli *cli, json_t *row, double x, double y)
{
    struct sky_point sky = sky_from_offset(cli_reference(cli), x, y);
    json_object_set_new(row, "x", json_real(x));
    json_object_set_new(row, "y", json_real(y));
    json_object_set_new(row, "ra", cli_number(cli->parts->has_reference ? sky.ra : NAN));
    json_object_set_new(row, "dec", cli_number(cli->parts->has_reference ? sky.dec : NAN));
}

void table_put_interval(const struct cli *cli, json_t *row, const char *key, const char *prefix,
                        lensd_interval interval)
{
    char name[64];
    json_object_set_new(row, key, cli_number(interval.value));
    for (int end = 0; cli->options.bayes && end < 2; end++) {
        snprintf(name, sizeof name, "%s%s", prefix, end ? "high" : "low");
        json_object_set_new(row, name, cli_number(end ? interval.high : interval.low));
    }
}

/* A spreadsheet would run a cell that starts with one of these, unless an apostrophe comes first.
 */
static void put_text(FILE *file, const char *text)
{
    double number;
    const char *start = text + strspn(text, " ");
    bool formula = *start && strchr("=+-@", *start) && !text_is_number(text, &number);
    bool quoted = formula || strpbrk(text, ",;\" #");
    fputs(formula ? "\"'" : quoted ? "\"" : "", file);
    for (; *text; text++)
        fprintf(file, *text == '"' ? "\"%c" : "%c", *text);
    fputs(quoted ? "\"" : "", file);
}

static void put_cell(FILE *file, const json_t *value, const struct column *column, bool csv)
{
    int width = csv ? 0 : column->width;
    if (json_is_string(value) && csv)
        put_text(file, json_string_value(value));
    else if (json_is_string(value))
        fprintf(file, "%*s", width, json_string_value(value));
    else if (json_is_boolean(value))
        fprintf(file, "%*s", width, json_is_true(value) ? "yes" : "no");
    else if (!json_is_number(value))
        fprintf(file, "%*s", width, csv ? "" : "-");
    else if (csv || column->decimals < 0)
        fprintf(file, "%*.*g", width, csv ? 12 : -column->decimals, json_number_value(value));
    else
        fprintf(file, "%*.*f", width, column->decimals, json_number_value(value));
}

static bool has_column(const json_t *rows, const char *key)
{
    for (size_t i = 0; i < json_array_size(rows); i++)
        if (json_object_get(json_array_get(rows, i), key))
            return true;
    return json_array_size(rows) == 0;
}

static void put_rows(FILE *file, const json_t *rows, const struct column *columns, bool csv)
{
    uint64_t shown = 0;
    for (int i = 0; columns[i].key; i++)
        shown |= (uint64_t)(has_column(rows, columns[i].key) && (csv || !columns[i].wide)) << i;
    for (size_t line = 0; line <= json_array_size(rows); line++) {
        const char *gap = "";
        for (const struct column *column = columns; column->key; column++) {
            if (!(shown >> (column - columns) & 1))
                continue;
            fputs(gap, file);
            gap = csv ? "," : " ";
            if (line == 0)
                fprintf(file, "%*s", csv ? 0 : column->width, column->key);
            else
                put_cell(file, json_object_get(json_array_get(rows, line - 1), column->key), column,
                         csv);
        }
        fputc('\n', file);
    }
}

bool table_show(struct cli *cli, const json_t *rows, const struct column *columns)
{
    const struct options *options = &cli->options;
    struct atomic_file out;
    struct fault fault;
    cli_end_progress();
    if (!options->output) {
        if (!options->json)
            put_rows(stdout, rows, columns, false);
        return true;
    }
    if (!atomic_file_open(&out, options->output, &fault))
        return cli_fail(cli, &fault);
    put_rows(out.file, rows, columns, true);
    if (!atomic_file_commit(&out, &fault))
        return cli_fail(cli, &fault);
    if (!options->json)
        printf("Wrote %s: %zu rows.\n", options->output, json_array_size(rows));
    return true;
}
