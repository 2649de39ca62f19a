/* Catalogues of objects on the sky, each packed into one block for the caller. */
#include "client/lib/internal.h"

#include "client/lenstool/catalogue/catalogue.h"

#include <stdio.h>

enum { NUMBER_BYTES = 12 };

static const char *copy_text(char **to, const char *text, size_t length)
{
    char *copy = *to;
    text_printable(copy, length + 1, text, length);
    *to += length + 1;
    return copy;
}

static size_t text_bytes(const struct catalogue *catalogue)
{
    const struct catalogue_row *rows = catalogue->rows.items;
    const char *const *cells = catalogue->cells.items;
    size_t bytes = 1;
    for (int i = 0; i < catalogue->rows.count; i++)
        bytes += rows[i].id ? strlen(rows[i].id) + 1 : NUMBER_BYTES;
    for (int i = 0; i < catalogue->cells.count; i++)
        bytes += 1 + (cells[i] ? strlen(cells[i]) : 0);
    return bytes;
}

/* An id that is missing is the row's number. */
static void pack_objects(const struct catalogue *catalogue, lensd_object *objects, char **text)
{
    const struct catalogue_row *rows = catalogue->rows.items;
    for (int i = 0; i < catalogue->rows.count; i++) {
        char number[NUMBER_BYTES];
        snprintf(number, sizeof number, "%d", i + 1);
        const char *id = rows[i].id ? rows[i].id : number;
        objects[i] = (lensd_object){copy_text(text, id, strlen(id)), rows[i].x, rows[i].y,
                                    rows[i].z, rows[i].line};
    }
}

static void *pack_list(const struct catalogue *catalogue)
{
    size_t count = (size_t)catalogue->rows.count;
    lensd_object *objects = malloc(count * sizeof *objects + text_bytes(catalogue));
    if (objects)
        pack_objects(catalogue, objects, &(char *){(char *)(objects + count)});
    return objects;
}

static void *pack_whole(const struct catalogue *catalogue)
{
    size_t count = (size_t)catalogue->rows.count, cells = (size_t)catalogue->cells.count,
           columns = (size_t)catalogue->kept_columns;
    lensd_catalogue *whole = malloc(sizeof *whole + count * sizeof(lensd_object) +
                                    cells * sizeof(char *) + text_bytes(catalogue));
    if (!whole)
        return NULL;
    lensd_object *objects = (lensd_object *)(whole + 1);
    const char **names = (const char **)(objects + count);
    char *text = (char *)(names + cells);
    const int *of = catalogue->source_of;
    *whole = (lensd_catalogue){objects,
                               (int)count,
                               (int)columns,
                               names,
                               names + columns,
                               names + 2 * columns,
                               {of[ROLE_ID], of[ROLE_X], of[ROLE_Y], of[ROLE_Z]}};
    pack_objects(catalogue, objects, &text);
    for (size_t i = 0; i < cells; i++) {
        const char *cell = ((const char **)catalogue->cells.items)[i];
        bool bracketed = cell && i >= columns && i < 2 * columns && *cell && strchr("([", *cell);
        cell = cell ? cell + bracketed : "";
        names[i] = copy_text(&text, cell, bracketed ? strcspn(cell, ")]") : strlen(cell));
    }
    return whole;
}

static void *read_packed(const lensd_model *model, const char *path,
                         const lensd_read_options *options, int *count, lensd_error *error)
{
    struct fault fault;
    struct tally tally = {0};
    struct catalogue catalogue = {0};
    lensd_read_options known;
    bool ok = import_options(&known, sizeof known, options, &fault);
    struct cluster_options reading = {
        .warn = known.warn, .user = known.user, .tally = &tally, .keeps_columns = !count};
    struct catalogue_format format = {
        OF_OBJECTS, false,         model->cluster.reference,
        &reading,   known.columns, .without_redshifts = known.without_redshifts};
    ok = ok && catalogue_read(&catalogue, path, format, &fault);
    cluster_warn_of_rest(&reading);
    void *packed = !ok ? NULL : count ? pack_list(&catalogue) : pack_whole(&catalogue);
    if (count)
        *count = packed ? catalogue.rows.count : 0;
    catalogue_close(&catalogue);
    if (ok && !packed)
        fail_memory(&fault);
    if (!packed)
        export_fault(&fault, error);
    return packed;
}

lensd_object *lensd_objects_read(const lensd_model *model, const char *path,
                                 const lensd_read_options *options, int *count, lensd_error *error)
{
    return read_packed(model, path, options, count, error);
}

lensd_catalogue *lensd_catalogue_read(const lensd_model *model, const char *path,
                                      const lensd_read_options *options, lensd_error *error)
{
    return read_packed(model, path, options, NULL, error);
}
