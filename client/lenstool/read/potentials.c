/* A potential section and its limit become a halo and its free parameters. */
#include "client/lenstool/read/assembly.h"

#include <stdio.h>

struct making {
    struct assembly *assembly;
    struct par_potential potential;
    struct par_limit limit;
    struct lens_model_halo halo;
    int kind;
};

#define BIT(key) (1U << (key))
#define RADIUS (BIT(HALO_CORE) | BIT(PAR_CORE_KPC))
#define CUT (BIT(HALO_CUT) | BIT(PAR_CUT_KPC))
#define SHAPE (BIT(HALO_ELLIPTICITY) | BIT(PAR_ELLIP_POT))
#define NFW_KEYS (RADIUS | CUT | BIT(HALO_CONCENTRATION) | BIT(HALO_M200))

/* The key that holds a column in kpc, or the column itself. */
static int kpc_key(int column)
{
    return column == HALO_CORE ? PAR_CORE_KPC : column == HALO_CUT ? PAR_CUT_KPC : column;
}

static bool is_free(const struct making *making, int key)
{
    return making->limit.priors[key].kind != 0 || making->limit.priors[kpc_key(key)].kind != 0;
}

static bool is_given(const struct making *making, int key)
{
    const struct par_value *given = making->potential.values;
    return given[key].value != 0 || given[kpc_key(key)].value != 0 || is_free(making, key);
}

static unsigned keys_of(int kind)
{
    static const unsigned keys[LENS_KINDS] = {
        [LENS_KIND_sis] = BIT(HALO_V_DISP),
        [LENS_KIND_sie] = BIT(HALO_V_DISP) | SHAPE,
        [LENS_KIND_piemd] = BIT(HALO_V_DISP) | SHAPE | RADIUS,
        [LENS_KIND_dpie] = BIT(HALO_V_DISP) | SHAPE | RADIUS | CUT,
        [LENS_KIND_nfw] = BIT(HALO_V_DISP) | SHAPE | NFW_KEYS | BIT(PAR_ALPHA) | BIT(PAR_MASS),
        [LENS_KIND_shear] = BIT(HALO_GAMMA) | BIT(HALO_KAPPA),
        [LENS_KIND_point] = BIT(PAR_MASS),
        [LENS_KIND_plummer] = RADIUS | BIT(HALO_KAPPA),
        [LENS_KIND_sheet] = BIT(PAR_SHEET),
        [LENS_KIND_sersic] = SHAPE | RADIUS | BIT(PAR_INDEX) | BIT(PAR_SIGMA_E)};
    return keys[kind] | BIT(HALO_PROFILE) | BIT(HALO_X) | BIT(HALO_Y) | BIT(HALO_ANGLE) |
           BIT(HALO_MAGNITUDE) | BIT(PAR_RA) | BIT(PAR_DEC) | BIT(PAR_Z_LENS) | BIT(PAR_OBSERVED);
}

/* LENSTOOL keeps each of these pairs in one variable, so either key gives what the profile uses. */
static void take_synonyms(struct making *making)
{
    static const int pairs[][2] = {{HALO_ELLIPTICITY, HALO_GAMMA},
                                   {HALO_V_DISP, PAR_SIGMA_E},
                                   {PAR_ALPHA, PAR_INDEX},
                                   {PAR_MASS, HALO_M200}};
    struct par_value *given = making->potential.values;
    struct prior *priors = making->limit.priors;
    unsigned used = keys_of(making->kind);
    for (size_t i = 0; i < 2 * (sizeof pairs / sizeof *pairs); i++) {
        int own = pairs[i / 2][i % 2], other = pairs[i / 2][1 - i % 2];
        if (!(used & BIT(own)) || used & BIT(other))
            continue;
        if (!given[own].line) {
            given[own] = given[other];
            given[other] = (struct par_value){0};
        } else if (given[other].line && given[other].value == given[own].value) {
            given[other] = (struct par_value){0};
        } else if (given[other].line > given[own].line) {
            par_warn(making->assembly->par, given[other].line,
                     "this is ignored, but LENSTOOL would let it replace the value on line %d",
                     given[own].line);
            given[other] = (struct par_value){0};
        }
        if (!priors[own].kind) {
            priors[own] = priors[other];
            priors[other] = (struct prior){0};
        }
    }
}

/* A prior that changes nothing stays a parameter where bayes.dat would have its column. */
static void drop_unused(struct making *making)
{
    for (int key = 0; key < PAR_POTENTIAL_KEYS; key++) {
        struct par_value *given = &making->potential.values[key];
        struct prior *prior = &making->limit.priors[key];
        if (keys_of(making->kind) & BIT(key) || (given->value == 0 && prior->kind == 0))
            continue;
        const char *name = par_potential_keys[key];
        par_warn(making->assembly->par, prior->kind ? prior->line : given->line,
                 "%.*s has no effect on profile %g", (int)strcspn(name, " "), name,
                 making->potential.values[HALO_PROFILE].value);
        if (key >= PAR_ALPHA || making->kind > LENS_KIND_shear) {
            *given = (struct par_value){0};
            *prior = (struct prior){0};
        }
    }
}

static bool refuse_profile(const struct making *making)
{
    static const struct {
        double number;
        const char *name;
    } names[] = {{2, " (power law)"},
                 {3, " (power law)"},
                 {5, " (King in LENSTOOL; Lenstool-HPC's SIE is 1 here)"},
                 {15, " (Einasto)"},
                 {16, " (Hernquist)"},
                 {17, " (FITS maps)"},
                 {121, " (triaxial NFW)"}};
    struct par_value profile = making->potential.values[HALO_PROFILE];
    const char *name = "";
    for (size_t i = 0; i < sizeof names / sizeof *names; i++)
        name = names[i].number == profile.value ? names[i].name : name;
    return par_fail(
        making->assembly->par, profile.line, making->assembly->fault, FAULT_UNSUPPORTED,
        "profile is %g%s, which is not supported: 0, 1, 7, 8, 81, 9, 12, 13, 14 and 201 are",
        profile.value, name);
}

/* Moves a key's value and prior to the model's column for it. */
static void move_key(struct making *making, int key, int column, double scale)
{
    struct prior prior = making->limit.priors[key];
    making->potential.values[column] = making->potential.values[key];
    making->potential.values[column].value *= scale;
    making->limit.priors[column] =
        (struct prior){prior.kind, prior.a * scale, prior.b * scale, prior.line};
}

/* Returns the key of the halo's amount, or -1 if it has a velocity or a shear instead. */
static int move_keys(struct making *making)
{
    struct par_value *given = making->potential.values;
    double epsilon = given[PAR_ELLIP_POT].value, alpha = given[PAR_ALPHA].value;
    bool mass_model = making->kind == LENS_KIND_dpie || making->kind == LENS_KIND_piemd;
    if (given[HALO_ELLIPTICITY].value == 0 && epsilon != 0)
        given[HALO_ELLIPTICITY] =
            (struct par_value){mass_model ? 2 * epsilon / (1 + epsilon * epsilon) : 3 * epsilon,
                               given[PAR_ELLIP_POT].line};
    if (making->kind == LENS_KIND_nfw && !is_given(making, HALO_M200))
        move_key(making, PAR_MASS, HALO_M200, 1);
    if (making->kind == LENS_KIND_nfw && given[PAR_ALPHA].line && alpha == 0)
        par_warn(making->assembly->par, given[PAR_ALPHA].line,
                 "as in LENSTOOL, an alpha of 0 means the plain NFW slope of 1: for a flat core, "
                 "write %g",
                 1e-6);
    if (making->kind == LENS_KIND_nfw &&
        (is_free(making, PAR_ALPHA) || (alpha != 0 && alpha != 1))) {
        given[PAR_ALPHA].value = alpha != 0 ? alpha : 1;
        move_key(making, PAR_ALPHA, HALO_GAMMA, 1);
        given[HALO_PROFILE].value = 112;
    }
    if (making->kind == LENS_KIND_sersic)
        move_key(making, PAR_INDEX, HALO_GAMMA, 1);
    int amount = making->kind == LENS_KIND_point    ? PAR_MASS
                 : making->kind == LENS_KIND_sheet  ? PAR_SHEET
                 : making->kind == LENS_KIND_sersic ? PAR_SIGMA_E
                                                    : -1;
    if (amount >= 0)
        move_key(making, amount, HALO_M200, amount == PAR_SIGMA_E ? 1e-8 : 1);
    return amount;
}

static bool resolve_position(struct making *making)
{
    const struct assembly *assembly = making->assembly;
    const struct par_value *given = making->potential.values;
    struct sky_point reference = assembly->cluster->reference;
    struct lens_halo *halo = &making->halo.halo;
    if (!given[PAR_RA].line && !given[PAR_DEC].line) {
        if (fabs(halo->x - reference.ra) + fabs(halo->y - reference.dec) < 0.1 &&
            sky_looks_like_degrees(reference, halo->x, halo->y))
            par_warn(assembly->par, given[HALO_X].line,
                     "the centre (%g, %g) is read as arcsec; for RA and Dec, use x_centre_wcs",
                     halo->x, halo->y);
        return true;
    }
    if (!reference.known || !given[PAR_RA].line || !given[PAR_DEC].line)
        return par_fail(
            assembly->par, making->potential.line, assembly->fault, FAULT_INVALID,
            "x_centre_wcs and y_centre_wcs need each other, and a reference in runmode");
    double x = halo->x, y = halo->y;
    sky_to_offset(reference, (struct sky_point){true, given[PAR_RA].value, given[PAR_DEC].value},
                  &halo->x, &halo->y);
    if (hypot(halo->x, halo->y) > 1800 ||
        ((x != 0 || y != 0) && hypot(halo->x - x, halo->y - y) > 0.01))
        par_warn(assembly->par, given[PAR_RA].line,
                 "x_centre_wcs and y_centre_wcs are read as degrees, and put the centre at (%g, "
                 "%g) arcsec",
                 halo->x, halo->y);
    return true;
}

static bool resolve_values(struct making *making)
{
    const struct assembly *assembly = making->assembly;
    const struct par_value *given = making->potential.values;
    double values[MODEL_HALO_COLUMNS];
    for (int column = 0; column < MODEL_HALO_COLUMNS; column++) {
        struct par_value kpc = given[kpc_key(column)];
        const struct prior *priors = making->limit.priors;
        values[column] = given[column].value;
        if (kpc_key(column) != column && priors[column].kind && priors[kpc_key(column)].kind)
            par_warn(assembly->par, priors[column].line,
                     "the prior in kpc on line %d replaces this one", priors[kpc_key(column)].line);
        if (kpc_key(column) == column || kpc.value == 0)
            continue;
        if (!assembly_needs_distance(assembly, kpc.line))
            return false;
        values[column] = kpc.value / assembly->scales.kpc_per_arcsec;
        double rounding = given[column].rounding + kpc.rounding / assembly->scales.kpc_per_arcsec;
        if (given[column].value != 0 &&
            fabs(given[column].value - values[column]) > 0.01 * values[column] + 1e-5 + rounding)
            par_warn(assembly->par, given[column].line,
                     "the radius in kpc on line %d replaces this one, and is %.4g arcsec", kpc.line,
                     values[column]);
    }
    memcpy(&making->halo, values, sizeof making->halo);
    making->halo.group = RECIPE_STATED;
    return resolve_position(making);
}

/* The first of LENSTOOL's pairs that is given, and that has every one of these that is free. */
static int choose_pair(const struct making *making, const int (*pairs)[3], int count)
{
    static const int keys[] = {HALO_CORE, HALO_CUT, HALO_V_DISP, HALO_CONCENTRATION, HALO_M200};
    for (int p = 0; p < count; p++) {
        bool fits = is_given(making, pairs[p][0]) && is_given(making, pairs[p][1]);
        for (int i = 0; i < 5; i++)
            fits = fits &&
                   (!is_free(making, keys[i]) || keys[i] == pairs[p][0] || keys[i] == pairs[p][1]);
        if (fits)
            return p;
    }
    return -1;
}

static bool settle_nfw(struct making *making)
{
    enum { PAIRS = 7 };
    static const int pairs[PAIRS][3] = {
        {HALO_CONCENTRATION, HALO_M200, RECIPE_STATED},
        {HALO_CONCENTRATION, HALO_CUT, RECIPE_STATED},
        {HALO_CONCENTRATION, HALO_CORE, RECIPE_CONCENTRATION_RADIUS},
        {HALO_CORE, HALO_M200, RECIPE_RADIUS_MASS},
        {HALO_CORE, HALO_CUT, RECIPE_RADIUS_MASS},
        {HALO_M200, HALO_M200, RECIPE_MASS},
        {HALO_CORE, HALO_V_DISP, RECIPE_STATED}};
    const struct assembly *assembly = making->assembly;
    struct lens_model_halo *halo = &making->halo;
    int chosen = choose_pair(making, pairs, PAIRS), line = making->potential.line;
    if (chosen < 0 && !is_given(making, HALO_CONCENTRATION) && !is_given(making, HALO_M200) &&
        !is_given(making, HALO_CUT))
        return true;
    if (chosen < 0)
        return par_fail(assembly->par, line, assembly->fault, FAULT_UNSUPPORTED,
                        "an NFW halo needs scale_radius and v_disp, or two of scale_radius, "
                        "concentration and m200 or r200; and only those two can be free");
    const int *pair = pairs[chosen];
    halo->group = pair[2];
    halo->concentration = pair[0] == HALO_CONCENTRATION ? halo->concentration : 0;
    halo->m200 = pair[1] == HALO_M200 ? halo->m200 : 0;
    if (pair[1] == HALO_V_DISP)
        return true;
    for (int i = 0; i < 2; i++) { /* a free value need not be stated */
        double *value = (double *)halo + pair[i];
        struct prior prior = making->limit.priors[pair[i]],
                     kpc = making->limit.priors[kpc_key(pair[i])];
        double scale = prior.kind ? 1 : 1 / assembly->scales.kpc_per_arcsec;
        prior = prior.kind ? prior : kpc;
        if (*value == 0 && prior.kind)
            *value = scale * (prior.kind == PRIOR_GAUSSIAN ? prior.a : (prior.a + prior.b) / 2);
        if (!(*value > 0))
            return par_fail(assembly->par, line, assembly->fault, FAULT_INVALID,
                            "an NFW halo's radii, concentration and mass must be above 0");
    }
    if (!assembly_needs_distance(assembly, line))
        return false;
    if (halo->halo.profile == 112)
        par_warn(assembly->par,
                 making->potential.values[PAR_ALPHA].line ? making->potential.values[PAR_ALPHA].line
                                                          : line,
                 "as in LENSTOOL, m200, r200 and concentration give the density of an NFW halo of "
                 "alpha 1, so with alpha %s the mass within r200 is not m200",
                 is_free(making, PAR_ALPHA) ? "free" : "as given");
    double stated = halo->halo.v_disp;
    lens_apply_recipe(&assembly->scales, pair[2], halo->concentration, halo->m200, &halo->halo);
    if (stated != 0 && fabs(halo->halo.v_disp / stated - 1) > 0.01)
        par_warn(assembly->par, making->potential.values[HALO_V_DISP].line,
                 "as in LENSTOOL, the halo's mass and radius replace this v_disp by %.1f",
                 halo->halo.v_disp);
    return true;
}

static bool settle_amount(struct making *making, int key)
{
    const struct assembly *assembly = making->assembly;
    struct lens_model_halo *halo = &making->halo;
    struct par_value given = making->potential.values[HALO_M200];
    if ((!given.line && !is_free(making, HALO_M200)) || (given.value < 0 && key != PAR_SHEET))
        return par_fail(assembly->par, making->potential.line, assembly->fault, FAULT_INVALID,
                        "this potential needs %s, and not below 0", par_potential_keys[key]);
    if (!assembly_needs_distance(assembly, making->potential.line))
        return false;
    halo->group = RECIPE_AMOUNT;
    lens_apply_recipe(&assembly->scales, RECIPE_AMOUNT, 0, halo->m200, &halo->halo);
    return true;
}

static bool check_potential(const struct making *making)
{
    const struct assembly *assembly = making->assembly;
    const struct par_value *given = making->potential.values;
    int column = 0;
    /* The stated value of a free parameter is only a starting point. */
    if (!lens_halo_check(&making->halo.halo, &column, assembly->fault) &&
        !is_free(making, column) && !(column == HALO_CUT && is_free(making, HALO_CORE))) {
        int line =
            given[kpc_key(column)].value != 0 ? given[kpc_key(column)].line : given[column].line;
        return par_blame(assembly->par, line ? line : making->potential.line, assembly->fault);
    }
    if (!given[HALO_V_DISP].line && !is_free(making, HALO_V_DISP) &&
        making->halo.halo.v_disp == 0 && lens_kind_has_velocity(making->kind))
        return par_fail(assembly->par, making->potential.line, assembly->fault, FAULT_INVALID,
                        "this potential has no v_disp");
    return true;
}

static bool free_potential(struct making *making, int index)
{
    static const int order[] = {
        HALO_X,    HALO_Y,   HALO_ELLIPTICITY, HALO_GAMMA,         HALO_KAPPA, HALO_ANGLE,
        HALO_CORE, HALO_CUT, HALO_V_DISP,      HALO_CONCENTRATION, HALO_M200};
    struct assembly *assembly = making->assembly;
    for (size_t i = 0; i < sizeof order / sizeof *order; i++) {
        int column = order[i];
        bool in_kpc = kpc_key(column) != column && making->limit.priors[kpc_key(column)].kind != 0;
        char name[LENS_NAME_BYTES];
        snprintf(name, sizeof name, "O%d : %s", index + 1,
                 lens_column_of(MODEL_HALOS, column, making->halo.halo.profile).label);
        if (!assembly_free_cell(assembly, assembly->par, name,
                                making->limit.priors[in_kpc ? kpc_key(column) : column],
                                in_kpc ? 1 / assembly->scales.kpc_per_arcsec : 1,
                                (int[]){MODEL_HALOS, index, column}))
            return false;
    }
    return true;
}

bool assembly_add_potential(struct assembly *assembly, int index)
{
    const struct par *par = assembly->par;
    struct making making = {assembly, ((struct par_potential *)par->potentials.items)[index]};
    const struct par_value *given = making.potential.values;
    if (assembly->with_priors && index < par->limits.count &&
        index < value_or(par->nlens_opt, INFINITY))
        making.limit = ((struct par_limit *)par->limits.items)[index];
    if (!given[HALO_PROFILE].line)
        return par_fail(par, making.potential.line, assembly->fault, FAULT_INVALID,
                        "this potential has no profile");
    making.kind = lens_kind_of(given[HALO_PROFILE].value);
    if (making.kind < 0 || making.kind == LENS_KIND_gnfw)
        return refuse_profile(&making);
    take_synonyms(&making);
    drop_unused(&making);
    int amount = move_keys(&making);
    if (!assembly_enter_plane(assembly, given[PAR_Z_LENS].value, given[PAR_Z_LENS].line) ||
        !resolve_values(&making))
        return false;
    if (making.kind == LENS_KIND_dpie && !given[HALO_CUT].line && !given[PAR_CUT_KPC].line &&
        !is_free(&making, HALO_CUT))
        making.halo.halo.profile = 8;
    return (making.kind != LENS_KIND_nfw || settle_nfw(&making)) &&
           (amount < 0 || settle_amount(&making, amount)) && check_potential(&making) &&
           assembly_add_halo(assembly, &making.halo, making.potential.label,
                             value_or(given[PAR_OBSERVED], given[PAR_RA].line) != 0) &&
           free_potential(&making, index);
}
