/* lensctl archive: the set of maps that MAST holds for each model of the Frontier Fields. */
#include "client/cli/formats/canvas.h"

#include <dirent.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum { MOST_NAMES = 4 };

static const struct product {
    int kind;
    bool in_range; /* it is repeated for each sample */
    double z;
    const char *unit, *names[MOST_NAMES];
} products[] = {
    {LENSD_KAPPA, true, 0, "", {"kappa"}},
    {LENSD_GAMMA, true, 0, "", {"gamma"}},
    {LENSD_DEFLECTION,
     true,
     0,
     "arcsec",
     {"x-arcsec-deflect", "y-arcsec-deflect", "x-pixels-deflect", "y-pixels-deflect"}},
    {LENSD_POTENTIAL, false, 0, "arcsec2", {"psi"}},
    {LENSD_MAGNIFICATION, false, 1, "", {"z01-magnif"}},
    {LENSD_MAGNIFICATION, false, 2, "", {"z02-magnif"}},
    {LENSD_MAGNIFICATION, false, 4, "", {"z04-magnif"}},
    {LENSD_MAGNIFICATION, false, 9, "", {"z09-magnif"}},
};

struct archive {
    const struct product *product;
    struct fits_map maps[MOST_NAMES];
    int count;
    double weights[MOST_NAMES][2]; /* of the deflection along x and y, in each of its files */
    json_t *written;
};

/* Deflections run along the pixels' own axes. */
static void find_weights(const struct canvas *canvas, struct archive *archive)
{
    const double plain[2][2] = {{lens_grid_step_x(&canvas->grid), 0},
                                {0, lens_grid_step_y(&canvas->grid)}};
    const double(*steps)[2] = canvas->like ? lensd_image_pixels(canvas->like)->steps : plain;
    double det = steps[0][0] * steps[1][1] - steps[0][1] * steps[1][0];
    for (int axis = 0; axis < 2; axis++) {
        double *pixels = archive->weights[2 + axis], sign = axis ? -1 : 1,
               size = hypot(steps[axis][0], steps[axis][1]);
        pixels[0] = sign * steps[1 - axis][1] / det;
        pixels[1] = -sign * steps[1 - axis][0] / det;
        archive->weights[axis][0] = pixels[0] * size;
        archive->weights[axis][1] = pixels[1] * size;
    }
}

static int write_band(void *user, const lensd_band *band)
{
    struct canvas *canvas = user;
    const struct archive *archive = canvas->user;
    int kind = archive->product->kind;
    size_t pixels = lens_window_pixels(window_of(band));
    const double *in = band->values;
    double *out = malloc(pixels * sizeof *out);
    bool ok = out || fail_memory(&canvas->fault);
    for (int file = 0; ok && file < archive->count; file++) {
        const double *weights = archive->weights[file];
        for (size_t i = 0; i < pixels; i++)
            out[i] = kind == LENSD_DEFLECTION ? weights[0] * in[i] + weights[1] * in[pixels + i]
                     : kind == LENSD_MAGNIFICATION ? fabs(in[i])
                                                   : in[i];
        ok = fits_map_write(&archive->maps[file], 0, 0, window_of(band), out, FITS_DOUBLES,
                            &canvas->fault);
    }
    free(out);
    return !ok;
}

/* A sample's number goes before the version, as in hlsp_frontier_model_abell370_cats-map000_v4. */
static void name_file(const struct options *options, int sample, const char *kind,
                      char path[PATH_MAX])
{
    const char *name = options->name ? options->name : "model", *version = strrchr(name, '_');
    version = version && version[1] == 'v' ? version : name + strlen(name);
    if (sample < 0)
        snprintf(path, PATH_MAX, "%s/%s_%s.fits", options->output, name, kind);
    else
        snprintf(path, PATH_MAX, "%s/range/%.*s-map%03d%s_%s.fits", options->output,
                 (int)(version - name), name, sample, version, kind);
}

static bool write_product(struct canvas *canvas, const struct product *product,
                          const lensd_study *study, int sample)
{
    struct cli *cli = canvas->cli;
    struct archive *archive = canvas->user;
    bool ok = true;
    archive->product = product;
    for (archive->count = 0;
         ok && archive->count < (sample < 0 ? MOST_NAMES : 2) && product->names[archive->count];) {
        int file = archive->count++;
        char path[PATH_MAX];
        struct header header;
        archive->maps[file] =
            (struct fits_map){.swept = true, .count = 1, .images = {{NULL, FITS_FLOATS, 1}}};
        name_file(&cli->options, sample, product->names[file], path);
        ok = cli_check_output(cli, path);
        if (!ok)
            break;
        canvas_describe(canvas, &header, product->names[file], file < 2 ? product->unit : "pixel");
        if (product->z == 0)
            header_number(&header, "DLSDOS", 1, "D_LS / D_OS");
        ok = canvas_create(canvas, &header, study, product->z, &archive->maps[file], path);
        json_array_append_new(archive->written, cli_text(path));
    }
    lensd_quantity_map request = canvas_request(canvas, product->kind, product->z, write_band);
    ok = ok && !lensd_map(cli->client, study, &request, &cli->error);
    for (int file = archive->count - 1; file >= 0; file--) {
        ok = ok && canvas_commit(canvas, &archive->maps[file]);
        atomic_file_discard(&archive->maps[file].output);
    }
    return ok;
}

static bool make_folder(struct cli *cli, const char *below)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s%s", cli->options.output, below);
    atomic_file_sweep(path);
    return mkdir(path, 0777) == 0 || errno == EEXIST ||
           cli_refuse(cli, FAULT_FILE, "%s: %s", path, strerror(errno));
}

/* Whether a file is a map of one of this archive's samples, from `first` on. */
static bool is_later_sample(const struct options *options, const char *name, int first)
{
    for (const char *at = name; (at = strstr(at, "-map")); at++) {
        long sample = strtol(at + 4, NULL, 10);
        for (size_t i = 0;
             sample >= first && sample < INT_MAX && i < 2 * (sizeof products / sizeof *products);
             i++) {
            char path[PATH_MAX] = "";
            if (products[i / 2].in_range && products[i / 2].names[i % 2])
                name_file(options, (int)sample, products[i / 2].names[i % 2], path);
            if (strcmp(basename(path), name) == 0)
                return true;
        }
    }
    return false;
}

/* They would pass for samples of this chain. */
static bool remove_older_samples(struct cli *cli)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/range", cli->options.output);
    DIR *folder = opendir(path);
    int removed = 0;
    bool ok = true;
    for (const struct dirent *entry; ok && folder && (entry = readdir(folder));)
        if (is_later_sample(&cli->options, entry->d_name, cli->study.sample_count)) {
            ok =
                unlinkat(dirfd(folder), entry->d_name, 0) == 0 ||
                cli_refuse(cli, FAULT_FILE, "%s/%s is of an earlier run, and cannot be removed: %s",
                           path, entry->d_name, strerror(errno));
            removed++;
        }
    if (folder)
        closedir(folder);
    if (ok && removed)
        cli_note("removed %d maps of an earlier run's samples from %s", removed, path);
    return ok;
}

/* Sample -1 is the best model: that of --best, or else the chain's. */
static bool write_set(struct canvas *canvas, int sample)
{
    const struct cli *cli = canvas->cli;
    const lensd_model *sampled = cli->sampled ? cli->sampled : cli->model;
    lensd_study study = {sizeof study, cli->model, .on_progress = cli->study.on_progress,
                         .user = cli->study.user};
    if (sample >= 0 || (cli->samples && !cli->options.best)) {
        study.model = sampled;
        study.parameters = cli->samples + (size_t)(sample >= 0 ? sample : cli->best_sample) *
                                              lensd_model_describe(sampled)->parameter_count;
    }
    for (size_t i = 0; i < sizeof products / sizeof *products; i++) {
        const struct product *product = &products[i];
        cli_progress_part(sample < 0 ? (int)i : 8 + 3 * sample + (int)i,
                          8 + 3 * cli->study.sample_count);
        if (sample < 0 && product->z > 0 && product->z <= cli->parts->z_lens)
            cli_note("warning: %s is left out, since that source is not behind the lens",
                     product->names[0]);
        else if ((sample < 0 || product->in_range) &&
                 !write_product(canvas, product, &study, sample))
            return false;
    }
    return true;
}

bool command_archive(struct cli *cli)
{
    if (cli->parts->planes > 1)
        return cli_refuse(cli, FAULT_UNSUPPORTED,
                          "the model has %d lens planes, and an archive's maps serve one: use map",
                          cli->parts->planes);
    if (cli->options.name && strchr(cli->options.name, '/'))
        return cli_refuse(cli, FAULT_INVALID,
                          "--name starts each file's name, and cannot hold a slash");
    struct canvas canvas;
    struct archive archive = {.written = json_array()};
    bool ok = canvas_open(&canvas, cli) &&
              ((canvas.grid.nx > 1 && canvas.grid.ny > 1) ||
               cli_refuse(cli, FAULT_INVALID, "the maps must be at least 2 by 2")) &&
              make_folder(cli, "") && (!cli->samples || make_folder(cli, "/range")) &&
              cli_connect(cli);
    canvas.user = &archive;
    if (ok)
        find_weights(&canvas, &archive);
    for (int sample = -1; ok && sample < cli->study.sample_count; sample++)
        ok = write_set(&canvas, sample);
    ok = ok && remove_older_samples(cli);
    cli_end_progress();
    if (ok && cli->options.json)
        cli_print_json(json_pack("{sO}", "files", archive.written));
    else if (ok)
        printf("Wrote %zu maps of %d x %d pixels in %s.\n", json_array_size(archive.written),
               canvas.grid.nx, canvas.grid.ny, cli->options.output);
    json_decref(archive.written);
    canvas_close(&canvas);
    return ok;
}
