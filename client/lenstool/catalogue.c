#include "client/lenstool/catalogue.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { COLUMNS = 8 };

/* No cluster is this wide, in arcsec: beyond it, arcseconds were taken for degrees. */
#define TOO_FAR 1e4

struct frame {
    bool relative;
    struct sky_point origin; /* of relative positions, if it is not the model's */
    struct sky_point model;
};

static bool locate(const struct frame *frame, struct catalogue_row *row, struct fault *fault)
{
    bool moved = frame->origin.known &&
                 (frame->origin.ra != frame->model.ra || frame->origin.dec != frame->model.dec);
    if (frame->relative && !moved)
        return true;
    if (!frame->model.known)
        return fail(fault, FAULT_INVALID,
                    "positions are on the sky, but the model has no reference in its runmode");
    struct sky_point point = frame->relative ? sky_from_offset(frame->origin, row->x, row->y)
                                             : (struct sky_point){true, row->x, row->y};
    sky_to_offset(frame->model, point, &row->x, &row->y);
    return frame->relative || hypot(row->x, row->y) < TOO_FAR ||
           fail(fault, FAULT_INVALID,
                "as degrees, (%g, %g) is far from the reference; for arcsec, start the catalogue "
                "with '#REFERENCE 3 RA Dec'",
                point.ra, point.dec);
}

/* A title or a row of names has no number where the position belongs. */
static bool is_heading(char *const *words, int count)
{
    for (int i = 1; i < lens_min(count, 3); i++)
        if (strchr("0123456789+-.", words[i][0]))
            return false;
    return count > 1 || !strpbrk(words[0], "0123456789");
}

static bool read_row(struct catalogue *catalogue, char *line, struct catalogue_format format,
                     const struct frame *frame, struct fault *fault)
{
    char *words[COLUMNS], *names[COLUMNS], spelled[64];
    int count = text_split(line, words, COLUMNS);
    if (catalogue->rows.count == 0 && is_heading(words, count))
        return true;
    /* Published catalogues leave out a member's last column. If another were missing instead, the
     * magnitude would be that last column, which is nearly always 0. */
    double magnitude = 0;
    bool short_member = format.last_optional && count == COLUMNS - 1 &&
                        text_is_number(words[COLUMNS - 2], &magnitude) && fabs(magnitude) > 5 &&
                        fabs(magnitude) < 40;
    if (count < COLUMNS && !short_member)
        return fail(fault, FAULT_INVALID, "%d column%s, but %d are expected, between spaces: %s",
                    count, count == 1 ? "" : "s", COLUMNS, format.columns);
    snprintf(spelled, sizeof spelled, "%s", format.columns);
    text_split(spelled, names, COLUMNS);
    double v[COLUMNS] = {0};
    for (int i = 1; i < lens_min(count, COLUMNS); i++)
        if (!text_number(words[i], names[i], &v[i], fault))
            return false;
    if (catalogue->rows.count == format.most_rows)
        return fail(fault, FAULT_LIMIT, "more than the limit of %d rows", format.most_rows);
    struct catalogue_row *row = par_list_add(&catalogue->rows, sizeof *row);
    if (!row)
        return fail_memory(fault);
    *row = (struct catalogue_row){text_unquoted(words[0]), v[1], v[2], v[3], v[4], v[5], v[6],
                                  catalogue->text.line};
    return locate(frame, row, fault);
}

static bool read_remark(char *remark, struct frame *frame, struct fault *fault)
{
    const char *word = text_next_word(&remark);
    /* A remark may start with the same word, as in "# Reference: Smith et al." */
    if (!word || strcasecmp(word, "REFERENCE") != 0 || remark[0] < '0' || remark[0] > '9')
        return true;
    if (!sky_parse_reference(remark, &frame->origin, fault))
        return false;
    frame->relative = frame->origin.known;
    return true;
}

bool catalogue_read(struct catalogue *catalogue, const char *path, struct catalogue_format format,
                    struct sky_point reference, struct fault *fault)
{
    *catalogue = (struct catalogue){0};
    if (!text_open(&catalogue->text, path, CLUSTER_MAX_FILE, fault))
        return false;
    struct frame frame = {.relative = format.relative, .model = reference};
    for (char *line; (line = text_next_line(&catalogue->text));)
        if (!(line[0] == '#'
                  ? read_remark(line + 1, &frame, fault)
                  : read_row(catalogue, text_without_remark(line), format, &frame, fault)))
            return text_blame(&catalogue->text, fault);
    return catalogue->rows.count > 0 ||
           fail(fault, FAULT_INVALID, "%s: the catalogue is empty", path);
}

/* A name may hold spaces, and may be followed by spare values: it is the longest that exists. */
static void find_file(const char *par_path, const char *written, char path[PATH_MAX])
{
    char name[PATH_MAX], trial[PATH_MAX];
    int folder = written[strspn(written, "\"'")] == '/' ? 0 : (int)(basename(par_path) - par_path);
    size_t length = strnlen(written, sizeof name - 1);
    for (size_t end = length; end > 0; end--) {
        if (end < length && !strchr(" \t", written[end]))
            continue;
        snprintf(name, sizeof name, "%.*s", (int)end, written);
        snprintf(trial, sizeof trial, "%.*s%s", folder, par_path, text_unquoted(name));
        bool exists = access(trial, F_OK) == 0;
        if (exists || end == length)
            memcpy(path, trial, sizeof trial);
        if (exists)
            return;
    }
}

bool catalogue_read_named(struct catalogue *catalogue, const struct par *par, struct par_file file,
                          struct catalogue_format format, struct sky_point reference,
                          struct fault *fault)
{
    char path[PATH_MAX] = "";
    find_file(par->text.path, file.name, path);
    if (catalogue_read(catalogue, path, format, reference, fault))
        return true;
    return fault->code == FAULT_FILE && par_blame(par, file.line, fault);
}

void catalogue_close(struct catalogue *catalogue)
{
    text_close(&catalogue->text);
    free(catalogue->rows.items);
}
