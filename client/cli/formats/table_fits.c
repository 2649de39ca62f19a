/* A table as a FITS binary table, which CFITSIO makes in memory. */
#include "client/cli/formats/table_formats.h"

#include "base/text.h"
#include "client/lenstool/fits/hdu.h"
#include "client/lenstool/fits/header.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

static void add_column(fitsfile *file, const struct table *table, int column, enum cell_type type,
                       int *status)
{
    static const char *const forms[] = {"D", "K", "L"};
    char room[32], text[HEADER_TEXT_BYTES], form[16], key[FLEN_KEYWORD];
    size_t width = 1;
    for (size_t row = 0; type == CELL_TEXT && row < json_array_size(table->rows); row++) {
        size_t length = header_encode(table_cell(table, row, column, room), text);
        width = length > width ? length : width;
    }
    snprintf(form, sizeof form, "%zuA", width);
    header_encode(table->columns[column].key, text);
    text[60] = '\0';
    fits_insert_col(file, column + 1, text, type == CELL_TEXT ? form : (char *)forms[type], status);
    snprintf(key, sizeof key, "TUNIT%d", column + 1);
    if (table->columns[column].unit && header_encode(table->columns[column].unit, text))
        fits_write_key_str(file, key, text, NULL, status);
}

static void put_cell(fitsfile *file, const struct table *table, size_t row, int column,
                     enum cell_type type, int *status)
{
    char room[32], text[HEADER_TEXT_BYTES], *texts = text;
    const char *cell = table_cell(table, row, column, room);
    const json_t *value =
        json_object_get(json_array_get(table->rows, row), table->columns[column].key);
    double real = json_number_value(value);
    long long whole = strtoll(cell, NULL, 10);
    char truth = (char)(*cell == 'y');
    if (!json_is_number(value) && !text_is_number(cell, &real))
        real = NAN;
    header_encode(cell, text);
    void *values[] = {&real, &whole, &truth, &texts};
    fits_write_col(file, (int[]){TDOUBLE, TLONGLONG, TLOGICAL, TSTRING}[type], column + 1,
                   (long long)row + 1, 1, 1, values[type], status);
}

bool table_write_fits(FILE *file, const struct table *table, struct fault *fault)
{
    size_t size = 2880;
    void *memory = calloc(size, 1);
    fitsfile *made = NULL;
    int status = memory ? 0 : MEMORY_ALLOCATION;
    enum cell_type types[2048];
    LONGLONG starts[2], end = 0;
    fits_create_memfile(&made, &memory, &size, 2880 << 8, realloc, &status);
    fits_create_tbl(made, BINARY_TBL, 0, 0, NULL, NULL, NULL, "LENSD", &status);
    for (int i = 0; !status && i < table->count; i++)
        add_column(made, table, i, types[i] = table_type_of(table, i), &status);
    for (size_t row = 0; row < json_array_size(table->rows); row++)
        for (int i = 0; !status && i < table->count; i++)
            put_cell(made, table, row, i, types[i], &status);
    if (!status && !fits_flush_file(made, &status))
        fits_get_hduaddrll(made, starts, starts + 1, &end, &status);
    hdu_close(made);
    if (!status)
        fwrite(memory, 1, (size_t)end, file);
    free(memory);
    return !status || hdu_fail("the table", status, fault);
}
