#include "bench/bench.h"

#include "daemon/settings.h"
#include "gpu/gpu.h"

#include <getopt.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char usage[] =
    "Usage: lensd-bench [--device cpu|cuda[:N]] [--threads N] [--isa NAME] [--watts W]\n"
    "                   [--repeats N] [maps] [chi2] [rows] [tree] [service] [python]\n"
    "                   [commands] [fits] [flexible] [scaling]\n"
    "Set LENSD_TEST_DATA to measure Abell 2744 in place of the example cluster.\n";

double bench_baseline(const struct bench *bench, int threads)
{
    double best = 0;
    for (int i = 0; i < 4 * bench->repeats; i++)
        best = fmax(best, baseline_rate(&bench->paper, threads));
    return best;
}

void report(struct bench *bench, const char *what, double value, const char *relation,
            double target)
{
    printf("  %-62s %10.4g", what, value);
    if (relation) {
        bool met = relation[0] == '>' ? value >= target : value <= target;
        printf("   target %s %-7g %s", relation, target, met ? "met" : "MISSED");
        bench->missed += !met;
    }
    putchar('\n');
    fflush(stdout);
}

void report_accuracy(struct bench *bench, const char *what, double value, double limit)
{
    report(bench, what, value, "<=", limit);
    bench->wrong += !(value <= limit);
}

void bench_stop_daemon(struct bench *bench, struct daemon *daemon)
{
    bench->fell_back |= daemon_status(daemon, NULL, "device_fallbacks") > 0;
    daemon_stop(daemon, SIGTERM);
}

/* Keeps each band's least time in `best`, and returns the sum of those. */
static double time_bands(struct engine *engine, const struct lens_map *map, double *best,
                         double *share)
{
    static _Alignas(64) char values[LENS_BAND_BYTES];
    struct fault fault;
    double start = proto_now(), recomputed = 0, total = 0;
    struct lens_plan *plan = lens_plan_new(map);
    must(plan, NULL);
    struct engine_band band = {.window = lens_plan_band(plan, 0, 0), .values = values};
    for (; band.window.rows > 0; band.window = lens_plan_next(plan, band.window), best++) {
        must(engine->ops->map(engine, plan, &band, &fault), &fault);
        double now = proto_now();
        *best = *best > 0 ? fmin(*best, now - start) : now - start;
        total += *best;
        start = now;
        recomputed += (double)band.recomputed;
    }
    lens_plan_destroy(plan);
    if (share)
        *share = recomputed / map->grid.nx / map->grid.ny;
    return total;
}

double time_map(struct engine *engine, const struct lens_map *map, int repeats, double *share)
{
    double *best = must_alloc(map->grid.ny, sizeof *best), seconds = 0;
    for (int i = 0; i < repeats; i++)
        seconds = time_bands(engine, map, best, share);
    free(best);
    return seconds;
}

double *bench_vectors(const struct bench *bench, int rows)
{
    int width = bench->free.model->parameter_count;
    double *vectors = must_alloc((size_t)rows * width, sizeof *vectors);
    uint64_t seed = 1;
    for (int i = 0; i < rows * width; i++)
        vectors[i] = bench->centre[i % width] * (1 + uniform(&seed, -5e-3, 5e-3));
    return vectors;
}

static void load_clusters(struct bench *bench)
{
    bool real = published("");
    bench->name = real ? "Abell 2744" : "the example cluster";
    snprintf(bench->input, sizeof bench->input, "%s",
             real ? published("abell2744/A2744_SLspec.par") : EXAMPLES "cluster/input.par");
    snprintf(bench->best, sizeof bench->best, "%s",
             real ? published("abell2744/best.par") : EXAMPLES "cluster/truth.par");
    bench->paper = scene_read(EXAMPLES "paper-cluster.par", NULL);
    bench->fitted = scene_read(bench->input, bench->best);
    bench->free = scene_read(bench->input, bench->best);
    static const int columns[] = {HALO_X, HALO_Y, HALO_ELLIPTICITY, HALO_ANGLE, HALO_V_DISP};
    for (int p = 0; p < BENCH_PARAMETERS; p++) {
        scene_free_cell(&bench->free, MODEL_HALOS, p / 5, columns[p % 5]);
        bench->centre[p] = ((double *)&bench->fitted.halos[p / 5])[columns[p % 5]];
    }
    scene_compile(&bench->free);
}

static void open_engines(struct bench *bench)
{
    struct fault fault;
    struct engine_report about;
    bench->lone = cpu_engine_new(1, bench->isa, &fault);
    bench->engine = cpu_engine_new(bench->threads, bench->isa, &fault);
    int device = settings_device(bench->device);
    if (bench->engine && device >= 0)
        bench->engine = gpu_engine_new(bench->engine,
                                       &(struct gpu_options){device, -1, 1 << 30, false}, &fault);
    if (!bench->engine) {
        fprintf(stderr, "lensd-bench: %s\n", fault.message);
        exit(1);
    }
    bench->engine->ops->report(bench->engine, &about);
    bench->isa = about.isa;
    bench->width = strcmp(about.isa, "avx512") == 0 ? 1
                   : strcmp(about.isa, "avx2") == 0 ? 0.5
                                                    : 0.25;
    printf("lensd " LENSD_VERSION_STRING " on %s (%s); each time is the best of %d\n", about.device,
           about.description, bench->repeats);
}

static bool read_options(struct bench *bench, int argc, char **argv)
{
    static const struct option options[] = {{"device", 1, NULL, 'd'},  {"threads", 1, NULL, 't'},
                                            {"isa", 1, NULL, 'i'},     {"watts", 1, NULL, 'w'},
                                            {"repeats", 1, NULL, 'r'}, {0}};
    for (int option; (option = getopt_long(argc, argv, "", options, NULL)) != -1;)
        if (option == 'd')
            bench->device = optarg;
        else if (option == 'i')
            bench->isa = optarg;
        else if (option == 'w')
            bench->watts = strtod(optarg, NULL);
        else if (option == 't' || option == 'r')
            *(option == 't' ? &bench->threads : &bench->repeats) = (int)strtol(optarg, NULL, 10);
        else
            return false;
    return bench->threads > 0 && bench->repeats > 0 && settings_device(bench->device) >= DEVICE_CPU;
}

int main(int argc, char **argv)
{
    static const char *const names[] = {"maps",     "chi2",    "rows",     "tree",
                                        "service",  "python",  "commands", "fits",
                                        "flexible", "scaling", NULL};
    static void (*const sections[])(struct bench *) = {
        bench_maps,   bench_chi2,     bench_rows, bench_tree,     bench_service,
        bench_python, bench_commands, bench_fits, bench_flexible, bench_scaling};
    static struct bench bench = {.device = "cpu", .threads = 2, .repeats = 3};
    if (argc == 3 && strcmp(argv[1], "bare-server") == 0)
        return bare_server(argv[2]);
    bool usable = read_options(&bench, argc, argv);
    unsigned wanted = optind == argc ? ~0U : 0;
    for (int i = optind; usable && i < argc; i++) {
        int section = proto_find_name(names, argv[i], strlen(argv[i]));
        usable = section >= 0;
        wanted |= usable ? 1U << section : 0;
    }
    if (!usable) {
        fputs(usage, stderr);
        return 2;
    }
    open_engines(&bench);
    load_clusters(&bench);
    for (int section = 0; names[section]; section++)
        if (wanted >> section & 1)
            sections[section](&bench);
    printf("\n%d targets missed, %d of them of accuracy\n", bench.missed, bench.wrong);
    struct engine_report about;
    bench.engine->ops->report(bench.engine, &about);
    if (about.fallbacks > 0 || bench.fell_back)
        puts(
            "FAILED: the CPU did some of the device's work, so these are not the device's figures");
    return bench.wrong > 0 || about.fallbacks > 0 || bench.fell_back;
}
