/* DS9's regions as a table. A label is an id, and then perhaps a redshift: "1.1", or "1.1 z=2.3".
 */
#include "client/lenstool/catalogue/table.h"

#include "client/lenstool/ds9.h"

#include <stdio.h>

static bool add_region(void *user, const struct ds9_region *region, struct fault *fault)
{
    struct text_table *table = user;
    if (region->shape == DS9_POLYGON || region->excluded)
        return fail(fault, FAULT_UNSUPPORTED,
                    "a polygon or an excluded region is no object of a catalogue");
    const char *id = region->label + strspn(region->label, " "), *z = id + strcspn(id, " ,");
    char number[16], word[32];
    double redshift;
    size_t length = (size_t)(z - id);
    z += strspn(z, " ,(z=");
    snprintf(word, sizeof word, "%.*s", (int)strcspn(z, " ,)"), z);
    if (length == 0) {
        length = (size_t)snprintf(number, sizeof number, "%d", table->lines.count + 1);
        id = number;
    }
    const double values[] = {region->points->ra,
                             region->points->dec,
                             region->a > 0 ? region->a : NAN,
                             region->a > 0 ? region->b : NAN,
                             region->angle,
                             text_is_number(word, &redshift) ? redshift : NAN};
    bool ok = text_table_add_cell(table, id, length, fault);
    for (size_t i = 0; ok && i < sizeof values / sizeof *values; i++)
        ok = text_table_add_number(table, values[i], false, fault);
    return ok && text_table_end_row(table, region->line, fault);
}

bool region_table_read(struct text_table *table, struct text *text,
                       const struct cluster_options *options, struct fault *fault)
{
    static const char *const names[] = {"id", "ra", "dec", "a", "b", "angle", "z"};
    table->of_regions = true;
    for (size_t i = 0; i < sizeof names / sizeof *names; i++)
        if (!text_table_add_column(table, names[i], NULL, fault))
            return false;
    return ds9_read(text, options, add_region, table, fault);
}
