/* Text from people: files in whatever way they were saved, numbers, and safe printing.
 * Models, catalogues, keys and settings are all read through here.
 */
#ifndef BASE_TEXT_H
#define BASE_TEXT_H

#include "base/fault.h"

#include <stdarg.h>
#include <stddef.h>

/* A file as UTF-8, and a position in it. */
struct text {
    char *path, *data, *next;
    int line;               /* the number of the line last returned */
    bool indented, unended; /* that line began with a blank; it had no newline */
};

/* Accepts UTF-8, UTF-16, UTF-32 and Latin-1, and any line ending. Close the text either way. */
bool text_open(struct text *text, const char *path, size_t most_bytes, struct fault *fault);
void text_close(struct text *text);

/* The next line that is not blank, trimmed, in memory that the text owns. NULL at the end. */
char *text_next_line(struct text *text);

/* Cuts off a remark that starts with #, and trims. */
char *text_without_remark(char *line);

/* Takes off a pair of quotation marks, in place. */
char *text_unquoted(char *value);

/* Returns the next word and moves past it, in place. NULL if there is none. */
char *text_next_word(char **rest);

/* Splits a line in place. Returns the number of words, of which it stores up to `most`. */
int text_split(char *line, char **words, int most);

/* A finite decimal number, whatever the locale. */
bool text_is_number(const char *word, double *value);

/* The same, but says what is wrong with `what`. `word` may be NULL, which is missing. */
bool text_number(const char *word, const char *what, double *value, struct fault *fault);

/* The bytes of the character at `at`, or 0 if a reader would not get it back as it is. */
size_t text_plain_length(const char *at);

/* Copies as much as fits as valid UTF-8, with ? for control characters and stray bytes. */
void text_printable(char *to, size_t size, const char *from, size_t length);

/* Formats a message, and makes it printable in the same way. */
void text_format_printable(char *to, size_t size, const char *format, va_list arguments)
    __attribute__((format(printf, 3, 0)));

/* Puts the file and line before a fault's message. Always false. */
#define text_blame(text, fault) fail_within(fault, "%s:%d", (text)->path, (text)->line)

#endif
