/* Binary and ASCII tables in FITS files. */
#include "client/lenstool/catalogue/table.h"

#include "client/lenstool/catalogue/fields.h"
#include "client/lenstool/fits/hdu.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

enum { LONGEST_TEXT = 4096 };

struct fits_column {
    int number, type;
};

bool is_fits_file(const char *given)
{
    char path[PATH_MAX], start[9] = "";
    struct stat status;
    hdu_path(given, path);
    int file =
        stat(path, &status) == 0 && S_ISREG(status.st_mode) ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    bool whole = file >= 0 && read(file, start, sizeof start) == sizeof start;
    if (file >= 0)
        close(file);
    return whole && (!memcmp(start, "SIMPLE  =", 9) ||
                     (!memcmp(start, "\x1f\x8b", 2) && strstr(path, ".fit")));
}

static bool is_table(fitsfile *file)
{
    int status = 0, type = IMAGE_HDU;
    return !fits_get_hdu_type(file, &type, &status) && type != IMAGE_HDU;
}

static bool move_to_table(fitsfile *file)
{
    for (int status = 0; !fits_movrel_hdu(file, 1, NULL, &status);)
        if (is_table(file))
            return true;
    return false;
}

static bool read_cell(struct text_table *table, fitsfile *file, struct fits_column column, long row,
                      int *status, struct fault *fault)
{
    char text[LONGEST_TEXT + 1] = "", *texts = text, is_null = 0;
    long long whole;
    double value = NAN;
    int any;
    if (column.type == TFLOAT || column.type == TDOUBLE) {
        fits_read_colnull(file, TDOUBLE, column.number, row, 1, 1, &value, &is_null, &any, status);
        return text_table_add_number(table, is_null ? NAN : value, column.type == TFLOAT, fault);
    }
    if (column.type == TSTRING || column.type == TLOGICAL)
        fits_read_col(file, TSTRING, column.number, row, 1, 1, "", &texts, &any, status);
    else if (!fits_read_colnull(file, TLONGLONG, column.number, row, 1, 1, &whole, &is_null, &any,
                                status) &&
             !is_null)
        snprintf(text, sizeof text, "%lld", whole);
    return text_table_add_cell(table, text, strlen(text), fault);
}

/* Returns how many it takes: those with one value in each cell. */
static int read_columns(struct text_table *table, fitsfile *file, const char *path,
                        const struct cluster_options *options, struct fits_column *columns,
                        int *status, struct fault *fault)
{
    int all = 0, count = 0;
    fits_get_num_cols(file, &all, status);
    for (int number = 1; number <= all && count < MOST_FIELDS && !*status; number++) {
        char key[FLEN_KEYWORD], name[FLEN_VALUE] = "", unit[FLEN_VALUE] = "";
        long repeat = 0, width = 0;
        int type = 0;
        for (int i = 0, missing = 0; i < 2; i++, missing = 0) {
            snprintf(key, sizeof key, i ? "TUNIT%d" : "TTYPE%d", number);
            fits_read_key(file, TSTRING, key, i ? unit : name, NULL, &missing);
        }
        fits_get_eqcoltype(file, number, &type, &repeat, &width, status);
        bool single = type == TSTRING
                          ? width <= LONGEST_TEXT && repeat <= LONGEST_TEXT && repeat > 0
                          : type > TBIT && type != TCOMPLEX && type != TDBLCOMPLEX && repeat == 1;
        if (!single && options->keeps_columns)
            cluster_warn(options, "%s: the column '%s' holds arrays, and is left out", path, name);
        if (!single)
            continue;
        if (!text_table_add_column(table, name, unit, fault))
            return -1;
        columns[count++] = (struct fits_column){number, type};
    }
    return count;
}

bool fits_table_read(struct text_table *table, const char *path,
                     const struct cluster_options *options, struct fault *fault)
{
    struct fits_column columns[MOST_FIELDS];
    char name[FLEN_VALUE + 16];
    bool chosen;
    fitsfile *file = hdu_open(path, &chosen, fault);
    if (!file)
        return false;
    int status = 0;
    long rows = 0;
    bool ok =
        (chosen ? is_table(file) : move_to_table(file)) ||
        fail(fault, FAULT_FILE, "%s is a FITS file with no table%s", path, chosen ? " there" : "");
    int count = ok ? read_columns(table, file, path, options, columns, &status, fault) : 0;
    ok = ok && count >= 0;
    if (ok && count > 0)
        fits_get_num_rows(file, &rows, &status);
    for (long row = 1; ok && !status && row <= rows; row++) {
        for (int i = 0; ok && i < count; i++)
            ok = read_cell(table, file, columns[i], row, &status, fault);
        ok = (ok && text_table_end_row(table, (int)row, fault)) || fail_within(fault, "%s", path);
    }
    ok = ok && (!status || hdu_fail(path, status, fault));
    hdu_describe(file, name);
    if (ok && !chosen && move_to_table(file))
        cluster_warn(options,
                     "%s has several tables, and %s is read: end its name with another, as in [2]",
                     path, name);
    hdu_close(file);
    return ok;
}
