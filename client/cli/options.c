#include "client/cli/options.h"

#include "base/text.h"
#include "client/lenstool/sky.h"
#include "lensd.h"
#include "proto/protocol.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

const char *const map_kind_names[] = {"kappa",     "gamma", "magnification", "deflection",
                                      "potential", "mass",  "time",          NULL};
static const char *const map_method_names[] = {"tree", "direct", NULL};

const char *const command_names[] = {"status", "gradient", "chi2",    "replay", "images",
                                     "map",    "predict",  "magnify", "mass",   "archive",
                                     "init",   "redshift", "area",    "delens", "compare",
                                     "load",   "keygen",   "cancel",  NULL};

static const struct {
    const char *usage, *purpose;
    int files;
} commands[COMMANDS] = {
    {"", "show the daemon's device, memory, queues, models, clients and errors", 0},
    {"MODEL.par -o OUT.fits", "map the gradient of the lens potential", 1},
    {"MODEL.par", "compute chi-squared, image by image", 1},
    {"MODEL.par BAYES.dat", "compute chi-squared again for every sample of a chain", 2},
    {"MODEL.par --source X Y Z", "find all images of a source", 1},
    {"MODEL.par --kind KIND --z-source Z -o OUT.fits",
     "map convergence, shear, magnification, deflection, potential, mass or arrival time", 1},
    {"MODEL.par [--image RA DEC Z]",
     "find the counter-images of an observed image, or those that the model's families lack", 1},
    {"MODEL.par CATALOGUE", "find the magnification of each RA, Dec and z in a catalogue", 2},
    {"MODEL.par --radius-kpc R",
     "find the projected mass in an aperture, its profile, and the Einstein radius", 1},
    {"MODEL.par -o FOLDER", "write the set of maps that archives such as MAST expect", 1},
    {"--images CATALOGUE --members CATALOGUE --z-lens Z -o INPUT.par",
     "write a first parameter file from two catalogues", 0},
    {"MODEL.par CANDIDATES",
     "find the geometric redshifts and counter-images of candidate families", 2},
    {"MODEL.par --z-source Z --magnification MU",
     "find the source plane's area, or the volume, above each magnification", 1},
    {"MODEL.par IMAGE.fits --z-source Z -o OUT.fits",
     "take an arc to the source plane, and find its magnification", 2},
    {"FOLDER FOLDER...", "set fits side by side: their evidence, rms and left-out error",
     MOST_FILES},
    {"MODEL.par", "play several chains against a daemon, and measure it", 1},
    {"NAME", "write a key pair, NAME.key and NAME.pub", 1},
    {"CLIENT", "end the work of a client, by its number in the status", 1},
};

enum type { SWITCH, TEXT, CHOICE, NUMBERS, SKY, POSITIVE, COUNT, REPEATED, SIZE };

#define AT(member) offsetof(struct options, member)
#define IN(command) (1U << (command))
#define SCORING (IN(CHI2) | IN(REPLAY) | IN(LOAD))
#define MAPS (IN(GRADIENT) | IN(MAP))
#define GRIDS (IN(GRADIENT) | IN(CHI2) | IN(REPLAY))
#define TABLES (IN(PREDICT) | IN(MAGNIFY) | IN(MASS) | IN(REDSHIFT) | IN(AREA))
#define PICTURES (IN(MAP) | IN(ARCHIVE))
#define STUDIES (TABLES | PICTURES | IN(DELENS))
#define EVERY (~0U)
#define CONNECTED (EVERY & ~IN(KEYGEN))

static const struct flag {
    const char *name, *argument;
    enum type type;
    unsigned commands, required;
    size_t offset;
    const char *const *choices;
    const char *help;
} flags[] = {
    {"--output", "OUT.fits", TEXT, MAPS, MAPS, AT(output), NULL, "the file to write; also -o"},
    {"--kind", "KIND", CHOICE, IN(MAP), IN(MAP), AT(kind), map_kind_names, "what to map"},
    {"--output", "OUT.csv", TEXT, TABLES | IN(COMPARE), 0, AT(output), NULL,
     "write the table as .csv, .ecsv, .tsv, .fits, .vot, .tex or .json; also -o"},
    {"--output", "FOLDER", TEXT, IN(ARCHIVE), IN(ARCHIVE), AT(output), NULL,
     "for the maps; also -o"},
    {"--output", "INPUT.par", TEXT, IN(INIT), IN(INIT), AT(output), NULL,
     "the file to write; also -o"},
    {"--images", "CATALOGUE", TEXT, IN(INIT), IN(INIT), AT(images), NULL,
     "of the multiple images: id, RA, Dec, and z or 0"},
    {"--members", "CATALOGUE", TEXT, IN(INIT), IN(INIT), AT(members), NULL,
     "of the cluster's galaxies, with their magnitudes"},
    {"--z-lens", "Z", POSITIVE, IN(INIT), IN(INIT), AT(z_lens), NULL, "the cluster's redshift"},
    {"--sigma", "ARCSEC", POSITIVE, IN(INIT), 0, AT(sigma), NULL,
     "the error of the images' positions (0.5)"},
    {"--sigma", "ARCSEC", POSITIVE, IN(REDSHIFT), 0, AT(sigma), NULL,
     "the error of the candidates' positions (that of the model's images)"},
    {"--regions", "OUT.reg", TEXT, IN(REDSHIFT), 0, AT(regions), NULL,
     "write the counter-images for DS9, and those of a single image as a track"},
    {"--z-source", "Z", POSITIVE, IN(AREA) | IN(DELENS), IN(DELENS), AT(z_source), NULL,
     "the source's redshift"},
    {"--magnification", "MU", REPEATED, IN(AREA), IN(AREA), AT(magnifications), NULL,
     "the threshold; may be repeated"},
    {"--z-range", "ZMIN ZMAX", NUMBERS, IN(AREA), 0, AT(z_range), NULL,
     "find the comoving volume between these redshifts"},
    {"--mask", "FILE", TEXT, IN(AREA), 0, AT(region), NULL,
     "count only images within these DS9 regions, or where this FITS image is not 0"},
    {"--all-images", NULL, SWITCH, IN(AREA), 0, AT(all), NULL,
     "sum over images, so that a source may count several times"},
    {"--output", "OUT.fits", TEXT, IN(DELENS), IN(DELENS), AT(output), NULL,
     "for the source; also -o"},
    {"--region", "IN.reg", TEXT, IN(DELENS), 0, AT(region), NULL,
     "around the arc, as DS9 regions or a FITS mask (the whole image)"},
    {"--pixel", "ARCSEC", POSITIVE, IN(DELENS), 0, AT(pixel), NULL,
     "of the source (the image's, shrunk by the lens)"},
    {"--counter-images", "OUT.fits", TEXT, IN(DELENS), 0, AT(relensed), NULL,
     "also send the source back through the lens"},
    {"--name", "TEXT", TEXT, IN(ARCHIVE), 0, AT(name), NULL,
     "of each file, as hlsp_frontier_model_CLUSTER_TEAM_v1 (model)"},
    {"--z-source", "Z", POSITIVE, IN(MAP), 0, AT(z_source), NULL,
     "the source's redshift; mass needs none"},
    {"--z-source", "Z", POSITIVE, IN(MASS), 0, AT(z_source), NULL,
     "also find the Einstein radius for this redshift"},
    {"--source", "X Y Z", NUMBERS, IN(IMAGES), 0, AT(source), NULL,
     "its position in arcsec, and its redshift"},
    {"--source-sky", "RA DEC Z", SKY, IN(IMAGES), 0, AT(source_sky), NULL,
     "the same, in degrees or sexagesimal"},
    {"--image", "RA DEC Z", SKY, IN(PREDICT), 0, AT(image), NULL,
     "an observed image, in degrees or sexagesimal"},
    {"--catalogue", "FILE", TEXT, IN(PREDICT), 0, AT(catalogue), NULL,
     "of observed images, each with a source of its own"},
    {"--all", NULL, SWITCH, IN(PREDICT), 0, AT(all), NULL, "list the model's observed images too"},
    {"--radius-kpc", "R", REPEATED, IN(MASS), 0, AT(radii_kpc), NULL,
     "of the aperture; may be repeated"},
    {"--radius", "ARCSEC", REPEATED, IN(MASS), 0, AT(radii), NULL, "the same in arcsec"},
    {"--centre", "RA DEC", SKY, IN(MASS), 0, AT(centre), NULL,
     "of the aperture (the model's reference)"},
    {"--profile", "N", COUNT, IN(MASS), 0, AT(profile), NULL,
     "that many radii, evenly out to the aperture's"},
    {"--best", "BEST.par", TEXT, STUDIES | IN(GRADIENT) | IN(CHI2) | IN(IMAGES) | IN(LOAD), 0,
     AT(best), NULL, "take halos and redshifts from this file"},
    {"--bayes", "BAYES.dat", TEXT, STUDIES, 0, AT(bayes), NULL,
     "add 68% intervals over this chain; without --best, values are its medians"},
    {"--samples", "N", COUNT, STUDIES, 0, AT(samples), NULL,
     "use only that many of its samples, evenly spaced (all)"},
    {"--like", "IMAGE.fits", TEXT, PICTURES, 0, AT(like), NULL, "use that image's pixels"},
    {"--chires", "OUT.dat", TEXT, IN(CHI2), 0, AT(chires), NULL, "also write LENSTOOL's table"},
    {"--method", "NAME", CHOICE, PICTURES, 0, AT(direct), map_method_names, "how to sum"},
    {"--images", "FILE", TEXT, SCORING | STUDIES, 0, AT(images), NULL,
     "the catalogue, in place of multfile"},
    {"--columns", "z=NAME,...", TEXT, SCORING | STUDIES | IN(INIT), 0, AT(columns), NULL,
     "which columns of a catalogue hold id, ra, dec, z, mag, angle, pa..."},
    {"--z-lens", "Z", POSITIVE, IN(MASS) | IN(MAP), 0, AT(z_lens), NULL,
     "of the plane to weigh, if there are several (that with the most mass)"},
    {"--candidates", "IDS", TEXT, SCORING | STUDIES, 0, AT(candidates), NULL,
     "images to predict but not to score, between commas"},
    {"--sigma", "ARCSEC", POSITIVE, SCORING, 0, AT(sigma), NULL, "in place of sigposArcsec"},
    {"--method", "NAME", CHOICE, SCORING, 0, AT(method), proto_method_names, "in place of forme"},
    {"--softening", "S", POSITIVE, SCORING, 0, AT(softening), NULL,
     "of joint, smooth and tensor, as a share of sigma (0.03)"},
    {"--gradient", NULL, SWITCH, SCORING, 0, AT(gradient), NULL,
     "also the derivatives of chi-squared by the free parameters"},
    {"--forbid-lost", NULL, SWITCH, SCORING, 0, AT(forbid_lost), NULL,
     "a lost image makes chi-squared infinite"},
    {"--method", "NAME", CHOICE, IN(GRADIENT), 0, AT(summation), proto_summation_names,
     "how to sum"},
    {"--grid-method", "NAME", CHOICE, IN(CHI2) | IN(REPLAY), 0, AT(summation),
     proto_summation_names, "how the grid method sums"},
    {"--size", "N", SIZE, GRIDS | PICTURES | IN(IMAGES) | IN(AREA), 0, AT(size), NULL,
     "points a side, or NXxNY (1024)"},
    {"--field", "XMIN XMAX YMIN YMAX", NUMBERS, GRIDS | PICTURES | IN(IMAGES) | IN(AREA), 0,
     AT(field), NULL, "in arcsec (the model's; for images, the whole sky)"},
    {"--precision", "NAME", CHOICE, GRIDS, 0, AT(precision), proto_precision_names,
     "of the direct sum"},
    {"--tolerance", "ARCSEC", POSITIVE, GRIDS, 0, AT(tolerance), NULL, "of the tree (1e-5)"},
    {"--criteria", "NAME", CHOICE, GRIDS, 0, AT(criteria), proto_criteria_names,
     "the tests of mixed precision"},
    {"--efficiency", "K", REPEATED, IN(GRADIENT), 0, AT(efficiencies), NULL,
     "D_LS/D_OS that mixed precision must serve; may be repeated (1)"},
    {"--dtype", "NAME", CHOICE, MAPS, 0, AT(dtype), proto_dtype_names, "of the file"},
    {"--mask", NULL, SWITCH, IN(GRADIENT), 0, AT(mask), NULL,
     "add an extension MASK of the pixels in double precision"},
    {"--regions", "OUT.reg", TEXT, IN(MAP), 0, AT(regions), NULL,
     "also write critical lines and caustics for DS9"},
    {"--regions", "OUT.reg", TEXT, IN(PREDICT), 0, AT(regions), NULL,
     "also write labelled circles for DS9"},
    {"--chains", "N", POSITIVE, IN(LOAD), 0, AT(chains), NULL, "how many (8)"},
    {"--seconds", "S", POSITIVE, IN(LOAD), 0, AT(seconds), NULL, "for how long (5)"},
    {"--prometheus", NULL, SWITCH, IN(STATUS), 0, AT(prometheus), NULL,
     "in Prometheus's text format"},
    {"--json", NULL, SWITCH, EVERY, 0, AT(json), NULL, "print one JSON object"},
    {"--endpoint", "ENDPOINT", TEXT, CONNECTED, 0, AT(endpoint), NULL,
     "ipc://PATH or tcp://HOST:PORT ($LENSD_ENDPOINT, the service, or a private daemon)"},
    {"--key", "FILE", TEXT, CONNECTED, 0, AT(key), NULL, "your secret key, for TCP ($LENSD_KEY)"},
    {"--server-key", "FILE", TEXT, CONNECTED, 0, AT(server_key), NULL,
     "the daemon's public key ($LENSD_SERVER_KEY)"},
    {"--timeout", "SECONDS", POSITIVE, CONNECTED, 0, AT(timeout), NULL,
     "give up on a silent daemon"},
    {"--deadline", "SECONDS", POSITIVE, CONNECTED, 0, AT(deadline), NULL,
     "give up on a slow request"},
    {"--version", NULL, SWITCH, EVERY, 0, AT(version), NULL, "print the version"},
    {"--help", NULL, SWITCH, EVERY, 0, AT(help), NULL, "print this"},
};

enum { FLAG_COUNT = sizeof flags / sizeof *flags };

static bool applies(const struct flag *flag, int command)
{
    return command < 0 ? (flag->commands & CONNECTED) == CONNECTED
                       : (flag->commands & IN(command)) != 0;
}

static const struct flag *find_flag(const char *word, int command)
{
    word = strcmp(word, "-o") == 0 ? "--output" : strcmp(word, "-h") == 0 ? "--help" : word;
    size_t length = strcspn(word, "=");
    for (int i = 0; i < FLAG_COUNT; i++)
        if (applies(&flags[i], command) && strlen(flags[i].name) == length &&
            strncmp(flags[i].name, word, length) == 0)
            return &flags[i];
    return NULL;
}

static bool read_size(const char *value, int size[2], struct fault *fault)
{
    char *end;
    long nx = strtol(value, &end, 10), ny = *end == 'x' ? strtol(end + 1, &end, 10) : nx;
    if (*end || nx < 1 || ny < 1)
        return fail(fault, FAULT_INVALID, "--size is '%s', but must be N or NXxNY, above 0", value);
    if (nx > 1000000000 || ny > 1000000000)
        return fail(fault, FAULT_LIMIT, "--size %s is far past the limit", value);
    size[0] = (int)nx;
    size[1] = (int)ny;
    return true;
}

static bool read_value(void *to, const struct flag *flag, const char *value, struct fault *fault)
{
    char choices[128];
    struct numbers *numbers = to;
    switch (flag->type) {
    case TEXT:
        *(const char **)to = value;
        return *value || fail(fault, FAULT_INVALID, "%s is empty", flag->name);
    case SIZE:
        return read_size(value, to, fault);
    case CHOICE:
        *(int *)to = proto_find_name(flag->choices, value, strlen(value));
        proto_list_names(flag->choices, choices, sizeof choices);
        return *(int *)to >= 0 ||
               fail(fault, FAULT_INVALID, "%s is '%s', but must be %s", flag->name, value, choices);
    default:
        if (numbers->count == MAX_REPEATS)
            return fail(fault, FAULT_LIMIT, "%s is given too often", flag->name);
        double *number = &numbers->values[numbers->count++];
        if (flag->type == SKY)
            return numbers->count > 2
                       ? text_number(value, flag->name, number, fault)
                       : sky_parse_angle(value, numbers->count == 1, flag->name, number, fault);
        if (flag->type == COUNT && text_is_number(value, number) && *number != floor(*number))
            return fail(fault, FAULT_INVALID, "%s is %s, but must be whole", flag->name, value);
        return text_number(value, flag->name, number, fault) &&
               (flag->type == NUMBERS || *number > 0 ||
                fail(fault, FAULT_INVALID, "%s is %s, but must be above 0", flag->name, value));
    }
}

/* Reads the flag at **at, and leaves *at on its last word. */
static bool read_flag(struct options *options, const struct flag *flag, char ***at,
                      struct fault *fault)
{
    void *to = (char *)options + flag->offset;
    const char *attached = strchr(**at, '=');
    if (flag->type == SWITCH) {
        *(bool *)to = true;
        return !attached || fail(fault, FAULT_INVALID, "%s takes no value", flag->name);
    }
    if (flag->type >= NUMBERS && flag->type <= COUNT)
        ((struct numbers *)to)->count = 0;
    for (const char *word = flag->argument; word; word = strchr(word + 1, ' ')) {
        const char *value = attached ? attached + 1 : *++*at;
        attached = NULL;
        if (!value)
            return fail(fault, FAULT_INVALID, "%s needs %s", flag->name, flag->argument);
        if (!read_value(to, flag, value, fault))
            return false;
    }
    return true;
}

static bool read_operand(struct options *options, const char *word, int *files, struct fault *fault)
{
    if (options->command < 0) {
        options->command = proto_find_name(command_names, word, strlen(word));
        return options->command >= 0 || fail(fault, FAULT_INVALID, "unknown command '%s'", word);
    }
    if (*files == commands[options->command].files)
        return fail(fault, FAULT_INVALID, "unexpected argument '%s'", word);
    options->files[(*files)++] = word;
    return true;
}

/* What a command needs, where one flag alone is not it. */
static bool has_enough(const struct options *o)
{
    switch (o->command) {
    case IMAGES:
        return o->source.count || o->source_sky.count;
    case MAP:
        return o->z_source.count || (o->kind == LENSD_MASS && !o->regions);
    case MASS:
        return o->radii.count || o->radii_kpc.count || (o->z_source.count && !o->profile.count);
    case AREA:
        return o->z_source.count || o->z_range.count;
    default:
        return true;
    }
}

static bool check_together(const struct options *o, struct fault *fault)
{
    const struct {
        bool broken;
        const char *rule;
    } rules[] = {
        {o->tolerance.count && !o->summation, "--tolerance applies to the tree method only"},
        {o->like && (o->size[0] || o->field.count), "--like gives the size and the field"},
        {o->samples.count && !o->bayes, "--samples applies to --bayes"},
        {o->radii.count && o->radii_kpc.count, "give radii in kpc or in arcsec, not both"},
        {o->image.count && o->catalogue, "give --image or --catalogue, not both"},
        {o->source.count && o->source_sky.count, "give --source or --source-sky, not both"},
        {o->profile.values[0] > MAX_REPEATS, "--profile is at most 256"},
    };
    for (size_t i = 0; i < sizeof rules / sizeof *rules; i++)
        if (rules[i].broken)
            return fail(fault, FAULT_INVALID, "%s", rules[i].rule);
    return true;
}

bool options_name_model(const struct options *options)
{
    return !(IN(options->command) &
             (IN(STATUS) | IN(KEYGEN) | IN(CANCEL) | IN(INIT) | IN(COMPARE)));
}

/* A fit's folder brings its best model and its chain, to the commands that take them. */
static void take_folder(struct options *options, int *files)
{
    struct stat status;
    int command = options->command;
    if (*files == 0 || !options_name_model(options) || stat(options->files[0], &status) != 0 ||
        !S_ISDIR(status.st_mode))
        return;
    char *best = options->in_folder[0], *chain = options->in_folder[1];
    snprintf(best, PATH_MAX, "%s/best.par", options->files[0]);
    snprintf(chain, PATH_MAX, "%s/bayes.dat", options->files[0]);
    if (command == REPLAY && *files == 1)
        options->files[(*files)++] = chain;
    /* A gradient is by the free parameters, and the folder's model states their best values. */
    if (!options->best && find_flag("--best", command) && !options->gradient && command != LOAD)
        options->best = best;
    if (options->bayes || !find_flag("--bayes", command))
        return;
    options->bayes = chain;
    options->thinned = ((PICTURES | IN(AREA)) & IN(command)) && !options->samples.count;
    if (options->thinned)
        options->samples = (struct numbers){1, {FOLDER_MAP_SAMPLES}};
}

bool options_parse(struct options *options, int argc, char **argv, struct fault *fault)
{
    *options = (struct options){.command = -1, .method = -1};
    bool given[FLAG_COUNT] = {false};
    int files = 0;
    for (char **at = argv + 1; at < argv + argc; at++) {
        const struct flag *flag = find_flag(*at, options->command);
        if (!flag && (*at)[0] == '-')
            return fail(fault, FAULT_INVALID, "unknown option '%s'", *at);
        if (flag)
            given[flag - flags] = true;
        if (!(flag ? read_flag(options, flag, &at, fault)
                   : read_operand(options, *at, &files, fault)))
            return false;
    }
    int command = options->command;
    if (options->help || options->version)
        return true;
    if (command < 0)
        return fail(fault, FAULT_INVALID, "no command is given");
    take_folder(options, &files);
    options->file_count = files;
    bool complete =
        (command == COMPARE ? files > 0 : files == commands[command].files) && has_enough(options);
    for (int i = 0; i < FLAG_COUNT; i++)
        complete = complete && (given[i] || !(flags[i].required & IN(command)));
    if (!complete)
        return fail(fault, FAULT_INVALID, "usage: lensctl %s %s", command_names[command],
                    commands[command].usage);
    return check_together(options, fault);
}

void options_print_help(int command, FILE *to)
{
    if (command >= 0) {
        fprintf(to, "Usage: lensctl %s %s [OPTION]...\nTo %s.\n", command_names[command],
                commands[command].usage, commands[command].purpose);
    } else {
        fputs("Usage: lensctl [--endpoint ENDPOINT] COMMAND ... [--json]\n"
              "The command line of lensd, the strong-lensing compute service.\n\n"
              "Commands (lensctl COMMAND --help says more):\n",
              to);
        for (int i = 0; i < COMMANDS; i++)
            fprintf(to, "  %-10s %s\n", command_names[i], commands[i].purpose);
    }
    fputs("\nOptions:\n", to);
    for (int i = 0; i < FLAG_COUNT; i++) {
        char spelled[64], choices[128] = "";
        if (!applies(&flags[i], command))
            continue;
        snprintf(spelled, sizeof spelled, "%s %s", flags[i].name,
                 flags[i].argument ? flags[i].argument : "");
        if (flags[i].choices)
            proto_list_names(flags[i].choices, choices, sizeof choices);
        fprintf(to, "  %-28s %s%s%s\n", spelled, flags[i].help, *choices ? ": " : "", choices);
    }
    fputs("\nA fit's folder may stand for MODEL.par, with its best values and its chain.", to);
    fputs("\nOf a list of choices the first is the default. Exit status: 0 done, 1 failed, 2 wrong "
          "usage.\n",
          to);
}
