#include "client/lenstool/catalogue/fields.h"

#include "client/lenstool/read/spelling.h"

#include <string.h>

#define BLANKS " \t\f\v"

/* Decimal commas have blanks between their numbers, and separating commas seldom do. */
static char find_separator(const char *line)
{
    int commas = 0, gaps = 0, semicolons = 0, bars = 0, ampersands = 0;
    bool quoted = false;
    for (const char *at = line; *at && (quoted || *at != '#'); at++) {
        quoted ^= *at == '"';
        if (quoted)
            continue;
        commas += *at == ',';
        semicolons += *at == ';';
        bars += *at == '|';
        ampersands += *at == '&';
        gaps += at > line && strchr(BLANKS, *at) && !strchr(BLANKS ",", at[-1]) &&
                !strchr(",#", at[strspn(at, BLANKS)]);
    }
    if (ampersands > 1 && ampersands > commas)
        return '&';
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

/* Of a row of a LaTeX table: its ending, and the marks of mathematics. */
static void remove_markup(char *line)
{
    char *to = line;
    for (const char *at = line; *at && !(at[0] == '\\' && at[1] == '\\'); at++)
        if (!strchr("${}", *at) && !(*at == '\\' && at[1] == '_'))
            *to++ = *at;
    *to = '\0';
}

void fields_split(char *line, char separator, struct fields *fields)
{
    fields->separator = (char)(separator ? separator : find_separator(line));
    fields->count = 0;
    if (fields->separator == '&')
        remove_markup(line);
    line += fields->separator == '|' && *line == '|';
    for (char *at = line; at && fields->count < MOST_FIELDS;) {
        at += strspn(at, fields->separator == '\t' ? " " : BLANKS);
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

bool fields_need_tabs(const char *line, int count)
{
    int tabs = 0, words = 0;
    for (const char *at = line; *at && *at != '#'; at++) {
        tabs += *at == '\t';
        words += !strchr(BLANKS, *at) && (at == line || strchr(BLANKS, at[-1]));
    }
    return tabs + 1 == count && words != count;
}

bool field_is_blank(const char *word)
{
    return !word[strspn(word, "-.")] ||
           spelling_has("nan -nan +nan n/a na null none inf -inf indef ?", word);
}

static bool is_whole(const char *word, size_t least)
{
    size_t digits = strspn(word, "0123456789");
    return !word[digits] && digits >= least && digits <= 2;
}

static bool is_angle_in_three(char *const *words, bool may_have_sign)
{
    size_t digits = strspn(words[2], "0123456789");
    return is_whole(words[0] + (may_have_sign && strchr("+-", *words[0]) && *words[0]), 1) &&
           is_whole(words[1], 2) && digits == 2 && strchr(".", words[2][digits]);
}

bool fields_join_position(struct fields *fields)
{
    for (int first = fields->count - 6; first >= 0; first--) {
        char **words = fields->words + first;
        if (!is_angle_in_three(words, false) || !is_angle_in_three(words + 3, true))
            continue;
        for (int i = 0; i < 6; i++) {
            char *end = words[i / 3 * 3] + strlen(words[i / 3 * 3]);
            if (i % 3 > 0)
                memmove(end + 1, words[i], strlen(words[i]) + 1);
            *end = i % 3 > 0 ? ':' : '\0';
        }
        words[1] = words[3];
        fields->count -= 4;
        memmove(words + 2, words + 6, (size_t)(fields->count - first - 2) * sizeof *words);
        return true;
    }
    return false;
}
