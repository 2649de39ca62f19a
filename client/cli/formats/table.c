#include "client/cli/formats/table.h"

#include "client/lenstool/catalogue/fields.h"
#include "client/lenstool/read/spelling.h"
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

static const char *unit_of(const char *key)
{
    static const char *const units[] = {"deg",          "arcsec", "kpc",     "solMass",
                                        "solMass/kpc2", "d",      "arcsec2", "Mpc3"};
    static const char *const keys[] = {
        "ra dec",
        "x y x_low x_high y_low y_high radius_arcsec candidate_offset rms",
        "radius_kpc",
        "mass",
        "density",
        "delay_days delay_low delay_high",
        "area_arcsec2 area_low area_high",
        "volume_mpc3 volume_low volume_high"};
    int found = spelling_find(keys, sizeof keys / sizeof *keys, key);
    return found < 0 ? NULL : units[found];
}

#define UNWRITTEN "xls xlsx ods h5 hdf5 parquet html ipac tbl npy npz pkl reg gz bz2 zip pdf png"

/* A name that says no format, such as out.txt, gets CSV. NULL for one that cannot be written. */
static table_writer *writer_for(const char *path)
{
    static const char *const suffixes[] = {
        "ecsv", "tsv", "fits fit fts", "tex", "vot votable xml", "json", UNWRITTEN};
    static table_writer *const writers[] = {table_write_ecsv,
                                            table_write_tsv,
                                            table_write_fits,
                                            table_write_latex,
                                            table_write_votable,
                                            table_write_json,
                                            NULL};
    const char *suffix = strrchr(basename(path), '.');
    int found =
        suffix ? spelling_find(suffixes, sizeof suffixes / sizeof *suffixes, suffix + 1) : -1;
    return found < 0 ? table_write_csv : writers[found];
}

bool table_check_output(struct cli *cli)
{
    const char *path = cli->options.output;
    return !path || writer_for(path) ||
           cli_refuse(cli, FAULT_UNSUPPORTED,
                      "%s: a table can be written as .csv, .ecsv, .tsv, .fits, .vot, .tex or .json",
                      path);
}

static bool has_column(const json_t *rows, const char *key)
{
    for (size_t i = 0; i < json_array_size(rows); i++)
        if (json_object_get(json_array_get(rows, i), key))
            return true;
    return json_array_size(rows) == 0;
}

static void print_rows(const struct table *table)
{
    char room[32];
    for (size_t line = 0; line <= json_array_size(table->rows); line++)
        for (int i = 0; i < table->count; i++) {
            const struct column *column = &table->columns[i];
            const json_t *value =
                line ? json_object_get(json_array_get(table->rows, line - 1), column->key) : NULL;
            if (json_is_number(value))
                printf(column->decimals < 0 ? "%*.*g" : "%*.*f", column->width,
                       abs(column->decimals), json_number_value(value));
            else
                printf("%*s", column->width,
                       !line                           ? column->key
                       : value && !json_is_null(value) ? table_cell(table, line - 1, i, room)
                                                       : "-");
            putchar(i + 1 < table->count ? ' ' : '\n');
        }
}

static int find_key(const struct table *table, const char *key)
{
    int at = table->count - 1;
    while (at >= 0 && strcasecmp(table->columns[at].key, key) != 0)
        at--;
    return at;
}

/* One that has the name of a result is renamed, unless the result only repeats it. `names` keeps
 * the keys. */
static void carry_columns(struct table *table, struct column *columns, json_t *rows,
                          const lensd_catalogue *input, json_t *names)
{
    for (int i = 0; i < input->columns; i++) {
        char key[96];
        bool is_source = false;
        for (int role = 0; role < 4; role++)
            is_source |= input->sources[role] == i;
        snprintf(key, sizeof key, *input->names[i] ? "%.60s" : "column%s%d", input->names[i],
                 i + 1);
        if (is_source && find_key(table, key) >= 0)
            continue;
        for (int copy = 1; find_key(table, key) >= 0; copy++)
            snprintf(key, sizeof key, copy == 1 ? "%.60s_input" : "%.60s_input%d", input->names[i],
                     copy);
        json_array_append_new(names, cli_text(key));
        const char *kept = json_string_value(json_array_get(names, json_array_size(names) - 1));
        columns[table->count++] = (struct column){
            kept, .unit = *input->units[i] ? input->units[i] : NULL, .carried = true};
        for (size_t row = 0; row < json_array_size(rows); row++)
            json_object_set_new(json_array_get(rows, row), kept,
                                json_string(input->cells[row * input->columns + i]));
    }
}

static bool write_file(struct cli *cli, const struct table *table)
{
    const struct options *options = &cli->options;
    struct atomic_file out;
    struct fault fault;
    bool ok = atomic_file_open(&out, options->output, &fault) &&
              writer_for(options->output)(out.file, table, &fault) &&
              atomic_file_commit(&out, &fault);
    atomic_file_discard(&out);
    if (ok && !options->json)
        printf("Wrote %s: %zu rows.\n", options->output, json_array_size(table->rows));
    return ok || cli_fail(cli, &fault);
}

bool table_show_with(struct cli *cli, const json_t *rows, const struct column *columns,
                     const lensd_catalogue *input)
{
    static struct column shown[2 * MOST_FIELDS];
    const struct options *options = &cli->options;
    struct table table = {rows, shown};
    bool of_mass = has_column(rows, "mass") && json_array_size(rows) > 0;
    for (; columns->key; columns++)
        if (has_column(rows, columns->key) && (options->output || !columns->wide)) {
            shown[table.count] = *columns;
            shown[table.count++].unit =
                unit_of(of_mass && spelling_has("low high", columns->key) ? "mass" : columns->key);
        }
    cli_end_progress();
    if (!options->output && !options->json)
        print_rows(&table);
    if (!options->output)
        return true;
    json_t *names = json_array(), *wider = input ? json_deep_copy(rows) : NULL;
    if (wider) {
        table.rows = wider;
        carry_columns(&table, shown, wider, input, names);
    }
    bool ok = table_check_output(cli) && write_file(cli, &table);
    json_decref(wider);
    json_decref(names);
    return ok;
}

bool table_show(struct cli *cli, const json_t *rows, const struct column *columns)
{
    return table_show_with(cli, rows, columns, NULL);
}
