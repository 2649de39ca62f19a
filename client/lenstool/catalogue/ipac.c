/* IPAC tables: each column lies between two bars of the header's lines. */
#include "client/lenstool/catalogue/table.h"

#include "client/lenstool/catalogue/fields.h"

enum { NAMES, TYPES, UNITS, NULLS, HEADER_LINES };

/* Its rows are without the bars that a Markdown table's have. */
bool is_ipac_table(const struct text *text)
{
    int headers = 0;
    for (const char *at = text->data; *at; at += *at == '\n') {
        size_t length = strcspn(at, "\n");
        if (*at != '|' && *at != '\\' && strspn(at, " \t") < length)
            return headers > 0 && !memchr(at, '|', length);
        headers += *at == '|';
        at += length;
    }
    return false;
}

static bool read_row(struct text_table *table, const char *line, const size_t *bars,
                     const struct fields *nulls, struct fault *fault)
{
    size_t length = strlen(line);
    for (int i = 0; i < table->names.count; i++) {
        size_t first = bars[i] < length ? bars[i] : length,
               end = bars[i + 1] < length ? bars[i + 1] : length;
        if (end < length && end > 0 && line[end] != ' ' && line[end - 1] != ' ')
            return fail(fault, FAULT_INVALID,
                        "a value lies under the bar at column %zu of this IPAC table", end + 1);
        if (!text_table_add_cell(table, line + first, end - first, fault))
            return false;
        char *cell = ((char **)table->cells.items)[table->cells.count - 1];
        if (i < nulls->count && strcmp(cell, nulls->words[i]) == 0)
            *cell = '\0';
    }
    return true;
}

static bool take_columns(struct text_table *table, const struct fields *header, int bars,
                         struct fault *fault)
{
    for (int i = 0; i < lens_min(header[NAMES].count, bars - 1); i++) {
        char *name = header[NAMES].words[i] + strspn(header[NAMES].words[i], "-");
        if (!text_table_add_column(table, name,
                                   i < header[UNITS].count ? header[UNITS].words[i] : NULL, fault))
            return false;
    }
    return true;
}

bool ipac_table_read(struct text_table *table, struct text *text, struct fault *fault)
{
    struct fields header[HEADER_LINES] = {0};
    size_t bars[MOST_FIELDS + 1] = {0};
    int lines = 0, bar_count = 0;
    for (char *line; (line = strsep(&text->next, "\n"));) {
        text->line++;
        if (*line == '\\' || !line[strspn(line, " \t")] || (*line == '|' && lines == HEADER_LINES))
            continue;
        if (*line == '|' && table->lines.count == 0) {
            for (size_t i = 0; lines == NAMES && line[i] && bar_count <= MOST_FIELDS; i++)
                if (line[i] == '|')
                    bars[bar_count++] = i;
            fields_split(line, '|', &header[lines++]);
        } else if ((table->lines.count == 0 && !take_columns(table, header, bar_count, fault)) ||
                   !read_row(table, line, bars, &header[NULLS], fault) ||
                   !text_table_end_row(table, text->line, fault)) {
            return text_blame(text, fault);
        }
    }
    return true;
}
