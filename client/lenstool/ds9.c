#include "client/lenstool/ds9.h"

#include "client/lenstool/read/spelling.h"

#include <stdio.h>

#define SKY_SYSTEMS "fk5 icrs j2000"
#define OTHER_SYSTEMS "image physical fk4 b1950 galactic ecliptic linear amplifier detector wcs"

static const char *const shape_names[DS9_SHAPES] = {"point", "circle", "ellipse", "box", "polygon"};

struct parsing {
    char system[16]; /* DS9's default is physical */
    struct ds9_region region;
    struct fault *fault;
};

bool ds9_is_region_file(const struct text *text)
{
    const char *suffix = strrchr(text->path, '.'), *at = text->data + strspn(text->data, " \t\n");
    char word[16];
    snprintf(word, sizeof word, "%.*s", (int)strcspn(at, "\n;"), at);
    return strncmp(at, "# Region file format", 20) == 0 || spelling_has(SKY_SYSTEMS, word) ||
           (suffix && strcmp(suffix, ".reg") == 0 && strchr(at, '('));
}

/* A plain number is in degrees. */
static bool read_size(char *word, double *arcsec, struct fault *fault)
{
    char *last = word ? word + strlen(word) - 1 : NULL;
    double unit = !last ? 1 : *last == '"' ? 1 : *last == '\'' ? 60 : 3600;
    if (last && strchr("\"'d", *last))
        *last = '\0';
    if (!text_number(word, "a size", arcsec, fault))
        return false;
    *arcsec *= unit;
    return lens_within(*arcsec, 1e-9, 1e6) ||
           fail(fault, FAULT_INVALID, "a size is %g arcsec", *arcsec);
}

static bool read_point(char **rest, struct sky_point *point, struct fault *fault)
{
    char *words[] = {text_next_word(rest), text_next_word(rest)};
    for (int i = 0; i < 2; i++)
        if (words[i] && strchr(words[i], 'd') && !strchr(words[i], 'd')[1])
            *strchr(words[i], 'd') = '\0';
    point->known = true;
    return sky_parse_angle(words[0], true, "RA", &point->ra, fault) &&
           sky_parse_angle(words[1], false, "Dec", &point->dec, fault);
}

static bool read_shape(struct ds9_region *region, char *rest, struct fault *fault)
{
    int shape = region->shape;
    region->a = region->b = region->angle = 0;
    for (region->count = 0; region->count == 0 || (shape == DS9_POLYGON && *rest);
         region->count++) {
        if (region->count == DS9_MOST_VERTICES)
            return fail(fault, FAULT_LIMIT, "a polygon has more than %d vertices",
                        DS9_MOST_VERTICES);
        if (!read_point(&rest, &region->points[region->count], fault))
            return false;
    }
    if (shape == DS9_POINT || shape == DS9_POLYGON)
        return true;
    if (!read_size(text_next_word(&rest), &region->a, fault))
        return false;
    region->b = region->a;
    if (shape != DS9_CIRCLE &&
        (!read_size(text_next_word(&rest), &region->b, fault) ||
         (*rest && !text_number(text_next_word(&rest), "the angle", &region->angle, fault))))
        return false;
    region->a /= shape == DS9_BOX ? 2 : 1;
    region->b /= shape == DS9_BOX ? 2 : 1;
    return !*rest || fail(fault, FAULT_UNSUPPORTED, "an annulus is not supported");
}

static const char *find_label(char *remark)
{
    char *start = remark ? strstr(remark, "text=") : NULL;
    if (!start || !start[5] || !strchr("{\"'", start[5]))
        return "";
    char *end = strchr(start + 6, start[5] == '{' ? '}' : start[5]);
    if (end)
        *end = '\0';
    return start + 6;
}

/* Leaves the shape -1 if the part is no region of ours. */
static bool read_part(struct parsing *p, char *part, const struct text *text,
                      const struct cluster_options *options)
{
    for (char *at = part; (at = strpbrk(at, "(),"));)
        *at = ' ';
    char *name = text_next_word(&part);
    p->region.shape = -1;
    if (!name || spelling_has("global", name))
        return true;
    if (spelling_has(SKY_SYSTEMS " " OTHER_SYSTEMS, name)) {
        snprintf(p->system, sizeof p->system, "%s", name);
        return true;
    }
    p->region.excluded = *name == '-';
    name += *name == '-' || *name == '+';
    if (strncmp(part, "point ", 6) == 0) /* after the name of its symbol */
        name = text_next_word(&part);
    p->region.shape = spelling_find(shape_names, DS9_SHAPES, name);
    if (p->region.shape < 0) {
        cluster_warn(options,
                     "%s:%d: the region '%.40s' is skipped: points, circles, ellipses, boxes and "
                     "polygons are read",
                     text->path, text->line, name);
        return true;
    }
    if (!spelling_has(SKY_SYSTEMS, p->system))
        return fail(p->fault, FAULT_UNSUPPORTED,
                    "this region is in %s coordinates: save it in fk5 or icrs", p->system);
    return read_shape(&p->region, part, p->fault);
}

bool ds9_read(struct text *text, const struct cluster_options *options,
              bool (*take)(void *user, const struct ds9_region *region, struct fault *fault),
              void *user, struct fault *fault)
{
    struct parsing p = {"physical", .fault = fault};
    for (char *line; (line = text_next_line(text));) {
        char *remark = line, *parts = strsep(&remark, "#");
        const char *label = find_label(remark);
        if (!*parts && remark && strncmp(remark + strspn(remark, " "), "text(", 5) == 0)
            cluster_warn(options, "%s:%d: a text by itself is skipped: give it to a region",
                         text->path, text->line);
        for (char *part; (part = strsep(&parts, ";"));) {
            p.region.label = parts ? "" : label;
            p.region.line = text->line;
            if (!read_part(&p, part, text, options) ||
                (p.region.shape >= 0 && !take(user, &p.region, fault)))
                return text_blame(text, fault);
        }
    }
    return true;
}
