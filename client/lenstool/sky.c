#include "client/lenstool/sky.h"

#include "base/text.h"
#include "lens/portable.h"

#include <stdio.h>
#include <string.h>

#define MARKS ":hHdDmMsS '\"°′″"

bool sky_is_sexagesimal(const char *word)
{
    double number;
    const char *digits = word + strspn(word, "+-");
    size_t count = strspn(digits, "0123456789");
    return count > 0 && digits[count] && strchr(MARKS, digits[count]) &&
           !text_is_number(word, &number);
}

bool sky_parse_angle(const char *word, bool is_ra, const char *what, double *degrees,
                     struct fault *fault)
{
    if (!word || !sky_is_sexagesimal(word))
        return text_number(word, what, degrees, fault);
    char copy[64] = "", *rest = NULL;
    snprintf(copy, sizeof copy, "%s", word);
    bool hours = is_ra && !strpbrk(word, "dD") && !strstr(word, "°");
    /* The sign is read from the text, since -00 has none as a number. */
    double unit = (word[0] == '-' ? -1 : 1) * (hours ? 15 : 1), part;
    *degrees = 0;
    for (int i = 0; i < 4; i++) {
        const char *piece = strtok_r(i ? NULL : copy, MARKS, &rest);
        if (i == 3 ? piece != NULL : !piece || !text_is_number(piece, &part))
            return fail(fault, FAULT_INVALID, "%s: '%.60s' must be written as 00:00:00.0", what,
                        word);
        if (i == 3)
            break;
        if (i > 0 ? !lens_within(part, 0, 60) : hours && !lens_within(part, 0, 24))
            return fail(fault, FAULT_INVALID, "%s has %s of %g", what,
                        i ? "minutes or seconds" : "hours", part);
        *degrees += fabs(part) * unit;
        unit /= 60;
    }
    return true;
}

bool sky_parse_reference(char **words, struct sky_point *point, struct fault *fault)
{
    double mode;
    *point = (struct sky_point){0};
    if (!text_number(text_next_word(words), "reference", &mode, fault))
        return false;
    char *ra = text_next_word(words), *dec = text_next_word(words);
    if (mode == 0)
        return true;
    if (mode != 1 && mode != 3)
        return fail(fault, FAULT_UNSUPPORTED,
                    "reference mode %g is not supported: use 3 (degrees) or 1 (sexagesimal)", mode);
    if (ra && dec &&
        (sky_is_sexagesimal(ra) != (mode == 1) || sky_is_sexagesimal(dec) != (mode == 1)))
        return fail(fault, FAULT_INVALID, "reference mode %g must be written as %s", mode,
                    mode == 1 ? "00:00:00.0" : "degrees; mode 1 is sexagesimal");
    if (!sky_parse_angle(ra, true, "the reference's RA", &point->ra, fault) ||
        !sky_parse_angle(dec, false, "the reference's Dec", &point->dec, fault))
        return false;
    point->known = true;
    return (fabs(point->ra) <= 360 && fabs(point->dec) < 90) ||
           fail(fault, FAULT_INVALID, "the reference (%g, %g) is not on the sky", point->ra,
                point->dec);
}

bool sky_looks_like_degrees(struct sky_point reference, double x, double y)
{
    return reference.known && hypot(reference.ra, reference.dec) > 1 &&
           fabs(y - reference.dec) < 0.2 &&
           fabs(remainder(x - reference.ra, 360)) * cos(reference.dec * LENS_DEGREE) < 0.2 &&
           lens_within(x, -1, 361);
}

void sky_to_offset(struct sky_point reference, struct sky_point point, double *x, double *y)
{
    *x = -remainder(point.ra - reference.ra, 360) * cos(reference.dec * LENS_DEGREE) * 3600;
    *y = (point.dec - reference.dec) * 3600;
}

struct sky_point sky_from_offset(struct sky_point reference, double x, double y)
{
    double ra = reference.ra - x / 3600 / cos(reference.dec * LENS_DEGREE);
    return (struct sky_point){true, ra - 360 * floor(ra / 360), reference.dec + y / 3600};
}
