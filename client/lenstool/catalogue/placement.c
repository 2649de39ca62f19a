#include "client/lenstool/catalogue/placement.h"

#include <string.h>

/* The columns of the kinds from OF_ARCLETS on, after id, x and y. */
static const struct layout {
    int least, most; /* by position, and the first `least` by name too */
    int roles[10];   /* the rest are by name only */
    const char *expected;
} layouts[CATALOGUE_KINDS] = {
    [OF_ARCLETS] = {5,
                    5,
                    {ROLE_A, ROLE_B, ROLE_ANGLE, ROLE_Z, ROLE_MAG},
                    "8 are expected: id x y a b angle z mag"},
    {7,
     7,
     {ROLE_A, ROLE_B, ROLE_ANGLE, ROLE_Z, ROLE_MAG, ROLE_VAR1, ROLE_VAR2},
     "10 are expected: id x y a b angle z mag var1 var2"},
    {5,
     5,
     {ROLE_E1, ROLE_E2, ROLE_Z, ROLE_VAR1, ROLE_VAR2},
     "8 are expected: id x y e1 e2 z var1 var2"},
    {2,
     6,
     {ROLE_E1, ROLE_E2, ROLE_Z, ROLE_VAR1, ROLE_VAR2, ROLE_RESPONSE, ROLE_ERROR},
     "5 to 9 are expected: id x y g1 g2 z var1 var2 response"},
    {3,
     3,
     {ROLE_Z, ROLE_MAGNIFICATION, ROLE_ERROR},
     "6 are expected: id x y z magnification error"},
    {3,
     4,
     {ROLE_DISPERSION, ROLE_ERROR, ROLE_APERTURE, ROLE_SCATTER},
     "6 or 7 are expected: id x y dispersion error aperture scatter"}};

const char *placement_expected(int kind)
{
    if (kind >= OF_ARCLETS)
        return layouts[kind].expected;
    return kind == OF_MEMBERS   ? "8 are expected: id x y a b angle mag lum"
           : kind == OF_OBJECTS ? "a header is needed, unless they are 'ra dec z' or 'id ra dec z'"
                                : "8 are expected: id x y a b angle z mag";
}

static void place_by_position(struct placement *placement, int count)
{
    int kind = placement->format.kind, *column = placement->column;
    placement->columns = kind == OF_WEIGHTED_IMAGES ? LENSTOOL_ROLES : ROLE_WEIGHT;
    for (int role = 0; role < ROLES; role++)
        column[role] = role < placement->columns ? role : -1;
    if (kind == OF_MEMBERS) {
        column[ROLE_SPARE] = column[ROLE_MAG]--;
        column[ROLE_Z] = -1;
    }
    if (kind != OF_OBJECTS || count < 3 || count > 4)
        return;
    placement->columns = count;
    for (int role = 0; role < ROLES; role++)
        column[role] = count == 3 && placement->format.without_redshifts
                           ? (role <= ROLE_Y ? role : -1)
                       : role == ROLE_Z ? count - 1
                       : role <= ROLE_Y ? role + count - 4
                                        : -1;
}

/* The first column that matters, and that the header names elsewhere than LENSTOOL reads it. */
static int misplaced_role(const struct placement *placement)
{
    int last = placement->format.kind == OF_MEMBERS ? ROLE_MAG : ROLE_Z;
    for (int role = ROLE_ID; role <= last; role++)
        if (placement->column[role] >= 0 && placement->header.column[role] >= 0 &&
            placement->header.column[role] != placement->column[role])
            return role;
    return -1;
}

/* Members need a magnitude, and only one column may look like it. */
static bool guess_magnitude(struct placement *placement, struct fault *fault)
{
    struct table_header *header = &placement->header;
    if (header->column[ROLE_MAG] >= 0 || header->bands[0] < 0)
        return true;
    if (header->bands[1] >= 0)
        return fail(
            fault, FAULT_INVALID,
            "both '%.40s' and '%.40s' may be the magnitude: choose one, as in 'columns mag=%.40s'",
            header->names[header->bands[0]], header->names[header->bands[1]],
            header->names[header->bands[0]]);
    header->column[ROLE_MAG] = header->bands[0];
    par_warn(placement->catalogue, header->line, "the column '%.40s' is taken for the magnitude",
             header->names[header->bands[0]]);
    return true;
}

static bool lack_column(const struct table_header *header, int role, struct fault *fault)
{
    const char *name = header->in_pixels || role == ROLE_X ? "ra"
                       : role == ROLE_Y                    ? "dec"
                                                           : role_names[role];
    return fail(
        fault, FAULT_INVALID,
        "the header on line %d names %sno column '%s': say which it is, as in 'columns %s=NAME'",
        header->line, header->in_pixels ? "pixels, and " : "", name, name);
}

static bool place_by_name(struct placement *placement, struct fault *fault)
{
    const struct table_header *header = &placement->header;
    int kind = placement->format.kind;
    const bool needed[ROLES] = {[ROLE_ID] = kind < OF_MEMBERS,
                                [ROLE_X] = true,
                                [ROLE_Y] = true,
                                [ROLE_Z] =
                                    kind != OF_MEMBERS && !placement->format.without_redshifts,
                                [ROLE_MAG] = kind == OF_MEMBERS};
    if (kind == OF_MEMBERS && !guess_magnitude(placement, fault))
        return false;
    for (int role = 0; role < ROLES; role++) {
        if (header->in_pixels || (needed[role] && header->column[role] < 0))
            return lack_column(header, role, fault);
        bool of_z = (role == ROLE_Z || role == ROLE_SECOND_Z) && kind != OF_MEMBERS;
        bool wanted = of_z || role <= ROLE_Y ||
                      (kind != OF_OBJECTS && role < LENSTOOL_ROLES && role != ROLE_Z);
        placement->column[role] = wanted ? header->column[role] : -1;
    }
    if (!placement->has_reference_line && (header->on_sky || kind == OF_OBJECTS))
        placement->relative = !header->on_sky;
    placement->columns = header->count;
    placement->by_name = true;
    return true;
}

/* A role that is needed and has no column, or 0. */
static int lacking_role(const struct table_header *header, const struct layout *layout)
{
    for (int i = 0; i < layout->least; i++)
        if (header->column[layout->roles[i]] < 0 && layout->roles[i] != ROLE_MAG)
            return layout->roles[i];
    if (header->in_pixels || header->column[ROLE_X] < 0)
        return ROLE_X;
    return header->column[ROLE_Y] < 0 ? ROLE_Y : 0;
}

/* By name if a header has every column that is needed, and else by position. */
static bool place_by_layout(struct placement *placement, int count, struct fault *fault)
{
    const struct table_header *header = &placement->header;
    const struct layout *layout = &layouts[placement->format.kind];
    int lacking = lacking_role(header, layout);
    placement->by_name = header->line && !lacking && (header->count == count || !header->is_remark);
    if (header->line && lacking && !header->is_remark)
        return lack_column(header, lacking, fault);
    placement->columns = placement->by_name
                             ? header->count
                             : 3 + lens_min(lens_max(count - 3, layout->least), layout->most);
    for (int role = 0; role < ROLES; role++)
        placement->column[role] = role > ROLE_Y        ? -1
                                  : placement->by_name ? header->column[role]
                                                       : role;
    for (int i = 0; layout->roles[i] && (placement->by_name || 3 + i < placement->columns); i++)
        placement->column[layout->roles[i]] =
            placement->by_name ? header->column[layout->roles[i]] : 3 + i;
    placement->catalogue->has_errors =
        placement->column[ROLE_ERROR] >= 0 || placement->column[ROLE_VAR1] >= 0;
    if (header->line && lacking && header->count == count)
        par_warn(placement->catalogue, header->line,
                 "this names no column '%s', so the columns are read in order: %s",
                 role_names[lacking], strchr(layout->expected, ':') + 2);
    if (placement->by_name && !placement->has_reference_line && header->on_sky)
        placement->relative = false;
    if (placement->by_name && header->column[ROLE_WEIGHT] >= 0)
        par_warn(placement->catalogue, header->line,
                 "the column '%s' is not read: give errors instead", "weight");
    if (placement->by_name && placement->column[ROLE_Z] >= 0)
        placement->column[ROLE_SECOND_Z] = header->column[ROLE_SECOND_Z];
    return true;
}

/* LENSTOOL reads by position, so a remark cannot move the columns of a file that it can read. */
static bool place_columns(struct placement *placement, int count, struct fault *fault)
{
    const struct table_header *header = &placement->header;
    place_by_position(placement, count);
    if (!header->line || (header->count != count && header->is_remark))
        return true;
    if (!placement->is_text || header->found)
        return place_by_name(placement, fault);
    int role = misplaced_role(placement);
    bool whole = count >= ROLE_MAG && placement->format.kind != OF_OBJECTS;
    if (whole && role >= 0)
        par_warn(
            placement->catalogue, header->line,
            "the header has %s as column %d, and LENSTOOL as column %d: %s", role_names[role],
            header->column[role] + 1, placement->column[role] + 1,
            header->is_remark
                ? "columns are read in LENSTOOL's order; take off the # to have them read by name"
                : "columns are read by name");
    if (whole && header->in_pixels && header->is_remark)
        par_warn(placement->catalogue, header->line,
                 "the header names pixels, but positions are read as %s",
                 placement->relative ? "arcsec" : "degrees");
    if (whole && header->is_remark && header->angle_origin == FROM_NORTH)
        par_warn(placement->catalogue, header->line,
                 "as in LENSTOOL, '%.40s' is read as counted from west, and not from north: take "
                 "off the # to have it converted",
                 header->names[header->column[ROLE_ANGLE]]);
    bool plain = header->angle_origin == FROM_WEST && header->column[ROLE_SECOND_Z] < 0;
    for (int i = 0; i < header->count; i++)
        plain = plain && !header->units[i];
    bool usual =
        role < 0 && plain && !header->in_pixels && (count >= ROLE_WEIGHT || header->count != count);
    return (whole && (header->is_remark || usual)) || place_by_name(placement, fault);
}

static void warn_of_redshifts(const struct placement *placement)
{
    const struct table_header *header = &placement->header;
    int z = placement->column[ROLE_Z];
    if (z < 0 || z != header->column[ROLE_Z])
        return;
    if (header->band_z == z)
        par_warn(placement->catalogue, header->line,
                 "the column '%.40s' is read as the redshift, though it stands among bands: check "
                 "that it is no magnitude",
                 header->names[z]);
    else if (header->band_z >= 0)
        par_warn(placement->catalogue, header->line,
                 "the column z stands among bands, so '%.40s' is read as the redshift: 'columns "
                 "z=NAME' chooses",
                 header->names[z]);
    else if (header->other_z >= 0)
        par_warn(placement->catalogue, header->line,
                 "several columns hold a redshift, and '%.40s' is read, not '%.40s': 'columns "
                 "z=NAME' chooses",
                 header->names[z], header->names[header->other_z]);
}

static void warn_of_angles(const struct placement *placement)
{
    static const char *const readings[] = {
        [FROM_NORTH] = "is read as east of north, and turned to LENSTOOL's angle from west",
        [FROM_EAST] = "is read as SExtractor's, from east towards north, and turned to LENSTOOL's "
                      "angle from west",
        [FROM_PIXEL_X] =
            "is read as counted from west, which is right only if north is up and east is left"};
    const struct table_header *header = &placement->header;
    if (placement->column[ROLE_ANGLE] >= 0 && header->angle_origin != FROM_WEST &&
        !header->chosen[ROLE_ANGLE])
        par_warn(placement->catalogue, header->line,
                 "the column '%.40s' %s: 'columns angle=NAME' or 'pa=NAME' chooses",
                 header->names[header->column[ROLE_ANGLE]], readings[header->angle_origin]);
}

/* A table with no names gets blank ones, so that its columns can be chosen by number. */
static void complete_header(struct placement *placement, int count)
{
    struct table_header *header = &placement->header;
    if (header->is_numbered) {
        while (header->count < count) /* the last may be a vector */
            header_add(header, "", NULL);
        header->is_remark = false;
        header_resolve(header, &placement->naming);
    }
    if ((header->line && !(header->is_remark && header->count != count)) ||
        placement->naming.count == 0)
        return;
    struct table_header blank = {placement->catalogue->text.line};
    while (blank.count < count)
        header_add(&blank, "", NULL);
    header_resolve(&blank, &placement->naming);
    if (blank.found)
        *header = blank;
}

bool placement_settle(struct placement *placement, int count, struct fault *fault)
{
    struct table_header *header = &placement->header;
    struct tally *tally = placement->format.options->tally;
    int kind = placement->format.kind;
    complete_header(placement, count);
    for (int i = 0; i < placement->required; i++)
        if (!(header->found >> i & 1))
            return fail(fault, FAULT_INVALID, "there is no column '%s'",
                        placement->naming.items[i].name);
    placement->catalogue->named_found = header->found;
    if (tally && placement->required < MOST_NAMED)
        tally->columns_found |= header->found >> placement->required;
    if (!(kind >= OF_ARCLETS ? place_by_layout : place_columns)(placement, count, fault))
        return false;
    if (kind < OF_MEMBERS && header->line && header->count == count) {
        int error = header->column[header->column[ROLE_ERROR] >= 0 ? ROLE_ERROR : ROLE_DISPERSION];
        placement->column[ROLE_ERROR] = placement->by_name || error >= ROLE_WEIGHT ? error : -1;
        placement->catalogue->has_errors = placement->column[ROLE_ERROR] >= 0;
    }
    for (int role = 0; role < ROLES; role++) {
        placement->scale[role] = 1;
        if (placement->by_name && !header_scale(header, role, &placement->scale[role], fault))
            return false;
    }
    if (!placement->by_name)
        header->angle_origin = FROM_WEST;
    if (header->line && header->count == count)
        warn_of_redshifts(placement);
    warn_of_angles(placement);
    return true;
}
