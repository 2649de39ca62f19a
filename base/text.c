#include "base/text.h"

#include <errno.h>
#include <fcntl.h>
#include <iconv.h>
#include <locale.h>
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define BLANKS " \t\f\v"

/* The length of the valid UTF-8 sequence at `at`, or 0. */
static size_t decode(const char *at, size_t left, uint32_t *code)
{
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    uint8_t first = (uint8_t)at[0];
    size_t length = first < 0x80 ? 1 : first < 0xc0 ? 0 : first < 0xe0 ? 2 : first < 0xf0 ? 3 : 4;
    if (length == 0 || length > left || first > 0xf4)
        return 0;
    *code = length == 1 ? first : first & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((at[i] & 0xc0) != 0x80)
            return 0;
        *code = *code << 6 | (at[i] & 0x3f);
    }
    bool surrogate = *code >= 0xd800 && *code <= 0xdfff;
    return *code >= least[length] && *code <= 0x10ffff && !surrogate ? length : 0;
}

void text_printable(char *to, size_t size, const char *from, size_t length)
{
    size_t used = 0;
    for (size_t at = 0; at < length;) {
        uint32_t code = 0;
        size_t bytes = decode(from + at, length - at, &code);
        bool plain = bytes > 0 && code >= 0x20 && (code < 0x7f || code >= 0xa0) && code != 0x2028 &&
                     code != 0x2029;
        if (used + (plain ? bytes : 1) >= size)
            break;
        memmove(to + used, plain ? from + at : "?", plain ? bytes : 1);
        used += plain ? bytes : 1;
        at += bytes ? bytes : 1;
    }
    to[used] = '\0';
}

static char *read_all(const char *path, size_t most, size_t *size, struct fault *fault)
{
    /* Opening must not wait for the writer of a pipe, but reading may. */
    int file = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    int error = file < 0 || fcntl(file, F_SETFL, 0) < 0 ? errno : 0;
    char *data = NULL;
    size_t capacity = 0;
    *size = 0;
    while (!error && *size <= most) {
        if (*size == capacity) {
            capacity = 2 * capacity + 65536;
            char *grown = realloc(data, capacity);
            if (!grown) {
                error = ENOMEM;
                break;
            }
            data = grown;
        }
        ssize_t got =
            read(file, data + *size, capacity - *size < 1 << 20 ? capacity - *size : 1 << 20);
        if (got == 0)
            break;
        if (got > 0)
            *size += (size_t)got;
        else if (errno != EINTR)
            error = errno;
    }
    if (file >= 0)
        close(file);
    if (!error && *size <= most)
        return data;
    if (error)
        fail(fault, FAULT_FILE, "%s: %s", path, strerror(error));
    else
        fail(fault, FAULT_LIMIT, "%s: larger than the limit of %zu bytes", path, most);
    free(data);
    return NULL;
}

/* By the byte-order mark, or else by where the first character, which is ASCII, has its zeros. */
static const char *wide_encoding(const char *data, size_t size)
{
    if (size >= 4 &&
        (!memcmp(data, "\xff\xfe\0\0", 4) || (data[0] && !memcmp(data + 1, "\0\0\0", 3))))
        return "UTF-32LE";
    if (size >= 4 && !memcmp(data, "\0\0", 2) && data[3])
        return "UTF-32BE";
    if (size >= 2 && (!memcmp(data, "\xff\xfe", 2) || (data[0] && !data[1])))
        return "UTF-16LE";
    if (size >= 2 && (!memcmp(data, "\xfe\xff", 2) || (!data[0] && data[1])))
        return "UTF-16BE";
    return NULL;
}

/* Frees `data`. NULL if it is not in that encoding. */
static char *to_utf8(const char *encoding, char *data, size_t *size)
{
    size_t room = 2 * *size + 4, left = room;
    char *result = malloc(room), *in = data, *out = result;
    iconv_t converter = iconv_open("UTF-8", encoding);
    bool opened = (intptr_t)converter != -1;
    if (!opened || !result || iconv(converter, &in, size, &out, &left) == (size_t)-1) {
        free(result);
        result = NULL;
    }
    if (opened)
        iconv_close(converter);
    free(data);
    *size = room - left;
    return result;
}

/* What word processors and web pages put in place of ASCII: 0 to keep, -1 to drop. */
static int plain_form(uint32_t code)
{
    if (code == 0xa0 || (code >= 0x2000 && code <= 0x200a) || code == 0x202f || code == 0x3000)
        return ' ';
    if (code == 0x2212 || code == 0x2013)
        return '-';
    if (code == 0x201c || code == 0x201d)
        return '"';
    if (code == '\r')
        return '\n';
    return code == 0xfeff || code == 0x200b || code == 0x1a ? -1 : 0;
}

size_t text_plain_length(const char *at)
{
    uint32_t code = 0;
    size_t bytes = decode(at, strlen(at), &code);
    return code >= 0x20 && !plain_form(code) ? bytes : 0;
}

/* Bytes that are not UTF-8 are taken as Latin-1, which at most doubles them. */
static void normalise(char *to, const char *from, size_t size)
{
    for (size_t at = 0; at < size;) {
        uint32_t code = 0;
        size_t bytes = decode(from + at, size - at, &code);
        if (bytes == 0)
            code = (uint8_t)from[at];
        int plain = code == '\r' && at + 1 < size && from[at + 1] == '\n' ? -1 : plain_form(code);
        if (plain > 0) {
            *to++ = (char)plain;
        } else if (plain == 0 && bytes == 0) {
            *to++ = (char)(0xc0 | code >> 6);
            *to++ = (char)(0x80 | (code & 0x3f));
        } else if (plain == 0) {
            to = mempcpy(to, from + at, bytes);
        }
        at += bytes ? bytes : 1;
    }
    *to = '\0';
}

bool text_open(struct text *text, const char *path, size_t most_bytes, struct fault *fault)
{
    *text = (struct text){.path = strdup(path)};
    size_t size;
    char *raw = read_all(path, most_bytes, &size, fault);
    if (!raw)
        return false;
    const char *encoding = wide_encoding(raw, size);
    if (encoding)
        raw = to_utf8(encoding, raw, &size);
    bool is_text = raw && !memchr(raw, 0, size);
    if (is_text)
        text->next = text->data = malloc(2 * size + 1);
    if (text->data)
        normalise(text->data, raw, size);
    free(raw);
    if (!is_text)
        return fail(fault, FAULT_FILE, "%s: not a text file", path);
    return (text->data && text->path) || fail_memory(fault);
}

void text_close(struct text *text)
{
    free(text->path);
    free(text->data);
    *text = (struct text){0};
}

static char *trim(char *line)
{
    line += strspn(line, BLANKS);
    size_t length = strlen(line);
    while (length > 0 && strchr(BLANKS, line[length - 1]))
        line[--length] = '\0';
    return line;
}

char *text_next_line(struct text *text)
{
    while (text->next && *text->next) {
        text->line++;
        char *whole = strsep(&text->next, "\n"), *line = trim(whole);
        text->indented = line != whole;
        text->unended = !text->next;
        if (*line)
            return line;
    }
    return NULL;
}

char *text_without_remark(char *line)
{
    line[strcspn(line, "#")] = '\0';
    return trim(line);
}

char *text_unquoted(char *value)
{
    size_t length = strlen(value);
    if (length < 2 || !strchr("\"'", value[0]) || value[length - 1] != value[0])
        return value;
    value[length - 1] = '\0';
    return value + 1;
}

char *text_next_word(char **rest)
{
    char *word = *rest + strspn(*rest, BLANKS), *end = word + strcspn(word, BLANKS);
    *rest = end + strspn(end, BLANKS);
    *end = '\0';
    return *word ? word : NULL;
}

int text_split(char *line, char **words, int most)
{
    int count = 0;
    for (char *word; (word = text_next_word(&line)); count++)
        if (count < most)
            words[count] = word;
    return count;
}

bool text_is_number(const char *word, double *value)
{
    char plain[128], *end;
    size_t length = strspn(word, "0123456789+-.eEdD");
    if (word[length] != '\0')
        return false;
    if (length < sizeof plain && strpbrk(word, "dD")) { /* Fortran's exponent */
        word = memcpy(plain, word, length + 1);
        *strpbrk(plain, "dD") = 'e';
    }
    locale_t locale = newlocale(LC_ALL_MASK, "C", (locale_t)0);
    if (!locale)
        return false;
    *value = strtod_l(word, &end, locale);
    freelocale(locale);
    return end != word && *end == '\0' && isfinite(*value);
}

bool text_number(const char *word, const char *what, double *value, struct fault *fault)
{
    if (!word)
        return fail(fault, FAULT_INVALID, "%s is missing a value", what);
    if (text_is_number(word, value))
        return true;
    if (strchr(word, ','))
        return fail(fault, FAULT_INVALID,
                    "%s: '%.60s' has a comma; write a decimal point, and spaces between values",
                    what, word);
    return fail(fault, FAULT_INVALID, "%s: '%.60s' is not a finite number", what, word);
}

void text_format_printable(char *to, size_t size, const char *format, va_list arguments)
{
    vsnprintf(to, size, format, arguments);
    text_printable(to, size, to, strlen(to));
}
