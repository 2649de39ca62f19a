#include "client/lenstool/sky.h"

#include "base/text.h"
#include "lens/portable.h"

#include <string.h>

static bool parse_sexagesimal(char *word, const char *what, double *value, struct fault *fault)
{
    /* The sign is read from the text, since -00 has none as a number. */
    double sign = word && word[0] == '-' ? -1 : 1, unit = 1;
    *value = 0;
    for (int i = 0; i < 3; i++) {
        double part;
        if (!word)
            return fail(fault, FAULT_INVALID, "%s must be written as 00:00:00.0", what);
        if (!text_number(i < 2 ? strsep(&word, ":") : word, what, &part, fault))
            return false;
        if (i > 0 && !lens_within(part, 0, 60))
            return fail(fault, FAULT_INVALID, "%s has minutes or seconds of %g", what, part);
        *value += sign * fabs(part) * unit;
        unit /= 60;
    }
    return true;
}

bool sky_parse_reference(char *words, struct sky_point *point, struct fault *fault)
{
    double mode;
    *point = (struct sky_point){0};
    if (!text_number(text_next_word(&words), "reference", &mode, fault))
        return false;
    if (mode == 0)
        return true;
    if (mode != 1 && mode != 3)
        return fail(fault, FAULT_UNSUPPORTED,
                    "reference mode %g is not supported: use 3 (degrees) or 1 (sexagesimal)", mode);
    char *ra = text_next_word(&words), *dec = text_next_word(&words);
    if (mode == 3 ? !text_number(ra, "the reference's RA", &point->ra, fault) ||
                        !text_number(dec, "the reference's Dec", &point->dec, fault)
                  : !parse_sexagesimal(ra, "the reference's RA", &point->ra, fault) ||
                        !parse_sexagesimal(dec, "the reference's Dec", &point->dec, fault))
        return false;
    point->ra *= mode == 1 ? 15 : 1;
    point->known = true;
    return (fabs(point->ra) <= 360 && fabs(point->dec) < 90) ||
           fail(fault, FAULT_INVALID, "the reference (%g, %g) is not on the sky", point->ra,
                point->dec);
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
