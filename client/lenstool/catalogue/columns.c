#include "client/lenstool/catalogue/columns.h"

#include "base/text.h"
#include "client/lenstool/read/spelling.h"
#include "lens/portable.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>

enum { PLAIN_BYTES = 40, RANKS = 3 };

const char *const role_names[ROLES] = {
    "id",       "x",       "y",  "a",    "b",    "angle",    "z",     "mag",           "weight",
    "lum",      "e1",      "e2", "var1", "var2", "response", "error", "magnification", "dispersion",
    "aperture", "scatter", "z"};

/* The lower the rank, the surer the name. Redshifts have rules of their own. */
static const char *const known[RANKS][ROLES] = {
    {"id",
     "ra radeg raj2000 alphaj2000 alpha xworld rightascension raicrs alphawinj2000",
     ("dec decdeg dedeg decj2000 dej2000 deltaj2000 delta de decl yworld declination deicrs "
      "decicrs deltawinj2000"),
     "a aworld aarcsec major semimajor",
     "b bworld barcsec minor semiminor",
     "theta angle anglepos pa posang positionangle thetaj2000 thetasky thetaworld",
     NULL,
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
    {"name number objid objectid sourceid label image source object", "x xarcsec", "y yarcsec",
     "aimage", "bimage", "thetaimage", NULL, "magauto magbest", NULL, NULL, "e1", "e2", NULL, NULL,
     NULL, "sigmae sigmag eerr gerr muerr sigmaerr sigpos sigposarcsec poserr", NULL,
     "sigma veldisp", "radius"},
    {NULL, "ximage xpix", "yimage ypix"}};

enum { Z_PLAIN, Z_BEST, Z_SPECTROSCOPIC, Z_PHOTOMETRIC, Z_KINDS };
static const char *const redshifts[Z_KINDS] = {"z redshift", "zbest zs zsource zsrc",
                                               "zspec specz zsp zspectro",
                                               "zphot photoz photz zph zpeak zb"};

static bool add_named(struct naming *naming, struct named item, const char *name, size_t length,
                      struct fault *fault)
{
    if (naming->count == MOST_NAMED || length == 0 || length >= NAMED_BYTES)
        return fail(fault, FAULT_INVALID, "columns takes up to %d names, of 1 to %d bytes each",
                    MOST_NAMED, NAMED_BYTES - 1);
    memcpy(item.name, name, length);
    naming->items[naming->count++] = item;
    return true;
}

bool naming_read(struct naming *naming, const char *text, struct fault *fault)
{
    static const char *const others[ROLES] = {
        [ROLE_X] = "ra", [ROLE_Y] = "dec", [ROLE_ANGLE] = "pa", [ROLE_ERROR] = "sigma"};
    for (size_t length; text && *(text += strspn(text, ", \t")); text += length) {
        char key[PLAIN_BYTES];
        length = strcspn(text, ", \t");
        size_t split = strcspn(text, "=, \t");
        snprintf(key, sizeof key, "%.*s", (int)split, text);
        int other = spelling_find(others, ROLES, key);
        struct named item = {other >= 0 ? other : spelling_find(role_names, ROLES, key), other >= 0,
                             other == ROLE_ANGLE};
        if (item.role < 0 || split == length)
            return fail(
                fault, FAULT_INVALID,
                "columns has '%.*s', but takes pairs such as z=zspec, of id, ra, dec, x, y, a, "
                "b, angle, pa, z, mag, error and the like",
                lens_min((int)length, 60), text);
        const char *name = text + split + 1, *end = text + length;
        const char *slash = item.role == ROLE_Z ? memchr(name, '/', (size_t)(end - name)) : NULL;
        if (!add_named(naming, item, name, (size_t)((slash ? slash : end) - name), fault) ||
            (slash && !add_named(naming, (struct named){ROLE_SECOND_Z}, slash + 1,
                                 (size_t)(end - slash - 1), fault)))
            return false;
    }
    return true;
}

/* Its letters and digits, up to any unit. */
static void plain_name(const char *name, char plain[PLAIN_BYTES])
{
    size_t length = 0;
    for (; *name && !strchr("([", *name) && length + 1 < PLAIN_BYTES; name++)
        if (isalnum((unsigned char)*name))
            plain[length++] = (char)tolower((unsigned char)*name);
    plain[length] = '\0';
}

static bool is_called(const struct table_header *header, int column, const char *spellings)
{
    char plain[PLAIN_BYTES];
    plain_name(column >= 0 ? header->names[column] : "", plain);
    return spelling_has(spellings, plain);
}

void header_add(struct table_header *header, const char *name, const char *unit)
{
    if (header->count == MOST_FIELDS)
        return;
    header->units[header->count] = unit ? unit : strpbrk(name, "([");
    header->names[header->count++] = name;
}

/* Such as mag_F150W, Imag and F814W, but not their errors. */
static bool may_be_magnitude(const char *plain)
{
    size_t digits = *plain == 'f' ? strspn(plain + 1, "0123456789") : 0;
    bool filter = digits >= 3 && spelling_has("w m n lp w2", plain + 1 + digits);
    return filter || (strstr(plain, "mag") && !strstr(plain, "image") && !strstr(plain, "magnif") &&
                      !strstr(plain, "err") && *plain != 'e' && *plain != 'd');
}

/* A plain name comes first. Else a spectroscopic redshift does, with a photometric one behind it.
 */
static void choose_redshift(struct table_header *header, int bands)
{
    int first[Z_KINDS] = {-1, -1, -1, -1}, all[2] = {-1, -1}, *column = header->column;
    for (int i = header->count - 1; i >= 0; i--) {
        bool band = bands >= 2 && is_called(header, i, "z");
        header->band_z = band ? i : header->band_z;
        for (int kind = 0; kind < Z_KINDS && !band; kind++)
            first[kind] = is_called(header, i, redshifts[kind]) ? i : first[kind];
    }
    for (int kind = 0, count = 0; kind < Z_KINDS && count < 2; kind++)
        if (first[kind] >= 0)
            all[count++] = first[kind];
    column[ROLE_Z] = all[0] >= 0 ? all[0] : header->band_z;
    if (all[0] >= 0 && all[0] == first[Z_SPECTROSCOPIC])
        column[ROLE_SECOND_Z] = all[1];
    for (int i = header->count - 1; i >= 0; i--)
        for (int kind = 0; kind < Z_KINDS; kind++)
            if (i != column[ROLE_Z] && i != column[ROLE_SECOND_Z] && i != header->band_z &&
                is_called(header, i, redshifts[kind]))
                header->other_z = i;
}

static int find_named(const struct table_header *header, const char *name)
{
    double number;
    for (int exact = 1; exact >= 0; exact--)
        for (int i = 0; i < header->count; i++) {
            const char *own = header->names[i];
            size_t length = strlen(name);
            if (exact ? strcmp(own, name) == 0
                      : strncasecmp(own, name, length) == 0 && strchr(" ([", own[length]))
                return i;
        }
    return text_is_number(name, &number) && lens_is_index(number - 1, header->count)
               ? (int)number - 1
               : -1;
}

static void take_named(struct table_header *header, const struct named *item, int column)
{
    for (int role = 0; role < ROLES; role++)
        if (header->column[role] == column && !header->chosen[role])
            header->column[role] = -1;
    header->column[item->role] = column;
    header->chosen[item->role] = true;
    if (item->role == ROLE_Z)
        header->column[ROLE_SECOND_Z] = header->other_z = header->band_z = -1;
    if (item->role == ROLE_ANGLE)
        header->angle_origin = item->from_north ? FROM_NORTH : FROM_WEST;
    if (item->role == ROLE_X) {
        header->on_sky = item->on_sky;
        header->in_pixels = false;
    }
}

void header_resolve(struct table_header *header, const struct naming *naming)
{
    int rank_of[ROLES], bands = 0, *column = header->column;
    for (int role = 0; role < ROLES; role++) {
        column[role] = -1;
        rank_of[role] = RANKS;
        header->chosen[role] = false;
    }
    header->other_z = header->band_z = header->bands[0] = header->bands[1] = -1;
    for (int i = 0; i < header->count; i++) {
        char plain[PLAIN_BYTES];
        plain_name(header->names[i], plain);
        bands += spelling_has("u g r i j h k ks", plain);
        if (may_be_magnitude(plain) && header->bands[1] < 0)
            header->bands[header->bands[0] >= 0] = i;
        for (int rank = 0; rank < RANKS; rank++) {
            int role = spelling_find(known[rank], ROLES, plain);
            if (role >= 0 && rank < rank_of[role]) {
                column[role] = i;
                rank_of[role] = rank;
            }
        }
    }
    choose_redshift(header, bands);
    header->on_sky = rank_of[ROLE_X] == 0;
    header->in_pixels = rank_of[ROLE_X] == 2;
    int angle = column[ROLE_ANGLE];
    header->angle_origin = is_called(header, angle, "pa posang positionangle thetaj2000 thetasky")
                               ? FROM_NORTH
                           : is_called(header, angle, "thetaworld") ? FROM_EAST
                           : is_called(header, angle, "thetaimage") ? FROM_PIXEL_X
                                                                    : FROM_WEST;
    header->found = 0;
    for (int i = 0; i < naming->count; i++) {
        int named = find_named(header, naming->items[i].name);
        header->found |= (unsigned)(named >= 0) << i;
        if (named >= 0)
            take_named(header, &naming->items[i], named);
    }
}

bool header_read(struct table_header *header, const struct fields *fields, int line,
                 const struct naming *naming)
{
    struct table_header read = {line, .separator = fields->separator};
    double number;
    for (int i = 0; i < fields->count; i++) {
        const char *word = fields->words[i];
        if (text_is_number(word, &number))
            return false;
        if (*word && strchr("([", *word) && read.separator == ' ' && read.count > 0)
            read.units[read.count - 1] = word;
        else
            header_add(&read, word, NULL);
    }
    header_resolve(&read, naming);
    if (read.column[ROLE_X] < 0 || read.column[ROLE_Y] < 0)
        return false;
    *header = read;
    return true;
}

bool header_scale(const struct table_header *header, int role, double *scale, struct fault *fault)
{
    static const char *const units[] = {"deg degree degrees", "arcmin",
                                        "arcsec arcs as",     "mas",
                                        "rad radian radians", "h hour hours hourangle"};
    static const double degrees[] = {1, 1.0 / 60, 1.0 / 3600, 1 / 3.6e6, 1 / LENS_DEGREE, 15};
    char unit[PLAIN_BYTES] = "";
    int column = header->column[role];
    bool place = role == ROLE_X || role == ROLE_Y,
         size = role == ROLE_A || role == ROLE_B || role == ROLE_APERTURE;
    *scale = 1;
    if (column < 0 || !(place || size || role == ROLE_ANGLE))
        return true;
    if (header->units[column])
        plain_name(header->units[column] + strspn(header->units[column], "(["), unit);
    int found =
        !*unit && is_called(header, column, "aworld bworld") ? 0 : spelling_find(units, 6, unit);
    if (found >= 0)
        *scale = degrees[found] / (size || (place && !header->on_sky) ? degrees[2] : 1);
    return !place || !spelling_has("pix pixel pixels", unit) ||
           fail(fault, FAULT_INVALID, "the column '%.60s' is in pixels: RA and Dec are needed",
                header->names[column]);
}
