#include "client/lenstool/read/columns.h"

#include "base/text.h"
#include "client/lenstool/read/spelling.h"

#include <ctype.h>
#include <string.h>

#define BLANKS " \t\f\v"

const char *const role_names[ROLES] = {
    "id",       "x",      "y",  "a",    "b",    "angle",    "z",     "mag",           "weight",
    "lum",      "e1",     "e2", "var1", "var2", "response", "error", "magnification", "dispersion",
    "aperture", "scatter"};

/* Decimal commas have blanks between their numbers, and separating commas seldom do. */
static char find_separator(const char *line)
{
    int commas = 0, gaps = 0, semicolons = 0, bars = 0;
    bool quoted = false;
    for (const char *at = line; *at && (quoted || *at != '#'); at++) {
        quoted ^= *at == '"';
        if (quoted)
            continue;
        commas += *at == ',';
        semicolons += *at == ';';
        bars += *at == '|';
        gaps += at > line && strchr(BLANKS, *at) && !strchr(BLANKS ",", at[-1]) &&
                !strchr(",#", at[strspn(at, BLANKS)]);
    }
    if (semicolons > 1 || bars > 1)
        return semicolons > bars ? ';' : '|';
    return commas > gaps + 1 ? ',' : ' ';
}

/* Moves a quoted field to where its opening mark was. Returns what follows the closing one. */
static char *unquote(char *field)
{
    char mark = *field, *from = field + 1, *to = field;
    for (; *from && (*from != mark || from[1] == mark); from += *from == mark ? 2 : 1)
        *to++ = *from;
    char *next = from + (*from == mark);
    *to = '\0';
    return next;
}

/* Ends the field at `at`, and returns the start of the next, or NULL. */
static char *cut_field(char *at, char separator)
{
    bool blank = separator == ' ', quoted = *at == '"' || (*at == '\'' && strchr(at + 1, '\''));
    char *start = quoted ? unquote(at) : at, *end = start;
    while (*end && (blank ? !strchr(BLANKS "#", *end) : *end != separator) &&
           !(*end == '#' && end > start && strchr(BLANKS, end[-1])))
        end++;
    char *next = *end && *end != '#' ? end + 1 : NULL;
    *end = '\0';
    while (end > start && strchr(BLANKS, end[-1]))
        *--end = '\0';
    return next;
}

void fields_split(char *line, char separator, struct fields *fields)
{
    fields->separator = (char)(separator ? separator : find_separator(line));
    fields->count = 0;
    line += fields->separator == '|' && *line == '|';
    for (char *at = line; at && fields->count < MOST_FIELDS;) {
        at += strspn(at, BLANKS);
        if ((*at == '#' || !*at) && strchr(" |", fields->separator))
            break;
        fields->words[fields->count++] = at;
        at = cut_field(at, fields->separator);
    }
    for (int i = 1; fields->separator == ';' && i < fields->count; i++) {
        char *comma = strchr(fields->words[i], ',');
        if (comma && !strchr(fields->words[i], '.'))
            *comma = '.';
    }
}

bool field_is_blank(const char *word)
{
    return !word[strspn(word, "-.")] ||
           spelling_has("nan -nan +nan n/a na null none inf -inf indef ?", word);
}

void header_begin(struct header *header, int line, char separator)
{
    *header = (struct header){.line = line, .separator = separator};
    for (int role = 0; role < ROLES; role++)
        header->column[role] = -1;
}

void header_add(struct header *header, const char *name)
{
    enum { RANKS = 3 };
    static const char *const names[RANKS][ROLES] = {
        {"id",
         "ra radeg raj2000 alphaj2000 alpha xworld rightascension",
         "dec decdeg decj2000 dej2000 deltaj2000 delta de decl yworld declination",
         "a aworld aarcsec major semimajor",
         "b bworld barcsec minor semiminor",
         "theta angle pa thetaworld thetaj2000 anglepos",
         "z redshift",
         "mag magnitude",
         "w weight",
         NULL,
         "g1",
         "g2",
         "var1",
         "var2",
         "response",
         "error err",
         "magnification mu",
         "dispersion",
         "aperture",
         "scatter"},
        {"name number objid objectid label image source object", "x xarcsec", "y yarcsec", "aimage",
         "bimage", "thetaimage", "zbest zs zsource zsrc", "magauto magbest", NULL, NULL, "e1", "e2",
         NULL, NULL, NULL, "sigmae sigmag eerr gerr muerr sigmaerr", NULL, "sigma veldisp",
         "radius"},
        {NULL, "ximage xpix", "yimage ypix", NULL, NULL, NULL,
         "zspec specz zphot photoz photz zpeak zb"}};
    char plain[40];
    size_t length = 0;
    if (strchr("([", *name) && *name && header->separator == ' ') /* a unit */
        return;
    for (; *name && !strchr("([", *name) && length + 1 < sizeof plain; name++)
        if (isalnum((unsigned char)*name))
            plain[length++] = *name;
    plain[length] = '\0';
    int column = header->count++;
    for (int rank = 0; rank < RANKS; rank++) {
        int role = spelling_find(names[rank], ROLES, plain);
        if (role < 0 || (header->column[role] >= 0 && header->rank[role] <= rank)) {
            header->several_redshifts |= role == ROLE_Z && header->rank[role] == rank;
            continue;
        }
        header->column[role] = column;
        header->rank[role] = rank;
        header->several_redshifts &= role != ROLE_Z;
    }
    header->on_sky = header->rank[ROLE_X] == 0;
    header->in_pixels = header->rank[ROLE_X] == 2;
}

bool header_read(struct header *header, const struct fields *fields, int line)
{
    struct header read;
    double number;
    header_begin(&read, line, fields->separator);
    for (int i = 0; i < fields->count; i++) {
        if (text_is_number(fields->words[i], &number))
            return false;
        header_add(&read, fields->words[i]);
    }
    if (read.column[ROLE_X] < 0 || read.column[ROLE_Y] < 0)
        return false;
    *header = read;
    return true;
}
