/* The first table of a VOTable, as TABLEDATA, BINARY or BINARY2. */
#include "client/lenstool/catalogue/table.h"

#include "client/lenstool/catalogue/fields.h"
#include "client/lenstool/read/spelling.h"

#include <expat.h>
#include <sodium.h>
#include <stdio.h>

enum {
    OF_TEXT,
    OF_WIDE_TEXT,
    OF_BOOLEAN,
    OF_BYTE,
    OF_SHORT,
    OF_INT,
    OF_LONG,
    OF_FLOAT,
    OF_DOUBLE,
    TYPES
};
static const char *const type_names[TYPES] = {
    "char", "unicodeChar", "boolean", "unsignedByte", "short", "int", "long", "float", "double"};
static const size_t type_bytes[TYPES] = {1, 2, 1, 1, 2, 4, 8, 4, 8};

struct vo_field {
    int type;    /* -1 if it is none of ours */
    long length; /* -1 if each cell gives its own */
    char null[24];
};

struct parsing {
    struct text_table *table;
    XML_Parser parser;
    struct vo_field fields[MOST_FIELDS];
    int tables;
    bool in_field, in_text, flagged, failed; /* BINARY2 flags its nulls */
    struct par_list text;
    struct fault *fault;
};

struct bytes {
    const unsigned char *at, *end;
};

bool is_votable(const struct text *text)
{
    return text->data[strspn(text->data, " \t\n")] == '<' && strstr(text->data, "VOTABLE");
}

static const char *attribute(const char **attributes, const char *name)
{
    for (; *attributes; attributes += 2)
        if (strcmp(*attributes, name) == 0)
            return attributes[1];
    return NULL;
}

static bool is_element(const char *name, const char *wanted)
{
    return strcmp(strchr(name, ':') ? strchr(name, ':') + 1 : name, wanted) == 0;
}

static void settle(struct parsing *p, bool ok)
{
    p->failed |= !ok;
    if (!ok)
        XML_StopParser(p->parser, XML_FALSE);
}

static bool add_field(struct parsing *p, const char **attributes)
{
    const char *name = attribute(attributes, "name"), *type = attribute(attributes, "datatype");
    const char *size = attribute(attributes, "arraysize");
    name = name ? name : attribute(attributes, "ID");
    if (p->table->cells.count > 0)
        return fail(p->fault, FAULT_INVALID, "a FIELD comes after the data");
    if (!text_table_add_column(p->table, name ? name : "", attribute(attributes, "unit"), p->fault))
        return false;
    struct vo_field *field = &p->fields[p->table->names.count - 1];
    field->type =
        type && !(size && strchr(size, 'x')) ? spelling_find(type_names, TYPES, type) : -1;
    field->length = !size               ? 1
                    : strchr(size, '*') ? -1
                                        : (long)fmax(0, fmin((double)strtol(size, NULL, 10), 1e9));
    return true;
}

static void on_start(void *user, const char *name, const char **attributes)
{
    struct parsing *p = user;
    p->tables += is_element(name, "TABLE");
    if (p->tables != 1 || p->failed)
        return;
    p->flagged |= is_element(name, "BINARY2");
    p->in_text = is_element(name, "TD") || is_element(name, "STREAM");
    p->text.count = 0;
    if (is_element(name, "FIELD")) {
        p->in_field = add_field(p, attributes);
        settle(p, p->in_field);
    } else if (is_element(name, "VALUES") && p->in_field && attribute(attributes, "null")) {
        char *null = p->fields[p->table->names.count - 1].null;
        snprintf(null, sizeof p->fields->null, "%s", attribute(attributes, "null"));
    } else if (is_element(name, "FITS") || (p->in_text && attribute(attributes, "href"))) {
        settle(p, fail(p->fault, FAULT_UNSUPPORTED,
                       "this VOTable's data are elsewhere, or in FITS: save it as TABLEDATA"));
    }
}

static void on_text(void *user, const char *text, int length)
{
    struct parsing *p = user;
    for (int i = 0; p->in_text && !p->failed && i < length; i++) {
        char *next = par_list_add(&p->text, 1);
        if (next)
            *next = text[i];
        settle(p, next || fail_memory(p->fault));
    }
}

static bool add_cell(struct parsing *p, const char *text, size_t length)
{
    struct text_table *table = p->table;
    int column = table->cells.count - table->lines.count * table->names.count;
    if (!text_table_add_cell(table, text ? text : "", length, p->fault))
        return false;
    char *cell = ((char **)table->cells.items)[table->cells.count - 1];
    if (column < table->names.count && strcmp(cell, p->fields[column].null) == 0)
        *cell = '\0';
    return true;
}

static uint64_t big_endian(const unsigned char *at, size_t bytes)
{
    uint64_t value = 0;
    for (size_t i = 0; i < bytes; i++)
        value = value << 8 | at[i];
    return value;
}

static bool add_wide_text(struct parsing *p, const unsigned char *at, size_t count)
{
    char text[1024];
    size_t length = 0;
    for (size_t i = 0; i < count && length + 3 < sizeof text && big_endian(at + 2 * i, 2); i++) {
        uint64_t code = big_endian(at + 2 * i, 2);
        int more = (code > 0x7f) + (code > 0x7ff);
        text[length++] = (char)((more == 2 ? 0xe0 : more ? 0xc0 : 0) | code >> 6 * more);
        while (more-- > 0)
            text[length++] = (char)(0x80 | (code >> 6 * more & 0x3f));
    }
    return add_cell(p, text, length);
}

/* An array of numbers makes a blank. */
static bool add_binary(struct parsing *p, int type, const unsigned char *at, size_t count)
{
    if (type == OF_WIDE_TEXT)
        return add_wide_text(p, at, count);
    if (type == OF_TEXT || type == OF_BOOLEAN || count != 1)
        return add_cell(p, (const char *)at,
                        type > OF_BOOLEAN ? 0 : strnlen((const char *)at, count));
    uint64_t bits = big_endian(at, type_bytes[type]);
    uint32_t narrow = (uint32_t)bits;
    double wide;
    float single;
    memcpy(&wide, &bits, sizeof wide);
    memcpy(&single, &narrow, sizeof single);
    if (type >= OF_FLOAT)
        return text_table_add_number(p->table, type == OF_FLOAT ? single : wide, type == OF_FLOAT,
                                     p->fault);
    char text[24];
    long long whole = type == OF_SHORT ? (int16_t)bits
                      : type == OF_INT ? (int32_t)bits
                                       : (int64_t)bits;
    return add_cell(p, text, (size_t)snprintf(text, sizeof text, "%lld", whole));
}

static const unsigned char *take(struct bytes *bytes, size_t count)
{
    if ((size_t)(bytes->end - bytes->at) < count)
        return NULL;
    bytes->at += count;
    return bytes->at - count;
}

static bool read_binary_row(struct parsing *p, struct bytes *bytes)
{
    int columns = p->table->names.count, row = p->table->lines.count + 1;
    const unsigned char *start = bytes->at,
                        *flags = take(bytes, p->flagged ? (size_t)(columns + 7) / 8 : 0);
    for (int i = 0; i < columns; i++) {
        const struct vo_field *field = &p->fields[i];
        if (field->type < 0)
            return fail(p->fault, FAULT_UNSUPPORTED,
                        "column %d has a type that is read only as TABLEDATA", i + 1);
        const unsigned char *size = take(bytes, field->length < 0 ? 4 : 0);
        size_t count = field->length >= 0 ? (size_t)field->length : size ? big_endian(size, 4) : 0;
        const unsigned char *at = take(bytes, count * type_bytes[field->type]);
        if (!flags || !size || !at)
            return fail(p->fault, FAULT_INVALID, "the data end within row %d", row);
        bool is_null = p->flagged && flags[i / 8] >> (7 - i % 8) & 1;
        if (!add_binary(p, field->type, at, is_null ? 0 : count))
            return false;
    }
    return (bytes->at > start || fail(p->fault, FAULT_INVALID, "the table has no columns")) &&
           text_table_end_row(p->table, row, p->fault);
}

static bool read_stream(struct parsing *p)
{
    size_t length = (size_t)p->text.count, size = 0;
    unsigned char *data = malloc(length + 1);
    bool ok = (data || fail_memory(p->fault)) &&
              (length == 0 ||
               !sodium_base642bin(data, length, p->text.items, length, " \t\r\n", &size, NULL,
                                  sodium_base64_VARIANT_ORIGINAL) ||
               fail(p->fault, FAULT_INVALID, "the STREAM is not in base64"));
    for (struct bytes bytes = {data, ok ? data + size : data}; ok && bytes.at < bytes.end;)
        ok = read_binary_row(p, &bytes);
    free(data);
    return ok;
}

static void on_end(void *user, const char *name)
{
    struct parsing *p = user;
    if (p->tables != 1 || p->failed)
        return;
    p->in_text = false;
    p->in_field &= !is_element(name, "FIELD");
    if (is_element(name, "TD"))
        settle(p, add_cell(p, p->text.items, (size_t)p->text.count));
    else if (is_element(name, "TR"))
        settle(p, text_table_end_row(p->table, (int)XML_GetCurrentLineNumber(p->parser), p->fault));
    else if (is_element(name, "STREAM"))
        settle(p, read_stream(p));
}

bool votable_read(struct text_table *table, struct text *text,
                  const struct cluster_options *options, struct fault *fault)
{
    struct parsing p = {table, XML_ParserCreate("UTF-8"), .fault = fault};
    if (!p.parser)
        return fail_memory(fault);
    XML_SetUserData(p.parser, &p);
    XML_SetElementHandler(p.parser, on_start, on_end);
    XML_SetCharacterDataHandler(p.parser, on_text);
    bool ok = XML_Parse(p.parser, text->data, (int)strlen(text->data), XML_TRUE) == XML_STATUS_OK &&
              !p.failed;
    if (!ok && !p.failed)
        fault_format(fault, FAULT_INVALID, "this VOTable is not proper XML: %s",
                     XML_ErrorString(XML_GetErrorCode(p.parser)));
    text->line = (int)XML_GetCurrentLineNumber(p.parser);
    XML_ParserFree(p.parser);
    free(p.text.items);
    if (ok && p.tables > 1)
        cluster_warn(options, "%s has %d tables, and the first is read", text->path, p.tables);
    return ok || text_blame(text, fault);
}
