/* The paper's table for this machine, the accuracy of every pixel, and the daemon's memory. */
#include "bench/bench.h"

#include "cpu/cpu_engine.h"
#include "support/process.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static struct lens_map map_of(const struct scene *scene, struct lens_grid grid, int precision)
{
    return (struct lens_map){
        .grid = grid, .precision = precision, .halos = scene->halos, .halo_count = scene->count};
}

static double pairs_of(const struct lens_map *map)
{
    return (double)map->grid.nx * map->grid.ny * map->halo_count;
}

static void check_every_pixel(struct bench *bench, const struct scene *scene)
{
    struct lens_grid grid = PAPER_GRID;
    struct whole_map exact = compute_map(bench->engine, map_of(scene, grid, LENS_DOUBLE), NULL);
    struct whole_map mixed = compute_map(bench->engine, map_of(scene, grid, LENS_MIXED), NULL);
    double step = lens_grid_step_x(&grid), shift = 0, recomputed = 0;
    for (size_t i = 0; i < exact.pixels; i++) {
        double error = lens_norm(mixed.values[i] - exact.values[i],
                                 mixed.values[exact.pixels + i] - exact.values[exact.pixels + i]);
        /* The first row and column borrow their neighbours' magnification. */
        size_t at = i + (i % grid.nx == 0) + (i < (size_t)grid.nx ? grid.nx : 0);
        shift = fmax(shift, error * axis_magnification(&exact, at, grid.nx, step) / step);
        recomputed = mixed.mask[i] ? fmax(recomputed, error) : recomputed;
    }
    report_accuracy(bench, "largest |mixed - double| of all pixels, arcsec",
                    largest_difference(&mixed, &exact), LENS_SINGLE_ERROR);
    report_accuracy(bench, "largest error times axis magnification, pixels", shift, 0.25);
    report_accuracy(bench, "largest error of a recomputed pixel, arcsec", recomputed, 1e-9);
    whole_map_free(&mixed);
    struct whole_map single = compute_map(bench->engine, map_of(scene, grid, LENS_SINGLE), NULL);
    report(bench, "largest |single - double|, arcsec", largest_difference(&single, &exact), NULL,
           0);
    whole_map_free(&single);
    whole_map_free(&exact);
}

static void compare_criteria(struct bench *bench, struct lens_map map, double single, double target)
{
    for (map.criteria = 0; proto_criteria_names[map.criteria]; map.criteria++) {
        char what[80];
        double share,
            seconds = time_map(bench->engine, &map, map.criteria ? 1 : bench->repeats, &share);
        snprintf(what, sizeof what, "criteria %s, %.1f%% recomputed: times the speed of single",
                 proto_criteria_names[map.criteria], 100 * share);
        report(bench, what, single / seconds, map.criteria ? NULL : ">=", target);
    }
}

/* `targets` are by precision; 0 for none. */
static void time_precisions(struct bench *bench, const struct scene *scene, const double targets[3])
{
    double seconds[3], shares[3], baseline = bench_baseline(bench, bench->threads), pairs = 0;
    for (int precision = 0; precision < 3; precision++) {
        struct lens_map map = map_of(scene, PAPER_GRID, precision);
        seconds[precision] = time_map(bench->engine, &map, bench->repeats, &shares[precision]);
        baseline = fmax(baseline, bench_baseline(bench, bench->threads));
        pairs = pairs_of(&map);
    }
    printf("  %-10s %10s %14s %12s %10s\n", "precision", "seconds", "pairs a second", "recomputed",
           bench->watts > 0 ? "joules" : "");
    for (int row = 0; row < 4; row++) {
        double time = row < 3 ? seconds[row] : pairs / baseline;
        printf("  %-10s %10.3f %14.4g", row < 3 ? proto_precision_names[row] : "baseline", time,
               pairs / time);
        if (row == LENS_MIXED)
            printf(" %11.1f%%", 100 * shares[row]);
        else
            printf("%13s", "");
        if (bench->watts > 0)
            printf(" %10.0f", bench->watts * time);
        putchar('\n');
    }
    for (int precision = 0; precision < 3; precision++) {
        char what[64];
        snprintf(what, sizeof what, "%s, times the baseline", proto_precision_names[precision]);
        report(bench, what, pairs / seconds[precision] / baseline,
               targets[precision] > 0 ? ">=" : NULL, targets[precision] * bench->width);
    }
    compare_criteria(bench, map_of(scene, PAPER_GRID, LENS_MIXED), seconds[LENS_SINGLE], 0.85);
}

static struct lens_grid middle_rows(int rows)
{
    struct lens_grid grid = PAPER_GRID;
    grid.ny = rows;
    grid.ymax = 0.03 * (rows - 1) / 2;
    grid.ymin = -grid.ymax;
    return grid;
}

static void time_threads(struct bench *bench)
{
    struct lens_map map = map_of(&bench->paper, middle_rows(380), LENS_MIXED);
    double one = time_map(bench->lone, &map, 2 * bench->repeats, NULL);
    double all = time_map(&bench->engine->host->base, &map, 2 * bench->repeats, NULL);
    char what[64];
    snprintf(what, sizeof what, "mixed on %d CPU threads, times one", bench->threads);
    report(bench, what, one / all, ">=", 0.9 * bench->threads);
}

#define DECLARE(isa) extern const struct cpu_sums cpu_sums32_sleef_##isa, cpu_sums64_sleef_##isa
DECLARE(baseline);
DECLARE(avx2);
DECLARE(avx512);

static void time_sleef(struct bench *bench)
{
    struct cpu_engine *cpu = bench->lone->host;
    const struct cpu_kernels *own = cpu->kernels;
    struct cpu_kernels sleef = *own;
    sleef.single = &cpu_sums32_sleef_baseline;
    sleef.twice = &cpu_sums64_sleef_baseline;
#ifdef __x86_64__
    if (bench->width > 0.25) {
        sleef.single = bench->width == 1 ? &cpu_sums32_sleef_avx512 : &cpu_sums32_sleef_avx2;
        sleef.twice = bench->width == 1 ? &cpu_sums64_sleef_avx512 : &cpu_sums64_sleef_avx2;
    }
#endif
    for (int precision = LENS_DOUBLE; precision <= LENS_SINGLE; precision++) {
        struct lens_map map = map_of(&bench->fitted, middle_rows(31), precision);
        double ours = time_map(bench->lone, &map, bench->repeats, NULL);
        cpu->kernels = &sleef;
        double theirs = time_map(bench->lone, &map, bench->repeats, NULL);
        cpu->kernels = own;
        char what[80];
        snprintf(what, sizeof what, "%s, times the speed with SLEEF's atan2 and log1p",
                 proto_precision_names[precision]);
        report(bench, what, theirs / ours, NULL, 0);
    }
}

/* Run before the benchmark itself grows, since a child's peak starts from its parent's size. */
static void measure_memory(struct bench *bench)
{
    struct daemon daemon = {0};
    double peak;
    daemon_start(&daemon, ARGS("--device", bench->device));
    const char *out = scratch("paper.fits");
    pid_t pid = spawn(ARGS(LENSCTL, "--endpoint", daemon.endpoint, "gradient",
                           (EXAMPLES "paper-cluster.par"), "--size", "6730", "-o", out),
                      daemon.log);
    must(reap(pid, &peak) == 0, &(struct fault){.message = "lensctl gradient"});
    remove(out);
    report(bench, "lensctl's peak for the 725 MB map, MB", peak, "<=", 200);
    report(bench, "the daemon's, MB", daemon_status(&daemon, "memory", "peak_bytes") / 1e6,
           "<=", 200);
    bench_stop_daemon(bench, &daemon);
}

void bench_maps(struct bench *bench)
{
    printf("\nThe paper's cluster: %d SIE halos, 6730 x 6730 pixels\n", bench->paper.count);
    measure_memory(bench);
    time_precisions(bench, &bench->paper,
                    (double[]){[LENS_MIXED] = 40, [LENS_DOUBLE] = 15, [LENS_SINGLE] = 45});
    time_threads(bench);
    check_every_pixel(bench, &bench->paper);
    printf("\nThe same grid on %s: %d dPIE halos\n", bench->name, bench->fitted.count);
    time_precisions(bench, &bench->fitted,
                    (double[]){[LENS_MIXED] = 7, [LENS_DOUBLE] = 2, [LENS_SINGLE] = 6});
    time_sleef(bench);
    check_every_pixel(bench, &bench->fitted);
    puts("\nIts central 60 arcsec, at 0.03 arcsec");
    struct lens_map centre =
        map_of(&bench->fitted, (struct lens_grid){2001, 2001, -30, 30, -30, 30}, LENS_SINGLE);
    double single = time_map(bench->engine, &centre, bench->repeats, NULL);
    centre.precision = LENS_MIXED;
    compare_criteria(bench, centre, single, 0.85);
}
