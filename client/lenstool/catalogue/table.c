#include "client/lenstool/catalogue/table.h"

#include "client/lenstool/catalogue/fields.h"

#include <ctype.h>
#include <stdio.h>

enum { BLOCK_BYTES = 1 << 16, MOST_BYTES = 1 << 30 };

void text_table_clear(struct text_table *table)
{
    for (int i = 0; i < table->blocks.count; i++)
        free(((char **)table->blocks.items)[i]);
    struct par_list *lists[] = {&table->names, &table->units, &table->cells, &table->lines,
                                &table->blocks};
    for (size_t i = 0; i < sizeof lists / sizeof(struct par_list *); i++)
        free(lists[i]->items);
    *table = (struct text_table){0};
}

/* Each block fills from its end. */
static bool keep(struct text_table *table, struct par_list *list, const char *text, size_t length,
                 struct fault *fault)
{
    for (; length > 0 && isspace((unsigned char)*text); length--)
        text++;
    while (length > 0 && isspace((unsigned char)text[length - 1]))
        length--;
    table->bytes += length + 1 + sizeof(char *);
    if (table->bytes > MOST_BYTES)
        return fail(fault, FAULT_LIMIT,
                    "the table is over 1 GB as text: keep fewer rows or columns");
    if (table->room <= length) {
        char **block = par_list_add(&table->blocks, sizeof *block);
        table->room = length + BLOCK_BYTES;
        if (!block || !(*block = malloc(table->room))) {
            table->room = 0;
            return fail_memory(fault);
        }
    }
    char **kept = par_list_add(list, sizeof *kept);
    if (!kept)
        return fail_memory(fault);
    table->room -= length + 1;
    *kept = ((char **)table->blocks.items)[table->blocks.count - 1] + table->room;
    text_printable(*kept, length + 1, text, length);
    return true;
}

bool text_table_add_column(struct text_table *table, const char *name, const char *unit,
                           struct fault *fault)
{
    if (table->names.count == MOST_FIELDS)
        return fail(fault, FAULT_LIMIT, "more than the limit of %d columns", MOST_FIELDS);
    return keep(table, &table->names, name, strlen(name), fault) &&
           keep(table, &table->units, unit ? unit : "", unit ? strlen(unit) : 0, fault);
}

bool text_table_add_cell(struct text_table *table, const char *text, size_t length,
                         struct fault *fault)
{
    return keep(table, &table->cells, text, length, fault);
}

bool text_table_add_number(struct text_table *table, double value, bool single, struct fault *fault)
{
    char text[40] = "";
    double back = NAN;
    for (int digits = single ? 7 : 15; isfinite(value) && digits <= 17; digits++) {
        snprintf(text, sizeof text, "%.*g", digits, value);
        char *comma = strchr(text, ','); /* of the caller's locale */
        if (comma)
            *comma = '.';
        if (text_is_number(text, &back) && (single ? (float)back : back) == value)
            break;
    }
    return text_table_add_cell(table, text, strlen(text), fault);
}

bool text_table_end_row(struct text_table *table, int line, struct fault *fault)
{
    int cells = table->cells.count - table->lines.count * table->names.count;
    if (cells != table->names.count || cells == 0)
        return fail(fault, FAULT_INVALID, "%d cells, but the table has %d columns", cells,
                    table->names.count);
    int *kept = par_list_add(&table->lines, sizeof *kept);
    if (kept)
        *kept = line;
    return kept || fail_memory(fault);
}
