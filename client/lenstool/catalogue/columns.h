/* The fields of a line of a table, and what a header says that they are. */
#ifndef CLIENT_LENSTOOL_READ_COLUMNS_H
#define CLIENT_LENSTOOL_READ_COLUMNS_H

#include <stdbool.h>

enum role {
    ROLE_ID,
    ROLE_X,
    ROLE_Y,
    ROLE_A,
    ROLE_B,
    ROLE_ANGLE,
    ROLE_Z,
    ROLE_MAG,
    ROLE_WEIGHT,
    ROLE_SPARE,
    LENSTOOL_ROLES,
    ROLE_E1 = LENSTOOL_ROLES,
    ROLE_E2,
    ROLE_VAR1,
    ROLE_VAR2,
    ROLE_RESPONSE,
    ROLE_ERROR,
    ROLE_MAGNIFICATION,
    ROLE_DISPERSION,
    ROLE_APERTURE,
    ROLE_SCATTER,
    ROLES
};

extern const char *const role_names[ROLES];

enum { MOST_FIELDS = 1024 };

struct fields {
    char *words[MOST_FIELDS];
    int count;      /* at most MOST_FIELDS are kept */
    char separator; /* a space stands for any blanks */
};

/* Splits in place, takes off quotation marks, and stops at a remark. With a `separator` of 0, the
 * line itself shows which it is. */
void fields_split(char *line, char separator, struct fields *fields);

/* Whether it is one of the ways to write that a value is unknown, such as nan or nothing. */
bool field_is_blank(const char *word);

struct header {
    int line, count;
    char separator;
    int column[ROLES]; /* -1 where it names none */
    int rank[ROLES];   /* of the name; lower is surer */
    bool on_sky;       /* its position is RA and Dec by name */
    bool in_pixels, several_redshifts;
};

void header_begin(struct header *header, int line, char separator);
void header_add(struct header *header, const char *name);

/* False, with the header unchanged, unless the fields are names and two of them a position's. */
bool header_read(struct header *header, const struct fields *fields, int line);

#endif
