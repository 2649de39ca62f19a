/* A table in one of astronomy's own formats, with every cell as text. */
#ifndef CLIENT_LENSTOOL_CATALOGUE_TABLE_H
#define CLIENT_LENSTOOL_CATALOGUE_TABLE_H

#include "base/text.h"
#include "client/lenstool/cluster.h"

/* A zeroed one is empty. It owns its text. */
struct text_table {
    struct par_list names, units, cells; /* of char *; the cells row by row */
    struct par_list lines;               /* of each row in its file, or its number */
    struct par_list blocks;
    size_t room, bytes;
    bool of_regions;
};

void text_table_clear(struct text_table *table);

/* `unit` may be NULL. */
bool text_table_add_column(struct text_table *table, const char *name, const char *unit,
                           struct fault *fault);

/* Without the blanks around it. */
bool text_table_add_cell(struct text_table *table, const char *text, size_t length,
                         struct fault *fault);

/* With as few digits as give it back. NaN makes a blank. */
bool text_table_add_number(struct text_table *table, double value, bool single,
                           struct fault *fault);

/* Fails unless there has been a cell for each column. */
bool text_table_end_row(struct text_table *table, int line, struct fault *fault);

/* The first table of a file, or that which a suffix such as [2] names. */
bool is_fits_file(const char *path);
bool fits_table_read(struct text_table *table, const char *path,
                     const struct cluster_options *options, struct fault *fault);

/* These take a text that has not been read from. */
bool is_votable(const struct text *text);
bool votable_read(struct text_table *table, struct text *text,
                  const struct cluster_options *options, struct fault *fault);
bool is_ipac_table(const struct text *text);
bool ipac_table_read(struct text_table *table, struct text *text, struct fault *fault);
bool region_table_read(struct text_table *table, struct text *text,
                       const struct cluster_options *options, struct fault *fault);

#endif
