/* The fields of a line of a table. */
#ifndef CLIENT_LENSTOOL_CATALOGUE_FIELDS_H
#define CLIENT_LENSTOOL_CATALOGUE_FIELDS_H

#include <stdbool.h>

enum { MOST_FIELDS = 1024 };

struct fields {
    char *words[MOST_FIELDS];
    int count;      /* at most MOST_FIELDS are kept */
    char separator; /* a space stands for any blanks */
};

/* Splits in place, takes off quotation marks, and stops at a remark. With a `separator` of 0, the
 * line itself shows which it is. */
void fields_split(char *line, char separator, struct fields *fields);

/* Whether it has that many fields only between its tabs: some are empty, or have spaces. */
bool fields_need_tabs(const char *line, int count);

/* Makes two fields of six that are spelt as "10 00 00.96 -02 12 18". False if there are none. */
bool fields_join_position(struct fields *fields);

/* Whether it is one of the ways to write that a value is unknown, such as nan or nothing. */
bool field_is_blank(const char *word);

#endif
