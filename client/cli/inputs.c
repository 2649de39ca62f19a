/* Reads the files that a command names, and keeps its outputs from replacing them. */
#include "client/cli/cli.h"

#include "client/lenstool/fits/hdu.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

static void print_warning(void *user, const char *message)
{
    (void)user;
    cli_note("warning: %s", message);
}

static bool is_same_file(const char *a, const char *b)
{
    struct stat first, second;
    return a && b &&
           (strcmp(a, b) == 0 || (stat(a, &first) == 0 && stat(b, &second) == 0 &&
                                  first.st_dev == second.st_dev && first.st_ino == second.st_ino));
}

bool cli_check_output(struct cli *cli, const char *path)
{
    const struct options *options = &cli->options;
    const char *const others[] = {options->files[1],  options->bayes,  options->like,
                                  options->catalogue, options->images, options->region,
                                  options->members};
    bool taken = path && cli->model && lensd_model_has_input(cli->model, path);
    for (size_t i = 0; i < sizeof others / sizeof *others; i++) {
        char own[PATH_MAX];
        hdu_path(others[i] ? others[i] : "", own);
        taken = taken || is_same_file(path, own);
    }
    return !taken || cli_refuse(cli, FAULT_FILE,
                                "%s is one of the files being read: name another output", path);
}

/* Keeps --samples of them, evenly spaced. */
static void thin_samples(struct cli *cli, int count, size_t width)
{
    double *chi2 = cli->recorded;
    int kept =
        cli->options.samples.count ? (int)fmin(cli->options.samples.values[0], count) : count;
    double least = INFINITY;
    for (int i = 0; i < kept; i++) {
        size_t from = (size_t)((double)i * count / kept);
        memmove(cli->samples + i * width, cli->samples + from * width, width * sizeof(double));
        cli->best_sample = chi2[from] < least ? i : cli->best_sample;
        least = fmin(least, chi2[from]);
        chi2[i] = chi2[from];
    }
    if (cli->options.thinned && kept < count)
        cli_note("the percentiles are of %d of the %d samples; --samples takes more", kept, count);
    cli->study.samples = cli->samples;
    cli->study.sample_count = kept;
}

static bool read_chain(struct cli *cli, lensd_read_options reading)
{
    int count;
    if (cli->options.best) {
        reading = (lensd_read_options){sizeof reading, .images = reading.images,
                                       .candidates = reading.candidates, .columns = reading.columns,
                                       .z_lens = cli->parts->planes > 1 ? cli->parts->z_lens : 0};
        cli->study.sampled_model = cli->sampled =
            lensd_model_read(cli->options.files[0], &reading, &cli->error);
        if (!cli->sampled)
            return false;
    }
    const lensd_model *model = cli->sampled ? cli->sampled : cli->model;
    if (lensd_bayes_read(model, cli->options.bayes, &cli->samples, &cli->recorded, &count,
                         &cli->error))
        return false;
    thin_samples(cli, count, (size_t)lensd_model_describe(model)->parameter_count);
    return true;
}

bool cli_read_model(struct cli *cli, bool with_images)
{
    const struct options *options = &cli->options;
    bool sampled = options->bayes && !options->best;
    bool has_catalogue = options->catalogue || (options->files[1] && options->command != REPLAY &&
                                                options->command != DELENS);
    lensd_read_options reading = {sizeof reading,
                                  options->best,
                                  options->images,
                                  options->command == REDSHIFT ? 0 : options->sigma.values[0],
                                  !with_images && !sampled,
                                  print_warning,
                                  NULL,
                                  options->candidates,
                                  has_catalogue ? NULL : options->columns,
                                  options->z_lens.values[0]};
    cli->model = lensd_model_read(options->files[0], &reading, &cli->error);
    if (!cli->model)
        return false;
    cli->parts = lensd_model_describe(cli->model);
    cli->study = (lensd_study){sizeof cli->study, cli->model, .on_progress = cli_show_progress,
                               .report = &cli->report};
    if (!cli_check_output(cli, options->output) || !cli_check_output(cli, options->regions) ||
        !cli_check_output(cli, options->chires) || !cli_check_output(cli, options->relensed) ||
        (options->bayes && !read_chain(cli, reading)))
        return false;
    if (is_same_file(options->output, options->regions) ||
        is_same_file(options->output, options->relensed))
        return cli_refuse(cli, FAULT_FILE, "%s is named for two outputs", options->output);
    if (options->command == REPLAY || sampled)
        return true;
    int priors = cli->parts->parameter_count + cli->parts->unread_priors;
    if (priors > 0 && !options->best && options->command != LOAD && !options->in_folder[0][0])
        cli_note("the %d free parameters are at their starting values; --best takes a fitted model",
                 priors);
    cli->halos = calloc(cli->parts->rows[LENSD_HALOS], sizeof *cli->halos);
    if (!cli->halos)
        return cli_fail_memory(cli);
    return lensd_model_halos(cli->model, NULL, cli->halos, &cli->error) == LENSD_OK;
}

lensd_read_options cli_catalogue_options(const struct cli *cli)
{
    return (lensd_read_options){sizeof(lensd_read_options), .warn = print_warning,
                                .columns = cli->options.columns};
}

lensd_catalogue *cli_read_objects(struct cli *cli, const char *path)
{
    lensd_read_options reading = cli_catalogue_options(cli);
    return lensd_catalogue_read(cli->model, path, &reading, &cli->error);
}

struct sky_point cli_reference(const struct cli *cli)
{
    return (struct sky_point){cli->parts->has_reference, cli->parts->ra, cli->parts->dec};
}

bool cli_to_offset(struct cli *cli, const double *sky, double *xy)
{
    if (!cli->parts->has_reference)
        return cli_refuse(cli, FAULT_INVALID, "RA and Dec need a reference in the model's runmode");
    sky_to_offset(cli_reference(cli), (struct sky_point){true, sky[0], sky[1]}, &xy[0], &xy[1]);
    return hypot(xy[0], xy[1]) < 1e4 ||
           cli_refuse(cli, FAULT_INVALID,
                      "as RA and Dec in degrees, (%g, %g) is far from the reference at (%g, %g)",
                      sky[0], sky[1], cli->parts->ra, cli->parts->dec);
}

bool cli_check_behind(struct cli *cli, double z)
{
    if (cli->parts->z_lens == 0)
        return cli_refuse(cli, FAULT_INVALID, "the model gives no z_lens");
    return z > cli->parts->z_front ||
           cli_refuse(cli, FAULT_INVALID, "a source at redshift %g is not behind the lens at %g", z,
                      cli->parts->z_front);
}

void cli_note_main_plane(const struct cli *cli)
{
    if (cli->parts->planes > 1)
        cli_note("the mass is that of the main plane alone, at z = %g; --z-lens chooses another",
                 cli->parts->z_lens);
}
